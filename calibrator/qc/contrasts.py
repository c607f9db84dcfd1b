"""The background that fits the counts, and the counts' departures from a background.

A contrast is a row of weights on the flat counts that gives observed minus expected. It is therefore
known for each read, and its variance can be measured from read to read.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.qc.windows import WindowCounts, WindowGrid
from calibrator.theory import Background, window_distributions

CHANGES = ~np.eye(4, dtype=bool)  # These are the pairs of bases that differ.
_PSEUDOCOUNT = 0.5
_STEP = 1e-4  # Derivatives are finite differences over this relative step.
_MOST_REPEATS = 0.99
_COMPOSITION_ROUNDS = 30


class Quantity(NamedTuple):
    """Rows of weights on the flat counts that give what is observed, and what is expected."""

    observed: np.ndarray
    expected: np.ndarray

    @classmethod
    def from_columns(cls, observed: np.ndarray, expected: np.ndarray) -> Quantity:
        return cls(np.atleast_2d(observed.T), np.atleast_2d(expected.T))

    @property
    def contrast(self) -> np.ndarray:
        return self.observed - self.expected


def fit_background(totals: WindowCounts, kind: str) -> Background:
    """The "iid" or "markov" bases that fit best. Homopolymers of three or more count as one class."""
    lengths = totals.run_lengths.clip(min=0) + _PSEUDOCOUNT
    at_least_one = lengths.sum(axis=1)
    at_least_two = lengths[:, 1:].sum(axis=1)
    at_least_three = lengths[:, 2:].sum(axis=1)
    if kind == "markov":
        pairs = totals.triples.sum(axis=0).clip(min=0) + _PSEUDOCOUNT
        pairs[~CHANGES] = 0
        repeats = np.minimum(at_least_two / at_least_one, _MOST_REPEATS)
        steps = pairs / pairs.sum(axis=1, keepdims=True) * (1 - repeats[:, None])
        return Background.markov(steps + np.diag(repeats))
    # The bases in the pooled class depend on the composition, so the two are found in turn.
    shares = np.full(4, 0.25)
    for _ in range(_COMPOSITION_ROUNDS):
        bases = at_least_one + at_least_two + at_least_three / (1 - shares)
        shares = bases / bases.sum()
    return Background.iid(shares)


def nearby_backgrounds(background: Background, kind: str) -> list[Background]:
    """The background after a small step in each of the parameters that were fitted."""
    nearby = []
    # Probabilities add up to 1, so only three of every four are free.
    if kind == "iid":
        for base in range(3):
            shares = background.composition.copy()
            shares[base] *= 1 + _STEP
            nearby.append(Background.iid(shares / shares.sum()))
    elif kind == "markov":
        for base, following in np.ndindex(4, 3):
            matrix = background.transitions.copy()
            matrix[base, following] *= 1 + _STEP
            nearby.append(Background.markov(matrix / matrix.sum(axis=1, keepdims=True)))
    return nearby


class Contrasts:
    """Everything that is tested or estimated, as a function of the background."""

    def __init__(
        self, observed: WindowCounts, flow_order: str, grid: WindowGrid, background: Background
    ) -> None:
        self._flow_order = flow_order
        self._grid = grid
        # With the identity in place of the counts, each count becomes the weights that pick it out.
        self._pick = observed.shaped(np.eye(observed.columns))
        self.expected_counts = observed.windows.sum(axis=0) @ self._distributions(background)
        self._scores = _smooth_test_scores(self.expected_counts / self.expected_counts.sum())

    def under(self, background: Background) -> dict[str, Quantity]:
        """Each family of quantities, by name."""
        return {
            "counts": self._positive_counts(background),
            **self._transitions(background),
            **self._lengths(background),
        }

    def _distributions(self, background: Background) -> np.ndarray:
        return window_distributions(self._flow_order, self._grid.starts, self._grid.width, background)

    def _positive_counts(self, background: Background) -> Quantity:
        expected_scores = self._distributions(background) @ self._scores
        observed = self._pick.positives @ self._scores
        return Quantity.from_columns(observed, self._pick.windows @ expected_scores)

    def _transitions(self, background: Background) -> dict[str, Quantity]:
        """Which base follows which, and how often a base returns after one other."""
        triples = self._pick.triples
        steps = background.run_transitions
        pairs = triples.sum(axis=1)
        expected_pairs = pairs.sum(axis=2, where=CHANGES)[..., None] * steps
        returns = np.einsum("faba->fab", triples)
        expected_returns = triples.sum(axis=3, where=CHANGES) * steps.T
        return {
            "pairs": Quantity.from_columns(pairs[:, CHANGES], expected_pairs[:, CHANGES]),
            "returns": Quantity.from_columns(returns[:, CHANGES], expected_returns[:, CHANGES]),
        }

    def _lengths(self, background: Background) -> dict[str, Quantity]:
        """How often homopolymers grow, and the composition that their lengths add up to."""
        repeats = background.repeat_probabilities
        lengths = self._pick.run_lengths
        at_least_one = lengths.sum(axis=2)
        at_least_two = lengths[:, :, 1:].sum(axis=2)
        at_least_three = lengths[:, :, 2:].sum(axis=2)
        bases = at_least_one + at_least_two + at_least_three / (1 - repeats)
        expected_bases = bases.sum(axis=1, keepdims=True) * background.composition
        return {
            "repeats": Quantity.from_columns(at_least_two, at_least_one * repeats),
            "all_repeats": Quantity.from_columns(at_least_two.sum(axis=1), at_least_one @ repeats),
            "long_runs": Quantity.from_columns(at_least_three.sum(axis=1), at_least_two @ repeats),
            "composition": Quantity.from_columns(bases, expected_bases),
        }


def _smooth_test_scores(probabilities: np.ndarray) -> np.ndarray:
    """Counts × 4, for Neyman's smooth test: the mean, the variance, and two bounded waves for the shape."""
    counts = np.arange(len(probabilities))
    squared_deviations = (counts - counts @ probabilities) ** 2
    ranks = np.cumsum(probabilities) - probabilities / 2
    waves = [np.cos(half_periods * np.pi * ranks) for half_periods in (3, 4)]
    return np.stack([counts, squared_deviations, *waves], axis=1)
