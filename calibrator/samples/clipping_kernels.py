"""Loops over the bases of inserts: moving their bounds, and counting their qualities."""

import numpy as np

from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Inserts


@helper
def _bases_before(flows: np.ndarray, flow: int) -> int:
    """A binary search, since flows never fall within a read."""
    low = 0
    high = len(flows)
    while low < high:
        middle = (low + high) // 2
        if flows[middle] < flow:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def narrow_bounds(
    offsets: np.ndarray, flows: np.ndarray, inserts: Inserts, starts: np.ndarray, stops: np.ndarray
) -> None:
    """Move ``starts`` and ``stops`` inwards, until they lie inside ``inserts``."""
    for read in range(len(starts)):
        own = flows[offsets[read] : offsets[read + 1]]
        first = inserts.first[read]
        end = inserts.end[read]
        left = min(_bases_before(own, first) + inserts.lead[read], _bases_before(own, first + 1))
        right = max(_bases_before(own, end) - inserts.tail[read], _bases_before(own, end - 1))
        starts[read] = max(starts[read], offsets[read] + left)
        stops[read] = max(min(stops[read], offsets[read] + right), starts[read])


@kernel
def find_quality_stops(qualities: np.ndarray, starts: np.ndarray, cutoff: int, stops: np.ndarray) -> None:
    """Move each stop back by the rule of BWA and cutadapt.

    Going back from the end, the shortfalls below ``cutoff`` are summed until the sum turns negative. The read
    is cut where the sum was highest, so a few good bases do not save a poor end.
    """
    for read in range(len(starts)):
        shortfall = 0
        highest = 0
        for base in range(stops[read] - 1, starts[read] - 1, -1):
            shortfall += cutoff - qualities[base]
            if shortfall < 0:
                break
            if shortfall > highest:
                highest = shortfall
                stops[read] = base


@kernel
def count_qualities(qualities: np.ndarray, starts: np.ndarray, stops: np.ndarray, counts: np.ndarray) -> None:
    for read in range(len(starts)):
        for quality in qualities[starts[read] : stops[read]]:
            counts[quality] += 1


@kernel
def fill_from(values: np.ndarray, ends: np.ndarray, filler: int) -> None:
    for read in range(len(ends)):
        values[read, ends[read] :] = filler
