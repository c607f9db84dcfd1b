"""Giving records their new bases, with or without their alignments, and dropping what is no longer true."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.core.calls import UNKNOWN_QUALITY
from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.io.bam.realign import Realigner, drop_cigar, moved_boundaries
from calibrator.io.bam.reference import Contig, is_aligned
from calibrator.io.bam.tags import TagRules

_KNOWN_BASES = bytes(letter if chr(letter) in NUCLEOTIDES else ord("N") for letter in range(256))
_COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")

_FLAGS_OF_THE_READ = pysam.FPAIRED | pysam.FREAD1 | pysam.FREAD2 | pysam.FQCFAIL | pysam.FDUP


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


def set_bases(record: AlignedSegment, bases: Bases) -> None:
    """Store bases that are in the record's order already."""
    record.query_sequence = bases.letters.decode("latin-1")
    if bases.letters:
        record.query_qualities = array("B", bases.qualities)


def rewrite_unaligned(record: AlignedSegment, new: Bases, rules: TagRules) -> None:
    """Make a record an unmapped read in the direction in which it was sequenced."""
    old = turned(stored_bases(record), record)
    is_clipped = any(hard_clips(record))
    if record.reference_id >= 0 or rules.aligner:  # A read that never met an aligner keeps all its tags.
        rules.drop_alignment(record)
    if record.is_reverse:
        rules.turn(record)
    if old != new or record.is_reverse:
        set_bases(record, new)
    record.flag = pysam.FUNMAP | (record.flag & _FLAGS_OF_THE_READ)
    record.mate_is_unmapped = record.is_paired
    record.cigartuples = None
    record.mapping_quality = 0
    record.template_length = 0
    record.reference_id = record.reference_start = -1
    record.next_reference_id = record.next_reference_start = -1
    if old != new:
        rules.follow(record, old.letters, new.letters, is_clipped)


def rewrite_aligned(
    records: Sequence[AlignedSegment],
    new: Bases,
    realigner: Realigner,
    contigs: Sequence[Contig],
    rules: TagRules,
) -> bool:
    """Give all records of a read its new bases, where they are. It says whether anything changed."""
    main = records[0]
    old = turned(stored_bases(main), main)
    if old == new:
        return False
    has_links = old.letters != new.letters and any(record.has_tag("SA") for record in records)
    links = [_link_to(record, contigs) for record in records] if has_links else []
    for other in records[1:]:
        _rewrite_other(other, hard_clips(main), old, new, realigner, rules)
    _rewrite(main, old, new, realigner, rules)
    if has_links:
        _relink(records, links, contigs)
    return True


def _rewrite(record: AlignedSegment, old: Bases, new: Bases, realigner: Realigner, rules: TagRules) -> None:
    """Both ``old`` and ``new`` are in the order in which they were sequenced."""
    has_bases = record.query_length > 0 or not record.is_secondary
    old = turned(old, record)
    new = turned(new, record)
    rules.follow(record, old.letters, new.letters, any(hard_clips(record)))
    if old.letters != new.letters:
        if is_aligned(record):
            realigner.realign(record, old.letters, new.letters)
        else:
            drop_cigar(record)  # An unmapped record may have one too.
    if has_bases:
        set_bases(record, new)


def _rewrite_other(
    record: AlignedSegment,
    main_clips: HardClips,
    old: Bases,
    new: Bases,
    realigner: Realigner,
    rules: TagRules,
) -> None:
    """Edit the part of the read that a secondary or supplementary record holds."""
    clips = hard_clips(record)
    size = record.query_length or record.infer_query_length() or 0
    own = turned(stored_bases(record), record)
    # Where the main record is clipped too, this one may reach beyond it. Those bases stay as they are.
    offset = clips.start - main_clips.start
    start = min(max(offset, 0), len(old.letters))
    stop = min(max(offset + size, 0), len(old.letters))
    if not own.letters and stop - start == size:
        own = old.part(start, stop)
    before = own.part(None, max(start - offset, 0))
    after = own.part(max(stop - offset, 0), None)
    if before.letters + old.letters[start:stop] + after.letters != own.letters or not own.letters:
        return  # The input itself was inconsistent, so there is no telling which bases these are.
    moved = moved_boundaries(np.frombuffer(old.letters, np.uint8), np.frombuffer(new.letters, np.uint8))
    new_start = int(moved[start])
    new_stop = int(moved[stop])
    parts = zip(before, new.part(new_start, new_stop), after, strict=True)
    _rewrite(record, own, Bases(*map(b"".join, parts)), realigner, rules)
    growth_after = (len(new.letters) - new_stop) - (len(old.letters) - stop)
    _set_hard_clips(record, HardClips(clips.start + new_start - start, clips.end + growth_after))


def _set_hard_clips(record: AlignedSegment, clips: HardClips) -> None:
    if not is_aligned(record):
        return
    left, right = reversed(clips) if record.is_reverse else clips
    inner = [part for part in record.cigartuples or [] if part[0] != pysam.CHARD_CLIP]
    cigar = [(pysam.CHARD_CLIP, left), *inner, (pysam.CHARD_CLIP, right)]
    record.cigartuples = [part for part in cigar if part[1] > 0]


def _link_to(record: AlignedSegment, contigs: Sequence[Contig]) -> list[str]:
    """The fields by which an SA tag names a record: contig, position, strand, CIGAR, quality and NM."""
    if not is_aligned(record):
        return []
    return [
        contigs[record.reference_id].name,
        str(record.reference_start + 1),
        "-" if record.is_reverse else "+",
        (record.cigarstring or "").replace("H", "S"),
        str(record.mapping_quality),
        str(record.get_tag("NM")) if record.has_tag("NM") else "0",
    ]


def _relink(records: Sequence[AlignedSegment], old_links: list[list[str]], contigs: Sequence[Contig]) -> None:
    """Make the SA tags name the records as they now are. Links to records that the file lacks are dropped."""
    new_links: dict[tuple[str, ...], str] = {}
    for record, link in zip(records, old_links, strict=True):
        if is_aligned(record):
            new_links.setdefault(tuple(link[:3]), ",".join(_link_to(record, contigs)) + ";")
    for record in records:
        if record.has_tag("SA"):
            places = [tuple(link.split(",")[:3]) for link in str(record.get_tag("SA")).split(";")]
            record.set_tag("SA", "".join(new_links.get(place, "") for place in places) or None)
