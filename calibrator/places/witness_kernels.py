"""Unpacking the witnesses of one place."""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper
from calibrator.places.layout import (
    BINS_PER_BASE,
    FLANK,
    LONGEST,
    MOST_WITNESSES,
    NOWHERE,
    ORIGINS,
    PlaceTable,
)
from calibrator.places.table_kernels import (
    appended,
    depth_of,
    find,
    kept_of,
    may_follow,
    nucleotide_at,
    reverse_complement,
)

# This stands for the signal of a read that has no run at the place. It is only known to be below one half.
NO_RUN = -1
_FLANK_BITS = 2 * FLANK


class Witnesses(NamedTuple):
    bins: np.ndarray  # Each one's signal, or ``NO_RUN``.
    origins: np.ndarray
    weights: np.ndarray
    votes: np.ndarray  # Space for the total weight of each length.


@helper
def new_witnesses() -> Witnesses:
    size = 2 * MOST_WITNESSES
    return Witnesses(
        np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(LONGEST + 2)
    )


@borrowing_helper
def _place_without(table: PlaceTable, key: int) -> tuple[int, bool]:
    """The place of the next run in reads that lack this one, and whether its key is of the other strand."""
    best = NOWHERE
    is_flipped = False
    if nucleotide_at(key, -1) == nucleotide_at(key, 1):
        # The flanks would merge into one run, which no single wrong flow brings about.
        return best, is_flipped
    left = key >> (_FLANK_BITS + 2)
    right = key % (1 << _FLANK_BITS)
    flanks = (left << _FLANK_BITS) | right
    reverse_flanks = reverse_complement(flanks) >> 2
    for nucleotide in range(4):
        if not may_follow(table, key, nucleotide):
            continue
        window = appended(flanks, nucleotide)
        reverse = ((3 - nucleotide) << (2 * _FLANK_BITS)) | reverse_flanks
        place = find(table, min(window, reverse), NOWHERE)
        if depth_of(table, place) > depth_of(table, best):
            best = place
            is_flipped = reverse < window
    return best, is_flipped


@borrowing_helper
def gather(table: PlaceTable, place: int, witnesses: Witnesses) -> int:
    """Unpack a place's witnesses, add the reads that lack its run, and return the number of both."""
    count = kept_of(table, place)
    without, is_flipped = _place_without(table, table.keys[place])
    lacking = 0
    ratio = 1.0
    if without != NOWHERE:
        lacking = kept_of(table, without)
        # The two places may have kept unlike shares of their witnesses. The larger share is scaled down.
        ratio = (count / table.depths[place]) / (lacking / table.depths[without])
    for index in range(count):
        witness = table.witnesses[table.starts[place] + index]
        witnesses.bins[index] = witness // ORIGINS
        witnesses.origins[index] = witness % ORIGINS
        witnesses.weights[index] = min(1 / ratio, 1.0)
    for index in range(lacking):
        witness = table.witnesses[table.starts[without] + index]
        witnesses.bins[count + index] = NO_RUN
        witnesses.origins[count + index] = (witness % ORIGINS) ^ is_flipped
        witnesses.weights[count + index] = min(ratio, 1.0)
    return count + lacking


@borrowing_helper
def commonest_length(witnesses: Witnesses, count: int) -> int:
    """The length that most signals round to. Any above ``LONGEST`` counts as the next after that."""
    for length in range(len(witnesses.votes)):
        witnesses.votes[length] = 0
    commonest = 0
    for index in range(count):
        length = min((witnesses.bins[index] + BINS_PER_BASE // 2) // BINS_PER_BASE, LONGEST + 1)
        witnesses.votes[length] += witnesses.weights[index]
        if witnesses.votes[length] > witnesses.votes[commonest]:
            commonest = length
    return commonest
