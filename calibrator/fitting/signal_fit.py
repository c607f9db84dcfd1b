"""Fitting the signal model to a run's own decoded reads, by expectation and maximisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrator.calling import signal_model as sm
from calibrator.calling.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.calling.levels import Levels
from calibrator.calling.signal_model import SignalModel
from calibrator.fitting.smoothing import FlowSmoother
from calibrator.fitting.valleys import USUAL_SHAPE, fit_valley
from calibrator.reads import Reads, encode

_LONGEST_FITTED = 8
_GRAM_ROWS = 30_000  # enough to give a step its direction; the gradient always uses every flow
_USUAL_LOG_WIDTH, _USUAL_GROWTH = -2.3, np.array([0.4, 0.0, 0.0])
_NARROWEST = np.log(0.01)  # signals come in hundredths
# Prior standard deviations: of a feature's coefficient, and of an intercept's drift between knots.
_MEAN_PRIOR, _WIDTH_PRIOR = (0.05, 0.005), (0.2, 0.03)
_CURVATURE_PRIOR = 0.005
_OUTLIER_VARIANCE = 8.0  # in squared widths: a signal this far off counts half for the mean
_FARTHEST = 5.0  # widths, beyond which a signal widens the model no further
_DOUBTFUL = 4.5  # nats; within this the decoder has weighed both lengths


class _Terms(NamedTuple):
    """Flows with a length that each may have, and how probable that is."""

    rows: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray


def _bend(lengths: np.ndarray) -> np.ndarray:
    bent = np.minimum(lengths, sm.LONGEST_BENT)
    return (bent - 2) * (lengths - (bent + 1) / 2)


def _growth_terms(lengths: np.ndarray) -> np.ndarray:
    lengths = np.clip(lengths, 1, sm.LONGEST_WIDENED)
    return np.array([np.log(lengths), (lengths - 1) / 5, (lengths > 1) / 2])


class SignalFit:
    """The state of a fit. Call `improve` with each new decoding of `evidence`."""

    def __init__(self, reads: Reads, stored: np.ndarray, levels: Levels, smoother: FlowSmoother) -> None:
        self._reads, self._stored, self._smoother = reads, stored, smoother
        self._weighed = np.arange(reads.flows) < reads.inserts.end[:, None]
        self._flows = np.nonzero(self._weighed)[1]
        blocks = np.arange(0, reads.flows, sm.BLOCK) + sm.BLOCK / 2
        intercepts = np.zeros((sm.PREDICTORS, reads.flows))
        intercepts[[sm.ZERO_WIDTH, sm.ONE_WIDTH]] = _USUAL_LOG_WIDTH
        self.model = SignalModel(
            levels,
            intercepts,
            coefficients=np.zeros((len(blocks), sm.PREDICTORS, sm.FEATURES)),
            curvature=0.0,
            growth=_USUAL_GROWTH,
            shapes=np.tile(USUAL_SHAPE, (sm.VALLEYS, 1, 1)),
            trust=np.zeros((sm.VALLEYS, 2)),
        )
        kept = np.empty((sm.PREDICTORS + 1 + sm.FEATURES, len(self._flows)), np.float32)
        self.evidence = self.model.weigh(reads, stored, kept)
        self._predictors, self._values, self._features = (
            kept[: sm.PREDICTORS],
            kept[sm.PREDICTORS],
            kept[sm.PREDICTORS + 1 :],
        )
        self._usable = reads.inserts.mask(reads.flows, margin=1)[self._weighed] & (
            self._values < _LONGEST_FITTED + 1
        )
        self._centres = self._features.mean(axis=1)
        self._features -= self._centres[:, None]
        # Phasing builds up along a read, so every coefficient may change linearly from block to block.
        self._block_ramp = (blocks - self._flows.mean()) / (2 * max(self._flows.std(), sm.BLOCK))
        self._ramp = self._block_ramp[self._flows // sm.BLOCK].astype(np.float32)
        self._curves = intercepts.copy()  # the intercepts, for centred features
        self._weights = np.zeros((sm.PREDICTORS, 2, sm.FEATURES))  # of each feature, and of it times the ramp

    def improve(self, posterior: Evidence) -> None:
        """One step for the means, the widths and the valleys, after which `model` and `evidence` are new."""
        terms = self._terms(posterior)
        empty, positive = (
            _Terms(*(part[keep] for part in terms)) for keep in (terms.lengths == 0, terms.lengths > 0)
        )
        self._fit_empty(empty)
        self._fit_positive(positive)
        self._fit_valleys(terms, posterior)
        coefficients = self._weights[:, 0] + self._block_ramp[:, None, None] * self._weights[:, 1]
        intercepts = self._curves - (coefficients @ self._centres)[np.arange(self._reads.flows) // sm.BLOCK].T
        self.model = replace(self.model, intercepts=intercepts, coefficients=coefficients)
        self.evidence = self.model.weigh(self._reads, self._stored)

    def typical_lengths(self, longest: int) -> np.ndarray:
        """Lengths × flows: the mean of each length from 0, on the scale of the levels, in an average read."""
        lengths = np.arange(longest + 1)[:, None]
        means = lengths + self._curves[sm.ONE_MEAN] + (lengths - 1) * self._curves[sm.STEP_MEAN]
        return np.where(
            lengths > 0, means + self.model.curvature * _bend(lengths), self._curves[sm.ZERO_MEAN]
        )

    def _terms(self, posterior: Evidence) -> _Terms:
        rows = np.flatnonzero(self._usable)
        lengths, shorter, longer = (values[self._weighed][rows] for values in posterior)
        odds = ODDS.astype(np.float32)
        less, more = odds[shorter], odds[longer]
        total, down, up = 1 + less + more, np.flatnonzero(less > 0.01), np.flatnonzero(more > 0.01)
        return _Terms(
            np.concatenate([rows, rows[down], rows[up]]),
            np.concatenate([lengths, lengths[down] - 1, lengths[up] + 1]).astype(np.float32),
            np.concatenate([1 / total, less[down] / total[down], more[up] / total[up]]),
        )

    def _positive_mean(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        straight = (
            lengths
            + self._predictors[sm.ONE_MEAN, rows]
            + (lengths - 1) * self._predictors[sm.STEP_MEAN, rows]
        )
        return straight + np.float32(self.model.curvature) * _bend(lengths)

    def _positive_log_width(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        by_length = (self.model.growth @ _growth_terms(np.arange(256.0))).astype(np.float32)
        return self._predictors[sm.ONE_WIDTH, rows] + by_length[lengths.astype(np.uint8)]

    def _fit_empty(self, terms: _Terms) -> None:
        rows, _, shares = terms
        log_widths = self._predictors[sm.ZERO_WIDTH, rows]
        residuals = self._values[rows] - self._predictors[sm.ZERO_MEAN, rows]
        residuals -= self._regress(
            sm.ZERO_MEAN, rows, shares * _robust_precision(residuals, log_widths), residuals
        )
        # Signals are cut off at 0, and only the upper side can be mistaken for a base.
        upper = residuals >= 0
        self._regress(
            sm.ZERO_WIDTH, rows[upper], shares[upper], _widening(residuals[upper], log_widths[upper])
        )

    def _fit_positive(self, terms: _Terms) -> None:
        rows, lengths, shares = terms
        log_widths = self._positive_log_width(rows, lengths)
        residuals = self._values[rows] - self._positive_mean(rows, lengths)
        precision = shares * _robust_precision(residuals, log_widths)
        residuals -= self._regress(sm.ONE_MEAN, rows, precision, residuals)
        long = np.flatnonzero(lengths > 1)
        extra, bend, weights = lengths[long] - 1, _bend(lengths[long]), precision[long]
        residuals[long] -= extra * self._regress(
            sm.STEP_MEAN, rows[long], weights * extra**2, residuals[long] / extra
        )
        # The curvature moves together with the step, from which it is hard to tell apart.
        shared = weights @ (bend * extra) / max(weights @ extra**2, 1e-9)
        own, stiffness = bend - shared * extra, 1 / _CURVATURE_PRIOR**2
        change = (weights @ (own * residuals[long]) - stiffness * self.model.curvature) / (
            weights @ own**2 + stiffness
        )
        residuals[long] -= change * own
        self._shift(sm.STEP_MEAN, -change * shared)

        widening, growth_terms = _widening(residuals, log_widths), _growth_terms(lengths[long])
        widening -= self._regress(sm.ONE_WIDTH, rows, shares, widening)
        stiffness = 1 / _WIDTH_PRIOR[0] ** 2
        growth = self.model.growth + np.linalg.solve(
            (growth_terms * shares[long]) @ growth_terms.T + stiffness * np.eye(3),
            growth_terms @ (shares * widening)[long] - stiffness * (self.model.growth - _USUAL_GROWTH),
        )
        self.model = replace(self.model, curvature=float(self.model.curvature + change), growth=growth)

    def _shift(self, predictor: int, change: float) -> None:
        self._curves[predictor] += change
        self._predictors[predictor] += change

    def _regress(
        self, predictor: int, rows: np.ndarray, precision: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        """Move a predictor to explain the residuals of some flows. Returns its change on those flows."""
        is_width = predictor in (sm.ZERO_WIDTH, sm.ONE_WIDTH)
        coefficient_prior, drift = _WIDTH_PRIOR if is_width else _MEAN_PRIOR
        stride = len(rows) // _GRAM_ROWS + 1
        some = rows[::stride]
        design = self._features.take(some, axis=1) * np.sqrt(precision[::stride] * stride)
        design = np.concatenate([design, design * self._ramp[some]])
        gram = design @ design.T + np.eye(len(design)) / coefficient_prior**2
        pull = np.bincount(rows, precision * residuals, len(self._flows)).astype(np.float32)
        gradient = np.array([self._features @ pull, self._features @ (pull * self._ramp)])
        step = np.linalg.solve(
            gram, (gradient - self._weights[predictor] / coefficient_prior**2).ravel()
        ).reshape(2, -1)
        self._weights[predictor] += step
        level, slope = step.astype(np.float32)
        change = level @ self._features + (slope @ self._features) * self._ramp

        flows, usual = self._flows[rows], _USUAL_LOG_WIDTH * is_width
        totals = np.bincount(flows, precision, self._reads.flows)
        sums = np.bincount(flows, precision * (residuals - change[rows]), self._reads.flows)
        # A single flow can be too bright or too dark. Its few long runs would only teach it their own miscalls.
        is_level = predictor in (sm.ZERO_MEAN, sm.ONE_MEAN)
        smooth = self._smoother.curve_with_flow_effects if is_level else self._smoother.curve
        curve = usual + smooth(totals, sums + totals * (self._curves[predictor] - usual), drift)
        curve = np.maximum(curve, _NARROWEST) if is_width else curve
        change += (curve - self._curves[predictor]).astype(np.float32)[self._flows]
        self._curves[predictor] = curve
        self._predictors[predictor] += change
        return change[rows]

    def _fit_valleys(self, terms: _Terms, posterior: Evidence) -> None:
        nucleotides = encode(self._reads.flow_order)[self._flows].astype(np.int64)
        kinds = _LONGEST_FITTED + 2
        cells = nucleotides[terms.rows] * kinds + np.minimum(terms.lengths, kinds - 1).astype(np.int64)
        counts = np.bincount(cells, terms.shares, 4 * kinds).reshape(4, kinds) + 10 * 0.3 ** np.arange(kinds)
        usual_odds = np.diff(np.log(counts), axis=1)

        over_one = self._values - 1 - self._predictors[sm.ONE_MEAN]
        lower = np.maximum(np.floor(1 + over_one / np.maximum(1 + self._predictors[sm.STEP_MEAN], 0.3)), 0)
        shapes = self.model.shapes.copy()
        for valley in range(sm.VALLEYS):
            rows = np.flatnonzero(
                self._usable & (np.minimum(lower, sm.VALLEYS - 1) == valley) & (lower < _LONGEST_FITTED)
            )
            lengths, values = lower[rows], self._values[rows]
            if valley:
                mean, log_width = self._positive_mean(rows, lengths), self._positive_log_width(rows, lengths)
            else:
                mean, log_width = self._predictors[sm.ZERO_MEAN, rows], self._predictors[sm.ZERO_WIDTH, rows]
            next_log_width = self._positive_log_width(rows, lengths + 1)
            above = (values - mean) * np.exp(-log_width)
            below = (self._positive_mean(rows, lengths + 1) - values) * np.exp(-next_log_width)
            odds = usual_odds[nucleotides[rows], lengths.astype(np.int64)]
            places = np.flatnonzero(self._weighed)[rows]
            signal, decoded = (
                _odds_of_longer(known, places, lengths) for known in (self.evidence, posterior)
            )
            odds = np.where(
                (np.abs(signal) < _DOUBTFUL) & np.isfinite(decoded), np.clip(decoded - signal, -5, 5), odds
            )
            between = (above > 0) & (below > 0)
            shapes[valley] = fit_valley(
                shapes[valley], *(x[between] for x in (above, below, next_log_width - log_width, odds))
            )
        self.model = replace(self.model, shapes=shapes)


def _odds_of_longer(evidence: Evidence, places: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The log odds of ``lengths + 1`` against ``lengths``, or NaN where neither is the best."""
    best, shorter, longer = (values.ravel()[places].astype(np.float32) for values in evidence)
    return np.where(best == lengths, -longer, np.where(best == lengths + 1, shorter, np.nan)) / STEPS_PER_NAT


def _robust_precision(residuals: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    return 1 / (np.exp(2 * log_widths) + residuals**2 / _OUTLIER_VARIANCE)


def _widening(residuals: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    """A scoring step for log widths that are mean absolute residuals."""
    return np.minimum(np.abs(residuals) * np.exp(-log_widths), _FARTHEST) - 1
