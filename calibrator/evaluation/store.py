"""Brings together the versions of each read, whatever their order, in a temporary database on disk."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby, zip_longest
from operator import itemgetter
from typing import NamedTuple

import numpy as np

_WELL = re.compile(r"[^:]*:0*(\d+):0*(\d+)")
_REFERENCE = -1  # in place of an input's number


class Read(NamedTuple):
    """One input's version of a read's insert."""

    bases: str
    qualities: np.ndarray | None = None
    flows: np.ndarray | None = None  # the flow of each base


class Store:
    """The reference's records and the inputs' reads, by name."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")  # SQLite deletes this file even if the process is killed
        self._database.execute("CREATE TABLE reads (name BLOB, source INT, bases TEXT, qualities, flows)")
        self._database.execute("CREATE INDEX by_name ON reads (name, source)")

    def close(self) -> None:
        self._database.close()

    def add(self, source: int, reads: Iterable[tuple[str, Read]]) -> None:
        rows = (
            (_key(name), source, bases, _packed(qualities, np.uint8), _packed(flows, np.uint16))
            for name, (bases, qualities, flows) in reads
        )
        with self._database:
            self._database.executemany("INSERT INTO reads VALUES (?, ?, ?, ?, ?)", rows)

    def add_reference(self, records: Iterable[tuple[str, str]]) -> None:
        self.add(_REFERENCE, ((name, Read(bases)) for name, bases in records if bases))

    def reference(self) -> Iterator[str]:
        rows = self._database.execute("SELECT bases FROM reads WHERE source = ?", [_REFERENCE])
        return (bases for (bases,) in rows)

    def reference_is_per_read(self) -> bool:
        """Whether most records, or most reads, have a namesake of the other kind of a like length.

        The length tells chromosome 1 from the truth of read 1.
        """
        records, reads, both = self._database.execute(
            "SELECT count(record), count(read), total(record < 4 * read) FROM"
            " (SELECT max(length(bases)) FILTER (WHERE source = :reference) AS record,"
            " max(length(bases)) FILTER (WHERE source > :reference) AS read FROM reads GROUP BY name)",
            {"reference": _REFERENCE},
        ).fetchone()
        return 2 * both > min(records, reads)

    def matched(self, inputs: int, with_truth: bool) -> Iterator[tuple[str | None, list[Read | None]]]:
        """Each read's own record, if wanted, and its version in each input. Repeated names pair in order."""
        query = "SELECT * FROM reads WHERE source >= ? ORDER BY name, source, rowid"
        for _, rows in groupby(
            self._database.execute(query, [_REFERENCE if with_truth else 0]), itemgetter(0)
        ):
            versions: dict[int, list[Read | None]] = {source: [] for source in range(_REFERENCE, inputs)}
            for _, source, bases, qualities, flows in rows:
                read = Read(bases, _unpacked(qualities, np.uint8), _unpacked(flows, np.uint16))
                versions[source].append(read if bases else None)
            for truth, *reads in zip_longest(*versions.values()):
                yield (truth.bases if truth else None), reads


def _key(name: str) -> bytes:
    """A name's first word; of an Ion name, run:row:column, only the well, as a wells file knows no run."""
    word = "".join(name.split(maxsplit=1)[:1])
    well = _WELL.fullmatch(word)
    return (f":{well[1]}:{well[2]}" if well else word).encode(errors="replace")


def _packed(values: np.ndarray | None, dtype: type) -> bytes | None:
    return None if values is None else values.astype(dtype).tobytes()


def _unpacked(data: bytes | None, dtype: type) -> np.ndarray | None:
    return None if data is None else np.frombuffer(data, dtype)
