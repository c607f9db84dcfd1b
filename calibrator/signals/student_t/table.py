"""The plain threshold table that comes closest to a model's calls."""

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.signals.smoothing import FlowSmoother
from calibrator.thresholds.levels import Levels
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

_FITTED = 5  # Higher thresholds have too few signals to fit, and stay midway between their levels.
_NEAR = 0.3  # Only signals within so many bases of a threshold can move it.
_MOST_SHIFT = 0.25
_SOFTNESS = 0.04  # The scale of the logistic curve at the 0|1 threshold, in bases.
_DRIFT = 0.005  # The prior standard deviation of a threshold's change between knots.
_NEWTON_STEPS = 3


class _NearThreshold(NamedTuple):
    """The signals near one threshold."""

    flows: np.ndarray
    excess: np.ndarray  # Over the threshold, in bases.
    is_longer: np.ndarray  # Whether the model calls the length above the threshold.


def table_between(flow_order: str, levels: Levels, lowest_cuts: np.ndarray) -> Thresholds:
    """A table with the given 0|1 thresholds, and higher ones midway between the levels."""
    lengths = np.arange(TABLE_LENGTHS + 1.0)[:, None]
    typical = levels.to_signals(lengths)
    higher_cuts = (typical[1:-1] + typical[2:]) / 2
    return Thresholds.from_curves(flow_order, np.vstack([lowest_cuts, higher_cuts]), typical)


def table_agreeing_with(
    reads: Reads, calls: np.ndarray, levels: Levels, typical: np.ndarray, smoother: FlowSmoother
) -> Thresholds:
    """The table whose thresholds best divide ``calls``.

    ``typical`` is each length's mean on each flow, on the scale of ``levels``.
    """
    inside = reads.inserts.mask(reads.flows, margin=1)
    single_levels = Levels(*(values.astype(np.float32) for values in levels))
    scaled = single_levels.to_lengths(reads.signals)
    cuts = (typical[:-1] + typical[1:]) / 2
    for length in range(_FITTED):
        is_near = np.abs(scaled - cuts[length].astype(np.float32)) < _NEAR
        rows, flows = np.nonzero(inside & is_near)
        near = _NearThreshold(
            flows=flows,
            excess=scaled[rows, flows] - cuts[length, flows],
            is_longer=calls[rows, flows] > length,
        )
        cuts[length] += _best_shift(near, _SOFTNESS * (1 + length / 4), smoother)
    return Thresholds.from_curves(reads.flow_order, levels.to_signals(cuts), levels.to_signals(typical))


def _best_shift(near: _NearThreshold, softness: float, smoother: FlowSmoother) -> np.ndarray:
    """Logistic regression of the calls on the signals, with an intercept that is smooth along the flows."""
    run_flows = len(smoother.nucleotides)
    shift = np.zeros(run_flows)
    for _ in range(_NEWTON_STEPS):
        predicted = 1 / (1 + np.exp((shift[near.flows] - near.excess) / softness))
        precision = np.bincount(near.flows, predicted * (1 - predicted), run_flows) / softness**2
        gradient = np.bincount(near.flows, predicted - near.is_longer, run_flows) / softness
        shift = smoother.curve(precision, precision * shift + gradient, _DRIFT)
        shift = shift.clip(-_MOST_SHIFT, _MOST_SHIFT)
    return shift
