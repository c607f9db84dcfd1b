"""The maximisation step: fitting the signal model to a run's own decoded reads.

A *row* is one flow of one read. The expectation step is the decoder's, and `fit` alternates the two.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import round_half_up
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div, stratified
from calibrator.core.threads import in_order
from calibrator.decoding.decode import MarkovPrior
from calibrator.places.prior import PlacePrior
from calibrator.signals.level_fit import LONGEST_FITTED, FlowPeaks, StartingLevels, contexts_of, has_own_peak
from calibrator.signals.smoothing import FlowSmoother
from calibrator.signals.student_t.features import BLOCK, FEATURES
from calibrator.signals.student_t.model import (
    LONGEST_BENT,
    LONGEST_WIDENED,
    ONE_MEAN,
    ONE_WIDTH,
    PREDICTORS,
    STEP_MEAN,
    VALLEYS,
    ZERO_MEAN,
    ZERO_WIDTH,
    SignalModel,
    log_peak,
)
from calibrator.signals.student_t.regression import USUAL_INTERCEPTS, WIDTH_PRIOR, Regression
from calibrator.thresholds.levels import Levels

# Sharing the fit's passes over its reads among threads. No read's result depends on the other reads.


class DividedReads:
    """Some reads, in a part for each thread."""

    def __init__(self, reads: Reads, threads: int) -> None:
        size = ceil_div(len(reads), threads)
        spans = [slice(start, start + size) for start in range(0, len(reads), size)]
        self._parts = [(reads[rows], rows) for rows in spans]

    def map(self, work: Callable[[Reads, slice], Evidence]) -> Evidence:
        """``work`` takes a part and its rows. Its results are joined."""
        return Evidence.concatenate(list(in_order(lambda part: work(*part), self._parts, len(self._parts))))


# The width and tail of each side of a valley, from all the signals between its two means.
#
# Calls cut the tails off, so they cannot be used here. The likelihood is that of the two-class mixture.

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


_LONGEST_USED = 8
_USUAL_GROWTH = np.array([0.4, 0.0, 0.0])
_CURVATURE_PRIOR = 0.005  # A standard deviation.
_OUTLIER_VARIANCE = 8.0  # A signal this many squared widths off counts half for the mean.
_FARTHEST = 5.0  # A signal beyond so many widths widens the model no further.
_LEAST_ODDS = 0.01  # Less likely alternatives to a call are left out of the fit.
_SEARCHED = 4.5  # The decoder has compared two lengths whose log-likelihoods lie within so many nats.


class _Assignments(NamedTuple):
    """Rows, each with a length that it may have. A row occurs once for each such length."""

    rows: np.ndarray
    lengths: np.ndarray
    probabilities: np.ndarray

    def where(self, is_kept: np.ndarray) -> "_Assignments":
        return _Assignments(*(values[is_kept] for values in self))


def _bend(lengths: np.ndarray) -> np.ndarray:
    """What the curvature multiplies: a parabola through 0 at lengths 1 and 2, which goes on straight."""
    bent = np.minimum(lengths, LONGEST_BENT)
    return (bent - 2) * (lengths - (bent + 1) / 2)


def _growth_terms(lengths: np.ndarray) -> np.ndarray:
    """3 × lengths: what the coefficients of the width's growth multiply."""
    lengths = np.clip(lengths, 1, LONGEST_WIDENED)
    return np.array([np.log(lengths), (lengths - 1) / 5, (lengths > 1) / 2])


def starting_model(levels: Levels) -> SignalModel:
    flows = len(levels.zero)
    return SignalModel(
        levels,
        intercepts=np.repeat(USUAL_INTERCEPTS[:, None], flows, axis=1),
        coefficients=np.zeros((ceil_div(flows, BLOCK), PREDICTORS, FEATURES)),
        curvature=0.0,
        growth=_USUAL_GROWTH,
        shapes=np.tile(USUAL_SHAPE, (VALLEYS, 1, 1)),
        trust=np.zeros((VALLEYS, 2)),
        excess_trust=np.zeros(VALLEYS),
    )


class SignalFit:
    """The state of a fit. Call `improve` with each new decoding of `evidence`."""

    def __init__(
        self, reads: Reads, stored: np.ndarray, start: StartingLevels, smoother: FlowSmoother, threads: int
    ) -> None:
        self._reads = DividedReads(reads, threads)
        self._stored = stored
        self._threads = threads
        self.model = starting_model(start.levels)
        self._holds_step = start.holds_step

        # Each row has a flat index into arrays of reads × flows.
        self._indices = np.flatnonzero(np.arange(reads.flows) < reads.inserts.end[:, None])
        self._flows = self._indices % reads.flows
        self._weights = start.flow_weights.astype(np.float32)[self._flows]
        self._nucleotides = encode(reads.flow_order)[self._flows].astype(np.int64)
        self.evidence, self._signals, features = self.model.evidence_and_features(reads, stored)
        self._regression = Regression(features, self._flows, reads.flows, smoother)
        self._predictors = self._regression.values

        inside = reads.inserts.mask(reads.flows, margin=1).take(self._indices)
        if start.is_one_template:
            # One template has so few surroundings that the regression cannot guess those of its first flow.
            inside |= self._flows == reads.inserts.first[self._indices // reads.flows]
        self._usable = np.flatnonzero(inside & (self._signals < _LONGEST_USED + 1))
        rounded = round_half_up(self._signals)
        self._contexts = contexts_of(self._nucleotides, rounded)
        usable_flows = self._flows[self._usable]
        self._peaks = FlowPeaks(usable_flows, rounded[self._usable], reads.flows, start.is_one_template)

    def improve(self, posterior: Evidence, *, valleys: bool) -> None:
        """One step for the means and widths, and perhaps the valleys, after which the evidence is new."""
        assignments = self._assign(posterior)
        in_peaks = self._in_peaks(assignments)
        steps = (self._fit_positive, self._fit_empty)
        list(in_order(lambda step: step(in_peaks), steps, self._threads))
        if valleys:
            self._fit_valleys(assignments, posterior)
        intercepts, coefficients = self._regression.parameters()
        self.model = replace(self.model, intercepts=intercepts, coefficients=coefficients)
        self.evidence = self._reads.map(lambda reads, rows: self.model.evidence(reads, self._stored[rows]))

    def leave_out(self, is_left_out: np.ndarray) -> None:
        """Learn nothing more from the flows that this array of reads × flows marks."""
        self._usable = self._usable[~is_left_out.take(self._indices[self._usable])]

    def decode(self, prior: MarkovPrior | PlacePrior) -> Evidence:
        """The expectation step. It can follow only an improvement, as the first evidence has no residuals."""
        return self._reads.map(lambda reads, rows: prior.posterior(self.evidence.take(rows), reads))

    def typical_lengths(self, longest: int) -> np.ndarray:
        """Lengths × flows: the mean of each length from 0, on the scale of the levels, in an average read."""
        lengths = np.arange(longest + 1)[:, None]
        curves = self._regression.curves
        straight = lengths + curves[ONE_MEAN] + (lengths - 1) * curves[STEP_MEAN]
        positive = straight + self.model.curvature * _bend(lengths)
        return np.where(lengths > 0, positive, curves[ZERO_MEAN])

    def _assign(self, posterior: Evidence) -> _Assignments:
        """Each usable row's call, and the lengths beside it that are not too unlikely."""
        rows = self._usable
        lengths, shorter_costs, longer_costs = (values.take(self._indices[rows]) for values in posterior[:3])
        odds = ODDS.astype(np.float32)
        shorter = odds[shorter_costs]
        longer = odds[longer_costs]
        total = 1 + shorter + longer
        down = np.flatnonzero(shorter > _LEAST_ODDS)
        up = np.flatnonzero(longer > _LEAST_ODDS)
        return _Assignments(
            np.concatenate([rows, rows[down], rows[up]]),
            np.concatenate([lengths, lengths[down] - 1, lengths[up] + 1]).astype(np.float32),
            np.concatenate([1 / total, shorter[down] / total[down], longer[up] / total[up]]),
        )

    def _in_peaks(self, assignments: _Assignments) -> _Assignments:
        """A call that may be only a tail goes back to its rounded signal, and is dropped if that is too."""
        rows = assignments.rows
        flows = self._flows[rows]
        lengths = assignments.lengths.copy()
        is_kept = self._peaks.has(flows, lengths)
        tails = np.flatnonzero(~is_kept)
        lengths[tails] = round_half_up(self._signals[rows[tails]])
        is_kept[tails] = self._peaks.has(flows[tails], lengths[tails])
        is_kept &= has_own_peak(self._contexts[rows], lengths, assignments.probabilities)
        return assignments._replace(lengths=lengths).where(is_kept)

    def _positive_mean(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        first_base = self._predictors[ONE_MEAN, rows]
        further_bases = (lengths - 1) * self._predictors[STEP_MEAN, rows]
        return lengths + first_base + further_bases + np.float32(self.model.curvature) * _bend(lengths)

    def _positive_log_width(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        by_length = (self.model.growth @ _growth_terms(np.arange(256.0))).astype(np.float32)
        return self._predictors[ONE_WIDTH, rows] + by_length[lengths.astype(np.uint8)]

    def _fit_empty(self, assignments: _Assignments) -> None:
        rows, _, probabilities = assignments.where(assignments.lengths == 0)
        log_widths = self._predictors[ZERO_WIDTH, rows]
        residuals = self._signals[rows] - self._predictors[ZERO_MEAN, rows]
        precision = probabilities * _robust_precision(residuals, log_widths)
        residuals -= self._regression.explain(ZERO_MEAN, rows, precision, residuals)
        # Signals are cut off at 0, and only the upper side can be mistaken for a base.
        upper = residuals >= 0
        scores = _width_scores(residuals[upper], log_widths[upper])
        self._regression.explain(ZERO_WIDTH, rows[upper], probabilities[upper], scores)

    def _fit_positive(self, assignments: _Assignments) -> None:
        positive = assignments.where(assignments.lengths > 0)
        rows, lengths, probabilities = positive
        log_widths = self._positive_log_width(rows, lengths)
        residuals = self._signals[rows] - self._positive_mean(rows, lengths)
        precision = probabilities * _robust_precision(residuals, log_widths)
        precision *= lengths <= LONGEST_FITTED
        # Longer homopolymers are few, and an error in the step is multiplied by the length. So they count by
        # their places, and not by their reads.
        long = np.flatnonzero(lengths > 1)
        precision[long] *= self._weights[rows[long]]
        residuals -= self._regression.explain(ONE_MEAN, rows, precision, residuals)
        if not self._holds_step:
            residuals[long] = self._fit_step(rows[long], lengths[long], precision[long], residuals[long])
            residuals[long] = self._fit_curvature(lengths[long], precision[long], residuals[long])

        scores = _width_scores(residuals, log_widths)
        scores -= self._regression.explain(ONE_WIDTH, rows, probabilities, scores)
        self._fit_growth(lengths[long], probabilities[long], scores[long])

    def _fit_step(
        self, rows: np.ndarray, lengths: np.ndarray, precision: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        """Fit the signal that each further base adds. Returns the residuals that are left."""
        further = lengths - 1
        change = self._regression.explain(STEP_MEAN, rows, precision * further**2, residuals / further)
        return residuals - further * change

    def _fit_curvature(self, lengths: np.ndarray, precision: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Move the curvature together with the step, which it resembles. Returns the residuals left."""
        further = lengths - 1
        bend = _bend(lengths)
        like_step = precision @ (bend * further) / max(precision @ further**2, 1e-9)
        unlike_step = bend - like_step * further
        ridge_penalty = 1 / _CURVATURE_PRIOR**2
        gradient = precision @ (unlike_step * residuals) - ridge_penalty * self.model.curvature
        change = gradient / (precision @ unlike_step**2 + ridge_penalty)
        self._regression.shift(STEP_MEAN, -change * like_step)
        self.model = replace(self.model, curvature=float(self.model.curvature + change))
        return residuals - change * unlike_step

    def _fit_growth(self, lengths: np.ndarray, probabilities: np.ndarray, scores: np.ndarray) -> None:
        """Fit how the width grows with the length."""
        terms = _growth_terms(lengths)
        ridge_penalty = 1 / WIDTH_PRIOR.coefficient**2
        hessian = (terms * probabilities) @ terms.T + ridge_penalty * np.eye(len(terms))
        gradient = terms @ (probabilities * scores) - ridge_penalty * (self.model.growth - _USUAL_GROWTH)
        self.model = replace(self.model, growth=self.model.growth + np.linalg.solve(hessian, gradient))

    def _fit_valleys(self, assignments: _Assignments, posterior: Evidence) -> None:
        usual_log_odds = self._usual_log_odds(assignments)
        over_one = self._signals - 1 - self._predictors[ONE_MEAN]
        step = np.maximum(1 + self._predictors[STEP_MEAN], 0.3)
        length_below = np.maximum(np.floor(1 + over_one / step), 0)[self._usable]

        def fit(valley: int) -> np.ndarray:
            longest = valley if valley < VALLEYS - 1 else _LONGEST_USED - 1
            is_in_valley = (length_below >= valley) & (length_below <= longest)
            rows = self._usable[is_in_valley]
            lengths = length_below[is_in_valley]
            log_odds = self._prior_log_odds(rows, lengths, posterior, usual_log_odds)
            return fit_valley(
                self.model.shapes[valley], self._valley_signals(valley, rows, lengths, log_odds)
            )

        shapes = np.array(list(in_order(fit, range(VALLEYS), self._threads)))
        self.model = replace(self.model, shapes=shapes)

    def _usual_log_odds(self, assignments: _Assignments) -> np.ndarray:
        """Nucleotides × lengths: the log odds of one base more, from how often the run has each length."""
        columns = _LONGEST_USED + 2
        lengths = np.minimum(assignments.lengths, columns - 1).astype(np.int64)
        cells = self._nucleotides[assignments.rows] * columns + lengths
        counts = np.bincount(cells, assignments.probabilities, 4 * columns).reshape(4, columns)
        pseudocounts = 10 * 0.3 ** np.arange(columns)
        return np.diff(np.log(counts + pseudocounts), axis=1)

    def _prior_log_odds(
        self, rows: np.ndarray, lengths: np.ndarray, posterior: Evidence, usual_log_odds: np.ndarray
    ) -> np.ndarray:
        """The log odds of ``lengths + 1`` that the decoder added to the signal's, or else the usual ones."""
        by_signal = _log_odds_of_longer(self.evidence, self._indices[rows], lengths)
        decoded = _log_odds_of_longer(posterior, self._indices[rows], lengths)
        was_searched = (np.abs(by_signal) < _SEARCHED) & np.isfinite(decoded)
        usual = usual_log_odds[self._nucleotides[rows], lengths.astype(np.int64)]
        return np.where(was_searched, np.clip(decoded - by_signal, -5, 5), usual)

    def _valley_signals(
        self, valley: int, rows: np.ndarray, lengths: np.ndarray, prior_log_odds: np.ndarray
    ) -> ValleySignals:
        """The rows whose signals lie between the means of ``lengths`` and of one base more."""
        if valley == 0:
            mean = self._predictors[ZERO_MEAN, rows]
            log_width = self._predictors[ZERO_WIDTH, rows]
        else:
            mean = self._positive_mean(rows, lengths)
            log_width = self._positive_log_width(rows, lengths)
        next_mean = self._positive_mean(rows, lengths + 1)
        next_log_width = self._positive_log_width(rows, lengths + 1)
        above = (self._signals[rows] - mean) * np.exp(-log_width)
        below = (next_mean - self._signals[rows]) * np.exp(-next_log_width)
        signals = ValleySignals(above, below, next_log_width - log_width, prior_log_odds)
        return signals.take((above > 0) & (below > 0))


def _log_odds_of_longer(evidence: Evidence, indices: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The log odds of ``lengths + 1`` against ``lengths``, or NaN where neither is the best."""
    best, shorter, longer = (values.take(indices).astype(np.float32) for values in evidence[:3])
    if_longer_is_best = np.where(best == lengths + 1, shorter, np.nan)
    return np.where(best == lengths, -longer, if_longer_is_best) / STEPS_PER_NAT


def _robust_precision(residuals: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    """The weights of iteratively reweighted least squares, under Student's t."""
    return 1 / (np.exp(2 * log_widths) + residuals**2 / _OUTLIER_VARIANCE)


def _width_scores(residuals: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    """The gradient for log widths, where a width is a mean absolute residual."""
    distances = np.abs(residuals) * np.exp(-log_widths)
    return np.minimum(distances, _FARTHEST) - 1
