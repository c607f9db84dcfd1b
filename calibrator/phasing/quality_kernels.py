"""The corrected signal and the quality of each flow, once the calls are made."""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.phasing.kernel_arguments import (
    LEAST_IN_PHASE,
    CorrectedFlows,
    Normalisation,
    Prediction,
)
from calibrator.phasing.level_kernels import level_at, negative_log_likelihood
from calibrator.phasing.traces import Traces

# A margin is the log-likelihood ratio of a call over a neighbouring length, in nats.
_TAIL_MARGIN = 5.0  # Beyond this a margin grows ever more slowly, because real noise has outliers.
_SURE_MARGIN = 10.0  # This gives the best quality.
_BEST_QUALITY = 41
# Long homopolymers often give too little signal, so each base past the second adds this share of variance.
_VARIANCE_PER_BASE = 0.4


class _CalledFlow(NamedTuple):
    flow: int
    length: int
    signal: float
    predicted: float
    in_phase: float  # One base more or fewer would change the prediction by this much.
    read_precision: float


@kernel
def correct_flows(
    traces: Traces,
    normalisation: Normalisation,
    prediction: Prediction,
    levels: np.ndarray,
    corrected: CorrectedFlows,
) -> None:
    """Fill ``corrected``. Where nothing was measured the call stands in for the signal, with no quality."""
    reads, flows = traces.lengths.shape
    for row in range(reads):
        for flow in range(np.uint64(traces.measured[row])):
            called = _called_flow(traces, normalisation, prediction, row, flow)
            corrected.signals[row, flow] = _corrected_signal(called, levels)
            corrected.qualities[row, flow] = _quality(called, levels)
        for flow in range(traces.measured[row], flows):
            corrected.signals[row, flow] = traces.lengths[row, flow]


@kernel
def largest_residuals(
    rows: np.ndarray,
    ends: np.ndarray,
    traces: Traces,
    normalisation: Normalisation,
    prediction: Prediction,
    levels: np.ndarray,
) -> np.ndarray:
    """For the given rows, the furthest that a corrected signal within ``ends`` lies from its call."""
    largest = np.zeros(len(rows))
    for index, row in enumerate(rows):
        for flow in range(np.uint64(ends[row])):
            called = _called_flow(traces, normalisation, prediction, row, flow)
            largest[index] = max(largest[index], abs(_corrected_signal(called, levels) - called.length))
    return largest


@borrowing_helper
def _called_flow(
    traces: Traces, normalisation: Normalisation, prediction: Prediction, row: int, flow: int
) -> _CalledFlow:
    return _CalledFlow(
        flow=flow,
        length=traces.lengths[row, flow],
        signal=normalisation.signals[row, flow],
        predicted=prediction.signals[row, flow],
        in_phase=max(prediction.in_phase[row, flow], LEAST_IN_PHASE),
        read_precision=1 / normalisation.noise[row],
    )


@borrowing_helper
def _corrected_signal(called: _CalledFlow, levels: np.ndarray) -> float:
    """The called length, plus the residual in units of one base."""
    level = level_at(levels, called.flow, called.length)
    residual = called.signal - level.gain * called.predicted - level.offset
    return called.length + residual / (level.gain * called.in_phase)


@borrowing_helper
def _quality(called: _CalledFlow, levels: np.ndarray) -> float:
    """The Phred score of a call against one base fewer and one more, plus a half for rounding."""
    own_cost = _cost(called, levels, 0)
    inflation = 1 + _VARIANCE_PER_BASE * max(called.length - 2, 0)
    over_longer = _softened((_cost(called, levels, 1) - own_cost) / inflation)
    over_shorter = math.inf
    if called.length > 0:
        over_shorter = _softened(_cost(called, levels, -1) - own_cost) / math.sqrt(inflation)
    if not min(over_shorter, over_longer) < _SURE_MARGIN:
        return _BEST_QUALITY

    # The search had other evidence too, so its call is at least as likely as either neighbour.
    error_odds = math.exp(-max(over_shorter, 0.0)) + math.exp(-max(over_longer, 0.0))
    phred = 10 * math.log10(1 + 1 / error_odds)
    return min(phred + 0.5, _BEST_QUALITY)


@borrowing_helper
def _cost(called: _CalledFlow, levels: np.ndarray, extra_bases: int) -> float:
    """The negative log-likelihood of the signal if the homopolymer had this many more bases."""
    level = level_at(levels, called.flow, called.length + extra_bases)
    predicted = called.predicted + extra_bases * called.in_phase
    return negative_log_likelihood(level, called.signal, predicted, called.read_precision)


@borrowing_helper
def _softened(margin: float) -> float:
    return margin / math.sqrt(math.sqrt(1 + (margin / _TAIL_MARGIN) ** 2))
