"""Tests and intervals for the counts, allowing for fitted parameters, whole reads and miscalls.

A contrast is a row of weights on the flat counts that gives observed minus expected. It is therefore
known for each read, and its variance can be measured from read to read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.qc.miscalls import Bias
from calibrator.qc.windows import CHANGES, WindowCounts, WindowGrid, fit_background
from calibrator.theory import Background, window_distributions

_PAIRS = [(NUCLEOTIDES[first], NUCLEOTIDES[second]) for first, second in np.argwhere(CHANGES)]
# For each quantity, these are the name and the label of each row that is reported.
_EFFECTS = {
    "counts": [
        ("mean", "the mean count of positive signals"),
        ("variance", "the variance of the count of positive signals"),
    ],
    "pairs": [(a + b, f"the rate of {b} after {a} ({a}{b})") for a, b in _PAIRS],
    "returns": [(a + b + a, f"the rate of {a} after {a} and {b} ({a}{b}{a})") for a, b in _PAIRS],
    "repeats": [(a + a, f"the rate of {a} after {a} ({a}{a})") for a in NUCLEOTIDES],
    "all_repeats": [("repeats", "the rate at which a base repeats")],
    "long_runs": [("long_runs", "the rate at which a run of two grows longer")],
}
# These are the quantities in each test. A Markov chain is fitted to the pairs and repeats, which leaves it
# to be tested one base further back.
_FIRST_ORDER = {"ffcm_counts": ["counts"], "transitions": ["pairs"], "run_lengths": ["repeats", "long_runs"]}
_SECOND_ORDER = {"ffcm_counts": ["counts"], "transitions": ["returns"], "run_lengths": ["long_runs"]}

_RELATIVE_STEP = 1e-4  # Derivatives are finite differences over this relative step.


@dataclass(frozen=True)
class Outcome:
    """One test. ``statistic`` is Hotelling's T². With no degrees of freedom, nothing could be tested."""

    statistic: float = 0.0
    degrees_of_freedom: int = 0
    pvalue: float = 1.0


@dataclass(frozen=True)
class Effect:
    """How often something is seen, as a ratio to what the background expects.

    Attributes
    ----------
    test : str
        The test that it belongs to.
    name, label : str
        A short name such as ``"mean"``, ``"CG"`` or ``"AA"``, and the same in plain words.
    ratio, low, high : float
        The ratio, and an interval that covers the true one with probability 1 − alpha.
    expected : float
        The number of events behind it.
    """

    test: str
    name: str
    label: str
    ratio: float
    low: float
    high: float
    expected: float

    @property
    def in_words(self) -> str:
        """What departs from expectation, and how far."""
        change = abs(self.ratio - 1)
        size = f"{change:.1%}" if change < 0.095 else f"{change:.0%}"
        return f"{self.label} is {size} {'above' if self.ratio > 1 else 'below'} expectation"


class Inference:
    """The counts, corrected for miscalls, beside their background."""

    def __init__(
        self,
        observed: WindowCounts,
        bias: Bias,
        flow_order: str,
        grid: WindowGrid,
        background: str | Background,
    ) -> None:
        self._kind = background if isinstance(background, str) else "reference"
        self._tested = _SECOND_ORDER if self._kind == "markov" else _FIRST_ORDER
        self._by_read = observed.flat()
        self._bias = bias
        self._totals = self._by_read.sum(axis=0) - bias.shifts.sum(axis=0)
        if isinstance(background, str):
            background = fit_background(observed.shaped(self._totals), background)
        self.background = background
        self._flow_order = flow_order
        self._grid = grid
        # With the identity in place of the counts, each count becomes the weights that pick it out.
        self._pick = observed.shaped(np.eye(observed.columns))
        # The number of windows to expect with each count of positive signals.
        self.expected_counts = observed.windows.sum(axis=0) @ self._distributions(background)
        self._scores = _smooth_test_scores(self.expected_counts / self.expected_counts.sum())
        self._quantities = self._under(background)
        self._gradients = self._measure_gradients()

    def tests(self) -> dict[str, Outcome]:
        """The outcome of each of the three tests."""
        # A composition fitted to the pairs alone keeps the first two tests blind to homopolymer lengths.
        fitted = ["pairs", "repeats"] if self._kind == "markov" else ["pairs"]
        outcomes = {}
        for test, names in self._tested.items():
            weights = self._adjusted(names, fitted)
            departures = weights @ self._totals
            outcomes[test] = hotelling_test(departures, self._covariance(weights), len(self._by_read))
        return outcomes

    def effects(self, alpha: float) -> list[Effect]:
        """What each test looks at, as ratios to expectation with intervals."""
        effects: list[Effect] = []
        for test, names in self._tested.items():
            for name in names:
                effects += self._effects_of(test, name, alpha)
            if "repeats" in names:
                effects += self._effects_of(test, "all_repeats", alpha)
        return effects

    def _effects_of(self, test: str, name: str, alpha: float) -> Iterator[Effect]:
        fitted = ["pairs", "repeats"] if self._kind == "markov" else ["composition"]
        variances = self._covariance(self._adjusted([name], fitted)).diagonal()
        quantile = scipy.special.stdtrit(len(self._by_read) - 1, 1 - alpha / 2)
        margins = quantile * np.sqrt(variances.clip(min=0))
        observed = self._quantities[name].observed @ self._totals
        expected = self._quantities[name].expected @ self._totals
        for row, (effect, label) in enumerate(_EFFECTS[name]):
            if expected[row] < 1:
                continue
            bounds = observed[row] + margins[row] * np.array([0, -1, 1])
            ratio, low, high = (bounds / expected[row]).clip(min=0).tolist()
            events = self.expected_counts.sum() if name == "counts" else expected[row]
            yield Effect(test, effect, label, ratio, low, high, float(events))

    def _measure_gradients(self) -> dict[str, np.ndarray]:
        """For each quantity, contrasts × parameters: how a small step in the background moves them."""
        here = self._departures(self._quantities)
        nearby = []
        for background in _nearby_backgrounds(self.background, self._kind):
            nearby.append(self._departures(self._under(background)))
        gradients = {}
        for name, departure in here.items():
            steps = np.array([there[name] - departure for there in nearby])
            gradients[name] = steps.reshape(-1, len(departure)).T
        return gradients

    def _departures(self, quantities: dict[str, _Quantity]) -> dict[str, np.ndarray]:
        return {name: quantity.contrast @ self._totals for name, quantity in quantities.items()}

    def _weights_and_gradients(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        weights = np.vstack([self._quantities[name].contrast for name in names])
        gradients = np.vstack([self._gradients[name] for name in names])
        return weights, gradients

    def _adjusted(self, names: list[str], fitted: list[str]) -> np.ndarray:
        """Contrasts less the part that fitting the background to ``fitted`` takes up: Neyman's C(α)."""
        weights, gradients = self._weights_and_gradients(names)
        if not gradients.size:
            return weights
        fitted_weights, fitted_gradients = self._weights_and_gradients(fitted)
        expected = np.concatenate([self._quantities[name].expected @ self._totals for name in fitted])
        scale = 1 / np.sqrt(expected.clip(min=1))[:, None]
        least_squares = np.linalg.pinv(fitted_gradients * scale)
        return weights - gradients @ least_squares @ (fitted_weights * scale)

    def _covariance(self, weights: np.ndarray) -> np.ndarray:
        """That of the contrasts' totals. The read is the unit, as its windows are not independent."""
        between_reads = len(self._by_read) * np.cov(weights @ self._by_read.T)
        of_probe = len(self._bias.noise) * np.cov(weights @ self._bias.noise.T)
        shifts = self._bias.shifts @ weights.T
        of_miscalls = shifts.T @ self._bias.covariance @ shifts
        return between_reads + of_probe + of_miscalls

    def _under(self, background: Background) -> dict[str, _Quantity]:
        """Everything that is tested or estimated, by name, as a function of the background."""
        return {
            "counts": self._positive_counts(background),
            **self._transitions(background),
            **self._lengths(background),
        }

    def _distributions(self, background: Background) -> np.ndarray:
        return window_distributions(self._flow_order, self._grid.starts, self._grid.width, background)

    def _positive_counts(self, background: Background) -> _Quantity:
        expected_scores = self._distributions(background) @ self._scores
        observed = self._pick.positives @ self._scores
        return _Quantity.from_columns(observed, self._pick.windows @ expected_scores)

    def _transitions(self, background: Background) -> dict[str, _Quantity]:
        """Which base follows which, and how often a base returns after one other."""
        triples = self._pick.triples
        steps = background.run_transitions
        pairs = triples.sum(axis=1)
        expected_pairs = pairs.sum(axis=2, where=CHANGES)[..., None] * steps
        returns = np.einsum("faba->fab", triples)
        expected_returns = triples.sum(axis=3, where=CHANGES) * steps.T
        return {
            "pairs": _Quantity.from_columns(pairs[:, CHANGES], expected_pairs[:, CHANGES]),
            "returns": _Quantity.from_columns(returns[:, CHANGES], expected_returns[:, CHANGES]),
        }

    def _lengths(self, background: Background) -> dict[str, _Quantity]:
        """How often homopolymers grow, and the composition that their lengths add up to."""
        repeats = background.repeat_probabilities
        lengths = self._pick.run_lengths
        at_least_one = lengths.sum(axis=2)
        at_least_two = lengths[:, :, 1:].sum(axis=2)
        at_least_three = lengths[:, :, 2:].sum(axis=2)
        bases = at_least_one + at_least_two + at_least_three / (1 - repeats)
        expected_bases = bases.sum(axis=1, keepdims=True) * background.composition
        return {
            "repeats": _Quantity.from_columns(at_least_two, at_least_one * repeats),
            "all_repeats": _Quantity.from_columns(at_least_two.sum(axis=1), at_least_one @ repeats),
            "long_runs": _Quantity.from_columns(at_least_three.sum(axis=1), at_least_two @ repeats),
            "composition": _Quantity.from_columns(bases, expected_bases),
        }


class _Quantity(NamedTuple):
    """Rows of weights on the flat counts that give what is observed, and what is expected."""

    observed: np.ndarray
    expected: np.ndarray

    @classmethod
    def from_columns(cls, observed: np.ndarray, expected: np.ndarray) -> _Quantity:
        return cls(np.atleast_2d(observed.T), np.atleast_2d(expected.T))

    @property
    def contrast(self) -> np.ndarray:
        return self.observed - self.expected


def _nearby_backgrounds(background: Background, kind: str) -> list[Background]:
    """The background after a small step in each of the parameters that were fitted."""
    nearby = []
    # Probabilities add up to 1, so only three of every four are free.
    if kind == "iid":
        for base in range(3):
            shares = background.composition.copy()
            shares[base] *= 1 + _RELATIVE_STEP
            nearby.append(Background.iid(shares / shares.sum()))
    elif kind == "markov":
        for base, following in np.ndindex(4, 3):
            matrix = background.transitions.copy()
            matrix[base, following] *= 1 + _RELATIVE_STEP
            nearby.append(Background.markov(matrix / matrix.sum(axis=1, keepdims=True)))
    return nearby


def _smooth_test_scores(probabilities: np.ndarray) -> np.ndarray:
    """Counts × 4, for Neyman's smooth test: the mean, the variance, and two bounded waves for the shape."""
    counts = np.arange(len(probabilities))
    squared_deviations = (counts - counts @ probabilities) ** 2
    ranks = np.cumsum(probabilities) - probabilities / 2
    waves = [np.cos(half_periods * np.pi * ranks) for half_periods in (3, 4)]
    return np.stack([counts, squared_deviations, *waves], axis=1)


def hotelling_test(totals: np.ndarray, covariance: np.ndarray, reads: int) -> Outcome:
    """Test whether ``totals``, whose ``covariance`` was measured on a number of ``reads``, are zero."""
    variances, axes = np.linalg.eigh(covariance)
    departures = axes.T @ totals
    # Contrasts that sum to zero, or that were fitted, leave axes with neither variance nor departure.
    least_variance = 1e-8 * variances.max(initial=1)
    is_free = (variances > least_variance) | (np.abs(departures) > 1)
    freedom = int(is_free.sum())
    if not freedom:
        return Outcome()
    squares = departures**2 / variances.clip(min=least_variance)
    statistic = float(squares[is_free].sum())
    f_ratio = statistic * (reads - freedom) / (freedom * (reads - 1))
    return Outcome(statistic, freedom, float(scipy.special.fdtrc(freedom, reads - freedom, f_ratio)))
