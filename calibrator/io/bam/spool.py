"""Where an output's records wait until its header is known, and are put in order."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager

from calibrator.core.cleanup import temporary_folder
from calibrator.io.bam.htslib import cannot_spool

_RECORDS_AT_ONCE = 2_000
# The records are the leaves of a tree on disk, so memory stays flat and a nearly sorted input costs little.
_SCHEMA = """
    PRAGMA page_size = 16384;
    CREATE TABLE records (
        contig INTEGER, position INTEGER, number INTEGER, arrival INTEGER, data BLOB,
        PRIMARY KEY (contig, position, number, arrival)
    ) WITHOUT ROWID;
"""

SortKey = tuple[int, int, int]  # A record's contig, its position, and its place in its input.
UNSORTED: SortKey = (0, 0, 0)


class RecordSpool:
    """Packed records on disk. It holds no file open between calls, since a job may have 1,000 outputs."""

    def __init__(self) -> None:
        self._resources = ExitStack()
        self._count = 0
        try:
            self._path = self._resources.enter_context(temporary_folder()) / "records"
        except OSError as error:
            raise cannot_spool(error) from error
        with self._connected() as database:
            database.executescript(_SCHEMA)

    def add(self, keys: Iterable[SortKey], records: list[bytes]) -> None:
        """Records with equal keys stay in the order in which they were added."""
        arrivals = range(self._count, self._count + len(records))
        rows = ((*key, arrival, data) for key, arrival, data in zip(keys, arrivals, records, strict=True))
        with self._connected() as database:
            database.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)
            database.commit()
        self._count += len(records)

    def in_order(self) -> Iterator[list[bytes]]:
        """All records, some at a time."""
        with self._connected() as database:
            cursor = database.execute("SELECT data FROM records ORDER BY contig, position, number, arrival")
            while rows := cursor.fetchmany(_RECORDS_AT_ONCE):
                yield [data for (data,) in rows]

    def close(self) -> None:
        self._resources.close()

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path)) as database:
                # Nothing here has to survive a crash.
                database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")
                yield database
        except sqlite3.OperationalError as error:
            raise cannot_spool(error) from error
