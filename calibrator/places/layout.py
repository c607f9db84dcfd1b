"""The arrays that hold a sample's places, and how their values are packed.

A *run* is a homopolymer as one read shows it. A *window* is a run with ``FLANK`` runs on either side, lengths
ignored, at two bits for each nucleotide with the last run lowest. A place's *key* is the smaller of its
window and that window's reverse complement, so both strands share it. A *witness* is what one read saw at one
place.

The reads of an amplicon all start and end alike, and its first and last runs have no whole flank. There the
windows are *padded*, with runs of A before a read and of T after it. No real run follows one of its own
nucleotide, so a padded window is hardly ever taken for another.
"""

import mmap
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads

# With 5 runs on either side, unrelated places of even a small genome share a window.
FLANK = 9
WINDOW = 2 * FLANK + 1
NOWHERE = -1
END_PAD = 3  # This is T.

# A witness has 16 bits: the signal, then the stretch of flows, then the strand in the lowest bit.
BINS_PER_BASE = 16
SIGNAL_BINS = 512
FLOWS_PER_STRETCH = 32
STRETCHES = 64
ORIGINS = 2 * STRETCHES  # An origin is a stretch and a strand together.
LONGEST = SIGNAL_BINS // BINS_PER_BASE - 3  # The longest homopolymer whose neighbouring lengths fit too.

# A place has room for so many witnesses at first. With no more than that it is *shallow*, and is not fitted.
SHALLOW = 4
MOST_WITNESSES = 4096  # With fewer, a strain of 2% can hide in the tail of a 6-mer.

# The values of `PlaceFits.first_group` that name no group.
UNANIMOUS = -1
UNFITTED = -2

_FEWEST_MAPPED_BYTES = 1 << 20

GROUP = np.dtype(
    [
        ("origin", np.uint8),  # From ``ORIGINS`` on, it stands for all other stretches of one strand.
        ("is_last", np.bool_),  # Whether the place has no further group.
        ("length", np.uint8),
        ("mixture", np.uint8),  # A row of ``MIXTURES``: the shares of the lengths around ``length``.
        ("shift", np.float32),  # How far above its length a signal typically lies.
        ("width", np.float32),
        ("too_long", np.float32),  # The probability that the whole group is taken for a base too long.
        ("too_short", np.float32),
        ("witnesses", np.float32),
    ]
)


class PlaceTable(NamedTuple):
    """A hash table of places, which are numbered as they are first seen.

    Neighbours in the DNA therefore mostly have neighbouring numbers, and are found without hashing.
    """

    slots: np.ndarray  # The hash index: a place's number plus 1, or 0 for a free slot.
    keys: np.ndarray
    depths: np.ndarray  # The number of witnesses that were offered, whether or not they were kept.
    starts: np.ndarray  # Where a place's block begins in ``witnesses``.
    capacities: np.ndarray  # The size of that block.
    witnesses: np.ndarray  # The first blocks of all places, and after them a pool of larger blocks.
    used: np.ndarray  # The number of places, and the first free cell of the pool.
    is_padded: bool

    @classmethod
    def empty(cls, places: int, pool: int, is_padded: bool) -> "PlaceTable":
        """A table for so many places, with a pool of so many witnesses. Untouched pages take no memory."""
        return cls(
            slots=_untouched_zeros(places * 3 // 2 + 1, np.int32),
            keys=_untouched_zeros(places, np.int64),
            depths=_untouched_zeros(places, np.uint32),
            starts=_untouched_zeros(places, np.uint32),
            capacities=_untouched_zeros(places, np.uint16),
            witnesses=_untouched_zeros(SHALLOW * places + pool, np.uint16),
            used=np.array([0, SHALLOW * places]),
            is_padded=is_padded,
        )


def _untouched_zeros(count: int, kind: type) -> np.ndarray:
    """Zeros on pages of their own. NumPy would take pages that earlier arrays have left in memory."""
    size = count * np.dtype(kind).itemsize
    if size < _FEWEST_MAPPED_BYTES:
        return np.zeros(count, kind)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), kind)


class PlaceFits(NamedTuple):
    """What the witnesses of each place say, once all are in."""

    lengths: np.ndarray  # The main length of each place.
    is_settled: np.ndarray  # Whether all groups surely have that length alone, and little shift.
    first_group: np.ndarray  # A row of ``groups``, or ``UNANIMOUS`` or ``UNFITTED``.
    groups: np.ndarray


class Flowgrams(NamedTuple):
    """A batch as the kernels see it."""

    lengths: np.ndarray  # These three are the batch's `Evidence`.
    shorter: np.ndarray
    longer: np.ndarray
    residuals: np.ndarray
    nucleotides: np.ndarray
    firsts: np.ndarray  # The first flow that belongs to each insert alone.
    ends: np.ndarray

    @classmethod
    def of(cls, reads: Reads, evidence: Evidence) -> "Flowgrams":
        """Reads with no signals have no ``residuals``, and the odds of their lengths stand in."""
        residuals = evidence.implied_residuals() if evidence.residuals is None else evidence.residuals
        inserts = reads.inserts
        # The last homopolymer of a key or a barcode is no part of the sample's DNA.
        firsts = np.minimum(inserts.first + (inserts.lead > 0), inserts.end)
        return cls(*evidence[:3], residuals, encode(reads.flow_order), firsts, inserts.end)


class Places(NamedTuple):
    """All that is known about a sample's places. It no longer changes, so threads may share it."""

    table: PlaceTable
    fits: PlaceFits
    typical_widths: np.ndarray  # How widely the run's signals scatter: stretches × lengths.
    freedom: float  # The degrees of freedom of that scatter, as Student's t.


class Objections(NamedTuple):
    """What the other reads say against the lengths that the limit protects. Both are uint8, reads × flows."""

    lengths: np.ndarray  # The length that they ask for.
    strengths: np.ndarray  # Their log odds for it, in the steps of `Evidence`. It is 0 where they accept.


class Rules(NamedTuple):
    """How far the other reads may go."""

    log_limit: float  # The highest log odds in favour of a read's own length that they may overrule.
    doubtful: int  # An empty flow is looked up if a base on it costs no more than this.
    private_rate: float  # The probability that a molecule has a given length that its place does not.
    longest_charged: int  # The chain makes only so many bases of a homopolymer less probable.
    is_consensus: bool
    has_signals: bool
