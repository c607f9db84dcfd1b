"""The signal model's five linear predictors, while they are being fitted."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from calibrator.core.jit import vector_kernel
from calibrator.core.subsample import stratified
from calibrator.signals.smoothing import FlowSmoother
from calibrator.signals.student_t.features import BLOCK, FEATURES
from calibrator.signals.student_t.model import (
    ONE_MEAN,
    ONE_WIDTH,
    PREDICTORS,
    ZERO_MEAN,
    ZERO_WIDTH,
)

# The regression's two passes over all features. Each reads them from memory once, where BLAS needs twice.

_CHUNK = 2048  # The values of so many rows stay in the processor's cache while the features stream by.


@vector_kernel
def sum_scores(features: np.ndarray, positions: np.ndarray, scores: np.ndarray, sums: np.ndarray) -> None:
    """Add to ``sums`` each feature times the scores, and in a second row the same times the positions."""
    for start in range(0, len(scores), _CHUNK):
        rows = slice(start, start + _CHUNK)
        own_scores = scores[rows]
        own_positions = positions[rows]
        for feature in range(len(features)):
            values = features[feature, rows]
            constant = f32(0)
            trend = f32(0)
            for row in range(len(values)):
                product = values[row] * own_scores[row]
                constant += product
                trend += product * own_positions[row]
            sums[0, feature] += constant
            sums[1, feature] += trend


@vector_kernel
def add_effects(
    features: np.ndarray, positions: np.ndarray, coefficients: np.ndarray, effects: np.ndarray
) -> None:
    """Add each row's features to ``effects``. ``coefficients`` is (constant, trend) × features."""
    for start in range(0, len(effects), _CHUNK):
        rows = slice(start, start + _CHUNK)
        own_effects = effects[rows]
        own_positions = positions[rows]
        for feature in range(len(features)):
            values = features[feature, rows]
            constant = coefficients[0, feature]
            trend = coefficients[1, feature]
            for row in range(len(values)):
                own_effects[row] += values[row] * (constant + trend * own_positions[row])


class PredictorPrior(NamedTuple):
    """The prior standard deviations of a predictor's parts."""

    coefficient: float  # Of a feature's coefficient.
    drift: float  # Of the intercept's change between knots.


_MEAN_PRIOR = PredictorPrior(coefficient=0.05, drift=0.005)
WIDTH_PRIOR = PredictorPrior(coefficient=0.2, drift=0.03)
USUAL_INTERCEPTS = np.array([0, 0, 0, -2.3, -2.3])  # No shift, and widths of a tenth of a base.
_NARROWEST = np.log(0.01)  # Signals come in hundredths.
_HESSIAN_ROWS = 12_000  # These give a step its direction. The gradient always uses every row.
_NEW_HESSIAN_STEPS = (0, 1, 3)  # The precisions soon settle, and the Hessian with them.


class Regression:
    """Each predictor is a smooth curve along the flows plus a weighted sum of features.

    Phasing builds up along a read, so every coefficient may change linearly from one block of flows to the
    next. Different predictors may be improved at the same time. A *row* is one flow of one read.
    """

    def __init__(
        self, features: np.ndarray, flows: np.ndarray, run_flows: int, smoother: FlowSmoother
    ) -> None:
        """``features`` is features × rows, and is centred in place. ``flows`` has each row's flow."""
        self._feature_means = features.mean(axis=1)
        features -= self._feature_means[:, None]
        self._features = features
        self._flows = flows
        self._smoother = smoother

        # The position along the read is scaled so that a coefficient and its trend can share one prior.
        block_centres = np.arange(0, run_flows, BLOCK) + BLOCK / 2
        self._block_positions = (block_centres - flows.mean()) / (2 * max(flows.std(), BLOCK))
        self._positions = self._block_positions[flows // BLOCK].astype(np.float32)
        # Each feature has a coefficient of its own, and one for its product with the position.
        self._coefficients = np.zeros((PREDICTORS, 2, FEATURES))

        self._hessians = np.zeros((PREDICTORS, 2 * FEATURES, 2 * FEATURES))
        self._steps_taken = [0] * PREDICTORS
        intercepts = USUAL_INTERCEPTS[:, None]
        self.curves = np.repeat(intercepts, run_flows, axis=1)  # Predictors × flows, in an average read.
        self.values = np.repeat(intercepts.astype(np.float32), len(flows), axis=1)  # Predictors × rows.

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts and coefficients of a `SignalModel`, whose features are not centred."""
        trends = self._block_positions[:, None, None] * self._coefficients[:, 1]
        coefficients = self._coefficients[:, 0] + trends
        blocks = np.arange(self.curves.shape[1]) // BLOCK
        at_feature_means = (coefficients @ self._feature_means)[blocks].T
        return self.curves - at_feature_means, coefficients

    def shift(self, predictor: int, change: float) -> None:
        """Add a constant to a predictor."""
        self.curves[predictor] += change
        self.values[predictor] += change

    def explain(
        self, predictor: int, rows: np.ndarray, precision: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        """Move a predictor to explain the residuals of some rows. Returns its change on those."""
        change = self._step_coefficients(predictor, rows, precision, residuals)
        curve = self._fit_curve(predictor, rows, precision, residuals - change[rows])
        change += (curve - self.curves[predictor]).astype(np.float32)[self._flows]
        self.curves[predictor] = curve
        self.values[predictor] += change
        return change[rows]

    def _fit_curve(
        self, predictor: int, rows: np.ndarray, precision: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        usual = USUAL_INTERCEPTS[predictor]
        departure = self.curves[predictor] - usual
        flows = self._flows[rows]
        totals = np.bincount(flows, precision, len(departure))
        sums = np.bincount(flows, precision * residuals, len(departure)) + totals * departure
        drift = _prior_of(predictor).drift
        # A single flow can be too bright or dark. A step of its own would only learn its miscalls.
        if predictor in (ZERO_MEAN, ONE_MEAN):
            return usual + self._smoother.curve_with_flow_effects(totals, sums, drift)
        curve = usual + self._smoother.curve(totals, sums, drift)
        if predictor in (ZERO_WIDTH, ONE_WIDTH):
            return np.maximum(curve, _NARROWEST)
        return curve

    def _step_coefficients(
        self, predictor: int, rows: np.ndarray, precision: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        """One Newton step of ridge regression. Returns the predictor's change on every row."""

        ridge_penalty = 1 / _prior_of(predictor).coefficient ** 2
        scores = np.bincount(rows, precision * residuals, len(self._flows)).astype(np.float32)
        gradient = np.zeros((2, FEATURES))
        sum_scores(self._features, self._positions, scores, gradient)
        gradient = (gradient - ridge_penalty * self._coefficients[predictor]).ravel()
        if self._steps_taken[predictor] in _NEW_HESSIAN_STEPS:
            self._hessians[predictor] = self._hessian(rows, precision, ridge_penalty)
        self._steps_taken[predictor] += 1
        step = np.linalg.solve(self._hessians[predictor], gradient)
        change = np.zeros(len(self._flows), np.float32)
        add_effects(self._features, self._positions, step.reshape(2, -1).astype(np.float32), change)

        # The step's length comes from all the rows, or it would overshoot on those that the Hessian lacks.
        curvature = precision @ change[rows] ** 2 + ridge_penalty * step @ step
        step_length = float(gradient @ step / max(curvature, 1e-12))
        self._coefficients[predictor] += step_length * step.reshape(2, -1)
        return step_length * change

    def _hessian(self, rows: np.ndarray, precision: np.ndarray, ridge_penalty: float) -> np.ndarray:
        some, stride = stratified(len(rows), _HESSIAN_ROWS)
        chosen = rows[some]
        design = self._features.take(chosen, axis=1) * np.sqrt(precision[some] * stride)
        design = np.concatenate([design, design * self._positions[chosen]])
        return design @ design.T + ridge_penalty * np.eye(len(design))


def _prior_of(predictor: int) -> PredictorPrior:
    return WIDTH_PRIOR if predictor in (ZERO_WIDTH, ONE_WIDTH) else _MEAN_PRIOR
