"""`bfmask.bin`, in which the instrument says what each well of the `1.wells` beside it holds."""

from __future__ import annotations

import logging
import struct
from pathlib import Path

import numpy as np

from calibrator.io.messenger import reason
from calibrator.io.source import Source
from calibrator.notices import reading

logger = logging.getLogger(__name__)

# The file has the numbers of rows and of columns, and then the flags of each well, row by row.
_HEADER = struct.Struct("<II")
_FLAGS = np.dtype("<u2")
_EMPTY = 0x01
_LIBRARY = 0x40


class Mask:
    """The mask of a chip of ``shape`` rows and columns. Without a usable file, no well is ruled out."""

    def __init__(self, source: Source, shape: tuple[int, int]) -> None:
        self._source = source
        self._columns = shape[1]
        self._path: Path | None = None
        try:
            self._path = _find_mask(source, shape)
        except OSError as error:
            source.warn(reading.MASK_UNREADABLE, cause=reason(error))
        logger.debug("%s: its mask is %s", source.name, self._path or "missing, so every well is tried")

    def look_up(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these wells have no bead, and which have no library bead, whatever the cause."""
        if self._path and len(rows):
            wells = rows.astype(np.int64) * self._columns + columns
            flags = self._read_flags(self._path, wells)
        else:
            flags = np.full(len(rows), _LIBRARY, _FLAGS)
        is_empty = (flags & _EMPTY) != 0
        is_masked = (flags & _LIBRARY) == 0
        return is_empty, is_masked

    def _read_flags(self, path: Path, wells: np.ndarray) -> np.ndarray:
        """Only the band that holds these wells is read, since a chip has up to hundreds of millions."""
        first = int(wells.min())
        count = int(wells.max()) + 1 - first
        offset = _HEADER.size + _FLAGS.itemsize * first
        try:
            band = np.fromfile(path, _FLAGS, count, offset=offset)
            return band[wells - first]
        except (OSError, IndexError):
            raise self._source.error("the bfmask.bin beside it can no longer be read") from None


def _find_mask(source: Source, shape: tuple[int, int]) -> Path | None:
    if source.original_path is None:
        return None
    path = source.original_path.with_name("bfmask.bin")
    if not path.is_file():
        return None
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
    rows, columns = shape
    expected_size = _HEADER.size + _FLAGS.itemsize * rows * columns
    if header != _HEADER.pack(rows, columns) or path.stat().st_size != expected_size:
        source.warn(reading.MASK_OF_OTHER_CHIP, rows=rows, columns=columns)
        return None
    return path
