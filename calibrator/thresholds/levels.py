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
        """The levels of a perfect instrument, on which an n-mer gives the signal n."""
        return cls(np.zeros(flows), np.ones(flows), np.ones(flows))

    @property
    def first_step(self) -> np.ndarray:
        """The signal that the first base of a homopolymer adds."""
        return self.one - self.zero

    def at(self, flows: np.ndarray | slice) -> "Levels":
        """The levels of some of the flows."""
        return Levels(self.zero[flows], self.one[flows], self.step[flows])

    def to_lengths(self, signals: np.ndarray) -> np.ndarray:
        """Signals on a scale where an n-mer is typically n."""
        excess = signals - self.one
        below_one = np.minimum(excess, 0) / self.first_step
        above_one = np.maximum(excess, 0) / self.step
        return 1 + below_one + above_one

    def to_signals(self, lengths: np.ndarray | float) -> np.ndarray:
        """The inverse of `to_lengths`."""
        slope = np.where(lengths < 1, self.first_step, self.step)
        return self.one + (lengths - 1) * slope
