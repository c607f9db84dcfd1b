"""Tests and intervals for contrasts, allowing for fitted parameters, whole reads and miscalls."""

from __future__ import annotations

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.qc.contrasts import CHANGES, Contrasts, Quantity, fit_background, nearby_backgrounds
from calibrator.qc.miscalls import Bias
from calibrator.qc.result import Effect, Outcome
from calibrator.qc.windows import Tally, Windows
from calibrator.theory import Background

_PAIRS = [NUCLEOTIDES[first] + NUCLEOTIDES[second] for first, second in np.argwhere(CHANGES)]
_EFFECTS = {
    "counts": [
        ("mean", "the mean count of positive signals"),
        ("variance", "the variance of the count of positive signals"),
    ],
    "pairs": [(pair, f"the rate of {pair[1]} after {pair[0]} ({pair})") for pair in _PAIRS],
    "returns": [(a + b + a, f"the rate of {a} after {a} and {b} ({a}{b}{a})") for a, b in map(tuple, _PAIRS)],
    "repeats": [(base * 2, f"the rate of {base} after {base} ({base * 2})") for base in NUCLEOTIDES],
    "all_repeats": [("repeats", "the rate at which a base repeats")],
    "long_runs": [("long_runs", "the rate at which a run of two grows longer")],
}
# A Markov chain is fitted to the pairs and repeats, which leaves it to be tested one base further back.
_FIRST_ORDER = {"ffcm_counts": ["counts"], "transitions": ["pairs"], "run_lengths": ["repeats", "long_runs"]}
_SECOND_ORDER = {"ffcm_counts": ["counts"], "transitions": ["returns"], "run_lengths": ["long_runs"]}


class Inference:
    """A tally, corrected for miscalls, beside its background."""

    def __init__(
        self, observed: Tally, bias: Bias, flow_order: str, windows: Windows, background: str | Background
    ) -> None:
        self.kind = background if isinstance(background, str) else "reference"
        self.tested = _SECOND_ORDER if self.kind == "markov" else _FIRST_ORDER
        self.reads, self.bias = observed.flat(), bias
        self.totals = self.reads.sum(axis=0) - bias.shifts.sum(axis=0)
        if isinstance(background, str):
            background = fit_background(observed.shaped(self.totals), background)
        self.background = background
        self.contrasts = Contrasts(observed, flow_order, windows, background)
        self.quantities = self.contrasts.under(background)
        departures = self._departures(self.quantities)
        nearby = [
            self._departures(self.contrasts.under(other))
            for other in nearby_backgrounds(background, self.kind)
        ]
        self.slopes = {  # contrasts × parameters
            name: np.array([other[name] - here for other in nearby]).reshape(-1, len(here)).T
            for name, here in departures.items()
        }

    def tests(self) -> dict[str, Outcome]:
        # A composition fitted to the pairs alone keeps the first two tests blind to homopolymer lengths.
        fitted = ["pairs", "repeats"] if self.kind == "markov" else ["pairs"]
        return {test: self._hotelling(self._adjusted(names, fitted)) for test, names in self.tested.items()}

    def effects(self, alpha: float) -> list[Effect]:
        from scipy.special import stdtrit

        fitted = ["pairs", "repeats"] if self.kind == "markov" else ["composition"]
        reach, effects = stdtrit(len(self.reads) - 1, 1 - alpha / 2), []
        for test, names in self.tested.items():
            for name in names + ["all_repeats"] * ("repeats" in names):
                weights = self._adjusted([name], fitted)
                errors = np.sqrt(self._covariance(weights).diagonal().clip(min=0))
                seen, expected = (rows @ self.totals for rows in self.quantities[name])
                for row, (short, label) in enumerate(_EFFECTS[name]):
                    if expected[row] >= 1:
                        bounds = (seen[row] + reach * errors[row] * np.array([0, -1, 1])) / expected[row]
                        ratio, low, high = bounds.clip(min=0).tolist()
                        events = self.contrasts.expected_counts.sum() if name == "counts" else expected[row]
                        effects.append(Effect(test, short, label, ratio, low, high, float(events)))
        return effects

    def _departures(self, quantities: dict[str, Quantity]) -> dict[str, np.ndarray]:
        return {name: quantity.contrast @ self.totals for name, quantity in quantities.items()}

    def _stacked(self, names: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The contrasts' weights, their slopes, and the numbers expected."""
        return (
            np.vstack([self.quantities[name].contrast for name in names]),
            np.vstack([self.slopes[name] for name in names]),
            np.concatenate([self.quantities[name].expected @ self.totals for name in names]),
        )

    def _adjusted(self, names: list[str], fitted: list[str]) -> np.ndarray:
        """Contrasts less the part that fitting the background to ``fitted`` takes up: Neyman's C(α)."""
        weights, slopes, _ = self._stacked(names)
        if not slopes.size:
            return weights
        fitted_weights, fitted_slopes, expected = self._stacked(fitted)
        scale = 1 / np.sqrt(expected.clip(min=1))[:, None]
        return weights - slopes @ np.linalg.pinv(fitted_slopes * scale) @ (fitted_weights * scale)

    def _covariance(self, weights: np.ndarray) -> np.ndarray:
        """Of the contrasts' totals. The read is the unit, as its windows are not independent."""
        shifts = self.bias.shifts @ weights.T
        sampling = sum(len(rows) * np.cov(weights @ rows.T) for rows in (self.reads, self.bias.noise))
        return sampling + shifts.T @ self.bias.covariance @ shifts

    def _hotelling(self, weights: np.ndarray) -> Outcome:
        from scipy.special import fdtrc

        variances, axes = np.linalg.eigh(self._covariance(weights))
        departures = axes.T @ (weights @ self.totals)
        # Contrasts that sum to zero, or that were fitted, leave axes with neither variance nor departure.
        floor = 1e-8 * variances.max(initial=1)
        free = (variances > floor) | (np.abs(departures) > 1)
        freedom, reads = int(free.sum()), len(self.reads)
        statistic = float((departures**2 / variances.clip(min=floor))[free].sum())
        if not freedom:
            return Outcome()
        ratio = statistic * (reads - freedom) / (freedom * (reads - 1))
        return Outcome(statistic, freedom, float(fdtrc(freedom, reads - freedom, ratio)))
