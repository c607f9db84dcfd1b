"""A record's bases in the order in which they were sequenced. BAM has them along the reference."""

from __future__ import annotations

from typing import NamedTuple

import pysam
from pysam import AlignedSegment

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import UNKNOWN_QUALITY

_KNOWN_BASES = bytes(letter if chr(letter) in NUCLEOTIDES else ord("N") for letter in range(256))
_COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")


class Bases(NamedTuple):
    letters: bytes  # Only A, C, G, T and N.
    qualities: bytes  # Phred, with no offset.

    def other_strand(self) -> Bases:
        return Bases(self.letters.translate(_COMPLEMENT)[::-1], self.qualities[::-1])

    def part(self, start: int | None, stop: int | None) -> Bases:
        return Bases(self.letters[start:stop], self.qualities[start:stop])


class HardClips(NamedTuple):
    start: int
    end: int


def stored_bases(record: AlignedSegment) -> Bases:
    """A record's bases in the order in which it holds them."""
    letters = (record.query_sequence or "").encode().translate(_KNOWN_BASES)
    qualities = record.query_qualities
    if qualities is None:
        return Bases(letters, bytes([UNKNOWN_QUALITY]) * len(letters))
    return Bases(letters, bytes(qualities))


def turned(bases: Bases, record: AlignedSegment) -> Bases:
    """Bases in a record's order as they were sequenced, or the other way round."""
    return bases.other_strand() if record.is_reverse else bases


def hard_clips(record: AlignedSegment) -> HardClips:
    """The bases that a record leaves out before the first and after the last that it has, as sequenced."""
    cigar = record.cigartuples
    if not cigar:
        return HardClips(0, 0)
    left, right = (length if code == pysam.CHARD_CLIP else 0 for code, length in (cigar[0], cigar[-1]))
    return HardClips(right, left) if record.is_reverse else HardClips(left, right)
