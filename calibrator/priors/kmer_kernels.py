"""Counting k-mers. A history is the last bases built, two bits each, with the latest lowest."""

import numpy as np

from calibrator.core.jit import helper, kernel

_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
_REPEATED = np.uint64(0x5555555555555555)
_SCATTER = np.uint64(0x9E3779B97F4A7C15)

# The columns of a row that describes one order's table of k-mers.
MASK, SHIFT, START = range(3)


@helper
def extend(history: np.uint64, base: np.uint64, length: np.uint64) -> np.uint64:
    bits = _TWO * min(length, np.uint64(31))
    return (history << bits) | (base * _REPEATED & ((_ONE << bits) - _ONE))


@helper
def row_of(history: np.uint64, mask: np.uint64, shift: np.uint64, start: np.uint64) -> np.uint64:
    """The table row of a context. A shift of 0 means that every context has a row of its own."""
    context = history & mask
    if shift:
        context *= _SCATTER
        context = ((context ^ (context >> np.uint64(32))) * _SCATTER) >> shift
    return start + context


@helper
def spell(
    lengths: np.ndarray, nucleotides: np.ndarray, end: int, histories: np.ndarray, places: np.ndarray
) -> int:
    """Fill in the history before each base and the first base of each flow. Returns the number of bases."""
    history, place = np.uint64(0), np.uint64(0)
    histories[0] = 0
    for flow in range(end):
        places[flow] = place
        base, length = np.uint64(nucleotides[flow]), np.uint64(lengths[flow])
        histories[place + _ONE] = extend(history, base, _ONE)
        histories[place + _TWO] = extend(history, base, _TWO)
        if length > _TWO:
            for built in range(_THREE, length + _ONE):
                histories[place + built] = extend(history, base, np.uint64(built))
        history = extend(history, base, length)
        place += length
    places[end] = place
    return int(places[end])


@kernel
def count_kmers(
    lengths: np.ndarray,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    table: np.ndarray,
    order: int,
    counts: np.ndarray,
) -> None:
    """Count the base that follows each context of ``order`` bases, on both strands."""
    histories = np.empty(255 * lengths.shape[1] + 3, np.uint64)
    places = np.empty(lengths.shape[1] + 1, np.int64)
    cells = np.empty(2 * len(histories), np.uint64)
    flat = counts.reshape(-1)
    mask, shift, start = table[MASK], table[SHIFT], table[START]
    top = np.uint64(2 * order)
    for read in range(len(ends)):
        bases = spell(lengths[read], nucleotides, ends[read], histories, places)
        reverse = np.uint64(0)
        for place in range(np.uint64(bases)):
            word = histories[place + _ONE]
            reverse = (reverse >> _TWO) | ((_THREE - (word & _THREE)) << top)
            cells[_TWO * place] = (row_of(word >> _TWO, mask, shift, start) << _TWO) | (word & _THREE)
            cells[_TWO * place + _ONE] = (row_of(reverse >> _TWO, mask, shift, start) << _TWO) | (
                reverse & _THREE
            )
        # A loop of its own lets the processor wait for many cache misses at once.
        for place in range(np.uint64(2 * order), np.uint64(2 * bases)):
            cell = cells[place]
            flat[cell] = min(flat[cell] + 1, 65535)


@kernel
def count_support(
    lengths: np.ndarray,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    tables: np.ndarray,
    skipped: int,
    counts: np.ndarray,
    support: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """For each base and order: how often other reads have that base after its context, and any base.

    ``pairs`` receives each of those bases with the one before it, as a history.
    """
    histories = np.empty(255 * lengths.shape[1] + 3, np.uint64)
    places = np.empty(lengths.shape[1] + 1, np.int64)
    filled = 0
    for read in range(len(ends)):
        bases = spell(lengths[read], nucleotides, ends[read], histories, places)
        for place in range(skipped, min(bases, skipped + len(support) - filled)):
            for level in range(len(tables)):
                row = row_of(
                    histories[place], tables[level, MASK], tables[level, SHIFT], tables[level, START]
                )
                support[filled, level, 0] = counts[row, histories[place + 1] & _THREE] - 1.0
                support[filled, level, 1] = (
                    counts[row, 0] + counts[row, 1] + counts[row, 2] + counts[row, 3] - 1.0
                )
            pairs[filled] = histories[place + 1] & np.uint64(15)
            filled += 1
    return filled
