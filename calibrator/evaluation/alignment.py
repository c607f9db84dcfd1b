"""Aligns a read to its true stretch and says where each error lies."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibrator.evaluation.store import Read

INSERTION, DELETION, SUBSTITUTION = range(3)

_STEP = re.compile(r"(\d+)([=XID])")
_AMBIGUOUS = re.compile("[^ACGT]")
_WILDCARD = "?"  # not N, which in a read must stay an error
_MATCHES_ALL = [(_WILDCARD, base) for base in "ACGT"]


class Truth:
    """A stretch of reference. An ambiguous letter matches any base."""

    def __init__(self, bases: str) -> None:
        self.bases = _AMBIGUOUS.sub(_WILDCARD, bases)
        letters = np.frombuffer(self.bases.encode(), np.uint8)
        starts = np.flatnonzero(np.diff(letters, prepend=0) | (letters == ord(_WILDCARD)))
        self.runs = np.diff(starts, append=len(letters))  # the length of each homopolymer
        self.run_at = np.repeat(self.runs, self.runs)  # the length of each base's homopolymer


class Error(NamedTuple):
    kind: int
    place: int  # in the truth
    length: int  # of the true homopolymer; 0 for an inserted base that extends none
    suspects: slice  # the bases of the read that could be to blame


class Alignment(NamedTuple):
    errors: list[Error]
    covered: slice  # of the read
    read_places: np.ndarray  # for each true base, the place in the read that it is aligned to or next to


def align(truth: Truth, read: Read) -> Alignment:
    """The fewest edits between the whole of ``truth`` and any stretch of ``read``."""
    start, cigar = _best_path(truth.bases, read.bases)
    errors, read_places = [], np.empty(len(truth.bases), np.intp)
    place, position = 0, start
    for digits, step in _STEP.findall(cigar):
        count = int(digits)
        if step == "=":
            read_places[place : place + count] = np.arange(position, position + count)
            place, position = place + count, position + count
            continue
        for _ in range(count):
            # The truth is edlib's query, so its D is our insertion and its I our deletion.
            if step == "D":
                errors.append(_insertion(truth, place, read.bases, position))
            else:
                read_places[place] = min(position, len(read.bases) - 1)
                gap = step == "I"
                suspects = _around_gap(read.bases, position, truth.bases[place]) if gap else _one(position)
                errors.append(Error(DELETION if gap else SUBSTITUTION, place, truth.run_at[place], suspects))
            place, position = place + (step != "D"), position + (step != "I")
    return Alignment(errors, slice(start, position), read_places)


def _best_path(truth: str, read: str) -> tuple[int, str]:
    import edlib

    options = {"task": "path", "additionalEqualities": _MATCHES_ALL}
    found = edlib.align(truth, read, mode="HW", **options)
    # Of equal alignments edlib takes the first to end, which reads a late insertion as another error.
    start, end = max(found["locations"], key=lambda place: read[place[1]] == truth[-1] and place[1] >= 0)
    if (start, end) != found["locations"][0]:
        found = edlib.align(truth, read[start : end + 1], mode="NW", **options)
    return start, found["cigar"]


def _insertion(truth: Truth, place: int, bases: str, position: int) -> Error:
    extended = [at for at in (place - 1, place) if at >= 0 and truth.bases[at : at + 1] == bases[position]]
    if extended:
        return Error(INSERTION, extended[0], truth.run_at[extended[0]], _run(bases, position))
    return Error(INSERTION, min(place, len(truth.bases) - 1), 0, _run(bases, position))


def _around_gap(bases: str, position: int, lost: str) -> slice:
    """What is left of the homopolymer that lost a base before ``position``, or else both neighbours."""
    for neighbour in (position - 1, position):
        if neighbour >= 0 and bases[neighbour : neighbour + 1] == lost:
            return _run(bases, neighbour)
    return slice(max(position - 1, 0), position + 1)


def _one(position: int) -> slice:
    return slice(position, position + 1)


def _run(bases: str, position: int) -> slice:
    letter = bases[position]
    return slice(len(bases[:position].rstrip(letter)), len(bases) - len(bases[position:].lstrip(letter)))
