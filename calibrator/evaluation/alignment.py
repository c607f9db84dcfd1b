"""Aligns a read to its true stretch and says where each error lies."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibrator.evaluation.store import ReadVersion

# These index the kinds of error in the order of ``result.KINDS``.
INSERTION = 0
DELETION = 1
SUBSTITUTION = 2

# The truth is edlib's query, so its D is a base that the read has too many, and its I one that it lacks.
_MATCH = "="
_EXTRA_BASE = "D"
_LOST_BASE = "I"
_CIGAR_OPERATION = re.compile(r"(\d+)([=XID])")

_AMBIGUOUS = re.compile("[^ACGT]")
_WILDCARD = "?"  # N would not do, because an N in a read must stay an error.
_WILDCARD_MATCHES = [(_WILDCARD, base) for base in "ACGT"]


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
        if operation == _MATCH:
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
    import edlib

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
        return BaseError(DELETION, in_truth, length, _around_gap(bases, in_read, truth.bases[in_truth]))
    return BaseError(SUBSTITUTION, in_truth, length, slice(in_read, in_read + 1))


def _describe_insertion(truth: TrueStretch, in_truth: int, bases: str, in_read: int) -> BaseError:
    suspects = _homopolymer_at(bases, in_read)
    extended = _neighbour_with(bases[in_read], truth.bases, in_truth)
    if extended is None:
        return BaseError(INSERTION, min(in_truth, len(truth.bases) - 1), 0, suspects)
    return BaseError(INSERTION, extended, truth.length_at[extended], suspects)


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
