"""Levels that change smoothly across an Ion Torrent chip, as they do from its inlet to its outlet.

A region alone has too few reads to show a small difference, but the whole chip shows the slope.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calibrator.groups.estimation import GroupSignals, log_likelihoods, regress, regression_weights
from calibrator.groups.scale import Scale

_ROUNDS = 4
# The prior standard deviations of the constant, the two slopes and the three curvatures.
_PRIOR = np.array([0.3, 0.1, 0.1, 0.01, 0.01, 0.01])
_GAINS = (0.2, 5.0)  # A surface is kept between these, even far from any read.


@dataclass(frozen=True, eq=False)
class Surface:
    """A gain and an offset, each quadratic in a position whose two coordinates run from -1 to 1."""

    of_gain: np.ndarray
    of_offset: np.ndarray

    @classmethod
    def fit(cls, signals: GroupSignals, positions: np.ndarray, width: float) -> Surface:
        """``positions`` has a row for each read of ``signals``, which are on the nominal scale."""
        terms = _terms(positions)
        surface = cls(np.zeros(len(_PRIOR)), np.zeros(len(_PRIOR)))
        for _ in range(_ROUNDS):
            lengths, weights = regression_weights(surface._removed(signals, positions).values, width)
            of_offset, of_gain = regress(signals.values, lengths, weights, signals.reads, terms, terms)
            surface = cls(of_gain, of_offset)
        return surface

    def scale_at(self, position: np.ndarray, last_flow: int) -> Scale:
        gain, offset = self._at(position[None])
        return Scale.uniform(float(gain[0]), float(offset[0]), last_flow)

    def log_likelihoods(self, signals: GroupSignals, positions: np.ndarray, width: float) -> np.ndarray:
        gain, _ = self._at(positions)
        flat = log_likelihoods(self._removed(signals, positions), Scale.uniform(1, 0, 1), width)
        return flat - np.log(gain)[signals.reads]

    def _at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = _terms(positions)
        return np.clip(1 + terms @ self.of_gain, *_GAINS), terms @ self.of_offset

    def _removed(self, signals: GroupSignals, positions: np.ndarray) -> GroupSignals:
        gain, offset = self._at(positions)
        return replace(signals, values=(signals.values - offset[signals.reads]) / gain[signals.reads])


def _terms(positions: np.ndarray) -> np.ndarray:
    """Columns that are scaled by their priors, so that every coefficient has the same ridge penalty."""
    y, x = positions.T
    return np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y]) * _PRIOR
