"""Naming places by their windows, and collecting their witnesses."""

import numpy as np

from calibrator.core.evidence import RESIDUAL_STEPS
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.places.layout import (
    BINS_PER_BASE,
    END_PAD,
    FLANK,
    FLOWS_PER_STRETCH,
    MOST_WITNESSES,
    NOWHERE,
    ORIGINS,
    SHALLOW,
    SIGNAL_BINS,
    STRETCHES,
    WINDOW,
    Flowgrams,
    PlaceTable,
)

_WINDOW_MASK = 4**WINDOW - 1
_FIRST_RUN_SHIFT = 2 * (WINDOW - 1)
_LOW_BITS = _WINDOW_MASK // 3  # The lower of the two bits of every run.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
# A *turn* is a run whose nucleotide is not that of the run two before. Where there are only A and T, no run
# turns and all windows look alike. So a window with fewer turns than this names no place. Random DNA has 11.
_FEWEST_TURNS = 6
_GROWTH = 4  # Each block of witnesses is so many times as large as the one that it replaces.


@borrowing_helper
def appended(window: int, nucleotide: int) -> int:
    """The window one run further on."""
    return ((window << 2) | nucleotide) & _WINDOW_MASK


@borrowing_helper
def prepended(window: int, nucleotide: int) -> int:
    """The window one run further back."""
    return (window >> 2) | (nucleotide << _FIRST_RUN_SHIFT)


@borrowing_helper
def nucleotide_at(window: int, offset: int) -> int:
    """The nucleotide of the run that lies ``offset`` runs after the window's centre."""
    shift = 2 * (FLANK - offset)
    return (window >> shift) & 3


@borrowing_helper
def reverse_complement(window: int) -> int:
    reverse = 0
    for _ in range(WINDOW):
        reverse = appended(reverse, 3 - (window & 3))
        window >>= 2
    return reverse


@borrowing_helper
def may_follow(table: PlaceTable, window: int, nucleotide: int) -> bool:
    """Whether a run of this nucleotide can come after a window."""
    return nucleotide != window & 3 or (table.is_padded and nucleotide == END_PAD)


@borrowing_helper
def origin_of(flow: int, strand: int) -> int:
    stretch = min(flow // FLOWS_PER_STRETCH, STRETCHES - 1)
    return 2 * stretch + strand


@borrowing_helper
def witness_of(batch: Flowgrams, read: int, flow: int, strand: int) -> int:
    steps = batch.lengths[read, flow] * RESIDUAL_STEPS + batch.residuals[read, flow]
    steps_per_bin = RESIDUAL_STEPS // BINS_PER_BASE
    signal_bin = (steps + steps_per_bin // 2) // steps_per_bin
    return min(max(signal_bin, 0), SIGNAL_BINS - 1) * ORIGINS + origin_of(flow, strand)


@borrowing_helper
def list_runs(batch: Flowgrams, read: int, flows: np.ndarray) -> int:
    """Fill in the positive flows of a read's insert, and return their number."""
    lengths = batch.lengths[read]
    runs = 0
    for flow in range(np.uint32(batch.firsts[read]), np.uint32(batch.ends[read])):
        # Every flow is written and only a positive one moves on, which saves an unpredictable branch.
        flows[np.uint32(runs)] = flow
        runs += lengths[flow] > 0
    return runs


@borrowing_helper
def _scattered(value: int) -> int:
    """A hash of 32 bits."""
    return to_int((np.uint64(value) * _SCATTER) >> np.uint64(32))


@borrowing_helper
def _choice(value: int, choices: int) -> int:
    """A number below ``choices`` that looks random, and depends only on ``value``."""
    mixed = value ^ (_scattered(value) << 31)
    return (_scattered(mixed) * choices) >> 32


@borrowing_helper
def _slot_of(table: PlaceTable, key: int) -> int:
    """The slot that holds this key, or else the free slot where it belongs."""
    size = len(table.slots)
    slot = _choice(key, size)
    while table.slots[slot] and table.keys[table.slots[slot] - 1] != key:
        slot = slot + 1 if slot + 1 < size else 0
    return slot


@borrowing_helper
def find(table: PlaceTable, key: int, neighbour: int) -> int:
    """The place with this key, or ``NOWHERE``. The numbers on both sides of ``neighbour`` are tried first."""
    if neighbour + 1 < table.used[0] and table.keys[neighbour + 1] == key:
        return neighbour + 1
    if neighbour > 0 and table.keys[neighbour - 1] == key:
        return neighbour - 1
    return table.slots[_slot_of(table, key)] - 1


@borrowing_helper
def depth_of(table: PlaceTable, place: int) -> int:
    return 0 if place == NOWHERE else to_int(table.depths[place])


@borrowing_helper
def kept_of(table: PlaceTable, place: int) -> int:
    """The number of witnesses that a place holds."""
    return min(to_int(table.depths[place]), to_int(table.capacities[place]))


@borrowing_helper
def list_windows(nucleotides: np.ndarray, flows: np.ndarray, runs: int, windows: np.ndarray) -> None:
    """Fill in the padded window of each run, and in the second column its reverse complement."""
    window = 0
    reverse = _WINDOW_MASK
    for run in range(runs + FLANK):
        nucleotide = to_int(nucleotides[flows[run]]) if run < runs else END_PAD
        window = appended(window, nucleotide)
        reverse = prepended(reverse, 3 - nucleotide)
        centre = np.uint32(max(run - FLANK, 0))
        windows[centre, 0] = window
        windows[centre, 1] = reverse


@borrowing_helper
def _turns_enough(window: int) -> bool:
    differences = (window ^ (window >> 4)) & (_WINDOW_MASK >> 4)
    turning = (differences | (differences >> 1)) & _LOW_BITS
    # Each round clears one turn.
    for _ in range(_FEWEST_TURNS - 1):
        turning &= turning - 1
    return turning != 0


@kernel
def observe(
    batch: Flowgrams, reads: np.ndarray, is_padded: bool, keys: np.ndarray, witnesses: np.ndarray
) -> tuple[int, int]:
    """List the key and the witness of each run of ``reads`` that names a place.

    Returns their number, and that of the runs whose windows turn too little to name one.
    """
    flows = np.empty(len(batch.nucleotides) + 1, np.uint32)
    windows = np.empty((len(flows), 2), np.int64)
    margin = 0 if is_padded else FLANK
    count = 0
    unnamed = 0
    for read in reads:
        runs = list_runs(batch, read, flows)
        list_windows(batch.nucleotides, flows, runs, windows)
        for run in range(margin, runs - margin):
            window = windows[run, 0]
            reverse = windows[run, 1]
            # A padded window has too few real runs to show a repeat, so the nearest whole one speaks for it.
            nearest_whole = min(max(run, FLANK), runs - 1 - FLANK) if runs >= WINDOW else runs // 2
            if _turns_enough(windows[nearest_whole, 0]):
                keys[count] = min(window, reverse)
                witnesses[count] = witness_of(batch, read, to_int(flows[run]), to_int(reverse < window))
                count += 1
            else:
                unnamed += 1
    return count, unnamed


@borrowing_helper
def _new_place(table: PlaceTable, key: int) -> int:
    """A full table takes no new places. Those that many reads cover have come early, so errors lose most."""
    place = table.used[0]
    if place == len(table.keys):
        return NOWHERE
    table.slots[_slot_of(table, key)] = place + 1
    table.keys[place] = key
    table.starts[place] = SHALLOW * place
    table.capacities[place] = SHALLOW
    table.used[0] += 1
    return place


@borrowing_helper
def _grow(table: PlaceTable, place: int) -> None:
    """Move a place's witnesses to a larger block, if the pool has room."""
    capacity = to_int(table.capacities[place])
    start = table.used[1]
    end = start + _GROWTH * capacity
    # The largest blocks gain the least, so they leave half of the pool to shallower places.
    pool = len(table.witnesses) - SHALLOW * len(table.keys)
    reserved = pool // 2 if _GROWTH * capacity == MOST_WITNESSES else 0
    if capacity == MOST_WITNESSES or end + reserved > len(table.witnesses):
        return
    for index in range(capacity):
        table.witnesses[start + index] = table.witnesses[table.starts[place] + index]
    table.starts[place] = start
    table.capacities[place] = _GROWTH * capacity
    table.used[1] = end


@kernel
def add_witnesses(table: PlaceTable, keys: np.ndarray, witnesses: np.ndarray) -> None:
    """Give each witness to its place. The result depends on their order, but not on how they are batched."""
    place = NOWHERE
    for index in range(len(keys)):
        key = keys[index]
        place = find(table, key, place)
        if place == NOWHERE:
            place = _new_place(table, key)
            if place == NOWHERE:
                continue
        depth = to_int(table.depths[place])
        table.depths[place] = depth + 1
        if depth == table.capacities[place]:
            _grow(table, place)
        cell = depth
        if depth >= table.capacities[place]:
            # This is reservoir sampling. The first reads alone would miss a strain at the end of the file.
            cell = _choice(depth, depth + 1)
        if cell < table.capacities[place]:
            table.witnesses[table.starts[place] + cell] = witnesses[index]
