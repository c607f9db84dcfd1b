"""The signals that a read's calls predict, and their gradients with respect to the phasing rates.

The gradients are finite differences. Three populations of strands run side by side, in the lanes of one
vector: one at the read's rates, and one with each rate raised by a small step. Flows are counted in unsigned
integers, which spares numba a check for a negative index at every access.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.phasing import lane_kernels as lanes
from calibrator.phasing.kernel_arguments import (
    CARRY_FORWARD,
    INCOMPLETE_EXTENSION,
    NEGLIGIBLE_SHARE,
    WASHED_OUT_AGE,
    Prediction,
    RunTables,
)
from calibrator.phasing.traces import Traces

_RATE_STEP = 1e-3
_ONE = np.uint64(1)

# These are the populations. The other lanes stay empty.
_AT_RATES = 0
_MORE_CARRY_FORWARD = 1
_MORE_INCOMPLETE = 2


class _Strands(NamedTuple):
    """The strands of one read, with a column for each population."""

    shares: np.ndarray  # By flow: the share of strands that build the latest homopolymer then.
    signals: np.ndarray  # By flow: the signal of all homopolymers so far.
    extension: np.ndarray  # By the age of a nucleotide: the probability that a strand waiting for it extends.
    staying: np.ndarray  # One minus that.


class _Homopolymer(NamedTuple):
    flow: np.uint64
    ages: np.ndarray  # Those of its nucleotide, by flow.
    length: np.float32


@kernel
def predict(
    rows: np.ndarray, traces: Traces, rates: np.ndarray, run: RunTables, prediction: Prediction
) -> None:
    """Fill ``prediction`` for the given rows, as far as each read was measured. ``rates`` is reads × 2."""
    flows = traces.lengths.shape[1]
    strands = _Strands(
        shares=np.zeros((flows, lanes.LANES), np.float32),
        signals=np.zeros((flows, lanes.LANES), np.float32),
        extension=np.zeros((WASHED_OUT_AGE + 1, lanes.LANES), np.float32),
        staying=np.ones((WASHED_OUT_AGE + 1, lanes.LANES), np.float32),
    )
    for row in rows:
        carry_forward = rates[row, CARRY_FORWARD]
        efficiency = 1.0 - rates[row, INCOMPLETE_EXTENSION]
        for flow in range(traces.measured[row]):
            lanes.store(strands.shares, flow, lanes.repeated(0))
            lanes.store(strands.signals, flow, lanes.repeated(0))
        _start_population(strands, _AT_RATES, carry_forward, efficiency)
        _start_population(strands, _MORE_CARRY_FORWARD, carry_forward + _RATE_STEP, efficiency)
        _start_population(strands, _MORE_INCOMPLETE, carry_forward, efficiency - _RATE_STEP)
        _build_template(row, traces, run, strands, prediction)
        _store_signals(row, traces.measured[row], strands, prediction)


@borrowing_helper
def _start_population(strands: _Strands, population: int, carry_forward: float, efficiency: float) -> None:
    """Put all strands at the start of the template, and set how readily they extend."""
    probability = efficiency
    for age in range(WASHED_OUT_AGE):
        strands.extension[age, population] = probability
        strands.staying[age, population] = 1 - probability
        probability *= carry_forward
    strands.shares[0, population] = 1


@borrowing_helper
def _build_template(
    row: int, traces: Traces, run: RunTables, strands: _Strands, prediction: Prediction
) -> None:
    """Build the read's homopolymers in turn. Only the flows from ``start`` to ``stop`` hold any strands."""
    measured = np.uint64(traces.measured[row])
    start = np.uint64(0)
    stop = _ONE
    in_phase = np.float32(1)
    for flow in range(measured):
        length = np.float32(traces.lengths[row, flow])
        if length > 0:
            homopolymer = _Homopolymer(np.uint64(flow), run.ages[run.nucleotides[flow]], length)
            stop = _build_homopolymer(strands, homopolymer, start, stop, measured)
            in_phase = strands.shares[flow, _AT_RATES]
            start, stop = _drop_negligible_ends(strands, homopolymer.flow, start, stop)
        prediction.in_phase[row, flow] = in_phase
        # For now this is the signal without the leak, since no later homopolymer has been built yet.
        prediction.leak[row, flow] = strands.signals[flow, _AT_RATES]


@borrowing_helper
def _build_homopolymer(
    strands: _Strands, homopolymer: _Homopolymer, start: np.uint64, stop: np.uint64, measured: np.uint64
) -> np.uint64:
    """Let every strand build one more homopolymer. Returns the flow after the last in which any do."""
    length = lanes.repeated(homopolymer.length)
    stop = max(stop, homopolymer.flow + _ONE)
    waiting = lanes.repeated(0)
    flow = start
    while flow < stop or (flow < measured and lanes.first(waiting) > NEGLIGIBLE_SHARE):
        arrived = lanes.load(strands.shares, flow)
        extends = lanes.load(strands.extension, homopolymer.ages[flow])
        stays = lanes.load(strands.staying, homopolymer.ages[flow])
        built = lanes.multiply_add(waiting, extends, lanes.multiply(arrived, extends))
        # In this form each flow waits for only one instruction of the flow before it.
        waiting = lanes.multiply_add(waiting, stays, lanes.multiply(arrived, stays))
        lanes.store(strands.shares, flow, built)
        signal = lanes.multiply_add(length, built, lanes.load(strands.signals, flow))
        lanes.store(strands.signals, flow, signal)
        flow += _ONE
    return flow


@borrowing_helper
def _drop_negligible_ends(
    strands: _Strands, own_flow: np.uint64, start: np.uint64, stop: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """Narrow the flows that hold strands, but always keep the homopolymer's own."""
    shares = strands.shares
    while start < own_flow and shares[start, _AT_RATES] < NEGLIGIBLE_SHARE:
        start += _ONE
    while stop > own_flow + _ONE and shares[stop - _ONE, _AT_RATES] < NEGLIGIBLE_SHARE:
        stop -= _ONE
        lanes.store(shares, stop, lanes.repeated(0))
    return start, stop


@borrowing_helper
def _store_signals(row: int, measured: int, strands: _Strands, prediction: Prediction) -> None:
    for flow in range(np.uint64(measured)):
        signal = strands.signals[flow, _AT_RATES]
        prediction.signals[row, flow] = signal
        prediction.leak[row, flow] = signal - prediction.leak[row, flow]
        carry_change = strands.signals[flow, _MORE_CARRY_FORWARD] - signal
        incomplete_change = strands.signals[flow, _MORE_INCOMPLETE] - signal
        prediction.gradients[row, flow, CARRY_FORWARD] = carry_change * (1 / _RATE_STEP)
        prediction.gradients[row, flow, INCOMPLETE_EXTENSION] = incomplete_change * (1 / _RATE_STEP)
