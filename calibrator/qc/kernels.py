"""The loops over flows that choose and count the tested windows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.jit import helper, kernel

if TYPE_CHECKING:
    from calibrator.qc.homopolymers import Homopolymers
    from calibrator.qc.windows import WindowCounts


@kernel
def list_homopolymers(
    lengths: np.ndarray, order: np.ndarray, first: np.ndarray, end: np.ndarray, found: Homopolymers
) -> None:
    """Fill ``found`` with the base and flow of each positive flow from ``first`` to ``end``."""
    # Unsigned indices spare numba its check for negative ones.
    index = np.uint64(0)
    for read in range(lengths.shape[0]):
        row = lengths[read]
        for flow in range(np.uint64(first[read]), np.uint64(end[read])):
            # Every flow is written and only a positive one moves on, which saves a branch.
            found.bases[index] = order[flow]
            found.flows[index] = flow
            index += np.uint64(row[flow] > 0)
        found.offsets[read + 1] = index


@kernel
def count_bases_left(
    lengths: np.ndarray, ends: np.ndarray, edges: np.ndarray, longest: int, left: np.ndarray
) -> None:
    """Fill ``left`` (reads × edges) with the bases from each edge up to the read's end.

    No homopolymer counts for more than ``longest`` bases.
    """
    for read in range(lengths.shape[0]):
        row = lengths[read]
        end = ends[read]
        total = 0
        for edge in range(len(edges) - 1, -1, -1):
            for flow in range(np.uint64(edges[edge]), np.uint64(end)):
                total += min(row[flow], longest)
            end = min(end, edges[edge])
            left[read, edge] = total


@helper
def _first_at_or_after(flows: np.ndarray, index: int, flow: int) -> int:
    while index < len(flows) and flows[index] < flow:
        index += 1
    return index


@kernel
def count_in_windows(
    lengths: np.ndarray, homopolymers: Homopolymers, first: np.ndarray, end: np.ndarray, counts: WindowCounts
) -> None:
    """Add each read's windows, from flow ``first`` to flow ``end``, to its row of ``counts``."""
    width = counts.positives.shape[1] - 1
    longest = counts.run_lengths.shape[2]
    for read in range(lengths.shape[0]):
        own = slice(homopolymers.offsets[read], homopolymers.offsets[read + 1])
        bases = homopolymers.bases[own]
        flows = homopolymers.flows[own]
        start = _first_at_or_after(flows, 0, first[read])
        for edge in range(first[read] + width, end[read] + 1, width):
            stop = _first_at_or_after(flows, start, edge)
            counts.positives[read, stop - start] += 1
            for index in range(start, stop):
                base = bases[index]
                length = min(lengths[read, flows[index]], longest)
                counts.run_lengths[read, base, length - 1] += 1
                if 0 < index < len(bases) - 1:
                    counts.triples[read, bases[index - 1], base, bases[index + 1]] += 1
            start = stop
