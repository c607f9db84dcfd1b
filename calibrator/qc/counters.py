"""Totals over all reads of a run, gathered batch by batch."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from calibrator.core.reads import Reads


def _no_counts() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class RunCounters:
    """What the inserts hold, and how their calls changed. `RunCounters()` is zero, and ``+`` adds."""

    reads: int = 0
    bases: int = 0
    flows: int = 0
    flows_raised: int = 0  # called longer than the stored call
    flows_lowered: int = 0
    reads_changed: int = 0
    empty_inserts: int = 0
    qualities: np.ndarray = field(default_factory=_no_counts)  # bases by Phred quality
    read_lengths: np.ndarray = field(default_factory=_no_counts)  # reads by the bases in their insert

    @classmethod
    def of(cls, stored: Reads, called: Reads) -> RunCounters:
        """Count one batch: the same reads before and after calling. Bases and qualities are ``called``'s."""
        from calibrator.qc.kernels import count_inserts

        calls, (first, end, _, _) = called.stored_calls(), called.inserts
        old = calls if stored is called else stored.stored_calls()
        starts, stops = calls.insert_bounds()
        bounds, gained = np.stack([first, end, starts, stops], axis=1), np.zeros(called.flows + 1, np.int32)
        qualities, changes = np.zeros((4, 256), np.int64), np.zeros((len(called), 2), np.int64)
        before, after = ((each.offsets, each.bases, each.flows) for each in (old, calls))
        count_inserts(*before, *after, calls.qualities, bounds, gained, qualities, changes)
        return cls(
            reads=len(called),
            bases=int((stops - starts).sum()),
            flows=int((end - first).sum()),
            flows_raised=int(changes[:, 0].sum()),
            flows_lowered=int(changes[:, 1].sum()),
            reads_changed=int(changes.any(axis=1).sum()),
            empty_inserts=int((stops == starts).sum()),
            qualities=np.trim_zeros(qualities.sum(axis=0), "b"),
            read_lengths=np.bincount(stops - starts),
        )

    @property
    def flows_changed(self) -> int:
        return self.flows_raised + self.flows_lowered

    def __add__(self, other: RunCounters) -> RunCounters:
        totals = {}
        for name in (entry.name for entry in fields(self)):
            ours, theirs = getattr(self, name), getattr(other, name)
            if isinstance(ours, np.ndarray):
                size = max(len(ours), len(theirs))
                ours, theirs = (np.pad(counts, (0, size - len(counts))) for counts in (ours, theirs))
            totals[name] = ours + theirs
        return RunCounters(**totals)
