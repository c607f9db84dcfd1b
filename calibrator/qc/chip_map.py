"""Where on the chip the usable wells lie."""

from __future__ import annotations

from typing import Any

import numpy as np

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div

_CELLS = 64  # The map has at most so many cells along each side.
_LONGEST_SIDE = 2**20  # No chip has more wells along a side.


class ChipMap:
    """Counts wells, and those that gave a read, in square cells."""

    def __init__(self) -> None:
        self._shape = np.zeros(2, int)
        self._cell_side = 0
        self._wells = np.zeros((_CELLS, _CELLS), int)
        self._kept = np.zeros((_CELLS, _CELLS), int)

    def add(self, reads: Reads) -> None:
        """Count a batch whose rejected wells have empty inserts. Reads with no position are passed over."""
        rows = column(reads, "row")
        columns = column(reads, "column")
        if rows is None or columns is None or not len(reads):
            return
        positions = np.clip([rows, columns], 0, _LONGEST_SIDE).astype(int)
        self._grow_to(np.maximum(positions.max(axis=1) + 1, _stated_shape(reads)))
        cell_rows, cell_columns = positions // self._cell_side
        cells = cell_rows * _CELLS + cell_columns
        has_read = reads.inserts.end > reads.inserts.first
        self._wells += _count_cells(cells)
        self._kept += _count_cells(cells[has_read])

    def to_dict(self) -> dict[str, Any] | None:
        """The chip's size in wells, the side of a cell, and both counts by row and column of cells."""
        if not self._cell_side:
            return None
        rows, columns = self._shape.tolist()
        used = np.s_[: ceil_div(rows, self._cell_side), : ceil_div(columns, self._cell_side)]
        return {
            "rows": rows,
            "columns": columns,
            "bin": self._cell_side,
            "wells": self._wells[used].tolist(),
            "kept": self._kept[used].tolist(),
        }

    def _grow_to(self, shape: np.ndarray) -> None:
        """A later batch may lie in a further block of the chip, and the cells must then grow."""
        self._shape = np.maximum(self._shape, shape)
        longest = int(self._shape.max())
        if not self._cell_side:
            self._cell_side = ceil_div(longest, _CELLS)
        while longest > _CELLS * self._cell_side:
            self._wells = _merge_cells(self._wells)
            self._kept = _merge_cells(self._kept)
            self._cell_side *= 2


def _stated_shape(reads: Reads) -> tuple[int, int]:
    """The chip's rows and columns according to the header, or zeros if it gives none that are plausible."""
    match reads.header.get("chip"):
        case [int(rows), int(columns)] if 0 < rows <= _LONGEST_SIDE and 0 < columns <= _LONGEST_SIDE:
            return rows, columns
    return 0, 0


def _count_cells(cells: np.ndarray) -> np.ndarray:
    return np.bincount(cells, minlength=_CELLS**2).reshape(_CELLS, _CELLS)


def _merge_cells(counts: np.ndarray) -> np.ndarray:
    """The same counts in cells of twice the side, which leaves three quarters of the map empty."""
    half = _CELLS // 2
    merged = counts.reshape(half, 2, half, 2).sum(axis=(1, 3))
    return np.pad(merged, (0, half))
