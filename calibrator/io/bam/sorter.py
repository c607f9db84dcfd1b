"""Where an output's records wait until its header is known, and are put in order."""

from __future__ import annotations

import heapq
import marshal
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager

from calibrator.core.cleanup import temporary_folder
from calibrator.io.bam.htslib import cannot_spool, compress, decompress

# Records wait in sorted, compressed bundles, each under the key of its first record. Only bundles whose keys
# overlap are in memory together, and in a nearly sorted input those are few.
_RECORDS_IN_BUNDLE = 200
_SCHEMA = """
    CREATE TABLE bundles (contig INTEGER, position INTEGER, number INTEGER, arrival INTEGER, data BLOB);
    CREATE INDEX in_order ON bundles (contig, position, number, arrival);
"""

SortKey = tuple[int, int, int]  # A record's contig, its position, and its place in its input.
UNSORTED: SortKey = (0, 0, 0)
_Row = tuple[int, int, int, int, bytes]  # A key, the number of earlier arrivals, and the record.


class Sorter:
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
        rows = sorted(
            (*key, arrival, data) for key, arrival, data in zip(keys, arrivals, records, strict=True)
        )
        with self._connected() as database:
            for start in range(0, len(rows), _RECORDS_IN_BUNDLE):
                bundle = compress(marshal.dumps(rows[start : start + _RECORDS_IN_BUNDLE]))
                database.execute("INSERT INTO bundles VALUES (?, ?, ?, ?, ?)", (*rows[start][:-1], bundle))
            database.commit()
        self._count += len(records)

    def in_order(self) -> Iterator[list[bytes]]:
        """All records, some at a time."""
        waiting: list[_Row] = []  # This is a heap.
        last: _Row | None = None  # No row so far has a higher key.
        with self._connected() as database:
            for (bundle,) in database.execute(
                "SELECT data FROM bundles ORDER BY contig, position, number, arrival"
            ):
                rows = marshal.loads(decompress(bundle))
                if last is None or last < rows[0]:
                    # Most bundles overlap no other, and a sorted list is a heap already.
                    ready = sorted(waiting)
                    waiting = rows
                else:
                    ready = _exchange(waiting, rows)
                last = max(last or rows[-1], rows[-1])
                yield [row[-1] for row in ready]
        yield [row[-1] for row in sorted(waiting)]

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


def _exchange(waiting: list[_Row], rows: list[_Row]) -> list[_Row]:
    """Add sorted rows to a heap, and take out those that come before all of them."""
    ready = []
    while waiting and waiting[0] < rows[0]:
        ready.append(heapq.heappop(waiting))
    for row in rows:
        heapq.heappush(waiting, row)
    return ready
