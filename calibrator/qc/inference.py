"""Tests and intervals for contrasts, allowing for fitted parameters, whole reads and miscalls."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.qc.bias import Bias
from calibrator.qc.contrasts import CHANGES, Contrasts, Quantity, fit_background, nearby_backgrounds
from calibrator.qc.hotelling import hotelling_test
from calibrator.qc.result import Effect, Outcome
from calibrator.qc.windows import WindowCounts, WindowGrid
from calibrator.theory import Background

_PAIRS = [(NUCLEOTIDES[first], NUCLEOTIDES[second]) for first, second in np.argwhere(CHANGES)]
# For each family of quantities, these are the name and the label of each row that is reported.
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
# These are the families in each test. A Markov chain is fitted to the pairs and repeats, which leaves it
# to be tested one base further back.
_FIRST_ORDER = {"ffcm_counts": ["counts"], "transitions": ["pairs"], "run_lengths": ["repeats", "long_runs"]}
_SECOND_ORDER = {"ffcm_counts": ["counts"], "transitions": ["returns"], "run_lengths": ["long_runs"]}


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
        self._contrasts = Contrasts(observed, flow_order, grid, background)
        self._quantities = self._contrasts.under(background)
        self._gradients = self._measure_gradients()

    @property
    def expected_counts(self) -> np.ndarray:
        """The number of windows to expect with each count of positive signals."""
        return self._contrasts.expected_counts

    def tests(self) -> dict[str, Outcome]:
        """The outcome of each of the three tests."""
        # A composition fitted to the pairs alone keeps the first two tests blind to homopolymer lengths.
        fitted = ["pairs", "repeats"] if self._kind == "markov" else ["pairs"]
        outcomes = {}
        for test, families in self._tested.items():
            weights = self._adjusted(families, fitted)
            departures = weights @ self._totals
            outcomes[test] = hotelling_test(departures, self._covariance(weights), len(self._by_read))
        return outcomes

    def effects(self, alpha: float) -> list[Effect]:
        """What each test looks at, as ratios to expectation with intervals."""
        effects: list[Effect] = []
        for test, families in self._tested.items():
            for family in families:
                effects += self._family_effects(test, family, alpha)
            if "repeats" in families:
                effects += self._family_effects(test, "all_repeats", alpha)
        return effects

    def _family_effects(self, test: str, family: str, alpha: float) -> Iterator[Effect]:
        from scipy.special import stdtrit

        fitted = ["pairs", "repeats"] if self._kind == "markov" else ["composition"]
        variances = self._covariance(self._adjusted([family], fitted)).diagonal()
        quantile = stdtrit(len(self._by_read) - 1, 1 - alpha / 2)
        margins = quantile * np.sqrt(variances.clip(min=0))
        observed = self._quantities[family].observed @ self._totals
        expected = self._quantities[family].expected @ self._totals
        for row, (name, label) in enumerate(_EFFECTS[family]):
            if expected[row] < 1:
                continue
            bounds = observed[row] + margins[row] * np.array([0, -1, 1])
            ratio, low, high = (bounds / expected[row]).clip(min=0).tolist()
            events = self.expected_counts.sum() if family == "counts" else expected[row]
            yield Effect(test, name, label, ratio, low, high, float(events))

    def _measure_gradients(self) -> dict[str, np.ndarray]:
        """For each family, contrasts × parameters: how a small step in the background moves them."""
        here = self._departures(self._quantities)
        nearby = []
        for background in nearby_backgrounds(self.background, self._kind):
            nearby.append(self._departures(self._contrasts.under(background)))
        gradients = {}
        for family, departure in here.items():
            steps = np.array([there[family] - departure for there in nearby])
            gradients[family] = steps.reshape(-1, len(departure)).T
        return gradients

    def _departures(self, quantities: dict[str, Quantity]) -> dict[str, np.ndarray]:
        return {family: quantity.contrast @ self._totals for family, quantity in quantities.items()}

    def _weights_and_gradients(self, families: list[str]) -> tuple[np.ndarray, np.ndarray]:
        weights = np.vstack([self._quantities[family].contrast for family in families])
        gradients = np.vstack([self._gradients[family] for family in families])
        return weights, gradients

    def _adjusted(self, families: list[str], fitted: list[str]) -> np.ndarray:
        """Contrasts less the part that fitting the background to ``fitted`` takes up: Neyman's C(α)."""
        weights, gradients = self._weights_and_gradients(families)
        if not gradients.size:
            return weights
        fitted_weights, fitted_gradients = self._weights_and_gradients(fitted)
        expected = np.concatenate([self._quantities[family].expected @ self._totals for family in fitted])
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
