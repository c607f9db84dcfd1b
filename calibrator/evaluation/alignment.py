"""Finds the stretch of reference on which all versions of a read are judged, and where each error lies."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrator.core.cleanup import temporary_folder
from calibrator.errors import OutputError
from calibrator.evaluation.inputs import ReadVersion

SHORTEST_SEED = 13

# These index the kinds of error in the order of ``result.KINDS``.
_INSERTION_KIND = 0
_DELETION_KIND = 1
_SUBSTITUTION_KIND = 2

# The truth is edlib's query, so its D is a base that the read has too many, and its I one that it lacks.
_SAME_BASE = "="
_EXTRA_BASE = "D"
_LOST_BASE = "I"
_CIGAR_OPERATION = re.compile(r"(\d+)([=XID])")

_AMBIGUOUS = re.compile("[^ACGT]")
_WILDCARD = "?"  # N would not do, because an N in a read must stay an error.
_WILDCARD_MATCHES = [(_WILDCARD, base) for base in "ACGT"]


class Hit(NamedTuple):
    """A stretch of the reference to which a read maps."""

    record: str
    strand: int  # 1 or -1
    start: int
    end: int
    score: int  # matching bases, less edits

    def overlap(self, other: Hit) -> int:
        """The bases that both cover. For hits that lie apart on one strand, it is minus their distance."""
        if self.record != other.record or self.strand != other.strand:
            return 0
        return min(self.end, other.end) - max(self.start, other.start)


class Mapper:
    """minimap2, set for reads that are short and whose errors are mostly insertions and deletions."""

    def __init__(self, records: Iterable[str]) -> None:
        import mappy  # noqa: PLC0415 - an optional extra

        with temporary_folder() as folder:
            path = Path(folder, "reference.fasta")
            with path.open("w") as file:
                # The records are numbered, since the user's names need not be unique.
                for number, bases in enumerate(records):
                    file.write(f">{number}\n{bases}\n")
            seed_length = _seed_length(path.stat().st_size)
            self._aligner = mappy.Aligner(
                str(path),
                preset="map-ont",
                k=seed_length,
                w=seed_length - 8,
                min_chain_score=25,
                min_dp_score=50,
                n_threads=1,
            )
            if not self._aligner:
                raise OutputError(path, "minimap2 could not index this copy of the reference")

    def hits(self, bases: str) -> list[Hit]:
        """Every stretch to which these bases map."""
        return [
            Hit(record=hit.ctg, strand=hit.strand, start=hit.r_st, end=hit.r_en, score=hit.mlen - hit.NM)
            for hit in self._aligner.map(bases)
        ]

    def common_stretch(self, hits_by_input: Sequence[list[Hit]]) -> str:
        """The bases that every input covers where they map best together, or "" for none.

        The order of the inputs plays no part, so that none is favoured.
        """
        import mappy  # noqa: PLC0415 - an optional extra

        anchors = chain.from_iterable(hits_by_input)
        candidates = [_shared_hit(anchor, hits_by_input) for anchor in anchors]
        shared = [hit for hit in candidates if hit is not None]
        if not shared:
            return ""
        # Of equal scores, the position decides.
        best = max(shared, key=lambda hit: (hit.score, hit))
        bases = self._aligner.seq(best.record, best.start, best.end)
        # An alignment may stop inside a homopolymer, whose true length would then be misjudged.
        bases = bases.lstrip(bases[0]).rstrip(bases[-1])
        return bases if best.strand > 0 else mappy.revcomp(bases)


def _seed_length(reference_size: int) -> int:
    """Short seeds find noisy reads, but they must be long enough to stay rare in a large reference."""
    occurs_about_once = math.ceil(math.log(reference_size, 4))
    return max(SHORTEST_SEED, occurs_about_once + 2)


def _shared_hit(anchor: Hit, hits_by_input: Sequence[list[Hit]]) -> Hit | None:
    """The part of ``anchor`` that every input covers, with their total score, if there is such a part."""
    closest = [max(hits, key=anchor.overlap) for hits in hits_by_input]
    if any(anchor.overlap(hit) <= 0 for hit in closest):
        return None
    start = max(hit.start for hit in closest)
    end = min(hit.end for hit in closest)
    if start >= end:
        return None
    score = sum(hit.score for hit in closest)
    return Hit(anchor.record, anchor.strand, start, end, score)


class TrueStretch:
    """A stretch of reference. An ambiguous letter matches any base, and is a homopolymer of its own."""

    def __init__(self, bases: str) -> None:
        self.bases = _AMBIGUOUS.sub(_WILDCARD, bases)
        letters = np.frombuffer(self.bases.encode(), np.uint8)
        is_new_letter = np.diff(letters, prepend=0) != 0
        starts = np.flatnonzero(is_new_letter | (letters == ord(_WILDCARD)))
        self.homopolymer_lengths = np.diff(starts, append=len(letters))
        self.length_at = np.repeat(self.homopolymer_lengths, self.homopolymer_lengths)


class BaseError(NamedTuple):
    """One inserted, deleted or substituted base."""

    kind: int
    true_position: int
    length: int  # of the true homopolymer; 0 for an inserted base that extends none
    suspects: slice  # the bases of the read that could be to blame


class TruthAlignment(NamedTuple):
    """How a read differs from its true stretch."""

    errors: list[BaseError]
    covered: slice  # the bases of the read that are aligned
    read_positions: np.ndarray  # for each true base, the base of the read that it is aligned to or next to


def align(truth: TrueStretch, read: ReadVersion) -> TruthAlignment:
    """The fewest edits between the whole of ``truth`` and any stretch of ``read``."""
    start, cigar = _best_path(truth.bases, read.bases)
    errors = []
    read_positions = np.empty(len(truth.bases), np.intp)
    in_truth = 0
    in_read = start
    for digits, operation in _CIGAR_OPERATION.findall(cigar):
        count = int(digits)
        if operation == _SAME_BASE:
            read_positions[in_truth : in_truth + count] = np.arange(in_read, in_read + count)
            in_truth += count
            in_read += count
            continue
        for _ in range(count):
            errors.append(_describe_error(operation, truth, in_truth, read.bases, in_read))
            if operation != _EXTRA_BASE:
                read_positions[in_truth] = min(in_read, len(read.bases) - 1)
                in_truth += 1
            if operation != _LOST_BASE:
                in_read += 1
    return TruthAlignment(errors, slice(start, in_read), read_positions)


def _best_path(truth: str, read: str) -> tuple[int, str]:
    """Where in the read the alignment starts, and its CIGAR."""
    import edlib  # noqa: PLC0415 - an optional extra

    options = {"task": "path", "additionalEqualities": _WILDCARD_MATCHES}
    found = edlib.align(truth, read, mode="HW", **options)
    locations = found["locations"]
    # Of equal alignments edlib takes the first to end, which reads a late insertion as another error.
    # One that ends on the true last base is better.
    ending_right = [(start, last) for start, last in locations if last >= 0 and read[last] == truth[-1]]
    start, last = (ending_right or locations)[0]
    if (start, last) != locations[0]:
        found = edlib.align(truth, read[start : last + 1], mode="NW", **options)
    return start, found["cigar"]


def _describe_error(operation: str, truth: TrueStretch, in_truth: int, bases: str, in_read: int) -> BaseError:
    if operation == _EXTRA_BASE:
        return _describe_insertion(truth, in_truth, bases, in_read)
    length = truth.length_at[in_truth]
    if operation == _LOST_BASE:
        return BaseError(_DELETION_KIND, in_truth, length, _around_gap(bases, in_read, truth.bases[in_truth]))
    return BaseError(_SUBSTITUTION_KIND, in_truth, length, slice(in_read, in_read + 1))


def _describe_insertion(truth: TrueStretch, in_truth: int, bases: str, in_read: int) -> BaseError:
    suspects = _homopolymer_at(bases, in_read)
    extended = _neighbour_with(bases[in_read], truth.bases, in_truth)
    if extended is None:
        return BaseError(_INSERTION_KIND, min(in_truth, len(truth.bases) - 1), 0, suspects)
    return BaseError(_INSERTION_KIND, extended, truth.length_at[extended], suspects)


def _around_gap(bases: str, position: int, lost: str) -> slice:
    """What is left of the homopolymer that lost a base before ``position``, or else both neighbours."""
    remnant = _neighbour_with(lost, bases, position)
    if remnant is None:
        return slice(max(position - 1, 0), position + 1)
    return _homopolymer_at(bases, remnant)


def _neighbour_with(letter: str, bases: str, position: int) -> int | None:
    """Which of the two bases around the gap before ``position`` is ``letter``, if either is."""
    for neighbour in (position - 1, position):
        if 0 <= neighbour < len(bases) and bases[neighbour] == letter:
            return neighbour
    return None


def _homopolymer_at(bases: str, position: int) -> slice:
    letter = bases[position]
    before = bases[:position].rstrip(letter)
    after = bases[position:].lstrip(letter)
    return slice(len(before), len(bases) - len(after))
