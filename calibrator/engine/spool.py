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
        self._sizes: list[int] = []

    def add(self, item: Item) -> None:
        # Beside many outputs the file is opened anew for each access, so an item is written in one piece.
        pickled = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        self._file.write(pickled)
        self._sizes.append(len(pickled))

    def __iter__(self) -> Iterator[tuple[Item, float]]:
        """Each item, with the share of them that is then done."""
        self._file.seek(0)
        for number, size in enumerate(self._sizes, 1):
            yield pickle.loads(self._file.read(size)), number / len(self._sizes)

    def close(self) -> None:
        with suppress(OutputError):  # A full disk has been reported already.
            self._file.close()
