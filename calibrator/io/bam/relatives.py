"""Which record of a sorted file stands for its read, where the records of a read are not joined.

A slice of a genome may hold a read's supplementary record and lack its primary one, so flags cannot tell.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pysam

from calibrator.io.bam.file import NOT_PRIMARY, InputFile
from calibrator.io.bam.htslib import cannot_spool
from calibrator.io.bam.packed import PackedRecords
from calibrator.io.bam.regions import Genome, Region, Span, chunks_in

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


class _Record(NamedTuple):
    """A row of the table, but for whether the record has been taken as its read's main one."""

    read: bytes
    rank: int
    bases: int
    contig: int
    start: int
    flag: int
    links: str  # The tag SA.


class Relatives:
    """The records that share a read with one in ``region``, or in the whole file.

    They are looked for only when the first is met, since many files have none. Use it inside `file.guarded`.
    """

    def __init__(self, file: InputFile, genome: Genome, region: Region | None) -> None:
        self._file = file
        self._genome = genome
        self._region = region
        self._database = sqlite3.connect("", check_same_thread=False)

    def roles_of(self, records: PackedRecords) -> np.ndarray:
        """Ask once for each record of the region."""
        roles = np.full(len(records.starts), Role.WHOLE)
        rows = _may_have_relatives(records)
        try:
            roles[rows] = [self._look_up(record) for record in _described(self._file, records, rows)]
        except sqlite3.OperationalError as error:
            raise cannot_spool(error) from error
        return roles

    def close(self) -> None:
        self._database.close()

    def _look_up(self, record: _Record) -> Role:
        read, *key, _ = record
        query = "SELECT * FROM records WHERE read = ? ORDER BY rank, bases DESC, contig, start, flag"
        (_, *main, _, is_taken), *others = self._found.execute(query, (read,)).fetchall()
        if record.flag & NOT_PRIMARY:
            if is_taken or key != main:
                return Role.PART
            self._found.execute("UPDATE records SET is_taken = 1 WHERE read = ?", (read,))
        is_linked = record.links and any(links for *_, links, _ in others)
        return Role.SPLIT if is_linked else Role.WHOLE

    @cached_property
    def _found(self) -> sqlite3.Connection:
        self._database.executescript(_SCHEMA)
        self._add(self._region, _may_have_relatives)
        query = "SELECT 1 FROM records GROUP BY read HAVING min(rank) > ? AND (? OR max(links) = '')"
        # Only a pass over the whole file finds a primary record to which no link leads.
        if self._database.execute(query, (_PRIMARY, self._region is None)).fetchone():
            self._add(None, self._wanted)
        elif self._region is not None:
            self._add(Region(self._linked_spans()), self._wanted)
        return self._database

    def _wanted(self, records: PackedRecords) -> np.ndarray:
        query = "SELECT 1 FROM records WHERE read = ?"
        reads = self._file.reads_of(records)
        return np.flatnonzero([bool(self._database.execute(query, (read,)).fetchone()) for read in reads])

    def _add(self, region: Region | None, rows_of: Callable[[PackedRecords], np.ndarray]) -> None:
        for records in chunks_in(self._file, self._genome, region):
            chosen = _described(self._file, records, rows_of(records))
            self._database.executemany(
                "INSERT OR IGNORE INTO records VALUES (?, ?, ?, ?, ?, ?, ?, 0)", chosen
            )

    def _linked_spans(self) -> Iterator[Span]:
        positions = set()
        for (links,) in self._database.execute("SELECT links FROM records"):
            for name, offset, *_ in (f"{link},".split(",") for link in links.split(";")):
                if offset.isdecimal():
                    positions.add(self._genome.position(name, min(int(offset[:18]) - 1, self._genome.size)))
        ordered = sorted(position for position in positions if position is not None)
        for start, following in zip(ordered, ordered[1:] + ordered[-1:], strict=True):
            yield Span(start, (following if following - start < _NEAR else start) + 1)


def are_linked(records: PackedRecords) -> np.ndarray:
    """Whether each record names others of its read."""
    return records.find("SA").sizes > 0


def _may_have_relatives(records: PackedRecords) -> np.ndarray:
    return np.flatnonzero(records.has_flag(NOT_PRIMARY) | are_linked(records))


def _described(file: InputFile, records: PackedRecords, rows: np.ndarray) -> list[_Record]:
    if not len(rows):
        return []
    chosen = PackedRecords.of(records.listed(rows))
    kinds = [chosen.has_flag(pysam.FSECONDARY), chosen.has_flag(pysam.FSUPPLEMENTARY)]
    ranks = np.select(kinds, [_SECONDARY, _SUPPLEMENTARY], _PRIMARY).tolist()
    fields = (chosen.fields[name].tolist() for name in ("bases", "contig", "position", "flag"))
    links = [ascii(text)[1:-1] for text in chosen.texts("SA")]
    return list(map(_Record, file.reads_of(chosen), ranks, *fields, links))
