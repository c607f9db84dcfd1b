"""Where on the chip the usable wells lie."""

from __future__ import annotations

from typing import Any

import numpy as np

from calibrator.core.columns import column
from calibrator.core.reads import Reads

_SIDE = 64  # cells
_LONGEST_SIDE = 2**20  # wells


class ChipMap:
    """Counts wells, and those that gave a read, in square cells."""

    def __init__(self) -> None:
        self._shape = np.zeros(2, int)
        self._bin = 0
        self._counts = np.zeros((2, _SIDE, _SIDE), int)

    def add(self, reads: Reads) -> None:
        """Count a batch from `Phasing.correct`. Reads with no place on a chip are passed over."""
        rows, columns = column(reads, "row"), column(reads, "column")
        if rows is None or columns is None or not len(reads):
            return
        places = np.clip([rows, columns], 0, _LONGEST_SIDE).astype(int)
        self._shape = np.maximum(self._shape, places.max(axis=1) + 1)
        match reads.header.get("chip"):
            case [int(height), int(width)] if 0 < min(height, width) <= max(height, width) <= _LONGEST_SIDE:
                self._shape = np.maximum(self._shape, [height, width])
        self._bin = self._bin or -(-int(self._shape.max()) // _SIDE)
        while self._shape.max() > _SIDE * self._bin:  # a further block of the chip
            merged = self._counts.reshape(2, _SIDE // 2, 2, _SIDE // 2, 2).sum(axis=(2, 4))
            self._counts, self._bin = (
                np.pad(merged, [(0, 0), (0, _SIDE // 2), (0, _SIDE // 2)]),
                2 * self._bin,
            )
        cells = places[0] // self._bin * _SIDE + places[1] // self._bin
        kept = cells[reads.inserts.end > reads.inserts.first]
        for counts, counted in zip(self._counts, (cells, kept), strict=True):
            counts += np.bincount(counted, minlength=_SIDE**2).reshape(_SIDE, _SIDE)

    def to_dict(self) -> dict[str, Any] | None:
        """The chip's size in wells, the side of a cell, and both counts by row and column of cells."""
        if not self._bin:
            return None
        rows, columns = self._shape.tolist()
        wells, kept = self._counts[:, : -(-rows // self._bin), : -(-columns // self._bin)].tolist()
        return {"rows": rows, "columns": columns, "bin": self._bin, "wells": wells, "kept": kept}
