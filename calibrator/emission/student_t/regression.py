"""The signal model's five linear predictors, while they are being fitted."""

import numpy as np

from calibrator.core.subsample import stratified
from calibrator.emission.smoothing import FlowSmoother
from calibrator.emission.student_t.model import (
    BLOCK,
    FEATURES,
    ONE_MEAN,
    ONE_WIDTH,
    PREDICTORS,
    ZERO_MEAN,
    ZERO_WIDTH,
)

_GRAM_ROWS = 12_000  # enough to give a step its direction; the gradient always uses every flow
_NARROWEST = np.log(0.01)  # signals come in hundredths
# Prior standard deviations: of a feature's coefficient, and of an intercept's drift between knots.
_MEAN_PRIOR, WIDTH_PRIOR = (0.05, 0.005), (0.2, 0.03)
USUAL_INTERCEPTS = np.array([0, 0, 0, -2.3, -2.3])  # no shift, and widths of a tenth of a base


class Regression:
    """Each predictor is a smooth curve along the flows plus a weighted sum of features.

    Phasing builds up along a read, so every weight may change linearly from one block of flows to the next.
    Different predictors may be improved at the same time.
    """

    def __init__(
        self, features: np.ndarray, flows: np.ndarray, run_flows: int, smoother: FlowSmoother
    ) -> None:
        """``features`` has a column for each of the observed ``flows``, and is centred in place."""
        self._centres = features.mean(axis=1)
        features -= self._centres[:, None]
        self._features, self._flows, self._smoother = features, flows, smoother
        block_centres = np.arange(0, run_flows, BLOCK) + BLOCK / 2
        self._block_ramp = (block_centres - flows.mean()) / (2 * max(flows.std(), BLOCK))
        self._ramp = self._block_ramp[flows // BLOCK].astype(np.float32)
        self._weights = np.zeros((PREDICTORS, 2, FEATURES))  # of each feature, and of it times the ramp
        self.curves = np.repeat(USUAL_INTERCEPTS[:, None], run_flows, axis=1)  # in an average read
        self.values = np.repeat(USUAL_INTERCEPTS[:, None].astype(np.float32), len(flows), axis=1)

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts and coefficients of a `SignalModel`, whose features are not centred."""
        coefficients = self._weights[:, 0] + self._block_ramp[:, None, None] * self._weights[:, 1]
        blocks = np.arange(self.curves.shape[1]) // BLOCK
        return self.curves - (coefficients @ self._centres)[blocks].T, coefficients

    def shift(self, predictor: int, change: float) -> None:
        self.curves[predictor] += change
        self.values[predictor] += change

    def explain(
        self, predictor: int, rows: np.ndarray, precision: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        """Move a predictor to explain the residuals of some observations. Returns its change on those."""
        is_width = predictor in (ZERO_WIDTH, ONE_WIDTH)
        weight_prior, drift = WIDTH_PRIOR if is_width else _MEAN_PRIOR
        change = self._step_weights(predictor, rows, precision, residuals, 1 / weight_prior**2)

        flows, old, usual = self._flows[rows], self.curves[predictor], USUAL_INTERCEPTS[predictor]
        totals = np.bincount(flows, precision, len(old))
        sums = np.bincount(flows, precision * (residuals - change[rows]), len(old))
        # A single flow can be too bright or dark. Its few long runs would only teach it their miscalls.
        is_level = predictor in (ZERO_MEAN, ONE_MEAN)
        smooth = self._smoother.curve_with_flow_effects if is_level else self._smoother.curve
        curve = usual + smooth(totals, sums + totals * (old - usual), drift)
        if is_width:
            curve = np.maximum(curve, _NARROWEST)
        change += (curve - old).astype(np.float32)[self._flows]
        self.curves[predictor] = curve
        self.values[predictor] += change
        return change[rows]

    def _step_weights(
        self, predictor: int, rows: np.ndarray, precision: np.ndarray, residuals: np.ndarray, stiffness: float
    ) -> np.ndarray:
        """One Newton step of ridge regression. Returns the predictor's change on every observation."""
        some, stride = stratified(len(rows), _GRAM_ROWS)
        design = self._features.take(rows[some], axis=1) * np.sqrt(precision[some] * stride)
        design = np.concatenate([design, design * self._ramp[rows[some]]])
        gram = design @ design.T + stiffness * np.eye(len(design))
        pull = np.bincount(rows, precision * residuals, len(self._flows)).astype(np.float32)
        gradient = np.array([self._features @ pull, self._features @ (pull * self._ramp)])
        downhill = (gradient - stiffness * self._weights[predictor]).ravel()
        step = np.linalg.solve(gram, downhill)
        level, slope = step.reshape(2, -1).astype(np.float32)
        change = level @ self._features + (slope @ self._features) * self._ramp
        # The step's length comes from all the rows, or it would overshoot on those that the sample lacks.
        length = float(downhill @ step / max(precision @ change[rows] ** 2 + stiffness * step @ step, 1e-12))
        self._weights[predictor] += length * step.reshape(2, -1)
        return length * change
