"""Smooth curves along the flows, one for each nucleotide, that borrow from each other where data are thin."""

import numpy as np

from calibrator.core.subsample import ceil_div

_SHARED_SPACING = 32  # Flows between the knots of the curve that all nucleotides share.
_OWN_SPACING = 128  # Flows between the knots of each nucleotide's departure from that curve.
_MOST_FLOWS = 2048  # In longer runs the knots move apart, as the work grows with the square of their number.
# Prior standard deviations of the curves' constant parts, in units of the drift between two knots.
_SHARED_OFFSET = 30.0
_OWN_OFFSET = 3.0


def _ramps(flows: int, spacing: int) -> np.ndarray:
    """Flows × knots. A random walk is the sum of these ramps, each with an independent height."""
    spacing *= ceil_div(flows, _MOST_FLOWS)
    knots = np.arange(0, flows, spacing)
    past_knot = np.arange(flows)[:, None] - knots
    return np.clip(past_knot / spacing, 0, 1)


class FlowSmoother:
    """The posterior mean of a random walk along the flows, given noisy values on some of them."""

    def __init__(self, nucleotides: np.ndarray) -> None:
        self.nucleotides = nucleotides
        flows = len(nucleotides)
        is_nucleotide = nucleotides[:, None] == np.arange(4)
        own_ramps = is_nucleotide[:, :, None] * _ramps(flows, _OWN_SPACING)[:, None, :]
        columns = [
            np.full((flows, 1), _SHARED_OFFSET),
            _OWN_OFFSET * is_nucleotide,
            _ramps(flows, _SHARED_SPACING),
            own_ramps.reshape(flows, -1),
        ]
        self._basis = np.hstack(columns)

    def curve(self, precision: np.ndarray, weighted_sum: np.ndarray, drift: float) -> np.ndarray:
        """The curve through the values ``weighted_sum / precision``, of which each flow has one.

        ``drift`` is the prior standard deviation of the curve's change from one knot to the next.
        """
        seen = np.flatnonzero(precision)
        design = self._basis[seen] * np.sqrt(precision[seen, None])
        ridge_penalty = np.eye(self._basis.shape[1]) / drift**2
        hessian = design.T @ design + ridge_penalty
        heights = np.linalg.solve(hessian, self._basis.T @ weighted_sum)
        return self._basis @ heights

    def curve_with_flow_effects(
        self, precision: np.ndarray, weighted_sum: np.ndarray, drift: float
    ) -> np.ndarray:
        """As `curve`, plus a random effect of each flow, whose variance is estimated from all of them."""
        curve = self.curve(precision, weighted_sum, drift)
        seen = precision > 0
        if not seen.any():
            return curve
        departure = weighted_sum - precision * curve
        beyond_noise = departure[seen] ** 2 / precision[seen] - 1
        variance = max(beyond_noise.sum() / precision.sum(), 0.0)
        return curve + departure * variance / (1 + precision * variance)
