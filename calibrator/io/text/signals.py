"""Signals and other numbers as text."""

from contextlib import suppress
from functools import cache

import numpy as np

from calibrator.io.sff.storable import to_hundredths


def numbers(cells: list[str]) -> np.ndarray | None:
    """The cells as numbers, with a decimal point or comma, or None if any is something else."""
    with suppress(ValueError):
        return np.array(cells, np.float64)
    plain_cells = [cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") for cell in cells]
    with suppress(ValueError):
        return np.array(plain_cells, np.float64)
    return None


def is_number(cell: str) -> bool:
    return numbers([cell]) is not None


def signal_texts(signals: np.ndarray, separator: str) -> list[bytes]:
    """Each read's signals to two decimals, with ``separator`` before every one."""
    padded_texts = _padded_numerals(separator)[to_hundredths(signals)]
    return [row.tobytes().translate(None, b"\0") for row in padded_texts]


@cache
def _padded_numerals(separator: str) -> np.ndarray:
    """The text of every value in hundredths, filled up with zeros to a uint64, which numpy copies fast."""
    texts = [f"{separator}{value / 100:.2f}" for value in range(1 << 16)]
    return np.array(texts, "S8").view(np.uint64)
