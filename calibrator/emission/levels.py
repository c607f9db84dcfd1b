"""The scale of a run's signals along the flows."""

from typing import NamedTuple

import numpy as np


class Levels(NamedTuple):
    """For each flow: the typical signal of a 0-mer, of a 1-mer, and of each further base."""

    zero: np.ndarray
    one: np.ndarray
    step: np.ndarray

    @classmethod
    def nominal(cls, flows: int) -> "Levels":
        return cls(np.zeros(flows), np.ones(flows), np.ones(flows))

    def at(self, flows: np.ndarray | slice) -> "Levels":
        return Levels(self.zero[flows], self.one[flows], self.step[flows])

    def to_lengths(self, signals: np.ndarray) -> np.ndarray:
        """Signals on a scale where an n-mer is typically n."""
        above = signals - self.one
        return 1 + np.minimum(above, 0) / (self.one - self.zero) + np.maximum(above, 0) / self.step

    def to_signals(self, lengths: np.ndarray | float) -> np.ndarray:
        """The inverse of `to_lengths`."""
        return self.one + (lengths - 1) * np.where(lengths < 1, self.one - self.zero, self.step)
