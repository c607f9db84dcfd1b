"""Which stretches of the reads are independent draws, and what kind of library they come from."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from calibrator.qc.homopolymers import Homopolymers
from calibrator.qc.repeats import Repeats, choose_kmer_size, find_repeats
from calibrator.qc.result import Library

logger = logging.getLogger(__name__)

LEAST_READS = 30  # Fewer reads cannot show how much the statistics vary from read to read.
_END_HOMOPOLYMERS = 48  # So many are searched at each end for sequence that reads share.
_SURVEYED_READS = 2000  # These are enough to see shared ends and to find the typical depth.
_AMPLICON_DEPTH = 10  # PCR seldom copies the typical fragment of a shotgun library so often.
_COMMON_START = 0.05  # Random breaks give one start under a fifth of this share of the depth.
_NOTABLE_COPIES = 0.1  # With a smaller share of copies, a library is a shotgun one.
_NOTABLE_ADAPTERS = 0.02  # If a larger share of reads end in old sequence, it is taken for an adapter.
_FLOWS_PER_HOMOPOLYMER = 3  # No flow order in use needs as many on average.
_LONGEST_GAP = 16  # A live template is all but sure to be positive within so many flows.
_WORDS = 36  # There are so many words of three bases in which neighbours differ.


class Stretches(NamedTuple):
    """For each read, the flows that hold sequence which no earlier read has."""

    first: np.ndarray
    end: np.ndarray
    share: np.ndarray  # This share of the read is new.
    horizon: int  # A stretch that passes this flow was ended by the instrument, not by its fragment.


def find_new_stretches(homopolymers: Homopolymers) -> tuple[Stretches, Library]:
    """Set aside copies, overlaps, primers, barcodes and adapters."""
    k = choose_kmer_size(homopolymers)
    repeats, depths = find_repeats(homopolymers, k)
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


def _stretches(homopolymers: Homopolymers, repeats: Repeats, set_aside: np.ndarray, k: int) -> Stretches:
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
    is_finished = flows[stop - 1] < last_flow - _LONGEST_GAP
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
    horizon = last_flow - _LONGEST_GAP - _FLOWS_PER_HOMOPOLYMER * unrecognised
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
