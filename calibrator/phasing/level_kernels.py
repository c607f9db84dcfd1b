"""How well a signal suits a length, by the table of levels."""

from typing import Any

import numpy as np

from calibrator.core.jit import borrowing_helper
from calibrator.phasing.levels import LONGEST_LEVEL


@borrowing_helper
def level_at(levels: np.ndarray, flow: int, length: int) -> Any:
    """The record of `PhasedLevels.table` that holds for this length."""
    return levels[flow, min(length, LONGEST_LEVEL)]


@borrowing_helper
def negative_log_likelihood(level: Any, signal: float, predicted: float, read_precision: float) -> float:
    """The cost of a signal in nats, up to a constant. ``read_precision`` is 1 / the read's noise."""
    residual = signal - level.gain * predicted - level.offset
    return read_precision * level.weight * residual * residual + level.log_width
