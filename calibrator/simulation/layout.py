"""Where on an Ion Torrent chip each read lies, and the gain there."""

from __future__ import annotations

import math

import numpy as np

ION_314_SHAPE = (1152, 1280)  # These are the rows and columns of the smallest chip.
_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


def scattered_wells(start: int, stop: int, shape: tuple[int, int]) -> np.ndarray:
    """The wells of the reads from number ``start`` to ``stop``, counted row by row.

    Each read lies a fixed stride after the one before. A stride of the golden section covers the chip evenly
    however few reads there are, and one that shares no factor with the number of wells visits each once.
    """
    wells = math.prod(shape)
    stride = round(wells * _GOLDEN_SECTION)
    while math.gcd(stride, wells) != 1:
        stride += 1
    return np.array([number * stride % wells for number in range(start, stop)], np.int64)


def well_names(wells: np.ndarray, columns: int) -> list[str]:
    """The names that Torrent Suite gives the reads of these wells."""
    return [f"run:{well // columns:05}:{well % columns:05}" for well in wells.tolist()]


def well_gains(wells: np.ndarray, columns: int, falloff: float) -> np.ndarray:
    """Each well's gain, which falls evenly from 1 in the first column to ``1 - falloff`` in the last."""
    column_gains = np.linspace(1, 1 - falloff, columns, dtype=np.float32)
    return column_gains[wells % columns]
