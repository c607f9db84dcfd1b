"""Naming places, and collecting what each read shows at them.

A *run* is a homopolymer as one read shows it. A *window* is a run with ``FLANK`` runs on either side, lengths
ignored, at two bits for each nucleotide with the last run lowest. A place's *key* is the smaller of its
window and that window's reverse complement, so both strands share it. An *observation* is what one read shows
at one place. An empty flow that is in doubt is observed too, at the place that a base on it would have.

The reads of an amplicon all start and end alike, and its first and last runs have no whole flank. There the
windows are *padded*, with runs of A before a read and of T after it. No real run follows one of its own
nucleotide, so a padded window is hardly ever taken for another.
"""

import mmap
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import RESIDUAL_STEPS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.core.reads import Reads

# With 5 runs on either side, unrelated places of even a small genome share a window.
FLANK = 9
WINDOW = 2 * FLANK + 1
NOWHERE = -1
END_PAD = 3  # This is T.
# A flow is clear if another length costs more than this, and otherwise in doubt.
CLEAR = 6 * STEPS_PER_NAT

# An observation has 16 bits, with the strand in the lowest. For a signal, the others hold its bin and its
# stretch of flows. For stored probabilities, they hold the length and the costs of its two neighbours.
BINS_PER_BASE = 16
SIGNAL_BINS = 512
FLOWS_PER_STRETCH = 32
STRETCHES = 64
ORIGINS = 2 * STRETCHES  # An origin is a stretch and a strand together.
COST_BINS = 32
STEPS_PER_COST_BIN = 3
LENGTHS = SIGNAL_BINS // BINS_PER_BASE
LONGEST = LENGTHS - 3  # The longest homopolymer whose neighbouring lengths fit too.

# A place has room for so many observations at first. With no more than that it is *shallow*.
SHALLOW = 4
MOST_OBSERVATIONS = 4096  # With fewer, a strain of 2% can hide in the tail of a 6-mer.

_WINDOW_MASK = 4**WINDOW - 1
FLANK_BITS = 2 * FLANK
_FIRST_RUN_SHIFT = 2 * (WINDOW - 1)
_LOW_BITS = _WINDOW_MASK // 3  # The lower of the two bits of every run.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
# A *turn* is a run whose nucleotide is not that of the run two before. Where there are only A and T, no run
# turns and all windows look alike. So a window with fewer turns than this names no place. Random DNA has 11.
_FEWEST_TURNS = 6
_GROWTH = 4  # Each block of observations is so many times as large as the one that it replaces.
_FEWEST_MAPPED_BYTES = 1 << 20


class PlaceTable(NamedTuple):
    """A hash table of places, which are numbered as they are first seen.

    Neighbours in the DNA therefore mostly have neighbouring numbers, and are found without hashing.
    """

    slots: np.ndarray  # The hash index: a place's number plus 1, or 0 for a free slot.
    keys: np.ndarray
    depths: np.ndarray  # The number of observations that were offered, whether or not they were kept.
    starts: np.ndarray  # Where a place's block begins in ``observations``.
    capacities: np.ndarray  # The size of that block.
    observations: np.ndarray  # The first blocks of all places, and after them a pool of larger blocks.
    used: np.ndarray  # The number of places, and the first free cell of the pool.
    is_padded: bool

    @classmethod
    def empty(cls, places: int, pool: int, is_padded: bool) -> "PlaceTable":
        """A table for so many places, with a pool of so many observations. Untouched pages take no memory."""
        return cls(
            slots=_untouched_zeros(places * 3 // 2 + 1, np.int32),
            keys=_untouched_zeros(places, np.int64),
            depths=_untouched_zeros(places, np.uint32),
            starts=_untouched_zeros(places, np.uint32),
            capacities=_untouched_zeros(places, np.uint16),
            observations=_untouched_zeros(SHALLOW * places + pool, np.uint16),
            used=np.array([0, SHALLOW * places]),
            is_padded=is_padded,
        )


def _untouched_zeros(count: int, kind: type) -> np.ndarray:
    """Zeros on pages of their own. NumPy would take pages that earlier arrays have left in memory."""
    size = count * np.dtype(kind).itemsize
    if size < _FEWEST_MAPPED_BYTES:
        return np.zeros(count, kind)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), kind)


class Flowgrams(NamedTuple):
    """A batch as the kernels see it."""

    lengths: np.ndarray  # These four are the batch's `Evidence`.
    shorter: np.ndarray
    longer: np.ndarray
    residuals: np.ndarray
    has_signals: bool
    nucleotides: np.ndarray
    firsts: np.ndarray  # The first flow that belongs to each insert alone.
    ends: np.ndarray

    @classmethod
    def of(cls, reads: Reads, evidence: Evidence) -> "Flowgrams":
        has_signals = evidence.residuals is not None
        residuals = (
            np.zeros(evidence.lengths.shape, np.int8) if evidence.residuals is None else evidence.residuals
        )
        inserts = reads.inserts
        # The last homopolymer of a key or a barcode is no part of the sample's DNA.
        firsts = np.minimum(inserts.first + (inserts.lead > 0), inserts.end)
        return cls(*evidence[:3], residuals, has_signals, encode(reads.flow_order), firsts, inserts.end)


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
def with_run_before(window: int, nucleotide: int) -> int:
    """The window of a run of this nucleotide, if it stood just before the centre of ``window``."""
    left = window >> (FLANK_BITS + 2)
    right = (window >> 2) % (1 << FLANK_BITS)
    return (appended(left, nucleotide) << FLANK_BITS) | right


@borrowing_helper
def stretch_of(flow: int) -> int:
    return min(flow // FLOWS_PER_STRETCH, STRETCHES - 1)


@borrowing_helper
def _cost_bin(cost: int) -> int:
    return min((cost + STEPS_PER_COST_BIN // 2) // STEPS_PER_COST_BIN, COST_BINS - 1)


@borrowing_helper
def observation_of(batch: Flowgrams, read: int, flow: int, strand: int) -> int:
    length = to_int(batch.lengths[read, flow])
    if not batch.has_signals:
        costs = _cost_bin(batch.shorter[read, flow]) * COST_BINS + _cost_bin(batch.longer[read, flow])
        return 2 * (min(length, LENGTHS - 1) * COST_BINS**2 + costs) + strand
    steps_per_bin = RESIDUAL_STEPS // BINS_PER_BASE
    signal_bin = (length * RESIDUAL_STEPS + batch.residuals[read, flow] + steps_per_bin // 2) // steps_per_bin
    return min(max(signal_bin, 0), SIGNAL_BINS - 1) * ORIGINS + 2 * stretch_of(flow) + strand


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
    """The number of observations that a place holds."""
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
    batch: Flowgrams,
    reads: np.ndarray,
    is_padded: bool,
    keys: np.ndarray,
    observations: np.ndarray,
    cells: np.ndarray,
) -> tuple[int, int]:
    """List the key and the observation of each run, and each empty flow in doubt, that names a place.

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
            # A padded window has too few real runs to show a repeat, so the nearest whole one speaks for it.
            nearest_whole = min(max(run, FLANK), runs - 1 - FLANK) if runs >= WINDOW else runs // 2
            if not _turns_enough(windows[nearest_whole, 0]):
                unnamed += 1
                continue
            last = to_int(flows[run])
            for flow in range(to_int(flows[run - 1]) + 1 if run else last, last + 1):
                if flow == last:
                    window = windows[run, 0]
                    reverse = windows[run, 1]
                elif batch.longer[read, flow] <= CLEAR:
                    window = with_run_before(windows[run, 0], to_int(batch.nucleotides[flow]))
                    reverse = reverse_complement(window)
                else:
                    continue
                keys[count] = min(window, reverse)
                observations[count] = observation_of(batch, read, flow, to_int(reverse < window))
                if len(cells):
                    cells[count] = read * len(batch.nucleotides) + flow
                count += 1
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
    """Move a place's observations to a larger block, if the pool has room."""
    capacity = to_int(table.capacities[place])
    start = table.used[1]
    end = start + _GROWTH * capacity
    # The largest blocks gain the least, so they leave half of the pool to shallower places.
    pool = len(table.observations) - SHALLOW * len(table.keys)
    reserved = pool // 2 if _GROWTH * capacity == MOST_OBSERVATIONS else 0
    if capacity == MOST_OBSERVATIONS or end + reserved > len(table.observations):
        return
    for index in range(capacity):
        table.observations[start + index] = table.observations[table.starts[place] + index]
    table.starts[place] = start
    table.capacities[place] = _GROWTH * capacity
    table.used[1] = end


@kernel
def add_observations(table: PlaceTable, keys: np.ndarray, observations: np.ndarray) -> None:
    """Give each observation to its place. The result depends on their order, but not on their batches."""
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
            table.observations[table.starts[place] + cell] = observations[index]


@borrowing_helper
def place_without(table: PlaceTable, key: int) -> tuple[int, bool]:
    """The place of the next run in reads that lack this one, and whether its key is of the other strand."""
    best = NOWHERE
    is_flipped = False
    if nucleotide_at(key, -1) == nucleotide_at(key, 1):
        # The flanks would merge into one run, which no single wrong flow brings about.
        return best, is_flipped
    left = key >> (FLANK_BITS + 2)
    right = key % (1 << FLANK_BITS)
    flanks = (left << FLANK_BITS) | right
    reverse_flanks = reverse_complement(flanks) >> 2
    for nucleotide in range(4):
        if not may_follow(table, key, nucleotide):
            continue
        window = appended(flanks, nucleotide)
        reverse = ((3 - nucleotide) << (2 * FLANK_BITS)) | reverse_flanks
        place = find(table, min(window, reverse), NOWHERE)
        if depth_of(table, place) > depth_of(table, best):
            best = place
            is_flipped = reverse < window
    return best, is_flipped
