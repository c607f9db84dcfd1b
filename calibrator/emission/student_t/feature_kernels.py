"""The features that describe each flow's surroundings in its read, in loops that use vector instructions.

Here a flow's *length* is its signal rounded to the nearest level, and its *residual* is what that leaves
over. The *same* flows are the nearest ones of the same nucleotide. No feature holds its own flow's signal.
Each is scaled to about the same spread, so that their coefficients can share one prior.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from calibrator.core.jit import vector_helper
from calibrator.emission.student_t.model import BLOCK, FEATURE_NAMES, LONGEST_MODELLED


def _rows(pattern: str, variants: tuple[str | int, ...]) -> tuple[int, ...]:
    """The rows of the features whose names are ``pattern`` with each of the ``variants`` filled in."""
    return tuple(FEATURE_NAMES.index(pattern.format(variant)) for variant in variants)


_SIDES = ("before", "after")
_DIRECTIONS = (-1, 1)
_LENGTH_1 = _rows("length_1_{}", _SIDES)
_LENGTH_2 = _rows("length_2_{}", _SIDES)
_LENGTH_SAME = _rows("length_same_{}", _SIDES)
_RESIDUAL_1 = _rows("residual_1_{}", _SIDES)
_RESIDUAL_SAME = _rows("residual_same_{}", _SIDES)
_POSITIVE_1 = _rows("positive_1_{}", _SIDES)
_POSITIVE_SAME = _rows("positive_same_{}", _SIDES)

_REACHES = (5, 20, 80)  # A read's own residuals are averaged over so many flows on either side.
_EMPTY_RESIDUAL = _rows("empty_residual_{}", _REACHES)
_POSITIVE_RESIDUAL = _rows("positive_residual_{}", _REACHES)
_NOISE = _rows("noise_{}", _REACHES)

_LENGTH_SCALE = f32(0.25)
_RESIDUAL_SCALE = f32(2)
_MEAN_RESIDUAL_SCALE = f32(5)
_NOISE_SCALE = f32(8)
_LONGEST_NEIGHBOUR = f32(5)
_PRIOR_FLOWS = f32(3)  # A mean residual is shrunk as if so many more flows had none.

# The rows of the running sums: of empty flows, their residuals, the others' residuals, absolute residuals,
# and all flows.
_EMPTIES, _EMPTY_SUM, _POSITIVE_SUM, _ABSOLUTE_SUM, _FLOWS = range(5)
_SUMS = 5
_PAD = max(_REACHES) + 1  # Zeros before a read's first flow and after its last save checks at its ends.


class RoundedRead(NamedTuple):
    """The working memory for one read at a time. In all but ``scaled``, flow 0 lies at index ``_PAD``."""

    scaled: np.ndarray  # The signals, on the scale of the levels.
    lengths: np.ndarray
    residuals: np.ndarray
    running_sums: np.ndarray
    window_sums: np.ndarray  # Sums × the flows of one block.


@vector_helper
def new_rounded_read(flows: int) -> RoundedRead:
    room = flows + 2 * _PAD + BLOCK
    return RoundedRead(
        np.zeros(room, f32),
        np.zeros(room, f32),
        np.zeros(room, f32),
        np.zeros((_SUMS, room), f32),
        np.zeros((_SUMS, BLOCK), f32),
    )


@vector_helper
def round_read(signals: np.ndarray, end: int, levels: np.ndarray, read: RoundedRead) -> None:
    """Scale a read's signals up to its ``end``, round them, and sum what the rounding leaves over."""
    zero = levels[0]
    one = levels[1]
    step = levels[2]
    scaled = read.scaled
    lengths = read.lengths[_PAD:]
    residuals = read.residuals[_PAD:]
    for flow in range(end):
        excess = signals[flow] - one[flow]
        first_step = one[flow] - zero[flow]
        further_step = step[flow]
        value = f32(1) + excess / (first_step if excess < 0 else further_step)
        value = min(max(value, f32(-1)), f32(LONGEST_MODELLED + 1))
        length = max(np.floor(value + f32(0.5)), f32(0))
        scaled[flow] = value
        lengths[flow] = min(length, _LONGEST_NEIGHBOUR)
        residuals[flow] = max(value - length, f32(-0.5))
    _fill(lengths[end:], f32(0))
    _fill(residuals[end:], f32(0))
    _accumulate(read, end)


@vector_helper
def _fill(values: np.ndarray, value: f32) -> None:
    for index in range(len(values)):
        values[index] = value


@vector_helper
def _accumulate(read: RoundedRead, end: int) -> None:
    lengths = read.lengths[_PAD:]
    residuals = read.residuals[_PAD:]
    sums = read.running_sums
    empties = empty_sum = positive_sum = absolute_sum = f32(0)
    for flow in range(end):
        is_empty = f32(lengths[flow] == 0)
        residual = residuals[flow]
        empties += is_empty
        empty_sum += is_empty * residual
        positive_sum += residual - is_empty * residual
        absolute_sum += abs(residual)
        sums[_EMPTIES, _PAD + flow] = empties
        sums[_EMPTY_SUM, _PAD + flow] = empty_sum
        sums[_POSITIVE_SUM, _PAD + flow] = positive_sum
        sums[_ABSOLUTE_SUM, _PAD + flow] = absolute_sum
    flows_so_far = sums[_FLOWS, _PAD:]
    for flow in range(end):
        flows_so_far[flow] = flow + 1
    stop = _PAD + end
    for row in range(_SUMS):
        _fill(sums[row, stop : stop + _PAD + BLOCK], sums[row, stop - 1])


@vector_helper
def describe_block(
    read: RoundedRead, start: int, size: int, same_flows: np.ndarray, features: np.ndarray
) -> None:
    """Fill in features × flows for the ``size`` flows from ``start``.

    ``same_flows`` is (before, after) × flows, with the number of flows where there is none.
    """
    centre = _PAD + start
    lengths = read.lengths
    residuals = read.residuals
    for side in range(2):
        direction = _DIRECTIONS[side]
        _scale(lengths[centre + direction :], _LENGTH_SCALE, features[_LENGTH_1[side]])
        _scale(lengths[centre + 2 * direction :], _LENGTH_SCALE, features[_LENGTH_2[side]])
        _scale(residuals[centre + direction :], _RESIDUAL_SCALE, features[_RESIDUAL_1[side]])
        same = same_flows[side, start : start + size]
        _gather(lengths[_PAD:], same, _LENGTH_SCALE, features[_LENGTH_SAME[side]])
        _gather(residuals[_PAD:], same, _RESIDUAL_SCALE, features[_RESIDUAL_SAME[side]])
        _mark_positive(features[_LENGTH_1[side]], features[_POSITIVE_1[side]])
        _mark_positive(features[_LENGTH_SAME[side]], features[_POSITIVE_SAME[side]])
    for window in range(len(_REACHES)):
        _sum_window(read, centre, _REACHES[window])
        _average_window(read.window_sums, window, features)


@vector_helper
def _scale(values: np.ndarray, scale: f32, feature: np.ndarray) -> None:
    for flow in range(BLOCK):
        feature[flow] = values[flow] * scale


@vector_helper
def _gather(values: np.ndarray, indices: np.ndarray, scale: f32, feature: np.ndarray) -> None:
    for flow in range(len(indices)):
        feature[flow] = values[indices[flow]] * scale


@vector_helper
def _mark_positive(scaled_lengths: np.ndarray, feature: np.ndarray) -> None:
    """One half where the length is not 0."""
    for flow in range(BLOCK):
        feature[flow] = min(scaled_lengths[flow] * f32(2), f32(0.5))


@vector_helper
def _sum_window(read: RoundedRead, centre: int, reach: int) -> None:
    """Each sum over ``reach`` flows on either side of each flow of a block, without that flow."""
    sums = read.running_sums
    for row in range(_SUMS):
        to_last = sums[row, centre + reach :]
        to_own = sums[row, centre:]
        before_own = sums[row, centre - 1 :]
        before_first = sums[row, centre - reach - 1 :]
        window = read.window_sums[row]
        for flow in range(BLOCK):
            window[flow] = (to_last[flow] - to_own[flow]) + (before_own[flow] - before_first[flow])


@vector_helper
def _average_window(sums: np.ndarray, window: int, features: np.ndarray) -> None:
    empty_residual = features[_EMPTY_RESIDUAL[window]]
    for flow in range(BLOCK):
        empties = sums[_EMPTIES, flow]
        empty_residual[flow] = _MEAN_RESIDUAL_SCALE * sums[_EMPTY_SUM, flow] / (empties + _PRIOR_FLOWS)
    positive_residual = features[_POSITIVE_RESIDUAL[window]]
    for flow in range(BLOCK):
        positives = sums[_FLOWS, flow] - sums[_EMPTIES, flow]
        positive_residual[flow] = (
            _MEAN_RESIDUAL_SCALE * sums[_POSITIVE_SUM, flow] / (positives + _PRIOR_FLOWS)
        )
    noise = features[_NOISE[window]]
    for flow in range(BLOCK):
        noise[flow] = _NOISE_SCALE * sums[_ABSOLUTE_SUM, flow] / (sums[_FLOWS, flow] + f32(1))
