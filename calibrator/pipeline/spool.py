"""Batches that were slow to make, kept on disk for the next pass."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Generic, TypeVar

from calibrator.io.outputs import reporting

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """A list in a temporary file. The file has no name, so it vanishes even if the process is killed."""

    def __init__(self) -> None:
        self._place, self._count = f"the temporary folder {tempfile.gettempdir()} (set TMPDIR for another)", 0
        with reporting(self._place):
            self._file = tempfile.TemporaryFile(prefix="calibrator-")  # noqa: SIM115

    def add(self, item: Item) -> None:
        with reporting(self._place):
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        self._count += 1

    def __iter__(self) -> Iterator[tuple[Item, float]]:
        """Each item, with the share of them that is then done."""
        self._file.seek(0)
        for number in range(1, self._count + 1):
            yield pickle.load(self._file), number / self._count

    def close(self) -> None:
        with suppress(OSError):  # a full disk has been reported already
            self._file.close()
