"""The loops over bases and flows behind the run's counters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, kernel
from calibrator.qc.counters import (
    AFTER,
    BEFORE,
    ERROR_UNIT,
    UNCHANGED,
    ComparedLengths,
    ErrorTables,
    InsertBases,
)

if TYPE_CHECKING:
    from calibrator.core.evidence import Evidence
    from calibrator.core.reads import Inserts

_N = ord("N")


@borrowing_helper
def _count_bases_by_flow(calls: InsertBases, read: int, lengths: np.ndarray) -> None:
    """The last entry of ``lengths`` takes any bases that lie beyond the last flow."""
    last = len(lengths) - 1
    for index in range(len(lengths)):
        lengths[index] = 0
    # Unsigned indices spare numba its check for negative ones.
    for base in range(np.uint64(calls.offsets[read]), np.uint64(calls.offsets[read + 1])):
        flow = np.uint32(min(calls.flows[base], last))
        lengths[flow] += calls.bases[base] != _N


@kernel
def count_changes(
    stored: InsertBases, called: InsertBases, first: np.ndarray, end: np.ndarray, changes: np.ndarray
) -> int:
    """Count the flows from ``first`` to ``end`` into ``changes``, and return how many reads changed.

    ``changes`` has a row for each stored length, the last of which takes all longer ones, and the columns
    SHORTER, UNCHANGED and LONGER.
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
def count_qualities(calls: InsertBases, counts: np.ndarray) -> None:
    """Count the inserts' bases into ``counts``, which is 4 × qualities and whose rows are to be added up."""
    for read in range(len(calls.starts)):
        for base in range(np.uint64(calls.starts[read]), np.uint64(calls.stops[read])):
            # Neighbours often share a quality, so they take turns among the rows and need not wait.
            counts[base & np.uint64(3), calls.qualities[base]] += 1


@kernel
def sum_qualities_by_position(calls: InsertBases, sums: np.ndarray) -> None:
    """Add each base's quality to its position's entry of ``sums``, which reaches to the longest insert."""
    for read in range(len(calls.starts)):
        qualities = calls.qualities[calls.starts[read] : calls.stops[read]]
        for position in range(len(qualities)):
            sums[position] += qualities[position]


@helper
def _extra_error(call: int, best: int, shorter: float, longer: float) -> int:
    """How much more wrong a call is expected to be than the best length, whose neighbours have these odds."""
    excess = np.int64(call) - np.int64(best)
    wrong = abs(excess) + shorter * abs(excess + 1) + longer * abs(excess - 1)
    extra = (wrong - shorter - longer) / (1 + shorter + longer)
    return int(extra / ERROR_UNIT + 0.5)


@kernel
def sum_errors_by_position(
    posterior: Evidence, compared: ComparedLengths, inserts: Inserts, tables: ErrorTables, sums: np.ndarray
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
            of_best[row] += tables.error_of_best[shorter[flow], longer[flow]]
            if before[flow] != best[flow] or after[flow] != best[flow]:
                less = tables.odds[shorter[flow]]
                more = tables.odds[longer[flow]]
                sums[row, BEFORE] += _extra_error(before[flow], best[flow], less, more)
                sums[row, AFTER] += _extra_error(after[flow], best[flow], less, more)
            position += np.int64(after[flow])
    for index in range(len(sums)):
        sums[index, BEFORE] += of_best[index]
        sums[index, AFTER] += of_best[index]
