"""Each read's own gain, offset and phasing rates, given its calls."""

import numpy as np

from calibrator.core.jit import helper, kernel

KNOT_SPACING = 32  # flows between the corners of a read's gain and offset
_BORDER = 10  # unknowns that touch every flow: a gain and an offset for each nucleotide, and two rates
_HIGHEST_RATE = 0.06


@helper
def _eliminate(system: np.ndarray, size: int, pivot: int) -> None:
    """One step of Gaussian elimination on the upper half of a banded system with a dense border."""
    border = size - _BORDER
    row = pivot + 1
    while row < size:
        factor = system[pivot, row] / system[pivot, pivot]
        for column in range(row, min(pivot + 4, border)):
            system[row, column] -= factor * system[pivot, column]
        for column in range(max(row, border), size + 1):
            system[row, column] -= factor * system[pivot, column]
        row = max(row + 1, border) if row >= pivot + 3 else row + 1


@kernel
def adjust(
    rows: np.ndarray,
    raw: np.ndarray,
    lengths: np.ndarray,
    measured: np.ndarray,
    trusted: np.ndarray,
    predicted: np.ndarray,
    slopes: np.ndarray,
    nucleotides: np.ndarray,
    tables: np.ndarray,
    stiffness: np.ndarray,
    run_rates: np.ndarray,
    signals: np.ndarray,
    gains: np.ndarray,
    rates: np.ndarray,
    noise: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """One robust ridge regression a read on its first ``trusted`` flows; updates ``predicted`` too.

    ``stiffness`` holds the prior precisions of the steps in gain and offset between knots, of the
    nucleotides' gains and offsets, and of the rates. ``evidence`` gets what the read alone says about the
    rates: the three entries of their information matrix, and its product with their estimates.
    """
    most = 2 * (lengths.shape[1] // KNOT_SPACING + 2) + _BORDER
    system, solution = np.zeros((most, most + 1)), np.zeros(most)
    places, values = np.zeros(9, np.uint64), np.zeros(9)
    longest = tables.shape[1] - 1
    for read in rows:
        border = 2 * (measured[read] // KNOT_SPACING + 2)
        size = border + _BORDER
        for row in range(size):
            for column in range(row, size + 1):
                system[row, column] = 0
        for row in range(border):
            system[row, row] += stiffness[row & 1] * (2 if row < border - 2 else 1)
            if row < border - 2:
                system[row, row + 2] = -stiffness[row & 1]
        for row in range(8):
            system[border + row, border + row] = stiffness[2 + (row & 1)]
        places[6], places[7], places[8] = size - 2, size - 1, size
        for flow in range(trusted[read]):
            column = min(lengths[read, flow], longest)
            level, precision = tables[flow, column, 0], tables[flow, column, 4]
            mean, gain = level * predicted[read, flow] + tables[flow, column, 1], gains[read, flow]
            weight = 6 * precision / ((5 + precision * (signals[read, flow] - mean) ** 2) * gain * gain)
            knot, along = 2 * (flow // KNOT_SPACING), flow % KNOT_SPACING / KNOT_SPACING
            places[0], places[1], places[2], places[3] = knot, knot + 1, knot + 2, knot + 3
            places[4], places[5] = border + 2 * nucleotides[flow], border + 2 * nucleotides[flow] + 1
            values[0], values[1], values[2], values[3] = mean * (1 - along), 1 - along, mean * along, along
            values[4], values[5] = mean * gain, 1
            values[6], values[7] = gain * level * slopes[read, flow, 0], gain * level * slopes[read, flow, 1]
            values[8] = raw[read, flow] - mean + values[6] * rates[read, 0] + values[7] * rates[read, 1]
            for row in range(8):
                for other in range(row, 9):
                    system[places[row], places[other]] += weight * values[row] * values[other]
        for pivot in range(size):
            if pivot == size - 2:
                evidence[read, 0], evidence[read, 1] = system[pivot, pivot], system[pivot, pivot + 1]
                evidence[read, 2] = system[pivot + 1, pivot + 1]
                for rate in range(2):
                    evidence[read, 3 + rate] = system[pivot + rate, size]
                    system[pivot + rate, pivot + rate] += stiffness[4 + rate]
                    system[pivot + rate, size] += stiffness[4 + rate] * run_rates[rate]
            _eliminate(system, size, pivot)
        for row in range(size - 1, -1, -1):
            total = system[row, size]
            for column in range(row + 1, size):
                total -= system[row, column] * solution[column]
            solution[row] = total / system[row, row]
            if row >= size - 2:
                solution[row] = min(max(solution[row], 0.0), _HIGHEST_RATE)
        carry_step, incomplete_step = solution[size - 2] - rates[read, 0], solution[size - 1] - rates[read, 1]
        rates[read, 0], rates[read, 1] = solution[size - 2], solution[size - 1]
        squares = 0.0
        for flow in range(measured[read]):
            knot, along = 2 * (flow // KNOT_SPACING), flow % KNOT_SPACING / KNOT_SPACING
            own = border + 2 * nucleotides[flow]
            gain = 1 + solution[knot] * (1 - along) + solution[knot + 2] * along
            gain = max(gain * (1 + solution[own]), 0.05)
            offset = solution[knot + 1] * (1 - along) + solution[knot + 3] * along + solution[own + 1]
            gains[read, flow], signals[read, flow] = gain, (raw[read, flow] - offset) / gain
            predicted[read, flow] += (
                carry_step * slopes[read, flow, 0] + incomplete_step * slopes[read, flow, 1]
            )
            if flow < trusted[read]:
                column = min(lengths[read, flow], longest)
                mean = tables[flow, column, 0] * predicted[read, flow] + tables[flow, column, 1]
                squares += min(tables[flow, column, 4] * (signals[read, flow] - mean) ** 2, 9.0)
        noise[read] = (20 + squares) / (20 + trusted[read])
