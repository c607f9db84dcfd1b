"""Whether a run gives good reason to doubt that each further base adds 1 to the signal.

An error in this step grows with the length, so it is better left alone than fitted to a few places.
"""

import logging

import numpy as np

from calibrator.core.subsample import stratified
from calibrator.signals.level_fit import LONGEST_FITTED, InsertSignals, usual_noise
from calibrator.signals.redundancy import PLACE_VARIANCE
from calibrator.thresholds.levels import Levels

logger = logging.getLogger(__name__)

_CLEAR_DEPARTURE = 9.0  # This chi-squared amounts to three standard errors.
_NOMINAL_ONE_MER = 0.1  # 1-mers that lie further than this from 1 show another gain than the instrument's.
_MOST_SIGNALS = 10_000
_ROUNDS = 10
_LENGTHS = np.arange(1, LONGEST_FITTED + 2)[:, None]
_NARROWEST = 0.1  # As a share of the usual noise.


def step_is_nominal(
    subsample: InsertSignals, levels: Levels, flow_weights: np.ndarray, medians: np.ndarray | None
) -> bool:
    """True unless the run clearly departs from it.

    A signal counts by the weight of its flow. ``medians`` are those of `medians_of_one_template`.
    """
    # A run with hardly any longer homopolymer can still show another gain by its 1-mers.
    one_mer = float(np.median(levels.one[subsample.flows]))
    if abs(one_mer - 1) > _NOMINAL_ONE_MER:
        logger.debug("the step is fitted, since 1-mers lie at %.2f", one_mer)
        return False
    if medians is None:
        chi_squared = _departure_of_signals(subsample, levels, flow_weights)
    else:
        logger.debug("the reads share one template, so each flow is one place")
        chi_squared = _departure_of_places(medians - one_mer)
    logger.debug("the step departs from 1 with chi-squared %.1f", chi_squared)
    return chi_squared < _CLEAR_DEPARTURE


def _departure_of_places(excess: np.ndarray) -> float:
    """The score test of the step, from places whose signals lie ``excess`` above the 1-mers' level.

    However noisy the reads are, their median leaves no doubt about a place's length.
    """
    further = np.round(excess)
    shows_step = (further > 0) & (further < LONGEST_FITTED)
    precision = shows_step / (PLACE_VARIANCE * usual_noise(further + 1) ** 2)
    score = precision @ (further * (excess - further))
    return float(score**2 / max(precision @ further**2, 1e-9))


def _departure_of_signals(subsample: InsertSignals, levels: Levels, flow_weights: np.ndarray) -> float:
    """The likelihood-ratio test of the fitted step, with each likelihood that of a mixture of lengths.

    Rounding would not do, because in a noisy run any smaller step leaves smaller residuals.
    """
    own = levels.at(subsample.flows)
    excess = subsample.signals - own.one
    longest_excess = (LONGEST_FITTED - 0.5) * np.minimum(own.step, 1)
    rows = np.flatnonzero((excess > 0) & (excess < longest_excess))
    some, stride = stratified(len(rows), _MOST_SIGNALS)
    rows = rows[some]
    weights = stride * flow_weights[subsample.flows[rows]]
    fitted = _mixture_log_likelihood(excess[rows], own.step[rows], weights)
    nominal = _mixture_log_likelihood(excess[rows], 1.0, weights)
    return 2 * (fitted - nominal)


def _mixture_log_likelihood(excess: np.ndarray, step: np.ndarray | float, weights: np.ndarray) -> float:
    """Of signals that lie ``excess`` above the 1-mers' level, with the best shares of lengths and noise."""
    noise = usual_noise(_LENGTHS)
    squared_distances = ((excess - (_LENGTHS - 1) * step) / noise) ** 2
    # Only the upper half of the 1-mers' peak is among the signals, which doubles its density.
    heights = np.where(_LENGTHS == 1, 2, 1) / noise
    total_weight = weights.sum() + 1e-9
    shares = 0.5**_LENGTHS
    width = 1.0
    for _ in range(_ROUNDS):
        densities = shares * heights / width * np.exp(-squared_distances / (2 * width**2))
        likelihoods = densities.sum(axis=0) + 1e-9
        memberships = densities * (weights / likelihoods)
        shares = memberships.sum(axis=1, keepdims=True) / total_weight
        width = max(np.sqrt((memberships * squared_distances).sum() / total_weight), _NARROWEST)
    return float(weights @ np.log(likelihoods))
