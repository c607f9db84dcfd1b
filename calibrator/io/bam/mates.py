"""Making the fields that describe a record's mate right, by the rules of ``samtools fixmate``."""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Iterable
from typing import NamedTuple

import pysam
from pysam import AlignedSegment

from calibrator.io.bam.file import NOT_PRIMARY
from calibrator.io.bam.htslib import cannot_spool
from calibrator.io.bam.tags import rules_of

_WHICH_MATE = pysam.FREAD1 | pysam.FREAD2
_OF_PAIRS = _WHICH_MATE | pysam.FPAIRED | pysam.FPROPER_PAIR | pysam.FMUNMAP | pysam.FMREVERSE
_LEAST_SCORED_QUALITY = 15


class _Mate(NamedTuple):
    contig: int
    start: int
    five_prime_end: int
    is_unmapped: bool
    cigar: str
    score: int


class Mates:
    """What the primary records of paired reads now say, on disk.

    A record with no mate stays as it is, unless its name is among those of the reads that we ``left_out``.
    """

    def __init__(
        self, records: Iterable[AlignedSegment], header_lines: list[str], left_out: Collection[str] = ()
    ) -> None:
        self._left_out = left_out
        # The tag ms is the sum of the mate's qualities, except that minimap2 has a score of that name.
        self._has_scores = rules_of({"lines": header_lines}).aligner != "minimap2"
        self._database = sqlite3.connect("")
        rows = (
            (_template_of(record), record.flag & _WHICH_MATE, *_as_mate(record))
            for record in records
            if record.is_paired and not record.flag & NOT_PRIMARY
        )
        try:
            self._database.execute(f"CREATE TABLE mates (template, which, {', '.join(_Mate._fields)})")
            self._database.executemany("INSERT INTO mates VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
            self._database.execute("CREATE INDEX by_template ON mates (template)")
        except sqlite3.OperationalError as error:
            raise cannot_spool(error) from error

    def fixed(self, record: AlignedSegment) -> AlignedSegment:
        mate = self._mate_of(record) if record.is_paired else None
        if mate is None:
            if record.is_paired and record.query_name in self._left_out:
                record.flag &= ~_OF_PAIRS
                record.next_reference_id = record.next_reference_start = -1
                record.template_length = 0
                for tag in ("MC", "MQ"):
                    record.set_tag(tag, None)
            return record
        if record.is_unmapped and not mate.is_unmapped and record.reference_id == mate.contig:
            record.reference_start = mate.start  # An unmapped read lies with its mate.
        follows_us = mate.is_unmapped and not record.is_unmapped and record.reference_id == mate.contig
        if not follows_us and record.next_reference_id == mate.contig:
            record.next_reference_start = mate.start
        elif follows_us and not record.flag & NOT_PRIMARY:
            record.next_reference_start = record.reference_start
        record.mate_is_unmapped = bool(mate.is_unmapped)
        if record.is_unmapped or mate.is_unmapped:
            record.is_proper_pair = False
            record.template_length = 0
        elif record.reference_id == mate.contig and not record.flag & NOT_PRIMARY:
            record.template_length = mate.five_prime_end - _five_prime_end(record)
        _update(record, "MC", mate.cigar)
        if self._has_scores:
            _update(record, "ms", mate.score)
        return record

    def close(self) -> None:
        self._database.close()

    def _mate_of(self, record: AlignedSegment) -> _Mate | None:
        query = "SELECT * FROM mates WHERE template = ? AND which != ?"
        rows = self._database.execute(query, (_template_of(record), record.flag & _WHICH_MATE)).fetchall()
        return _Mate(*rows[0][2:]) if len(rows) == 1 else None


def _template_of(record: AlignedSegment) -> bytes:
    """Two inputs may use the same names."""
    group = record.get_tag("RG") if record.has_tag("RG") else ""
    return f"{record.query_name} {group}".encode(errors="surrogateescape")


def _five_prime_end(record: AlignedSegment) -> int:
    return (record.reference_end or 0) if record.is_reverse else record.reference_start


def _as_mate(record: AlignedSegment) -> _Mate:
    qualities = bytes(record.query_qualities or b"") if record.has_tag("ms") else b""
    return _Mate(
        record.reference_id,
        record.reference_start,
        _five_prime_end(record),
        record.is_unmapped,
        record.cigarstring or "*",
        sum(quality for quality in qualities if quality >= _LEAST_SCORED_QUALITY),
    )


def _update(record: AlignedSegment, tag: str, value: str | int) -> None:
    if record.has_tag(tag) and isinstance(old := record.get_tag(tag), type(value)) and old != value:
        record.set_tag(tag, value)
