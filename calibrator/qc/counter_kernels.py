"""The loops over bases and flows behind the run's counters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.jit import helper, kernel

if TYPE_CHECKING:
    from calibrator.qc.counters import InsertBases

SHORTER = 0
UNCHANGED = 1
LONGER = 2
_N = ord("N")


@helper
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
    flows = end.max()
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
    """Count the inserts' bases into ``counts``, by position in the insert and by quality.

    The last row and the last column take whatever lies beyond them.
    """
    last_position = counts.shape[0] - 1
    highest = counts.shape[1] - 1
    for read in range(len(calls.starts)):
        qualities = calls.qualities[calls.starts[read] : calls.stops[read]]
        for position in range(len(qualities)):
            quality = np.uint32(min(qualities[position], highest))
            counts[np.uint32(min(position, last_position)), quality] += 1
