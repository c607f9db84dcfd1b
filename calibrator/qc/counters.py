"""Totals over all reads of a run, gathered batch by batch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.reads import Inserts, Reads

LONGEST_COUNTED = 8  # Changes to longer homopolymers are counted with those of this length.
# These are the columns of `RunCounters.changes`.
SHORTER = 0
UNCHANGED = 1
LONGER = 2
# These are the columns of `RunCounters.errors`, and their unit.
BEFORE = 0
AFTER = 1
ERROR_UNIT = 2e-5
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


class ComparedLengths(NamedTuple):
    """The stored and the new calls of some reads, both reads × flows."""

    before: np.ndarray
    after: np.ndarray


class ErrorTables(NamedTuple):
    """What the costs of an `Evidence` come to. Looking them up is several times faster than dividing."""

    odds: np.ndarray
    error_of_best: np.ndarray  # This is in ERROR_UNIT, by the costs of one base fewer and one more.


@cache
def _error_tables() -> ErrorTables:
    odds_of_error = ODDS[:, None] + ODDS
    probabilities = odds_of_error / (1 + odds_of_error)
    return ErrorTables(ODDS, np.round(probabilities / ERROR_UNIT).astype(np.uint16))


def _no_rows(*columns: int) -> Callable[[], np.ndarray]:
    return lambda: np.zeros((0, *columns), np.int64)


@dataclass(frozen=True, eq=False)
class RunCounters:
    """What the inserts hold, and how their calls changed. `RunCounters()` is zero, and ``+`` adds.

    Attributes
    ----------
    reads_changed : int
        The reads with any flow whose call changed.
    changes : array
        The inserts' flows, by their stored length and by SHORTER, UNCHANGED or LONGER.
    qualities : array
        The bases, by Phred quality.
    read_lengths, stored_read_lengths : array
        The reads, by the bases in their inserts.
    quality_sums, stored_quality_sums : array
        The sum of the qualities at each position in the inserts.
    errors : array
        The expected errors at each position, BEFORE and AFTER, in ERROR_UNIT. See `with_errors`.
    first_flows, end_flows : array
        The reads, by the flow on which their insert starts, and by the flow after its last.
    """

    reads_changed: int = 0
    changes: np.ndarray = field(default_factory=_no_rows(3))
    qualities: np.ndarray = field(default_factory=_no_rows())
    read_lengths: np.ndarray = field(default_factory=_no_rows())
    stored_read_lengths: np.ndarray = field(default_factory=_no_rows())
    quality_sums: np.ndarray = field(default_factory=_no_rows())
    stored_quality_sums: np.ndarray = field(default_factory=_no_rows())
    errors: np.ndarray = field(default_factory=_no_rows(2))
    first_flows: np.ndarray = field(default_factory=_no_rows())
    end_flows: np.ndarray = field(default_factory=_no_rows())

    @classmethod
    def of(cls, stored: Reads, called: Reads) -> RunCounters:
        """Count one batch: the same reads before and after calling."""
        from calibrator.qc.counter_kernels import count_changes, count_qualities

        if not len(called):
            return cls()
        after = InsertBases.of(called)
        before = after if stored is called else InsertBases.of(stored)
        inserts = called.inserts
        changes = np.zeros((LONGEST_COUNTED + 1, 3), np.int64)
        reads_changed = count_changes(before, after, inserts.first, inserts.end, changes)
        qualities = np.zeros((4, _QUALITIES), np.int64)
        count_qualities(after, qualities)
        return cls(
            reads_changed=reads_changed,
            changes=changes,
            qualities=np.trim_zeros(qualities.sum(axis=0), "b"),
            read_lengths=np.bincount(after.stops - after.starts),
            stored_read_lengths=np.bincount(before.stops - before.starts),
            quality_sums=_quality_sums(after),
            stored_quality_sums=_quality_sums(before),
            first_flows=np.bincount(inserts.first),
            end_flows=np.bincount(inserts.end),
        )

    def with_errors(self, posterior: Evidence, lengths: ComparedLengths, inserts: Inserts) -> RunCounters:
        """The counters of one batch, with the errors that ``posterior`` expects in its old and new calls."""
        from calibrator.qc.counter_kernels import sum_errors_by_position

        errors = np.zeros((max(len(self.quality_sums), 1), 2), np.int64)
        sum_errors_by_position(posterior, lengths, inserts, _error_tables(), errors)
        return replace(self, errors=errors)

    @property
    def reads(self) -> int:
        return int(self.read_lengths.sum())

    @property
    def empty_inserts(self) -> int:
        return int(self.read_lengths[:1].sum())

    @property
    def filled_inserts(self) -> int:
        return self.reads - self.empty_inserts

    @property
    def bases(self) -> int:
        return int(self.qualities.sum())

    @property
    def mean_length(self) -> float:
        return self.bases / max(self.filled_inserts, 1)

    @property
    def q20_share(self) -> float:
        """The share of the bases whose quality is at least 20."""
        return int(self.qualities[20:].sum()) / max(self.bases, 1)

    @property
    def flows(self) -> int:
        return int(self.changes.sum())

    @property
    def flows_raised(self) -> int:
        """The flows that were called longer than the stored call."""
        return int(self.changes[:, LONGER].sum())

    @property
    def flows_lowered(self) -> int:
        return int(self.changes[:, SHORTER].sum())

    @property
    def flows_changed(self) -> int:
        return self.flows_raised + self.flows_lowered

    def flows_from(self, flow: int) -> int:
        """How many of the inserts' flows are this one or later."""
        up_to_ends = self.end_flows[flow:] @ np.arange(len(self.end_flows[flow:]))
        before_starts = self.first_flows[flow:] @ np.arange(len(self.first_flows[flow:]))
        return int(up_to_ends - before_starts)

    def to_dict(self) -> dict[str, Any]:
        """The counters as JSON can hold them, so that parts of a run can be counted on separate machines."""
        return {entry.name: np.asarray(getattr(self, entry.name)).tolist() for entry in fields(self)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> RunCounters:
        # An empty list does not say how many columns it has, so it is left to the default.
        counters: dict[str, Any] = {
            name: np.array(counts, np.int64) for name, counts in stored.items() if counts
        }
        counters["reads_changed"] = int(stored["reads_changed"])
        return cls(**counters)

    def __add__(self, other: RunCounters) -> RunCounters:
        totals: dict[str, Any] = {}
        for name in (entry.name for entry in fields(self)):
            ours = getattr(self, name)
            theirs = getattr(other, name)
            totals[name] = _add_counts(ours, theirs) if isinstance(ours, np.ndarray) else ours + theirs
        return RunCounters(**totals)


def _quality_sums(calls: InsertBases) -> np.ndarray:
    from calibrator.qc.counter_kernels import sum_qualities_by_position

    sums = np.zeros((calls.stops - calls.starts).max(), np.int64)
    sum_qualities_by_position(calls, sums)
    return sums


def _add_counts(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The sum of two arrays, of which one may have fewer rows."""
    shorter, longer = sorted((ours, theirs), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total
