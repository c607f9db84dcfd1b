"""`bfmask.bin`, in which the instrument says what each well of the `1.wells` beside it holds."""

from __future__ import annotations

import struct
from pathlib import Path

import numpy as np

from calibrator.io.source import Source, reason
from calibrator.notices import reading

_HEADER = struct.Struct("<II")  # rows, columns
_EMPTY, _LIBRARY = 0x01, 0x40


class Mask:
    """Without a usable file, no well is ruled out."""

    def __init__(self, source: Source, shape: tuple[int, int]) -> None:
        self._source, self._columns = source, shape[1]
        self._path: Path | None = None
        if source.original_path is None:
            return
        path = source.original_path.with_name("bfmask.bin")
        try:
            if not path.is_file():
                return
            with path.open("rb") as file:
                head = file.read(_HEADER.size)
            if head == _HEADER.pack(*shape) and path.stat().st_size == len(head) + 2 * shape[0] * shape[1]:
                self._path = path
            else:
                source.warn(reading.MASK_OF_OTHER_CHIP, rows=shape[0], columns=shape[1])
        except OSError as error:
            source.warn(reading.MASK_UNREADABLE, cause=reason(error))

    def look_up(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these wells have no bead, and which have no library bead, whatever the cause."""
        flags = np.full(len(rows), _LIBRARY, np.uint16)
        if self._path and len(rows):
            places = rows.astype(np.int64) * self._columns + columns
            first, last = int(places.min()), int(places.max())
            try:
                band = np.fromfile(self._path, "<u2", last + 1 - first, offset=_HEADER.size + 2 * first)
                flags = band[places - first]
            except (OSError, IndexError):
                raise self._source.error("the bfmask.bin beside it can no longer be read") from None
        return flags & _EMPTY > 0, flags & _LIBRARY == 0
