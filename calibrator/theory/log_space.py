"""Arithmetic on probabilities that are held as logarithms, so that the far tails do not underflow."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

IMPOSSIBLE = -np.inf


def log(values: ArrayLike) -> np.ndarray:
    """Logarithms, with −∞ for an impossible event and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(log_values: ArrayLike) -> np.ndarray:
    """The logarithm of the sum along the first axis."""
    return np.logaddexp.reduce(log_values)


def count_one_more(log_weights: np.ndarray) -> np.ndarray:
    """Weights indexed by a count, each moved to the next count. The last one drops out."""
    return np.append(IMPOSSIBLE, log_weights[:-1])
