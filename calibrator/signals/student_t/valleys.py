"""The width and tail of each side of a valley, from all the signals between its two means.

Calls cut the tails off, so they cannot be used here. The likelihood is that of the two-class mixture.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.subsample import stratified
from calibrator.signals.student_t.model import log_peak

# The five parameters are logs: of the width and degrees of freedom of the shorter length's side, of the same
# for the longer length's side, and of a factor on the longer length's prior odds.
_SHORTER_SIDE = slice(0, 2)
_LONGER_SIDE = slice(2, 4)
_BOTH_SIDES = slice(0, 4)
_ODDS_FACTOR = 4
_PRIOR_MEAN = np.array([0.15, 1.8, 0.15, 1.8, 0.0])
_PRIOR_PRECISION = np.array([40.0, 0.5, 40.0, 0.5, 10.0])
# A normal peak's width is 1.25. A far wider side is a length that the run lacks, spreading over the next.
_LOWEST = np.array([-1.5, 0.5, -1.5, 0.5, -2.0])
_HIGHEST = np.array([0.45, 5.0, 0.45, 5.0, 2.0])
_SCORING_STEPS = 6
_NEAR_PEAK = 2.0  # The many signals within so many widths of a mean are thinned out apart from the others.
_MOST_SIGNALS = 8000  # Of either kind.

USUAL_SHAPE = np.exp(_PRIOR_MEAN[_BOTH_SIDES]).reshape(2, 2)


class ValleySignals(NamedTuple):
    """The signals between the means of two neighbouring lengths."""

    above: np.ndarray  # The distance above the shorter length's mean, in its widths.
    below: np.ndarray  # The distance below the longer length's mean, in its widths.
    log_width_ratio: np.ndarray  # The longer length's width over the shorter's.
    # The longer length's odds before the signal is seen. They help to show whose tail a signal is in.
    prior_log_odds: np.ndarray

    def take(self, rows: np.ndarray) -> "ValleySignals":
        return ValleySignals(*(values[rows].astype(float) for values in self))


def fit_valley(shape: np.ndarray, signals: ValleySignals) -> np.ndarray:
    """Improve ``shape``, which is (the shorter length's side, the longer's) × (width, degrees of freedom).

    This is Fisher scoring with the scores' outer product as curvature, which takes less time than loading
    scipy.optimize would.
    """
    signals, weights = _subsample(signals)
    parameters = np.append(np.log(shape).ravel(), 0.0)
    log_posterior, scores = _evaluate(parameters, signals, weights)
    damping = 1.0
    for _ in range(_SCORING_STEPS):
        gradient = scores @ weights - _PRIOR_PRECISION * (parameters - _PRIOR_MEAN)
        information = (scores * weights) @ scores.T + np.diag(_PRIOR_PRECISION)
        step = np.linalg.solve(information, gradient)
        step = damping * step / max(np.abs(step).max(), 1)
        tried = np.clip(parameters + step, _LOWEST, _HIGHEST)
        tried_log_posterior, tried_scores = _evaluate(tried, signals, weights)
        if tried_log_posterior >= log_posterior:
            parameters = tried
            log_posterior = tried_log_posterior
            scores = tried_scores
        else:
            damping /= 3
    return np.exp(parameters[_BOTH_SIDES]).reshape(2, 2)


def _subsample(signals: ValleySignals) -> tuple[ValleySignals, np.ndarray]:
    """A bounded number of the signals, and how many each of them stands for."""
    is_near_peak = np.minimum(signals.above, signals.below) < _NEAR_PEAK
    chosen = []
    weights = []
    for stratum in (np.flatnonzero(is_near_peak), np.flatnonzero(~is_near_peak)):
        some, stride = stratified(len(stratum), _MOST_SIGNALS)
        chosen.append(stratum[some])
        weights.append(np.full(len(some), stride))
    return signals.take(np.concatenate(chosen)), np.concatenate(weights)


def _evaluate(
    parameters: np.ndarray, signals: ValleySignals, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log posterior, and parameters × signals: the gradient of each signal's log-likelihood."""
    shorter, shorter_gradient = _log_density(signals.above, *parameters[_SHORTER_SIDE])
    longer, longer_gradient = _log_density(signals.below, *parameters[_LONGER_SIDE])
    log_odds = signals.prior_log_odds + parameters[_ODDS_FACTOR]
    mixture = np.logaddexp(shorter, longer + log_odds - signals.log_width_ratio)
    normaliser = np.logaddexp(0, log_odds)
    is_shorter = np.exp(shorter - mixture)
    scores = [
        is_shorter * shorter_gradient,
        (1 - is_shorter) * longer_gradient,
        np.exp(-normaliser) - is_shorter,
    ]
    penalty = _PRIOR_PRECISION @ (parameters - _PRIOR_MEAN) ** 2 / 2
    return weights @ (mixture - normaliser) - penalty, np.vstack(scores)


def _log_density(
    distances: np.ndarray, log_width: float, log_freedom: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log density of Student's t, and its derivatives by the two parameters."""
    width = np.exp(log_width)
    freedom = np.exp(log_freedom)
    squared = (distances / width) ** 2 / freedom
    falloff = np.log1p(squared)
    influence = (freedom + 1) * squared / (1 + squared)
    peak = log_peak(width, freedom)
    peak_derivative = (log_peak(width, freedom * 1.001) - peak) / np.log(1.001)
    by_width = influence - 1
    by_freedom = peak_derivative + (influence - freedom * falloff) / 2
    return peak - (freedom + 1) / 2 * falloff, np.array([by_width, by_freedom])
