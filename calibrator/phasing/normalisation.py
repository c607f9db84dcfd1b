"""Each read's own gain, offset, phasing rates and noise, given its calls.

They come from one robust ridge regression for each read. Its unknowns are, in this order:

- a gain and an offset at each knot, which are interpolated linearly along the flows;
- a further gain and offset for each nucleotide;
- the two phasing rates.

Gains are held as their differences from 1. A flow touches only the two knots around it, so the normal
equations are a narrow band, with a dense border for the other unknowns. Only their upper half is kept, and
the column after the last unknown is the right-hand side.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from calibrator.core.jit import KernelModule, borrowing_helper, kernel
from calibrator.phasing import tuning
from calibrator.phasing.levels import level_at
from calibrator.phasing.traces import (
    CARRY_FORWARD,
    INCOMPLETE_EXTENSION,
    Normalisation,
    Prediction,
    RunTables,
    Traces,
)

lanes = KernelModule("calibrator.phasing.lanes")

_BAND_WIDTH = 4  # A flow touches the gain and the offset of two knots.
_BORDER_WIDTH = 10  # Four nucleotides have a gain and an offset each, and there are two rates.
_TERMS = tuning.LANES  # This many unknowns touch one flow.
_SUM_ROWS = _TERMS + 1  # The last row is for the response.
_NUCLEOTIDE_COUNT = 4


_RATE_STEP = 1e-3
_ONE = np.uint64(1)

# These are the populations. The other lanes stay empty.
_AT_RATES = 0
_MORE_CARRY_FORWARD = 1
_MORE_INCOMPLETE = 2


class _Batch(NamedTuple):
    """The arguments of `normalise`."""

    traces: Traces
    trusted: np.ndarray
    run: RunTables
    prediction: Prediction
    normalisation: Normalisation


class _Equations(NamedTuple):
    """One read's normal equations."""

    matrix: np.ndarray
    solution: np.ndarray
    border: int  # The first unknown after those of the knots.
    size: int  # The number of unknowns.
    # Between two knots, the flows of one nucleotide touch the same unknowns, so they are first summed here.
    sums: np.ndarray  # For each nucleotide in turn, the weighted products of the terms and the response.
    columns: np.ndarray  # The unknowns that those terms belong to.


@kernel
def normalise(
    rows: np.ndarray,
    traces: Traces,
    trusted: np.ndarray,
    run: RunTables,
    prediction: Prediction,
    normalisation: Normalisation,
) -> None:
    """Update ``normalisation`` for the given rows, from the first ``trusted`` flows of each.

    The predicted signals are moved along their gradients to each read's new rates.
    """
    batch = _Batch(traces, trusted, run, prediction, normalisation)
    most = _knot_unknowns(traces.lengths.shape[1]) + _BORDER_WIDTH
    matrix = np.zeros((most, most + 1))
    solution = np.zeros(most)
    sums = np.zeros((_NUCLEOTIDE_COUNT * _SUM_ROWS, _TERMS), f32)
    columns = np.zeros(_TERMS, np.uint64)
    for row in rows:
        border = _knot_unknowns(traces.measured[row])
        equations = _Equations(matrix, solution, border, border + _BORDER_WIDTH, sums, columns)
        _start_with_penalties(equations)
        for start in range(0, trusted[row], tuning.READ_KNOT_SPACING):
            for flow in _span(start, min(start + tuning.READ_KNOT_SPACING, trusted[row])):
                _add_flow(sums, batch, np.uint64(row), flow)
            for nucleotide in range(_NUCLEOTIDE_COUNT):
                _move_sums(equations, _knot_before(start)[0], nucleotide)
        _solve(equations, batch, row)
        _apply_gains_and_offsets(equations, batch, row)
        _apply_rates(equations, batch, row)
        normalisation.noise[row] = _read_noise(batch, row)


@borrowing_helper
def _span(start: int, stop: int) -> range:
    """A range of unsigned numbers, which spares numba a check for a negative index at every access."""
    return range(np.uint64(start), np.uint64(stop))


@borrowing_helper
def _knot_unknowns(flows: int) -> int:
    return 2 * (flows // tuning.READ_KNOT_SPACING + 2)


@borrowing_helper
def _knot_before(flow: int) -> tuple[int, float]:
    """The unknown for the gain at the knot before a flow, and the flow's share of the way to the next."""
    knot, steps = divmod(np.uint64(flow), np.uint64(tuning.READ_KNOT_SPACING))
    return 2 * int(np.int64(knot)), steps / tuning.READ_KNOT_SPACING


@borrowing_helper
def _start_with_penalties(equations: _Equations) -> None:
    """Clear the equations, and put in the ridge penalties of the gains and offsets."""
    matrix = equations.matrix
    for unknown in range(equations.size):
        for column in _span(unknown, equations.size + 1):
            matrix[unknown, column] = 0

    # The knots are a random walk from 0: each pays for its step from the one before.
    for unknown in range(equations.border):
        penalty = tuning.GAIN_STEP_PENALTY if unknown % 2 == 0 else tuning.OFFSET_STEP_PENALTY
        matrix[unknown, unknown] = penalty
        at_next_knot = unknown + 2
        if at_next_knot < equations.border:
            matrix[unknown, unknown] += penalty
            matrix[unknown, at_next_knot] = -penalty
    for unknown in range(equations.border, equations.size - 2):
        matrix[unknown, unknown] = tuning.NUCLEOTIDE_PENALTY


@borrowing_helper
def _add_flow(sums: np.ndarray, batch: _Batch, row: np.uint64, flow: int) -> None:
    """Add one flow's observation, linearised around the read's last fit."""
    if batch.traces.lengths[row, flow] > batch.run.longest_in_read_fit:
        return
    fit = batch.normalisation
    level = level_at(batch.run.levels, flow, batch.traces.lengths[row, flow])
    expected = level.gain * batch.prediction.signals[row, flow] + level.offset
    gain = fit.gains[row, flow]
    carry_slope = gain * level.gain * batch.prediction.gradients[row, flow, CARRY_FORWARD]
    incomplete_slope = gain * level.gain * batch.prediction.gradients[row, flow, INCOMPLETE_EXTENSION]
    _, fraction = _knot_before(flow)
    at_knot = (f32(expected * (1 - fraction)), f32(1 - fraction))
    at_next_knot = (f32(expected * fraction), f32(fraction))
    of_nucleotide = (f32(expected * gain), f32(1))
    terms = at_knot + at_next_knot + of_nucleotide + (f32(carry_slope), f32(incomplete_slope))

    # The unknowns are the rates themselves and not their changes, so the response gets the old rates' part.
    response = batch.traces.signals[row, flow] - expected
    response += carry_slope * fit.rates[row, CARRY_FORWARD]
    response += incomplete_slope * fit.rates[row, INCOMPLETE_EXTENSION]

    square = level.precision * (fit.signals[row, flow] - expected) ** 2
    weight = (
        (tuning.READ_FIT_FREEDOM + 1) * level.precision / ((tuning.READ_FIT_FREEDOM + square) * gain * gain)
    )
    weighted = lanes.multiply(lanes.repeated(weight), lanes.from_tuple(terms))
    sum_row = _SUM_ROWS * batch.run.nucleotides[flow]
    for factor in (*terms, f32(response)):
        total = lanes.multiply_add(lanes.repeated(factor), weighted, lanes.load(sums, sum_row))
        lanes.store(sums, sum_row, total)
        sum_row += 1


@borrowing_helper
def _move_sums(equations: _Equations, knot: int, nucleotide: int) -> None:
    """Add one nucleotide's sums for the flows after a knot to the equations, and clear them."""
    columns = equations.columns
    for term in range(_BAND_WIDTH):
        columns[term] = knot + term
    for term in range(2):
        columns[_BAND_WIDTH + term] = equations.border + 2 * nucleotide + term
        columns[_BAND_WIDTH + 2 + term] = equations.size - 2 + term

    sums = equations.sums[_SUM_ROWS * nucleotide :]
    for term in range(_TERMS):
        equations.matrix[columns[term], np.uint64(equations.size)] += sums[_TERMS, term]
        for other in range(term, _TERMS):
            equations.matrix[columns[term], columns[other]] += sums[term, other]
    for sum_row in range(_SUM_ROWS):
        lanes.store(sums, sum_row, lanes.repeated(0))


@borrowing_helper
def _solve(equations: _Equations, batch: _Batch, row: int) -> None:
    """Solve by Gaussian elimination. On the way, keep what the read alone says about the rates."""
    matrix = equations.matrix
    right_side = equations.size
    first_rate = equations.size - 2
    for pivot in range(first_rate):
        _eliminate(equations, pivot)

    # Only the rates are left now. Their penalty, towards the run's rates, must stay out of what is kept.
    _store_rate_equations(equations, batch.normalisation, row)
    for rate in range(2):
        unknown = first_rate + rate
        matrix[unknown, unknown] += tuning.RATE_PENALTY
        matrix[unknown, right_side] += tuning.RATE_PENALTY * batch.run.rates[rate]
    _eliminate(equations, first_rate)
    _substitute_back(equations)


@borrowing_helper
def _eliminate(equations: _Equations, pivot: int) -> None:
    """Remove one unknown from the later equations that hold it: those in its band, and the border."""
    band_end = min(pivot + _BAND_WIDTH, equations.border)
    for unknown in range(pivot + 1, band_end):
        _subtract_pivot(equations, pivot, unknown, band_end)
    for unknown in range(max(pivot + 1, equations.border), equations.size):
        _subtract_pivot(equations, pivot, unknown, band_end)


@borrowing_helper
def _subtract_pivot(equations: _Equations, pivot: int, unknown: int, band_end: int) -> None:
    matrix = equations.matrix
    factor = matrix[pivot, unknown] / matrix[pivot, pivot]
    for column in _span(unknown, band_end):
        matrix[unknown, column] -= factor * matrix[pivot, column]
    for column in _span(max(unknown, equations.border), equations.size + 1):
        matrix[unknown, column] -= factor * matrix[pivot, column]


@borrowing_helper
def _store_rate_equations(equations: _Equations, normalisation: Normalisation, row: int) -> None:
    first_rate = equations.size - 2
    for rate in range(2):
        normalisation.rate_right_side[row, rate] = equations.matrix[first_rate + rate, equations.size]
        for other in range(rate, 2):
            information = equations.matrix[first_rate + rate, first_rate + other]
            normalisation.rate_information[row, rate, other] = information
            normalisation.rate_information[row, other, rate] = information


@borrowing_helper
def _substitute_back(equations: _Equations) -> None:
    """The rates come first and are clipped to their range, so that the other unknowns suit them."""
    matrix = equations.matrix
    size = equations.size
    for unknown in range(size - 1, -1, -1):
        remainder = matrix[unknown, size]
        for column in _span(unknown + 1, size):
            remainder -= matrix[unknown, column] * equations.solution[column]
        value = remainder / matrix[unknown, unknown]
        if unknown >= size - 2:
            value = min(max(value, 0.0), tuning.HIGHEST_READ_RATE)
        equations.solution[unknown] = value


@borrowing_helper
def _apply_gains_and_offsets(equations: _Equations, batch: _Batch, row: int) -> None:
    solution = equations.solution
    for flow in _span(0, batch.traces.measured[row]):
        knot, fraction = _knot_before(flow)
        gain = 1 + solution[knot] * (1 - fraction) + solution[knot + 2] * fraction
        offset = solution[knot + 1] * (1 - fraction) + solution[knot + 3] * fraction

        nucleotide = equations.border + 2 * batch.run.nucleotides[flow]
        gain = max(gain * (1 + solution[nucleotide]), tuning.LEAST_GAIN)
        offset += solution[nucleotide + 1]

        batch.normalisation.gains[row, flow] = gain
        batch.normalisation.signals[row, flow] = (batch.traces.signals[row, flow] - offset) / gain


@borrowing_helper
def _apply_rates(equations: _Equations, batch: _Batch, row: int) -> None:
    rates = batch.normalisation.rates
    carry_forward = equations.solution[equations.size - 2]
    incomplete = equations.solution[equations.size - 1]
    carry_step = carry_forward - rates[row, CARRY_FORWARD]
    incomplete_step = incomplete - rates[row, INCOMPLETE_EXTENSION]
    rates[row, CARRY_FORWARD] = carry_forward
    rates[row, INCOMPLETE_EXTENSION] = incomplete

    gradients = batch.prediction.gradients
    for flow in _span(0, batch.traces.measured[row]):
        carry_change = carry_step * gradients[row, flow, CARRY_FORWARD]
        incomplete_change = incomplete_step * gradients[row, flow, INCOMPLETE_EXTENSION]
        batch.prediction.signals[row, flow] += carry_change + incomplete_change


@borrowing_helper
def _read_noise(batch: _Batch, row: int) -> float:
    """The mean squared residual of the trusted flows, in units of the levels' variances."""
    squares = 0.0
    for flow in _span(0, batch.trusted[row]):
        level = level_at(batch.run.levels, flow, batch.traces.lengths[row, flow])
        expected = level.gain * batch.prediction.signals[row, flow] + level.offset
        residual = batch.normalisation.signals[row, flow] - expected
        squares += min(level.precision * residual**2, tuning.LARGEST_NOISE_SQUARE)
    return (tuning.NOISE_SHRINKAGE + squares) / (tuning.NOISE_SHRINKAGE + batch.trusted[row])


# The signals that a read's calls predict, and their gradients with respect to the phasing rates.
#
# The gradients are finite differences. Three populations of strands run side by side, in the lanes of one
# vector: one at the read's rates, and one with each rate raised by a small step. Flows are counted in
# unsigned integers, which spares numba a check for a negative index at every access.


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
        shares=np.zeros((flows, tuning.LANES), np.float32),
        signals=np.zeros((flows, tuning.LANES), np.float32),
        extension=np.zeros((tuning.WASHED_OUT_AGE + 1, tuning.LANES), np.float32),
        staying=np.ones((tuning.WASHED_OUT_AGE + 1, tuning.LANES), np.float32),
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
    for age in range(tuning.WASHED_OUT_AGE):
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
    while flow < stop or (flow < measured and lanes.first(waiting) > tuning.NEGLIGIBLE_SHARE):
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
    while start < own_flow and shares[start, _AT_RATES] < tuning.NEGLIGIBLE_SHARE:
        start += _ONE
    while stop > own_flow + _ONE and shares[stop - _ONE, _AT_RATES] < tuning.NEGLIGIBLE_SHARE:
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
