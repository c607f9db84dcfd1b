"""Which record of a sorted file stands for its read, where the records of a read are not joined.

A slice of a genome may hold a read's supplementary record and lack its primary one, so flags cannot tell.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import cached_property

from pysam import AlignedSegment

from calibrator.io.bam.file import NOT_PRIMARY, InputFile, read_of
from calibrator.io.bam.htslib import cannot_spool
from calibrator.io.bam.regions import Genome, Region, Span, records_of

_NEAR = 20_000  # It is quicker to read on for so many positions than to go through the index again.
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE records (read, rank, bases, contig, start, flag, links, is_taken,
        PRIMARY KEY (read, rank, bases, contig, start, flag)) WITHOUT ROWID;
"""
_PRIMARY, _SUPPLEMENTARY, _SECONDARY = range(3)


class Role(IntEnum):
    WHOLE = 0  # The read's main record, which no SA tag in the file describes.
    SPLIT = 1  # The read's main record, with which others in the file are linked.
    PART = 2  # Any other record.


class Relatives:
    """The records that share a read with one in ``region``, or in the whole file.

    They are looked for only when the first is met, since many files have none. Use it inside `file.guarded`.
    """

    def __init__(self, file: InputFile, genome: Genome, region: Region | None) -> None:
        self._file = file
        self._genome = genome
        self._region = region
        self._database = sqlite3.connect("", check_same_thread=False)

    def role_of(self, record: AlignedSegment) -> Role:
        """Ask once for each record of the region."""
        if not _may_have_relatives(record):
            return Role.WHOLE
        try:
            return self._look_up(record)
        except sqlite3.OperationalError as error:
            raise cannot_spool(error) from error

    def close(self) -> None:
        self._database.close()

    def _look_up(self, record: AlignedSegment) -> Role:
        read, *key = _key_of(record)
        query = "SELECT * FROM records WHERE read = ? ORDER BY rank, bases DESC, contig, start, flag"
        (_, *main, _, is_taken), *others = self._found.execute(query, (read,)).fetchall()
        if record.flag & NOT_PRIMARY:
            if is_taken or key != main:
                return Role.PART
            self._found.execute("UPDATE records SET is_taken = 1 WHERE read = ?", (read,))
        is_linked = record.has_tag("SA") and any(links for *_, links, _ in others)
        return Role.SPLIT if is_linked else Role.WHOLE

    @cached_property
    def _found(self) -> sqlite3.Connection:
        self._database.executescript(_SCHEMA)
        self._add(filter(_may_have_relatives, self._records(self._region)))
        query = "SELECT 1 FROM records GROUP BY read HAVING min(rank) > ? AND (? OR max(links) = '')"
        # Only a pass over the whole file finds a primary record to which no link leads.
        if self._database.execute(query, (_PRIMARY, self._region is None)).fetchone():
            self._add(filter(self._is_wanted, self._records(None)))
        elif self._region is not None:
            self._add(filter(self._is_wanted, self._records(Region(self._linked_spans()))))
        return self._database

    def _records(self, region: Region | None) -> Iterator[AlignedSegment]:
        return self._file.checked(records_of(self._file.open(), self._genome, region))

    def _is_wanted(self, record: AlignedSegment) -> bool:
        query = "SELECT 1 FROM records WHERE read = ?"
        return self._database.execute(query, (read_of(record),)).fetchone() is not None

    def _add(self, records: Iterable[AlignedSegment]) -> None:
        for record in records:
            links = ascii(record.get_tag("SA"))[1:-1] if record.has_tag("SA") else ""
            row = (*_key_of(record), links)
            self._database.execute("INSERT OR IGNORE INTO records VALUES (?, ?, ?, ?, ?, ?, ?, 0)", row)

    def _linked_spans(self) -> Iterator[Span]:
        positions = set()
        for (links,) in self._database.execute("SELECT links FROM records"):
            for name, offset, *_ in (f"{link},".split(",") for link in links.split(";")):
                if offset.isdecimal():
                    positions.add(self._genome.position(name, min(int(offset[:18]) - 1, self._genome.size)))
        ordered = sorted(position for position in positions if position is not None)
        for start, following in zip(ordered, ordered[1:] + ordered[-1:], strict=True):
            yield Span(start, (following if following - start < _NEAR else start) + 1)


def _may_have_relatives(record: AlignedSegment) -> bool:
    return bool(record.flag & NOT_PRIMARY) or record.has_tag("SA")


def _key_of(record: AlignedSegment) -> tuple[bytes | int, ...]:
    rank = _SECONDARY if record.is_secondary else _SUPPLEMENTARY if record.is_supplementary else _PRIMARY
    return (
        read_of(record),
        rank,
        record.query_length,
        record.reference_id,
        record.reference_start,
        record.flag,
    )
