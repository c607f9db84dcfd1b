"""Brings together the versions of each read from all inputs, whatever their format and order.

They wait in a temporary database on disk.
"""

from __future__ import annotations

import os
import re
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from calibrator import io
from calibrator.core.kinds import WELLS
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.sequences import is_sequence_file, read_sequences

_ION_NAME = re.compile(r"[^:]*:0*(?P<row>\d+):0*(?P<column>\d+)")
_REFERENCE = -1  # This stands in place of an input's number, which counts from 0.

# How many names have a record, how many a read, and how many both, with the record not much the longer.
_COUNT_NAMESAKES = """
    SELECT count(record), count(read), total(record < 4 * read)
    FROM (
        SELECT max(length(bases)) FILTER (WHERE source = :reference) AS record,
               max(length(bases)) FILTER (WHERE source > :reference) AS read
        FROM reads
        GROUP BY name
    )
"""

Input = str | os.PathLike[str] | Reads


class ReadVersion(NamedTuple):
    """One input's version of a read's insert."""

    bases: str
    qualities: np.ndarray | None = None
    flows: np.ndarray | None = None  # the flow of each base


NamedReads = Iterator[tuple[str, ReadVersion]]


class ReadStore:
    """The reference's records and the inputs' reads, by name."""

    def __init__(self) -> None:
        # With no name, SQLite makes a file that is deleted even if the process is killed.
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE reads (name BLOB, source INT, bases TEXT, qualities, flows)")
        self._database.execute("CREATE INDEX by_name ON reads (name, source)")

    def close(self) -> None:
        self._database.close()

    def add(self, source: int, reads: Iterable[tuple[str, ReadVersion]]) -> None:
        """Store the named reads of the input with the number ``source``."""
        rows = ((_matching_name(name), source, *_packed(read)) for name, read in reads)
        with self._database:
            self._database.executemany("INSERT INTO reads VALUES (?, ?, ?, ?, ?)", rows)

    def add_reference(self, records: Iterable[tuple[str, str]]) -> None:
        """Store the reference's names and bases. Empty records are left out."""
        with_bases = ((name, ReadVersion(bases)) for name, bases in records if bases)
        self.add(_REFERENCE, with_bases)

    def reference(self) -> Iterator[str]:
        """The bases of each record of the reference."""
        rows = self._database.execute("SELECT bases FROM reads WHERE source = ?", [_REFERENCE])
        return (bases for (bases,) in rows)

    def reference_is_per_read(self) -> bool:
        """Whether most records, or most reads, have a namesake of the other kind of a like length.

        The length tells chromosome 1 from the truth of read 1.
        """
        counts = self._database.execute(_COUNT_NAMESAKES, {"reference": _REFERENCE})
        records, reads, both = counts.fetchone()
        return 2 * both > min(records, reads)

    def matched(self, inputs: int, with_truth: bool) -> Iterator[tuple[str | None, list[ReadVersion | None]]]:
        """Each read's own record, if wanted, and its version in each input. Repeated names pair in order."""
        first_source = _REFERENCE if with_truth else 0
        query = "SELECT * FROM reads WHERE source >= ? ORDER BY name, source, rowid"
        rows = self._database.execute(query, [first_source])
        for _, namesakes in groupby(rows, key=itemgetter(0)):
            by_source: dict[int, list[ReadVersion | None]] = {}
            for source in range(_REFERENCE, inputs):
                by_source[source] = []
            for _, source, bases, qualities, flows in namesakes:
                by_source[source].append(_unpacked(bases, qualities, flows))
            for record, *versions in zip_longest(*by_source.values()):
                truth = None if record is None else record.bases
                yield truth, versions


def _matching_name(name: str) -> bytes:
    """A name's first word. Of an Ion name, run:row:column, only the well, as a wells file knows no run."""
    words = name.split(maxsplit=1)
    word = words[0] if words else ""
    well = _ION_NAME.fullmatch(word)
    if well:
        word = f":{well['row']}:{well['column']}"
    return word.encode(errors="replace")


def _packed(read: ReadVersion) -> tuple[str, bytes | None, bytes | None]:
    qualities = None if read.qualities is None else read.qualities.astype(np.uint8).tobytes()
    flows = None if read.flows is None else read.flows.astype(np.uint16).tobytes()
    return read.bases, qualities, flows


def _unpacked(bases: str, qualities: bytes | None, flows: bytes | None) -> ReadVersion | None:
    """The read that was packed. An empty one counts as missing."""
    if not bases:
        return None
    return ReadVersion(
        bases,
        qualities=None if qualities is None else np.frombuffer(qualities, np.uint8),
        flows=None if flows is None else np.frombuffer(flows, np.uint16),
    )


def input_name(source: Input, number: int) -> str:
    """What messages and tables call the input with this number, from 0."""
    if isinstance(source, Reads):
        return f"input {number + 1}"
    return os.fspath(source)


def named_reads(source: Input, name: str, reader_options: dict[str, Any]) -> NamedReads:
    """Each read's name and insert. Flowgrams give their stored calls."""
    if isinstance(source, Reads):
        yield from _stored_inserts(source, name)
        return
    with io.rereadable(source) as path:
        if is_sequence_file(path):
            for read_name, bases, qualities in read_sequences(path):
                yield read_name, ReadVersion(bases, qualities)
            return
        with io.open(path, **reader_options) as reader:
            for batch in reader:
                yield from _stored_inserts(batch, name)


def _stored_inserts(batch: Reads, name: str) -> NamedReads:
    if batch.kind is WELLS:
        raise InputError(name, "it holds raw signals and no calls: calibrate it, and evaluate the reads")
    calls = batch.stored_calls()
    starts, stops = calls.insert_bounds()
    for read_name, bases, start, stop in zip(batch.names, batch.sequences(), starts, stops, strict=True):
        # Bases that come from rounding the signals have no qualities worth judging.
        qualities = None if batch.calls is None else calls.qualities[start:stop]
        yield read_name, ReadVersion(bases, qualities, calls.flows[start:stop])
