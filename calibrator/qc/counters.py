"""Totals over all reads of a run, and the map of its chip, gathered batch by batch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.jit import borrowing_helper, helper, kernel, vector_kernel
from calibrator.core.reads import Inserts, Reads
from calibrator.core.subsample import ceil_div

LONGEST_COUNTED = 8  # Changes to longer homopolymers are counted with those of this length.
# These are the columns of `RunCounters.changes`.
LOWERED = 0
UNCHANGED = 1
RAISED = 2
# These are the columns of `RunCounters.errors`, and their unit.
BEFORE = 0
AFTER = 1
ERROR_UNIT = 2e-5
MAX_EXPECTED_ERRORS = (0.5, 1.0, 2.0)  # The usual limits of a filter, as for `vsearch --fastq_maxee`.
_QUALITIES = 256
_ERROR_OF_QUALITY = 10 ** (np.arange(_QUALITIES) / -10)
# How wrong the best length is expected to be, in ERROR_UNIT, by the costs of one base fewer and one more.
# Looking that up is several times faster than dividing.
_ODDS_OF_ERROR = ODDS[:, None] + ODDS
_ERROR_OF_BEST = np.round(_ODDS_OF_ERROR / (1 + _ODDS_OF_ERROR) / ERROR_UNIT).astype(np.uint16)

_N = ord("N")

_MAP_CELLS = 64  # The map has at most this many cells along each side.
_LONGEST_MAPPED_SIDE = 2**20  # No chip has more wells along a side.


class _InsertBases(NamedTuple):
    """A batch's `Calls` in the form that kernels take, with where each insert starts and stops in them."""

    offsets: np.ndarray
    bases: np.ndarray
    flows: np.ndarray
    qualities: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, reads: Reads) -> _InsertBases:
        calls = reads.stored_calls()
        return cls(calls.offsets, calls.bases, calls.flows, calls.qualities, *calls.insert_bounds())


class ComparedLengths(NamedTuple):
    """The stored and the new calls of some reads, both reads × flows."""

    before: np.ndarray
    after: np.ndarray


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
        The inserts' flows, by their stored length and by LOWERED, UNCHANGED or RAISED.
    qualities : array
        The bases, by Phred quality.
    read_lengths, stored_read_lengths : array
        The reads, by the bases in their inserts.
    quality_sums, stored_quality_sums : array
        The sum of the qualities at each position in the inserts.
    passing, stored_passing : array
        The reads whose qualities imply no more errors than each of MAX_EXPECTED_ERRORS.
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
    passing: np.ndarray = field(default_factory=_no_rows())
    stored_passing: np.ndarray = field(default_factory=_no_rows())
    errors: np.ndarray = field(default_factory=_no_rows(2))
    first_flows: np.ndarray = field(default_factory=_no_rows())
    end_flows: np.ndarray = field(default_factory=_no_rows())

    @classmethod
    def of(cls, stored: Reads, called: Reads) -> RunCounters:
        """Count one batch: the same reads before and after calling."""
        if not len(called):
            return cls()
        after = _InsertBases.of(called)
        before = after if stored is called else _InsertBases.of(stored)
        inserts = called.inserts
        changes = np.zeros((LONGEST_COUNTED + 1, 3), np.int64)
        reads_changed = _count_changes(before, after, inserts.first, inserts.end, changes)
        qualities = np.zeros((4, _QUALITIES), np.int64)
        _count_qualities(after, qualities)
        return cls(
            reads_changed=reads_changed,
            changes=changes,
            qualities=np.trim_zeros(qualities.sum(axis=0), "b"),
            read_lengths=np.bincount(after.stops - after.starts),
            stored_read_lengths=np.bincount(before.stops - before.starts),
            quality_sums=_quality_sums(after),
            stored_quality_sums=_quality_sums(before),
            passing=_passing(after),
            stored_passing=_passing(before),
            first_flows=np.bincount(inserts.first),
            end_flows=np.bincount(inserts.end),
        )

    def with_errors(self, posterior: Evidence, lengths: ComparedLengths, inserts: Inserts) -> RunCounters:
        """The counters of one batch, with the errors that ``posterior`` expects in its old and new calls."""
        errors = np.zeros((max(len(self.quality_sums), 1), 2), np.int64)
        _sum_errors_by_position(posterior, lengths, inserts, _ERROR_OF_BEST, errors)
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
        return int(self.changes[:, RAISED].sum())

    @property
    def flows_lowered(self) -> int:
        return int(self.changes[:, LOWERED].sum())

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


def _quality_sums(calls: _InsertBases) -> np.ndarray:
    sums = np.zeros((calls.stops - calls.starts).max(), np.int64)
    _sum_qualities_by_position(calls, sums)
    return sums


def _passing(calls: _InsertBases) -> np.ndarray:
    errors = _errors_by_read(calls, _ERROR_OF_QUALITY)[calls.stops > calls.starts]
    return (errors[:, None] <= MAX_EXPECTED_ERRORS).sum(axis=0)


def _add_counts(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The sum of two arrays, of which one may have fewer rows."""
    shorter, longer = sorted((ours, theirs), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


@borrowing_helper
def _count_bases_by_flow(calls: _InsertBases, read: int, lengths: np.ndarray) -> None:
    """The last entry of ``lengths`` takes any bases that lie beyond the last flow."""
    last = len(lengths) - 1
    for index in range(len(lengths)):
        lengths[index] = 0
    # Unsigned indices spare numba its check for negative ones.
    for base in range(np.uint64(calls.offsets[read]), np.uint64(calls.offsets[read + 1])):
        flow = np.uint32(min(calls.flows[base], last))
        lengths[flow] += calls.bases[base] != _N


@kernel
def _count_changes(
    stored: _InsertBases, called: _InsertBases, first: np.ndarray, end: np.ndarray, changes: np.ndarray
) -> int:
    """Count the flows from ``first`` to ``end`` into ``changes``, and return how many reads changed.

    ``changes`` has a row for each stored length, the last of which takes all longer ones, and the columns
    LOWERED, UNCHANGED and RAISED.
    """
    flows = 0
    for read_end in end:
        flows = max(flows, read_end)
    before = np.zeros(flows + 1, np.int32)
    after = np.zeros(flows + 1, np.int32)
    longest = len(changes) - 1
    reads_changed = 0
    for read in range(len(first)):
        _count_bases_by_flow(stored, read, before)
        _count_bases_by_flow(called, read, after)
        has_changed = False
        for flow in range(np.uint64(first[read]), np.uint64(end[read])):
            length = np.uint32(min(before[flow], longest))
            direction = UNCHANGED + np.sign(after[flow] - before[flow])
            changes[length, np.uint32(direction)] += 1
            has_changed |= direction != UNCHANGED
        reads_changed += has_changed
    return reads_changed


@kernel
def _count_qualities(calls: _InsertBases, counts: np.ndarray) -> None:
    """Count the inserts' bases into ``counts``, which is 4 × qualities and whose rows are to be added up."""
    for read in range(len(calls.starts)):
        for base in range(np.uint64(calls.starts[read]), np.uint64(calls.stops[read])):
            # Neighbours often share a quality, so they take turns among the rows and need not wait.
            counts[base & np.uint64(3), calls.qualities[base]] += 1


@kernel
def _sum_qualities_by_position(calls: _InsertBases, sums: np.ndarray) -> None:
    """Add each base's quality to its position's entry of ``sums``, which reaches to the longest insert."""
    for read in range(len(calls.starts)):
        qualities = calls.qualities[calls.starts[read] : calls.stops[read]]
        for position in range(len(qualities)):
            sums[position] += qualities[position]


@vector_kernel
def _errors_by_read(calls: _InsertBases, error_of_quality: np.ndarray) -> np.ndarray:
    errors = np.zeros(len(calls.starts))
    for read in range(len(errors)):
        total = 0.0
        for base in range(np.uint64(calls.starts[read]), np.uint64(calls.stops[read])):
            total += error_of_quality[calls.qualities[base]]
        errors[read] = total
    return errors


@helper
def _extra_error(call: int, best: int, shorter: float, longer: float) -> int:
    """How much more wrong a call is expected to be than the best length, whose neighbours have these odds."""
    excess = np.int64(call) - np.int64(best)
    wrong = abs(excess) + shorter * abs(excess + 1) + longer * abs(excess - 1)
    extra = (wrong - shorter - longer) / (1 + shorter + longer)
    return int(extra / ERROR_UNIT + 0.5)


@kernel
def _sum_errors_by_position(
    posterior: Evidence, compared: ComparedLengths, inserts: Inserts, table: np.ndarray, sums: np.ndarray
) -> None:
    """Add to ``sums``, which has a row for each position in an insert and the columns BEFORE and AFTER.

    Errors are whole multiples of ERROR_UNIT, so that the totals do not depend on the batches.
    """
    last = len(sums) - 1
    of_best = np.zeros(len(sums), np.int64)
    for read in range(len(inserts.first)):
        flows = slice(inserts.first[read], inserts.end[read])
        best = posterior.lengths[read, flows]
        shorter = posterior.shorter[read, flows]
        longer = posterior.longer[read, flows]
        before = compared.before[read, flows]
        after = compared.after[read, flows]
        position = np.int64(-inserts.lead[read])
        for flow in range(len(best)):
            row = np.uint64(np.minimum(np.maximum(position, 0), last))
            of_best[row] += table[shorter[flow], longer[flow]]
            if before[flow] != best[flow] or after[flow] != best[flow]:
                less = ODDS[shorter[flow]]
                more = ODDS[longer[flow]]
                sums[row, BEFORE] += _extra_error(before[flow], best[flow], less, more)
                sums[row, AFTER] += _extra_error(after[flow], best[flow], less, more)
            position += np.int64(after[flow])
    for index in range(len(sums)):
        sums[index, BEFORE] += of_best[index]
        sums[index, AFTER] += of_best[index]


class ChipMap:
    """Counts wells, and those that gave a read, in square cells."""

    def __init__(self) -> None:
        self._shape = np.zeros(2, int)
        self._cell_side = 0
        self._wells = np.zeros((_MAP_CELLS, _MAP_CELLS), int)
        self._kept = np.zeros((_MAP_CELLS, _MAP_CELLS), int)

    def add(self, reads: Reads) -> None:
        """Count a batch whose rejected wells have empty inserts. Reads with no position are passed over."""
        rows = reads.columns.row
        columns = reads.columns.column
        if rows is None or columns is None or not len(reads):
            return
        positions = np.clip([rows, columns], 0, _LONGEST_MAPPED_SIDE).astype(int)
        self._grow_to(np.maximum(positions.max(axis=1) + 1, _stated_shape(reads)))
        cell_rows, cell_columns = positions // self._cell_side
        cells = cell_rows * _MAP_CELLS + cell_columns
        has_read = reads.inserts.end > reads.inserts.first
        self._wells += _count_cells(cells)
        self._kept += _count_cells(cells[has_read])

    def to_dict(self) -> dict[str, Any] | None:
        """The chip's size in wells, the side of a cell, and both counts by row and column of cells."""
        if not self._cell_side:
            return None
        rows, columns = self._shape.tolist()
        used = np.s_[: ceil_div(rows, self._cell_side), : ceil_div(columns, self._cell_side)]
        return {
            "rows": rows,
            "columns": columns,
            "bin": self._cell_side,
            "wells": self._wells[used].tolist(),
            "kept": self._kept[used].tolist(),
        }

    def _grow_to(self, shape: np.ndarray) -> None:
        """A later batch may lie in a further block of the chip, and the cells must then grow."""
        self._shape = np.maximum(self._shape, shape)
        longest = int(self._shape.max())
        if not self._cell_side:
            self._cell_side = ceil_div(longest, _MAP_CELLS)
        while longest > _MAP_CELLS * self._cell_side:
            self._wells = _merge_cells(self._wells)
            self._kept = _merge_cells(self._kept)
            self._cell_side *= 2


def _stated_shape(reads: Reads) -> tuple[int, int]:
    """The chip's rows and columns according to the header, or zeros if it gives none that are plausible."""
    match reads.header.get("chip"):
        case [int(rows), int(columns)] if (
            0 < rows <= _LONGEST_MAPPED_SIDE and 0 < columns <= _LONGEST_MAPPED_SIDE
        ):
            return rows, columns
    return 0, 0


def _count_cells(cells: np.ndarray) -> np.ndarray:
    return np.bincount(cells, minlength=_MAP_CELLS**2).reshape(_MAP_CELLS, _MAP_CELLS)


def _merge_cells(counts: np.ndarray) -> np.ndarray:
    """The same counts in cells of twice the side, which leaves three quarters of the map empty."""
    half = _MAP_CELLS // 2
    merged = counts.reshape(half, 2, half, 2).sum(axis=(1, 3))
    return np.pad(merged, (0, half))
