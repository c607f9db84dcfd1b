"""Joining the records of one read.

A *family* is a read's main record with its secondary and supplementary ones. The main record is the primary
one. If the file lacks that, as a slice of a genome may, it is the longest.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.io.bam.file import InputFile
from calibrator.io.bam.htslib import DamagedRecordError, cannot_spool, pack, packed_size

NOT_PRIMARY = pysam.FSECONDARY | pysam.FSUPPLEMENTARY
ELSEWHERE = -1  # A record with this number belongs to another region, and is not written.
_WHICH_MATE = pysam.FREAD1 | pysam.FREAD2
_NUMBER_BYTES = 8
_FIXED_BYTES = 36
_HEAD = np.dtype([("number", "<i8"), ("size", "<u4")])  # A value of the column "record" starts with these.
_RECORDS_AT_ONCE = 2_000


class Packed(NamedTuple):
    """A record as bytes."""

    number: int  # Its place in its file, which orders the records that start at one position.
    data: bytes


class Family(NamedTuple):
    number: int  # The place of the main record in its file.
    main: AlignedSegment
    others: tuple[Packed, ...] = ()


class Originals(NamedTuple):
    """The records that some reads came with."""

    mains: list[bytes]
    numbers: np.ndarray  # Those of the main records.
    has_others: np.ndarray
    others: list[bytes]  # Those of all the reads together.


def join(records: Iterable[Packed]) -> bytes:
    """A value of the column ``"record"``: each record after its number, and the main one first."""
    numbered = [number.to_bytes(_NUMBER_BYTES, "little", signed=True) + data for number, data in records]
    return b"".join(numbered)


def join_family(family: Family, main: bytes) -> bytes:
    """As `join`, given the bytes of the main record."""
    joined = family.number.to_bytes(_NUMBER_BYTES, "little", signed=True) + main
    return joined + join(family.others) if family.others else joined


def start_of_main(joined: bytes) -> bytes:
    """The fields of fixed size with which the main record starts."""
    return joined[_NUMBER_BYTES : _NUMBER_BYTES + _FIXED_BYTES]


def split_all(column: Sequence[bytes]) -> Originals:
    """As `split` for many reads, and much sooner for those that have only one record."""
    if min(map(len, column)) < _NUMBER_BYTES + _FIXED_BYTES:
        raise DamagedRecordError
    heads = np.frombuffer(b"".join([joined[: _HEAD.itemsize] for joined in column]), _HEAD)
    has_others = _HEAD.itemsize + heads["size"].astype(np.int64) < list(map(len, column))
    mains = [joined[_NUMBER_BYTES:] for joined in column]
    others = []
    for row in np.flatnonzero(has_others).tolist():
        mains[row], *own = (record.data for record in split(column[row]))
        if min(map(len, [mains[row], *own])) < _FIXED_BYTES:
            raise DamagedRecordError
        others += own
    return Originals(mains, heads["number"], has_others, others)


def split(joined: bytes) -> list[Packed]:
    """The records that `join` was given."""
    records = []
    offset = 0
    while offset < len(joined):
        start = offset + _NUMBER_BYTES
        stop = start + packed_size(joined, start)
        number = int.from_bytes(joined[offset:start], "little", signed=True)
        records.append(Packed(number, joined[start:stop]))
        offset = stop
    return records


def read_families(file: InputFile, handle: pysam.AlignmentFile) -> Iterator[Family]:
    """Each read of a whole file once, in the order of the main records. Advance it inside `file.guarded`."""
    try:
        # A read's records lie far apart in a sorted file, so the other ones wait in a database on disk.
        with closing(sqlite3.connect("", check_same_thread=False)) as database:
            others = _Others(database)
            if file.contigs:
                others.gather(file)
            for number, record in enumerate(file.checked(handle.fetch(until_eof=True))):
                if not others.count:
                    yield Family(number, record)
                elif not record.flag & NOT_PRIMARY or others.is_main(number, record):
                    yield Family(number, record, others.take(number, record))
    except sqlite3.OperationalError as error:
        raise cannot_spool(error) from error


class _Others:
    """The secondary and supplementary records of a file, by read."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.count = 0
        self._database = database
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("CREATE TABLE others (read, number, bases, has_primary, data)")
        database.execute("CREATE INDEX by_read ON others (read)")

    def gather(self, file: InputFile) -> None:
        records = enumerate(file.checked(file.open().fetch(until_eof=True)))
        wanted = ((number, record) for number, record in records if record.flag & NOT_PRIMARY)
        while found := list(islice(wanted, _RECORDS_AT_ONCE)):
            self._add(found, len(file.contigs))
        if self.count:
            again = file.open().fetch(until_eof=True)
            reads = ((_read_of(record),) for record in again if not record.flag & NOT_PRIMARY)
            self._database.executemany("UPDATE others SET has_primary = 1 WHERE read = ?", reads)

    def is_main(self, number: int, record: AlignedSegment) -> bool:
        """Whether a record that is not primary stands in for one that is missing."""
        query = "SELECT number FROM others WHERE read = ? AND NOT has_primary ORDER BY bases DESC, number"
        longest = self._database.execute(query, (_read_of(record),)).fetchone()
        return longest == (number,)

    def take(self, number: int, main: AlignedSegment) -> tuple[Packed, ...]:
        """The other records of a read. If two reads share a name, the first takes them all."""
        read = (_read_of(main),)
        query = "SELECT number, data FROM others WHERE read = ? ORDER BY number"
        rows = self._database.execute(query, read).fetchall()
        if rows:
            self._database.execute("DELETE FROM others WHERE read = ?", read)
        return tuple(Packed(*row) for row in rows if row[0] != number)

    def _add(self, found: list[tuple[int, AlignedSegment]], contigs: int) -> None:
        packed = pack([record for _, record in found], contigs)
        rows = [
            (_read_of(record), number, record.query_length, data)
            for (number, record), data in zip(found, packed, strict=True)
        ]
        self._database.executemany("INSERT INTO others VALUES (?, ?, ?, 0, ?)", rows)
        self.count += len(rows)


def _read_of(record: AlignedSegment) -> bytes:
    """What the records of one read have in common."""
    text = f"{record.flag & _WHICH_MATE} {record.query_name}"
    return text.encode(errors="surrogateescape")
