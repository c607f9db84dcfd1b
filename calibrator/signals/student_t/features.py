"""The features that describe each flow's surroundings in its read, in loops that use vector instructions.

Here a flow's *length* is its signal rounded to the nearest level, and its *residual* is what that leaves
over. The *same* flows are the nearest ones of the same nucleotide. No feature holds its own flow's signal.
Each is scaled to about the same spread, so that their coefficients can share one prior.

Reads differ in how much of each neighbour's signal leaks into a flow. A *trend* feature is a neighbour's
length times the slope of the read's own residuals on that neighbour's length.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from calibrator.core.flow_order import encode, next_same_flows, previous_same_flows
from calibrator.core.jit import helper, vector_helper

# The kernels and a saved model both find features by name, so this order may change, but never a name's
# meaning.
FEATURE_NAMES = (
    "length_1_before",
    "length_1_after",
    "length_2_before",
    "length_2_after",
    "residual_1_before",
    "residual_1_after",
    "length_same_before",
    "length_same_after",
    "residual_same_before",
    "residual_same_after",
    "positive_1_before",
    "positive_1_after",
    "positive_same_before",
    "positive_same_after",
    "empty_residual_5",
    "positive_residual_5",
    "noise_5",
    "empty_residual_20",
    "positive_residual_20",
    "noise_20",
    "empty_residual_80",
    "positive_residual_80",
    "noise_80",
    "length_second_same_before",
    "length_second_same_after",
    "residual_second_same_before",
    "residual_second_same_after",
    "read_empty_residual_of_nucleotide",
    "read_positive_residual_of_nucleotide",
    "read_long_residual",
    "read_trend_1_before",
    "read_trend_same_before",
    "read_trend_same_after",
)
FEATURES = len(FEATURE_NAMES)
BLOCK = 128  # So many flows share the features' coefficients.
LONGEST_MODELLED = 40  # No instrument measures more, so a brighter flow keeps its stored call.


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
_LENGTH_SECOND_SAME = _rows("length_second_same_{}", _SIDES)
_RESIDUAL_SECOND_SAME = _rows("residual_second_same_{}", _SIDES)

_NUCLEOTIDE_RESIDUAL = _rows("read_{}_residual_of_nucleotide", ("empty", "positive"))
_LONG_RESIDUAL = FEATURE_NAMES.index("read_long_residual")
_TREND_1 = FEATURE_NAMES.index("read_trend_1_before")
_TREND_SAME = _rows("read_trend_same_{}", _SIDES)
# These features depend on the whole read, so they are worked out before its first block.
_OF_WHOLE_READ = (*_LENGTH_SAME, *_NUCLEOTIDE_RESIDUAL, _LONG_RESIDUAL, _TREND_1, *_TREND_SAME)

_REACHES = (5, 20, 80)  # A read's own residuals are averaged over so many flows on either side.
_EMPTY_RESIDUAL = _rows("empty_residual_{}", _REACHES)
_POSITIVE_RESIDUAL = _rows("positive_residual_{}", _REACHES)
_NOISE = _rows("noise_{}", _REACHES)

_LENGTH_SCALE = f32(0.25)
_RESIDUAL_SCALE = f32(2)
_MEAN_RESIDUAL_SCALE = f32(5)
_NOISE_SCALE = f32(8)
_TREND_SCALE = f32(10)
_LONGEST_NEIGHBOUR = f32(5)
_PRIOR_FLOWS = f32(3)  # A mean residual is shrunk as if so many more flows had none.
_PRIOR_SQUARES = f32(30)  # A slope is shrunk as if its regressor's squares had this much more in them.

# The rows of the running sums: of empty flows, their residuals, the others' residuals, absolute residuals,
# and all flows.
_EMPTIES, _EMPTY_SUM, _POSITIVE_SUM, _ABSOLUTE_SUM, _FLOWS = range(5)
_SUMS = 5
_PAD = max(_REACHES) + 1  # Zeros before a read's first flow and after its last save checks at its ends.


class FlowLayout(NamedTuple):
    """What the features need to know of the flow order. A flow that does not exist is the number of flows."""

    is_nucleotide: np.ndarray  # Nucleotides × flows, as 0 or 1.
    same: np.ndarray  # (Before, after) × flows: the nearest flow of the same nucleotide.
    second_same: np.ndarray  # The one beyond that.


@lru_cache(maxsize=4)
def flow_layout(flow_order: str) -> FlowLayout:
    flows = len(flow_order)
    nucleotides = encode(flow_order)
    previous = previous_same_flows(flow_order)
    previous = np.where(previous < 0, flows, previous)
    same = np.array([previous, next_same_flows(flow_order)], np.uint32)
    second_same = np.array([np.append(side, flows)[side] for side in same], np.uint32)
    is_nucleotide = (nucleotides == np.arange(4)[:, None]).astype(f32)
    return FlowLayout(is_nucleotide, same, second_same)


class RoundedRead(NamedTuple):
    """The working memory for one read at a time. In the first three arrays, flow 0 is at index ``_PAD``."""

    lengths: np.ndarray
    residuals: np.ndarray
    running_sums: np.ndarray
    window_sums: np.ndarray  # Sums × the flows of one block.
    scaled: np.ndarray  # The signals, on the scale of the levels.
    features: np.ndarray  # Features × flows, of which only those of the whole read are filled in.
    by_nucleotide: np.ndarray  # (Sum of residuals, flows) × nucleotides.


@helper
def new_rounded_read(flows: int) -> RoundedRead:
    room = flows + 2 * _PAD + BLOCK
    return RoundedRead(
        np.zeros(room, f32),
        np.zeros(room, f32),
        np.zeros((_SUMS, room), f32),
        np.zeros((_SUMS, BLOCK), f32),
        np.zeros(room, f32),
        np.zeros((len(FEATURE_NAMES), room), f32),
        np.zeros((2, 4), f32),
    )


@vector_helper
def round_read(
    signals: np.ndarray, end: int, levels: np.ndarray, layout: FlowLayout, read: RoundedRead
) -> None:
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
    _describe_read(read, end, layout)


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
def _describe_read(read: RoundedRead, end: int, layout: FlowLayout) -> None:
    features = read.features
    residuals = read.residuals[_PAD : _PAD + end]
    _find_trend(read.lengths[_PAD - 1 :], f32(1), residuals, features[_TREND_1])
    for side in range(2):
        same_lengths = features[_LENGTH_SAME[side]]
        _gather(read.lengths[_PAD:], layout.same[side, :end], _LENGTH_SCALE, same_lengths)
        _find_trend(same_lengths, _LENGTH_SCALE, residuals, features[_TREND_SAME[side]])
    _average_long(read.lengths[_PAD:], residuals, features[_LONG_RESIDUAL])
    for positive in range(2):
        _average_by_nucleotide(read, end, layout, positive)


@vector_helper
def _find_trend(lengths: np.ndarray, scale: f32, residuals: np.ndarray, feature: np.ndarray) -> None:
    """What a line through the other flows' residuals predicts from ``lengths``, which are times ``scale``."""
    flows = len(residuals)
    total = squares = residual_total = products = f32(0)
    for flow in range(flows):
        total += lengths[flow]
        squares += lengths[flow] * lengths[flow]
        residual_total += residuals[flow]
        products += lengths[flow] * residuals[flow]
    mean = total / f32(max(flows, 1))
    covariation = products - mean * residual_total
    variation = squares - mean * total + _PRIOR_SQUARES * scale * scale
    for flow in range(flows):
        centred = lengths[flow] - mean
        slope = (covariation - centred * residuals[flow]) / variation
        feature[flow] = _TREND_SCALE * slope * centred


@vector_helper
def _average_long(lengths: np.ndarray, residuals: np.ndarray, feature: np.ndarray) -> None:
    """The mean residual of the read's other homopolymers of two bases or more."""
    total = f32(0)
    count = _PRIOR_FLOWS
    for flow in range(len(residuals)):
        is_long = f32(lengths[flow] > 1)
        total += is_long * residuals[flow]
        count += is_long
    for flow in range(len(residuals)):
        is_long = f32(lengths[flow] > 1)
        feature[flow] = _MEAN_RESIDUAL_SCALE * (total - is_long * residuals[flow]) / (count - is_long)


@vector_helper
def _average_by_nucleotide(read: RoundedRead, end: int, layout: FlowLayout, positive: int) -> None:
    """The mean residual of the read's other empty flows, or positive ones, of each flow's nucleotide."""
    lengths = read.lengths[_PAD:]
    residuals = read.residuals[_PAD:]
    totals = read.by_nucleotide[0]
    counts = read.by_nucleotide[1]
    for nucleotide in range(4):
        is_nucleotide = layout.is_nucleotide[nucleotide]
        total = count = f32(0)
        for flow in range(end):
            is_counted = is_nucleotide[flow] * f32((lengths[flow] > 0) == positive)
            total += is_counted * residuals[flow]
            count += is_counted
        totals[nucleotide] = total
        counts[nucleotide] = count + _PRIOR_FLOWS
    feature = read.features[_NUCLEOTIDE_RESIDUAL[positive]]
    for flow in range(end):
        is_counted = f32((lengths[flow] > 0) == positive)
        total = _of_nucleotide(totals, layout.is_nucleotide, flow) - is_counted * residuals[flow]
        count = _of_nucleotide(counts, layout.is_nucleotide, flow) - is_counted
        feature[flow] = _MEAN_RESIDUAL_SCALE * total / count


@vector_helper
def _of_nucleotide(values: np.ndarray, is_nucleotide: np.ndarray, flow: int) -> f32:
    """The value for a flow's nucleotide. An indexed look-up would not vectorise."""
    chosen = f32(0)
    for nucleotide in range(4):
        chosen += values[nucleotide] * is_nucleotide[nucleotide, flow]
    return chosen


@vector_helper
def describe_block(
    read: RoundedRead, start: int, size: int, layout: FlowLayout, features: np.ndarray
) -> None:
    """Fill in features × flows for the ``size`` flows from ``start``."""
    for row in _OF_WHOLE_READ:
        _scale(read.features[row, start:], f32(1), features[row])
    centre = _PAD + start
    lengths = read.lengths
    residuals = read.residuals
    for side in range(2):
        direction = _DIRECTIONS[side]
        _scale(lengths[centre + direction :], _LENGTH_SCALE, features[_LENGTH_1[side]])
        _scale(lengths[centre + 2 * direction :], _LENGTH_SCALE, features[_LENGTH_2[side]])
        _scale(residuals[centre + direction :], _RESIDUAL_SCALE, features[_RESIDUAL_1[side]])
        same = layout.same[side, start : start + size]
        _gather(residuals[_PAD:], same, _RESIDUAL_SCALE, features[_RESIDUAL_SAME[side]])
        second_same = layout.second_same[side, start : start + size]
        _gather(lengths[_PAD:], second_same, _LENGTH_SCALE, features[_LENGTH_SECOND_SAME[side]])
        _gather(residuals[_PAD:], second_same, _RESIDUAL_SCALE, features[_RESIDUAL_SECOND_SAME[side]])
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
