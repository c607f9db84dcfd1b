"""The width and tail of each side of a valley, from all the signals between its two means.

Calls cut the tails off, so they cannot be used here. The likelihood is that of the two-class mixture.
"""

import numpy as np

from calibrator.core.subsample import stratified
from calibrator.emission.student_t.model import log_peak

# Logs of: the width and degrees of freedom of the shorter length's side, the longer's, and their odds.
_USUAL = np.array([0.15, 1.8, 0.15, 1.8, 0.0])
_PRIOR_PRECISION = np.array([40.0, 0.5, 40.0, 0.5, 10.0])
# A normal peak's width is 1.25. A far wider side is a length that the run lacks, spreading over the next.
_LOWEST, _HIGHEST = np.array([-1.5, 0.5, -1.5, 0.5, -2.0]), np.array([0.45, 5.0, 0.45, 5.0, 2.0])
_STEPS = 6
_NEAR_PEAK = 2.0  # widths; the many signals this close to a mean are thinned out
_MOST_POINTS = 8000  # of each kind

USUAL_SHAPE = np.exp(_USUAL[:4]).reshape(2, 2)


def _side(distances: np.ndarray, log_width: float, log_freedom: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Student's log density, and its derivatives by the two parameters."""
    width, freedom = np.exp(log_width), np.exp(log_freedom)
    squared = (distances / width) ** 2 / freedom
    falloff, pull = np.log1p(squared), (freedom + 1) * squared / (1 + squared)
    peak = log_peak(width, freedom)
    peak_slope = (log_peak(width, freedom * 1.001) - peak) / np.log(1.001)
    return peak - (freedom + 1) / 2 * falloff, [pull - 1, peak_slope + (pull - freedom * falloff) / 2]


def fit_valley(
    shape: np.ndarray, above: np.ndarray, below: np.ndarray, width_ratio: np.ndarray, odds: np.ndarray
) -> np.ndarray:
    """Improve ``shape``, given each signal's distance in widths above the shorter mean and below the longer.

    ``width_ratio`` and ``odds`` are logs, the longer length's over the shorter's. The odds are those before
    the signal is seen. Where they vary, as the chain and the k-mers make them, they show whose tail a signal
    is in.
    """
    near_peak = np.minimum(above, below) < _NEAR_PEAK
    groups = [np.flatnonzero(near_peak), np.flatnonzero(~near_peak)]
    places, strides = zip(*(stratified(len(group), _MOST_POINTS) for group in groups), strict=True)
    groups = [group[some] for group, some in zip(groups, places, strict=True)]
    weights, chosen = np.repeat(strides, [len(group) for group in groups]), np.concatenate(groups)
    above, below, width_ratio, odds = (
        values[chosen].astype(float) for values in (above, below, width_ratio, odds)
    )

    def assess(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        (shorter, shorter_slopes), (longer, longer_slopes) = (
            _side(above, *parameters[:2]),
            _side(below, *parameters[2:4]),
        )
        prior = odds + parameters[4]
        mixture, total = np.logaddexp(shorter, longer + prior - width_ratio), np.logaddexp(0, prior)
        is_shorter = np.exp(shorter - mixture)
        scores = [is_shorter * slope for slope in shorter_slopes] + [
            (1 - is_shorter) * slope for slope in longer_slopes
        ]
        penalty = _PRIOR_PRECISION @ (parameters - _USUAL) ** 2 / 2
        return weights @ (mixture - total) - penalty, np.array([*scores, np.exp(-total) - is_shorter])

    # Scoring steps, with the scores' outer product as curvature: quicker than loading scipy.optimize.
    parameters, damping = np.append(np.log(shape).ravel(), 0.0), 1.0
    likelihood, scores = assess(parameters)
    for _ in range(_STEPS):
        gradient = scores @ weights - _PRIOR_PRECISION * (parameters - _USUAL)
        step = np.linalg.solve((scores * weights) @ scores.T + np.diag(_PRIOR_PRECISION), gradient)
        tried = np.clip(parameters + damping * step / max(np.abs(step).max(), 1), _LOWEST, _HIGHEST)
        tried_likelihood, tried_scores = assess(tried)
        if tried_likelihood >= likelihood:
            parameters, likelihood, scores = tried, tried_likelihood, tried_scores
        else:
            damping /= 3
    return np.exp(parameters[:4]).reshape(2, 2)
