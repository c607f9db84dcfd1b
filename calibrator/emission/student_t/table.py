"""The plain threshold table that comes closest to a model's calls."""

import numpy as np

from calibrator.core.reads import Reads
from calibrator.emission.levels import Levels
from calibrator.emission.smoothing import FlowSmoother
from calibrator.emission.thresholds import TABLE_LENGTHS, Thresholds

_FITTED = 5  # thresholds; higher ones have too few signals, and stay midway between their levels
_SOFTNESS = 0.04  # bases over which a signal passes from one side of a threshold to the other
_DRIFT = 0.005  # of a threshold between knots
_STEPS = 3


def table_between(flow_order: str, levels: Levels, lowest_cuts: np.ndarray) -> Thresholds:
    """Given 0|1 thresholds, and higher ones midway between the levels."""
    typical = levels.to_signals(np.arange(TABLE_LENGTHS + 1.0)[:, None])
    return Thresholds.from_curves(
        flow_order, np.vstack([lowest_cuts, (typical[1:-1] + typical[2:]) / 2]), typical
    )


def table_agreeing_with(
    reads: Reads, calls: np.ndarray, levels: Levels, typical: np.ndarray, smoother: FlowSmoother
) -> Thresholds:
    """Logistic regression of ``calls`` on the signal, for each boundary, with an intercept that is smooth.

    ``typical`` is each length's mean on each flow, on the scale of ``levels``.
    """
    inside = reads.inserts.mask(reads.flows, margin=1)
    scaled = Levels(*(values.astype(np.float32) for values in levels)).to_lengths(reads.signals)
    cuts = (typical[:-1] + typical[1:]) / 2
    for length in range(_FITTED):
        near = np.nonzero(inside & (np.abs(scaled - cuts[length].astype(np.float32)) < 0.3))
        flows, beyond, is_longer = near[1], scaled[near] - cuts[length, near[1]], calls[near] > length
        softness, shift = _SOFTNESS * (1 + length / 4), np.zeros(reads.flows)
        for _ in range(_STEPS):
            chance = 1 / (1 + np.exp((shift[flows] - beyond) / softness))
            precision = np.bincount(flows, chance * (1 - chance), reads.flows) / softness**2
            pull = np.bincount(flows, chance - is_longer, reads.flows) / softness
            shift = smoother.curve(precision, precision * shift + pull, _DRIFT).clip(-0.25, 0.25)
        cuts[length] += shift
    return Thresholds.from_curves(reads.flow_order, levels.to_signals(cuts), levels.to_signals(typical))
