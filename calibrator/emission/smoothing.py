"""Curves along the flows, one for each nucleotide, that borrow from each other where data are thin."""

import numpy as np

_SHARED_SPACING = 32  # flows between the knots of the curve that all nucleotides share
_OWN_SPACING = 128  # and of each nucleotide's departure from it
_MOST_FLOWS = 2048  # beyond this the knots move apart, since the work grows with the square of their number


def _ramps(flows: int, spacing: int) -> np.ndarray:
    """Flows × steps: a random walk is the sum of these ramps, each with an independent height."""
    spacing *= -(-flows // _MOST_FLOWS)
    return np.clip((np.arange(flows)[:, None] - np.arange(0, flows, spacing)) / spacing, 0, 1)


class FlowSmoother:
    """The posterior mean of a random walk along the flows, given noisy values on some of them."""

    def __init__(self, nucleotides: np.ndarray) -> None:
        self.nucleotides, flows = nucleotides, len(nucleotides)
        is_nucleotide = nucleotides[:, None] == np.arange(4)
        own = (is_nucleotide[:, :, None] * _ramps(flows, _OWN_SPACING)[:, None, :]).reshape(flows, -1)
        # Each column is scaled by how large its coefficient may be, in units of the shared curve's steps.
        self._basis = np.hstack(
            [np.full((flows, 1), 30.0), 3.0 * is_nucleotide, _ramps(flows, _SHARED_SPACING), own]
        )

    def curve(self, precision: np.ndarray, weighted_sum: np.ndarray, step: float) -> np.ndarray:
        """``weighted_sum / precision`` is each flow's value, and ``step`` the drift between two knots."""
        seen = np.flatnonzero(precision)
        weighted = self._basis[seen] * np.sqrt(precision[seen, None])
        gram = weighted.T @ weighted + np.eye(self._basis.shape[1]) / step**2
        return self._basis @ np.linalg.solve(gram, self._basis.T @ weighted_sum)

    def curve_with_flow_effects(
        self, precision: np.ndarray, weighted_sum: np.ndarray, step: float
    ) -> np.ndarray:
        """As `curve`, plus as much of each single flow's departure as exceeds its noise."""
        curve = self.curve(precision, weighted_sum, step)
        departure = weighted_sum - precision * curve
        seen = precision > 0
        if not seen.any():
            return curve
        spread = max((departure[seen] ** 2 / precision[seen] - 1).sum() / precision.sum(), 0.0)
        return curve + departure * spread / (1 + precision * spread)
