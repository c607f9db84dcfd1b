"""Fitting the signal model to a run's own decoded reads, by expectation and maximisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads, round_half_up
from calibrator.core.threads import in_order
from calibrator.emission.levels import Levels
from calibrator.emission.smoothing import FlowSmoother
from calibrator.emission.student_t import model as sm
from calibrator.emission.student_t.model import SignalModel
from calibrator.emission.student_t.regression import USUAL_INTERCEPTS, WIDTH_PRIOR, Regression
from calibrator.emission.student_t.valleys import USUAL_SHAPE, fit_valley
from calibrator.emission.tails import FlowPeaks, has_own_peak

_LONGEST_FITTED = 8
_USUAL_GROWTH = np.array([0.4, 0.0, 0.0])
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

    def __init__(
        self, reads: Reads, stored: np.ndarray, levels: Levels, smoother: FlowSmoother, threads: int
    ) -> None:
        self._reads, self._stored, self._threads = reads, stored, threads
        self.model = SignalModel(
            levels,
            intercepts=np.repeat(USUAL_INTERCEPTS[:, None], reads.flows, axis=1),
            coefficients=np.zeros((-(-reads.flows // sm.BLOCK), sm.PREDICTORS, sm.FEATURES)),
            curvature=0.0,
            growth=_USUAL_GROWTH,
            shapes=np.tile(USUAL_SHAPE, (sm.VALLEYS, 1, 1)),
            trust=np.zeros((sm.VALLEYS, 2)),
        )
        # From here on, a "row" is one flow of one read, and `_places` finds it in reads × flows.
        self._places = np.flatnonzero(np.arange(reads.flows) < reads.inserts.end[:, None])
        self._flows = flows = self._places % reads.flows
        described = np.empty((1 + sm.FEATURES, len(flows)), np.float32)
        self.evidence = self.model.weigh(reads, stored, described)
        self._signals, self._nucleotides = described[0], encode(reads.flow_order)[flows].astype(np.int64)
        inside = reads.inserts.mask(reads.flows, margin=1).take(self._places)
        self._usable = np.flatnonzero(inside & (self._signals < _LONGEST_FITTED + 1))
        self._peaks = FlowPeaks(flows[self._usable], round_half_up(self._signals[self._usable]), reads.flows)
        self._regression = Regression(described[1:], flows, reads.flows, smoother)
        self._predictors = self._regression.values

    def improve(self, posterior: Evidence, *, valleys: bool) -> None:
        """One step for the means and widths, and perhaps the valleys. Then `model` and `evidence` are new."""
        terms = self._terms(posterior)
        peaks = self._in_peaks(terms)
        list(in_order(lambda fit: fit(peaks), (self._fit_positive, self._fit_empty), self._threads))
        if valleys:
            self._fit_valleys(terms, posterior)
        intercepts, coefficients = self._regression.parameters()
        self.model = replace(self.model, intercepts=intercepts, coefficients=coefficients)
        self.evidence = self.model.weigh(self._reads, self._stored)

    def typical_lengths(self, longest: int) -> np.ndarray:
        """Lengths × flows: the mean of each length from 0, on the scale of the levels, in an average read."""
        lengths, curves = np.arange(longest + 1)[:, None], self._regression.curves
        means = lengths + curves[sm.ONE_MEAN] + (lengths - 1) * curves[sm.STEP_MEAN]
        return np.where(lengths > 0, means + self.model.curvature * _bend(lengths), curves[sm.ZERO_MEAN])

    def _terms(self, posterior: Evidence) -> _Terms:
        rows = self._usable
        lengths, shorter, longer = (values.take(self._places[rows]) for values in posterior)
        odds = ODDS.astype(np.float32)
        less, more = odds[shorter], odds[longer]
        total, down, up = 1 + less + more, np.flatnonzero(less > 0.01), np.flatnonzero(more > 0.01)
        return _Terms(
            np.concatenate([rows, rows[down], rows[up]]),
            np.concatenate([lengths, lengths[down] - 1, lengths[up] + 1]).astype(np.float32),
            np.concatenate([1 / total, less[down] / total[down], more[up] / total[up]]),
        )

    def _in_peaks(self, terms: _Terms) -> _Terms:
        """A call that may be only a tail goes back to its rounded signal, and is dropped if that is too."""
        flows, lengths = self._flows[terms.rows], terms.lengths.copy()
        kept = self._peaks.has(flows, lengths)
        tails = np.flatnonzero(~kept)
        lengths[tails] = round_half_up(self._signals[terms.rows[tails]])
        kept[tails] = self._peaks.has(flows[tails], lengths[tails])
        kept &= has_own_peak(self._nucleotides[terms.rows], lengths, terms.shares)
        return _Terms(terms.rows[kept], lengths[kept], terms.shares[kept])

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
        rows, _, shares = (part[terms.lengths == 0] for part in terms)
        log_widths = self._predictors[sm.ZERO_WIDTH, rows]
        residuals = self._signals[rows] - self._predictors[sm.ZERO_MEAN, rows]
        residuals -= self._regression.explain(
            sm.ZERO_MEAN, rows, shares * _robust_precision(residuals, log_widths), residuals
        )
        # Signals are cut off at 0, and only the upper side can be mistaken for a base.
        upper = residuals >= 0
        self._regression.explain(
            sm.ZERO_WIDTH, rows[upper], shares[upper], _widening(residuals[upper], log_widths[upper])
        )

    def _fit_positive(self, terms: _Terms) -> None:
        rows, lengths, shares = (part[terms.lengths > 0] for part in terms)
        log_widths = self._positive_log_width(rows, lengths)
        residuals = self._signals[rows] - self._positive_mean(rows, lengths)
        precision = shares * _robust_precision(residuals, log_widths)
        residuals -= self._regression.explain(sm.ONE_MEAN, rows, precision, residuals)
        long = np.flatnonzero(lengths > 1)
        extra, bend, weights = lengths[long] - 1, _bend(lengths[long]), precision[long]
        residuals[long] -= extra * self._regression.explain(
            sm.STEP_MEAN, rows[long], weights * extra**2, residuals[long] / extra
        )
        # The curvature moves together with the step, from which it is hard to tell apart.
        shared = weights @ (bend * extra) / max(weights @ extra**2, 1e-9)
        own, stiffness = bend - shared * extra, 1 / _CURVATURE_PRIOR**2
        change = (weights @ (own * residuals[long]) - stiffness * self.model.curvature) / (
            weights @ own**2 + stiffness
        )
        residuals[long] -= change * own
        self._regression.shift(sm.STEP_MEAN, -change * shared)

        widening, growth_terms = _widening(residuals, log_widths), _growth_terms(lengths[long])
        widening -= self._regression.explain(sm.ONE_WIDTH, rows, shares, widening)
        stiffness = 1 / WIDTH_PRIOR[0] ** 2
        growth = self.model.growth + np.linalg.solve(
            (growth_terms * shares[long]) @ growth_terms.T + stiffness * np.eye(3),
            growth_terms @ (shares * widening)[long] - stiffness * (self.model.growth - _USUAL_GROWTH),
        )
        self.model = replace(self.model, curvature=float(self.model.curvature + change), growth=growth)

    def _fit_valleys(self, terms: _Terms, posterior: Evidence) -> None:
        kinds = _LONGEST_FITTED + 2
        cells = self._nucleotides[terms.rows] * kinds + np.minimum(terms.lengths, kinds - 1).astype(np.int64)
        counts = np.bincount(cells, terms.shares, 4 * kinds).reshape(4, kinds) + 10 * 0.3 ** np.arange(kinds)
        usual_odds = np.diff(np.log(counts), axis=1)
        over_one = self._signals - 1 - self._predictors[sm.ONE_MEAN]
        steps = over_one / np.maximum(1 + self._predictors[sm.STEP_MEAN], 0.3)
        below_signal = np.maximum(np.floor(1 + steps), 0)[self._usable]

        def fit(valley: int) -> np.ndarray:
            longest = valley if valley < sm.VALLEYS - 1 else _LONGEST_FITTED - 1
            chosen = (below_signal >= valley) & (below_signal <= longest)
            rows, lengths = self._usable[chosen], below_signal[chosen]
            if valley:
                mean, log_width = self._positive_mean(rows, lengths), self._positive_log_width(rows, lengths)
            else:
                mean, log_width = self._predictors[sm.ZERO_MEAN, rows], self._predictors[sm.ZERO_WIDTH, rows]
            next_log_width = self._positive_log_width(rows, lengths + 1)
            above = (self._signals[rows] - mean) * np.exp(-log_width)
            below = (self._positive_mean(rows, lengths + 1) - self._signals[rows]) * np.exp(-next_log_width)
            signal = _odds_of_longer(self.evidence, self._places[rows], lengths)
            decoded = _odds_of_longer(posterior, self._places[rows], lengths)
            odds = np.where(
                (np.abs(signal) < _DOUBTFUL) & np.isfinite(decoded),
                np.clip(decoded - signal, -5, 5),
                usual_odds[self._nucleotides[rows], lengths.astype(np.int64)],
            )
            points = np.array([above, below, next_log_width - log_width, odds])
            return fit_valley(self.model.shapes[valley], *points[:, (above > 0) & (below > 0)])

        shapes = np.array(list(in_order(fit, range(sm.VALLEYS), self._threads)))
        self.model = replace(self.model, shapes=shapes)


def _odds_of_longer(evidence: Evidence, places: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The log odds of ``lengths + 1`` against ``lengths``, or NaN where neither is the best."""
    best, shorter, longer = (values.take(places).astype(np.float32) for values in evidence)
    return np.where(best == lengths, -longer, np.where(best == lengths + 1, shorter, np.nan)) / STEPS_PER_NAT


def _robust_precision(residuals: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    return 1 / (np.exp(2 * log_widths) + residuals**2 / _OUTLIER_VARIANCE)


def _widening(residuals: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    """A scoring step for log widths that are mean absolute residuals."""
    return np.minimum(np.abs(residuals) * np.exp(-log_widths), _FARTHEST) - 1
