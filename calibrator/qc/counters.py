"""Totals over all reads of a run, gathered batch by batch."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.reads import Reads

LONGEST_COUNTED = 9  # Changes to longer homopolymers are counted with those of this length.
_QUALITIES = 256


class InsertBases(NamedTuple):
    """A batch's `Calls` in the form that kernels take, with where each insert starts and stops in them."""

    offsets: np.ndarray
    bases: np.ndarray
    flows: np.ndarray
    qualities: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, reads: Reads) -> InsertBases:
        calls = reads.stored_calls()
        return cls(calls.offsets, calls.bases, calls.flows, calls.qualities, *calls.insert_bounds())


def _no_counts() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class RunCounters:
    """What the inserts hold, and how their calls changed. `RunCounters()` is zero, and ``+`` adds."""

    reads: int = 0
    bases: int = 0
    flows: int = 0
    flows_raised: int = 0  # These flows were called longer than the stored call.
    flows_lowered: int = 0
    reads_changed: int = 0
    empty_inserts: int = 0
    qualities: np.ndarray = field(default_factory=_no_counts)  # These are bases, by Phred quality.
    read_lengths: np.ndarray = field(default_factory=_no_counts)  # These are reads, by their bases.

    @classmethod
    def of(cls, stored: Reads, called: Reads) -> RunCounters:
        """Count one batch: the same reads before and after calling. Bases and qualities are ``called``'s."""
        from calibrator.qc import counter_kernels as kernels

        if not len(called):
            return cls()
        after = InsertBases.of(called)
        before = after if stored is called else InsertBases.of(stored)
        inserts = called.inserts
        changes = np.zeros((LONGEST_COUNTED + 1, 3), np.int64)
        reads_changed = kernels.count_changes(before, after, inserts.first, inserts.end, changes)
        qualities = np.zeros((1, _QUALITIES), np.int64)
        kernels.count_qualities(after, qualities)
        sizes = after.stops - after.starts
        return cls(
            reads=len(called),
            bases=int(sizes.sum()),
            flows=int(changes.sum()),
            flows_raised=int(changes[:, kernels.LONGER].sum()),
            flows_lowered=int(changes[:, kernels.SHORTER].sum()),
            reads_changed=reads_changed,
            empty_inserts=int((sizes == 0).sum()),
            qualities=np.trim_zeros(qualities.sum(axis=0), "b"),
            read_lengths=np.bincount(sizes),
        )

    @property
    def flows_changed(self) -> int:
        return self.flows_raised + self.flows_lowered

    def __add__(self, other: RunCounters) -> RunCounters:
        totals: dict[str, Any] = {}
        for name in (entry.name for entry in fields(self)):
            ours = getattr(self, name)
            theirs = getattr(other, name)
            totals[name] = _add_counts(ours, theirs) if isinstance(ours, np.ndarray) else ours + theirs
        return RunCounters(**totals)


def _add_counts(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The sum of two histograms, which need not be of one size."""
    total = np.zeros(np.maximum(ours.shape, theirs.shape), np.int64)
    for counts in (ours, theirs):
        corner = tuple(slice(size) for size in counts.shape)
        total[corner] += counts
    return total
