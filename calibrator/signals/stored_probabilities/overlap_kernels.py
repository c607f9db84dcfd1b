"""Naming the place of every flow, empty ones too, and the vote of the reads at each place."""

import numpy as np

from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.places.layout import FLANK

_FLANK_BITS = 2 * FLANK
_FLANK_MASK = (1 << _FLANK_BITS) - 1
# A flow's key and its cell share one number, as NumPy's sort is many times faster than its argsort.
_CELL_BITS = 63 - (2 * _FLANK_BITS + 2)
MOST_CELLS = 1 << _CELL_BITS
_FEWEST_OTHERS = 8
# An allele of a heterozygote seldom reaches this share by chance, and a noisy long homopolymer still does.
_LEAST_AGREEMENT = 2 / 3


@borrowing_helper
def _key(left: int, nucleotide: int, right: int) -> int:
    return (((left << 2) | nucleotide) << _FLANK_BITS) | right


@borrowing_helper
def _spell_flanks(nucleotides: np.ndarray, runs: int, forward: np.ndarray, reverse: np.ndarray) -> None:
    """For each run: it and the runs before it, `FLANK` in all, as they read on either strand."""
    ahead = 0
    back = 0
    for run in range(runs):
        nucleotide = nucleotides[run]
        ahead = ((ahead << 2) | nucleotide) & _FLANK_MASK
        back = (back >> 2) | ((3 - nucleotide) << (_FLANK_BITS - 2))
        forward[run] = ahead
        reverse[run] = back


@kernel
def name_places(lengths: np.ndarray, nucleotides: np.ndarray, reads: np.ndarray) -> np.ndarray:
    """A key, followed by the cell, for each flow of these reads that has `FLANK` runs on either side.

    A key spells the flow's nucleotide between those runs, with lengths ignored, on the strand that sorts
    first. An empty flow so has the same key as a base in its stead would have.
    """
    flows = lengths.shape[1]
    named = np.empty(len(reads) * flows, np.int64)
    forward = np.empty(flows, np.int64)
    reverse = np.empty(flows, np.int64)
    count = 0
    for read in reads:
        run_nucleotides = nucleotides[lengths[read] > 0]
        runs = len(run_nucleotides)
        _spell_flanks(run_nucleotides, runs, forward, reverse)
        passed = 0
        for flow in range(flows):
            left = passed - 1
            passed += lengths[read, flow] > 0
            right = passed + FLANK - 1
            if left >= FLANK - 1 and right < runs:
                nucleotide = nucleotides[flow]
                own_strand = _key(forward[left], nucleotide, forward[right])
                key = min(own_strand, _key(reverse[right], 3 - nucleotide, reverse[left]))
                named[count] = key << _CELL_BITS | (read * flows + flow)
                count += 1
    return named[:count]


@borrowing_helper
def _vote_at_place(
    cells: np.ndarray, lengths: np.ndarray, votes: np.ndarray, true_lengths: np.ndarray
) -> None:
    commonest = 0
    for cell in cells:
        votes[lengths[cell]] += 1
        if votes[lengths[cell]] > votes[commonest]:
            commonest = lengths[cell]
    for cell in cells:
        agreeing = votes[commonest] - (lengths[cell] == commonest)
        if agreeing >= _LEAST_AGREEMENT * (len(cells) - 1):
            true_lengths[cell] = commonest
    for cell in cells:
        votes[lengths[cell]] = 0


@kernel
def vote(named: np.ndarray, lengths: np.ndarray, true_lengths: np.ndarray) -> None:
    """Fill in ``true_lengths`` for the cells that can be judged. ``named`` is sorted, and is used up."""
    votes = np.zeros(MAX_LENGTH + 1, np.int64)
    start = 0
    for stop in range(1, len(named) + 1):
        if stop == len(named) or named[stop] >> _CELL_BITS != named[start] >> _CELL_BITS:
            if stop - start > _FEWEST_OTHERS:
                for index in range(start, stop):
                    named[index] &= MOST_CELLS - 1
                _vote_at_place(named[start:stop], lengths, votes, true_lengths)
            start = stop
