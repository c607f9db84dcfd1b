"""Which stretches of the reads are independent draws, and what kind of library they come from.

Copies, overlaps, primers and adapters would count the same bases many times. They are found as k-mers that an
earlier read has too, and are set aside before anything is tested.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.reads import Reads

logger = logging.getLogger(__name__)

LEAST_READS = 30  # Fewer reads cannot show how much the statistics vary from read to read.
_END_HOMOPOLYMERS = 48  # This many are searched at each end for sequence that reads share.
_SURVEYED_READS = 2000  # These are enough to see shared ends and to find the typical depth.
_AMPLICON_DEPTH = 10  # PCR seldom copies the typical fragment of a shotgun library so often.
_COMMON_START = 0.05  # Random breaks give one start under a fifth of this share of the depth.
_NOTABLE_COPIES = 0.1  # With a smaller share of copies, a library is a shotgun one.
_NOTABLE_ADAPTERS = 0.02  # If a larger share of reads end in old sequence, it is taken for an adapter.
_FLOWS_PER_HOMOPOLYMER = 3  # No flow order in use needs as many on average.
_LONGEST_DARK_STRETCH = 16  # A live template is all but sure to be positive within this many flows.
_WORDS = 36  # The number of words of three bases in which neighbours differ.

_CHANCE_MATCHES = 1e-4  # This is the chance that a k-mer matches one in any unrelated read.
_LONGEST_KMER = 64
_HOMOPOLYMERS_FOR_KMER_SIZE = 100_000

# One k-mer in four is looked up. Its hash decides, so that all copies of a sequence choose the same ones.
_SAMPLING_BITS = 2
# These are the columns of the hash table. A row holds them all, so that a look-up stays in one spot.
_FINGERPRINT = 0
_FIRST_READ = 1
_COPIES = 2
_FIRST_STOP = 3  # This and the next say where the k-mer first ended in a read of each strand, or are 0.
_TABLE_COLUMNS = 5

_MULTIPLIER = 0x9E3779B97F4A7C15  # It is odd, so the rolling hash can also divide by it.
_INVERSE = pow(_MULTIPLIER, -1, 2**64)


class Homopolymers(NamedTuple):
    """The positive flows of some reads, end to end."""

    offsets: np.ndarray  # Read i has the entries from offsets[i] up to offsets[i + 1].
    bases: np.ndarray
    flows: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, order: np.ndarray, first: np.ndarray, end: np.ndarray) -> Homopolymers:
        """Those of each row of ``lengths``, from its flow ``first`` up to its flow ``end``."""
        room = int((end - first).sum()) + 1
        found = cls(
            offsets=np.zeros(len(lengths) + 1, np.int64),
            bases=np.zeros(room, np.uint8),
            flows=np.zeros(room, np.int32),
        )
        _list_homopolymers(lengths, order, first.astype(np.int64), end.astype(np.int64), found)
        return found

    @classmethod
    def in_inserts(cls, reads: Reads, lengths: np.ndarray) -> Homopolymers:
        """An insert's first and last flows are left out, as they may hold bases beyond the clips."""
        first = np.minimum(reads.inserts.first + 1, reads.flows)
        end = np.clip(reads.inserts.end - 1, first, reads.flows)
        return cls.of(lengths, encode(reads.flow_order), first, end)

    @property
    def sizes(self) -> np.ndarray:
        """The number of homopolymers in each read."""
        return np.diff(self.offsets)


@kernel
def _list_homopolymers(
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


@dataclass(frozen=True)
class Library:
    """How far the reads are independent draws.

    Attributes
    ----------
    kind : str
        ``"shotgun"``, ``"deep"`` (the reads overlap), ``"duplicated"`` or ``"amplicon"``.
    reads : int
        The reads in the subsample.
    effective_reads : float
        The number of independent reads that they are worth.
    repeated_share : float
        The share of reads that mostly repeat the sequence of an earlier read.
    depth : float
        How many reads hold a typical stretch of sequence.
    """

    kind: str
    reads: int
    effective_reads: float
    repeated_share: float
    depth: float


class Stretches(NamedTuple):
    """For each read, the flows that hold sequence which no earlier read has."""

    first: np.ndarray
    end: np.ndarray
    share: np.ndarray  # This share of the read is new.
    horizon: int  # A stretch that passes this flow was ended by the instrument, not by its fragment.


def find_new_stretches(homopolymers: Homopolymers) -> tuple[Stretches, Library]:
    """Set aside copies, overlaps, primers, barcodes and adapters."""
    k = _choose_kmer_size(homopolymers)
    repeats, depths = _find_repeats(homopolymers, k)
    depths = depths[: repeats.kmer_stops[:_SURVEYED_READS].max(initial=0)]
    depth = _median_depth(depths)
    # Errors make k-mers that occur once, so they do not lower this.
    repeated_depth = _median_depth(depths[depths > 1])
    reads = int(np.count_nonzero(homopolymers.sizes))
    is_copy = repeats.repeated > homopolymers.sizes / 2
    starts_alike = repeats.aligned_hits > repeats.hits / 2
    starts_alike |= _has_common_start(homopolymers, k, depth)
    kind = _kind(reads, int(is_copy.sum()), int((is_copy & starts_alike).sum()), repeated_depth)

    # Errors make copies look partly new, so the new stretches are worth no more than the depth allows.
    set_aside = is_copy
    most_reads = reads / (repeated_depth if kind == "amplicon" else depth)
    # But one deep locus says nothing about the molecules beside it. A read that shares no k-mer with an
    # earlier one is a distinct molecule, unless errors have left even more reads barely recognisable.
    was_looked_up = np.diff(repeats.kmer_stops, prepend=0) > 0
    is_distinct = was_looked_up & (repeats.hits == 0)
    distinct = int(is_distinct.sum())
    barely_recognised = int(((repeats.hits > 0) & ~is_copy).sum())
    if distinct > max(most_reads, barely_recognised):
        logger.debug("using only the %d reads that share nothing with an earlier one", distinct)
        set_aside = ~is_distinct
        most_reads = distinct
    elif kind == "amplicon":
        # Amplicons that share any sequence are related genes, and no independent draws.
        set_aside = ~is_distinct

    stretches = _stretches(homopolymers, repeats, set_aside, k)
    library = Library(
        kind=kind,
        reads=len(is_copy),
        effective_reads=float(min(stretches.share.sum(), most_reads)),
        repeated_share=int(is_copy.sum()) / max(reads, 1),
        depth=depth,
    )
    logger.debug("by k-mers of %d homopolymers, the reads are a %s", k, library)
    return stretches, library


def _median_depth(depths: np.ndarray) -> float:
    return float(np.median(depths)) if len(depths) else 1.0


def _has_common_start(homopolymers: Homopolymers, k: int, depth: float) -> np.ndarray:
    """Whether far more reads start where each read does than random breaks would give at this depth.

    This finds amplicons that overlap, whose k-mers lie at more than one distance from the start.
    """
    is_common = np.zeros(len(homopolymers.sizes), bool)
    rows = np.flatnonzero(homopolymers.sizes >= 2 * k)
    # The second k-mer is compared, because the first may be a barcode's or an adapter's.
    words = homopolymers.bases[homopolymers.offsets[rows, None] + np.arange(k, 2 * k)]
    _, word_of_read, sharing = np.unique(words.view(f"V{k}").ravel(), return_inverse=True, return_counts=True)
    is_common[rows] = sharing[word_of_read] >= max(_AMPLICON_DEPTH, _COMMON_START * depth)
    return is_common


def _kind(reads: int, copies: int, copies_from_start: int, depth: float) -> str:
    if copies <= _NOTABLE_COPIES * reads:
        return "shotgun"
    if copies_from_start <= copies / 2:
        return "deep"
    few_sequences = depth >= _AMPLICON_DEPTH or reads / depth < LEAST_READS
    if few_sequences and copies > reads / 2:
        return "amplicon"
    return "duplicated"


def _stretches(homopolymers: Homopolymers, repeats: _Repeats, set_aside: np.ndarray, k: int) -> Stretches:
    """Each read's longest new stretch, less the ends that are too short for k-mers to recognise."""
    offsets, bases, flows = homopolymers
    sizes = homopolymers.sizes
    new_stop = np.where(set_aside, repeats.new_start, repeats.new_stop)
    share = (new_stop - repeats.new_start) / np.maximum(sizes, 1)
    start = offsets[:-1] + repeats.new_start
    stop = offsets[:-1] + new_stop

    head = _shared_end(bases, start, stop - start, direction=1)
    start = start + head
    last_homopolymers = offsets[1:][sizes > 0] - 1
    last_flow = flows[last_homopolymers].max(initial=0)
    # Reads that the last flow ended have similar ends merely because of the flow order.
    is_finished = flows[stop - 1] < last_flow - _LONGEST_DARK_STRETCH
    tail = _shared_end(bases, stop - 1, np.where(is_finished, stop - start, 0), direction=-1)
    stop = stop - tail
    logger.debug("cutting %d and %d homopolymers that reads share at their starts and ends", head, tail)

    kept = stop > start
    first = np.zeros(len(sizes), np.int64)
    end = np.zeros(len(sizes), np.int64)
    first[kept] = flows[start[kept]]
    end[kept] = flows[stop[kept] - 1] + 1

    # The last flows may hold the start of an adapter, too short to be recognised.
    ends_in_old_sequence = ~set_aside & (new_stop < sizes)
    unrecognised = tail
    if ends_in_old_sequence.sum() > _NOTABLE_ADAPTERS * len(sizes):
        unrecognised += k
    horizon = last_flow - _LONGEST_DARK_STRETCH - _FLOWS_PER_HOMOPOLYMER * unrecognised
    return Stretches(first, end, share, int(horizon))


def _shared_end(bases: np.ndarray, ends: np.ndarray, sizes: np.ndarray, direction: int) -> int:
    """How far in from ``ends`` the words of three homopolymers depend on their position, as in barcodes."""
    if not (sizes > 0).any():
        return 0
    reach = min(int(0.6 * np.median(sizes[sizes > 0])), _END_HOMOPOLYMERS)
    if reach < 3:
        return 0
    surveyed = ends[sizes >= reach + 2][:_SURVEYED_READS]
    letters = bases[surveyed[:, None] + direction * np.arange(reach + 2)]
    words = letters[:, :-2] * 16 + letters[:, 1:-1] * 4 + letters[:, 2:]
    cells = words + 64 * np.arange(reach)
    seen = np.bincount(cells.ravel(), minlength=64 * reach).reshape(reach, 64)

    # The innermost third shows what is usual for this sample.
    usual = seen[reach * 2 // 3 :].mean(axis=0)
    chi_square = ((seen - usual) ** 2 / (usual + 1)).sum(axis=1)
    freedom = _WORDS - 1
    unusual = np.flatnonzero(chi_square > freedom + 6 * np.sqrt(2 * freedom))
    if not len(unusual):
        return 0
    return int(unusual[-1]) + 3


class _Repeats(NamedTuple):
    """What each read shares with the reads before it. Positions count its homopolymers."""

    new_start: np.ndarray  # Its longest stretch of new sequence starts here.
    new_stop: np.ndarray
    repeated: np.ndarray  # The number of its homopolymers in k-mers of earlier reads.
    hits: np.ndarray  # The number of its k-mers that earlier reads have.
    aligned_hits: np.ndarray  # Those that lie as far from the start as in their strand's first read.
    kmer_stops: np.ndarray  # Its entries in ``kmer_rows`` stop here.
    kmer_rows: np.ndarray  # This has a row of the hash table for each k-mer looked up, reads end to end.


def _choose_kmer_size(homopolymers: Homopolymers) -> int:
    """Enough homopolymers that unrelated reads all but never share them, however predictable they are."""
    total = int(homopolymers.offsets[-1])
    bases = homopolymers.bases[: min(total, _HOMOPOLYMERS_FOR_KMER_SIZE)]
    pair_codes = bases[:-1] * 4 + bases[1:]
    pairs = np.bincount(pair_codes, minlength=16).reshape(4, 4) + 1.0
    steps = pairs / pairs.sum(axis=1, keepdims=True)
    # This is the chance that two reads which match so far match for one more homopolymer.
    agreement = np.abs(np.linalg.eigvals(steps**2)).max()
    needed = np.log(_CHANCE_MATCHES / (total + 1)) / np.log(agreement)
    return int(min(np.ceil(needed), _LONGEST_KMER))


def _find_repeats(homopolymers: Homopolymers, k: int) -> tuple[_Repeats, np.ndarray]:
    """The repeats, and the number of reads that hold each k-mer of their ``kmer_rows``.

    Reads are compared as sequences of homopolymers, so errors in length cannot hide a copy.
    """
    expected_kmers = homopolymers.offsets[-1] >> _SAMPLING_BITS
    room = int(1.1 * expected_kmers) + 1000
    table_rows = 1 << int(1.2 * room).bit_length()
    table = np.zeros((table_rows, _TABLE_COLUMNS), np.int32)
    reads = len(homopolymers.sizes)
    found = _Repeats(
        new_start=np.zeros(reads, np.int64),
        new_stop=np.zeros(reads, np.int64),
        repeated=np.zeros(reads, np.int64),
        hits=np.zeros(reads, np.int64),
        aligned_hits=np.zeros(reads, np.int64),
        kmer_stops=np.zeros(reads, np.int64),
        kmer_rows=np.zeros(room, np.int32),
    )
    _compare_kmers(homopolymers, k, table, found)
    used_rows = found.kmer_rows[: found.kmer_stops.max(initial=0)]
    return found, table[used_rows, _COPIES]


@borrowing_helper
def _hash_kmers(bases: np.ndarray, k: int, hashes: np.ndarray, strands: np.ndarray) -> None:
    """Hash the k-mer that ends at each position, so that both strands give the same value."""
    multiplier = np.uint64(_MULTIPLIER)
    highest_power = np.uint64(1)
    for _ in range(k - 1):
        highest_power *= multiplier
    forward = np.uint64(0)
    reverse = np.uint64(0)
    for position in range(len(bases)):
        if position >= k:
            leaving = bases[position - k]
            forward -= highest_power * np.uint64(leaving + 1)
            reverse -= np.uint64(4 - leaving)
        entering = bases[position]
        forward = forward * multiplier + np.uint64(entering + 1)
        reverse = reverse * np.uint64(_INVERSE) + highest_power * np.uint64(4 - entering)
        strands[position] = reverse < forward
        lower = min(forward, reverse)
        hashes[position] = (lower ^ (lower >> np.uint64(29))) * multiplier


@borrowing_helper
def _find_or_add(table: np.ndarray, hashed: np.uint64, read: int) -> int:
    """The k-mer's row in the table. A new k-mer gets one that names this read as its first."""
    fingerprint = np.int64(hashed & np.uint64(0x7FFFFFFF)) | 1
    last_row = len(table) - 1
    row = np.int64(hashed >> np.uint64(31)) & last_row
    while table[row, _FINGERPRINT] != 0 and table[row, _FINGERPRINT] != fingerprint:
        row = (row + 1) & last_row
    if table[row, _FINGERPRINT] == 0:
        table[row, _FINGERPRINT] = fingerprint
        table[row, _FIRST_READ] = read
    return int(row)


@borrowing_helper
def _keep_if_longest(found: _Repeats, read: int, start: int, stop: int) -> None:
    if stop - start > found.new_stop[read] - found.new_start[read]:
        found.new_start[read] = start
        found.new_stop[read] = stop


@kernel
def _compare_kmers(homopolymers: Homopolymers, k: int, table: np.ndarray, found: _Repeats) -> None:
    """Fill ``found``, read by read. ``table`` starts empty, and its size is a power of two."""
    offsets = homopolymers.offsets
    longest = 0
    for read in range(len(offsets) - 1):
        longest = max(longest, offsets[read + 1] - offsets[read])
    hashes = np.zeros(longest, np.uint64)
    strands = np.zeros(longest, np.uint8)
    looked_up = 0
    for read in range(len(offsets) - 1):
        bases = homopolymers.bases[offsets[read] : offsets[read + 1]]
        _hash_kmers(bases, k, hashes, strands)
        new_from = 0
        for position in range(k - 1, len(bases)):
            is_sampled = hashes[position] >> np.uint64(64 - _SAMPLING_BITS) == 0
            if not is_sampled or looked_up == len(found.kmer_rows):
                continue
            row = _find_or_add(table, hashes[position], read)
            own_strand = _FIRST_STOP + strands[position]
            first_stop = table[row, own_strand]
            if first_stop == 0:
                table[row, own_strand] = position + 1
            if table[row, _FIRST_READ] != read:
                start = max(position - k + 1, new_from)
                _keep_if_longest(found, read, new_from, start)
                new_from = position + 1
                found.repeated[read] += new_from - start
                found.hits[read] += 1
                found.aligned_hits[read] += first_stop > 0 and abs(first_stop - new_from) <= k // 2
            elif table[row, _COPIES] > 0:
                # A repeat within one read is a fact about the sequence, and no sign of a copy.
                continue
            table[row, _COPIES] += 1
            found.kmer_rows[looked_up] = row
            looked_up += 1
        _keep_if_longest(found, read, new_from, len(bases))
        found.kmer_stops[read] = looked_up
