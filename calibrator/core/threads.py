"""Work on batches in parallel, in order and in bounded memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Integral
from typing import TypeVar

import lazy_loader

from calibrator.errors import UsageError

joblib = lazy_loader.load("joblib")  # A job that is told its number of threads need not wait for this import.

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_BY_DEFAULT = 8  # One thread reads and writes, and it cannot feed more than this.
_MOST = 64


def thread_count(threads: int | None) -> int:
    """The number of threads to use, where None means one for each core that the process may use."""
    if threads is None:
        return min(joblib.cpu_count(), _MOST_BY_DEFAULT)
    if not isinstance(threads, Integral) or threads < 1:
        raise UsageError(f"the number of threads must be at least 1, not {threads!r}")
    return min(int(threads), _MOST)


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """As `map`, with only a few items under way at a time."""
    if threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def read_ahead(items: Iterator[Item], *, waits: bool = False) -> Generator[Item, None, None]:
    """The same items, each fetched on another thread while the one before is in use.

    With ``waits``, closing this waits for that thread, which must then not be reading from a pipe.
    """
    pool = ThreadPoolExecutor(1)
    try:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
    finally:
        pool.shutdown(wait=waits)
