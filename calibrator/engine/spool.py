"""Batches that were slow to make, kept on disk for the next pass."""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from typing import Generic, TypeVar

from calibrator.errors import OutputError
from calibrator.io.streams import temporary_file

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """A list in a temporary file."""

    def __init__(self) -> None:
        self._file = temporary_file()
        self._count = 0

    def add(self, item: Item) -> None:
        # Given a file, pickle passes large arrays to it and back without copying them.
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._count += 1

    def __iter__(self) -> Iterator[tuple[Item, float]]:
        """Each item, with the share of them that is then done."""
        self._file.seek(0)
        for number in range(1, self._count + 1):
            yield pickle.load(self._file), number / self._count

    def close(self) -> None:
        with suppress(OutputError):  # A full disk has been reported already.
            self._file.close()
