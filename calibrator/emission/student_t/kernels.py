"""The signal model's features and likelihoods, a read at a time, in loops that use vector instructions."""

import numpy as np
from numpy import float32 as f32

from calibrator.core.evidence import IMPOSSIBLE, STEPS_PER_NAT
from calibrator.core.jit import vector_helper, vector_kernel
from calibrator.emission.student_t.model import (
    BLOCK,
    FEATURES,
    LONGEST_BENT,
    LONGEST_MODELLED,
    LONGEST_WIDENED,
    ONE_MEAN,
    ONE_WIDTH,
    OVERRULED_FROM,
    PREDICTORS,
    STEP_MEAN,
    ZERO_MEAN,
    ZERO_WIDTH,
)

_REACHES = (5, 20, 80)  # flows either side over which a read's own residuals are averaged
_PAD = max(_REACHES) + 1
_SUMS = 5  # of empty flows, their residuals, the other residuals, absolute residuals, and flows
Sides = tuple[f32, ...]  # for both sides of each valley; unlike an array, a tuple stays in registers


@vector_helper
def _log(value: f32) -> f32:
    """The natural log to 0.001. The library's version does not vectorise."""
    bits = f32(value).view(np.int32)
    fraction = np.int32(bits & 0x007FFFFF | 0x3F800000).view(f32) - f32(1)
    curve = fraction * (f32(0.98620) + fraction * (f32(-0.40686) + fraction * f32(0.11381)))
    return f32(np.int32((bits >> 23) - 127)) * f32(0.6931472) + curve


@vector_helper
def _exp(value: f32) -> f32:
    """The exponential to a part in 10,000, for moderate arguments."""
    power = min(max(value, f32(-20)), f32(20)) * f32(1.442695)
    whole = np.floor(power)
    fraction = power - whole
    curve = f32(1) + fraction * (f32(0.69542) + fraction * (f32(0.22631) + fraction * f32(0.07827)))
    return curve * np.int32((np.int32(whole) + 127) << 23).view(f32)


@vector_helper
def _summarise_read(
    signals: np.ndarray, end: int, levels: np.ndarray, scaled: np.ndarray, near: np.ndarray, sums: np.ndarray
) -> None:
    """Scale the signals, round them, and keep running sums of what the rounding leaves over."""
    zero, one, step = levels[0], levels[1], levels[2]
    calls, residuals = near[0, _PAD:], near[1, _PAD:]
    for flow in range(end):
        above = signals[flow] - one[flow]
        below, beyond = one[flow] - zero[flow], step[flow]
        value = min(
            max(f32(1) + above / (below if above < 0 else beyond), f32(-1)), f32(LONGEST_MODELLED + 1)
        )
        call = max(np.floor(value + f32(0.5)), f32(0))
        scaled[flow], calls[flow], residuals[flow] = value, min(call, f32(5)), max(value - call, f32(-0.5))
    for kind in range(2):
        beyond_end = near[kind, _PAD + end :]
        for flow in range(len(beyond_end)):
            beyond_end[flow] = 0
    empties = empty_residuals = positive_residuals = distances = f32(0)
    for flow in range(end):
        is_empty, residual = f32(calls[flow] == 0), residuals[flow]
        empties += is_empty
        empty_residuals += is_empty * residual
        positive_residuals += residual - is_empty * residual
        distances += abs(residual)
        sums[0, _PAD + flow], sums[1, _PAD + flow] = empties, empty_residuals
        sums[2, _PAD + flow], sums[3, _PAD + flow] = positive_residuals, distances
    counted = sums[4, _PAD:]
    for flow in range(end):
        counted[flow] = flow + 1
    for kind in range(_SUMS):
        total, beyond_end = sums[kind, _PAD + end - 1], sums[kind, _PAD + end :]
        for flow in range(_PAD + BLOCK):
            beyond_end[flow] = total


@vector_helper
def _describe_block(
    start: int,
    size: int,
    neighbours: np.ndarray,
    near: np.ndarray,
    sums: np.ndarray,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    """Features × flows. No feature holds its own flow's signal, and each is of about the same size."""
    centre = _PAD + start
    for row in range(4):
        shifted = near[0, centre + (-1, 1, -2, 2)[row] :]
        for flow in range(BLOCK):
            out[row, flow] = shifted[flow] * f32(0.25)
    for side in range(2):
        shifted = near[1, centre + 2 * side - 1 :]
        for flow in range(BLOCK):
            out[4 + side, flow] = shifted[flow] * f32(2)
        same, calls, residuals = neighbours[side, start:], near[0, _PAD:], near[1, _PAD:]
        for flow in range(size):
            out[6 + side, flow] = calls[same[flow]] * f32(0.25)
            out[8 + side, flow] = residuals[same[flow]] * f32(2)
    for row in range(4):
        lengths, is_positive = out[(0, 1, 6, 7)[row]], out[10 + row]
        for flow in range(BLOCK):
            is_positive[flow] = min(lengths[flow] * f32(2), f32(0.5))
    for number in range(len(_REACHES)):
        reach = _REACHES[number]
        for kind in range(5):
            after, before = sums[kind, centre + reach :], sums[kind, centre - reach - 1 :]
            own, earlier = sums[kind, centre:], sums[kind, centre - 1 :]
            for flow in range(BLOCK):
                spare[kind, flow] = (after[flow] - own[flow]) + (earlier[flow] - before[flow])
        of_empty, of_positive, noise = out[14 + 3 * number], out[15 + 3 * number], out[16 + 3 * number]
        for flow in range(BLOCK):
            of_empty[flow] = f32(5) * spare[1, flow] / (spare[0, flow] + f32(3))
        for flow in range(BLOCK):
            of_positive[flow] = f32(5) * spare[2, flow] / (spare[4, flow] - spare[0, flow] + f32(3))
        for flow in range(BLOCK):
            noise[flow] = f32(8) * spare[3, flow] / (spare[4, flow] + f32(1))


@vector_helper
def _of_side(sides: Sides, length: f32, residual: f32) -> f32:
    """A number for the side of a peak that a signal is on. An indexed look-up would not vectorise."""
    upper0, lower1, upper1, lower2, upper_rest, lower_rest = sides
    upper = upper0 if length < 1 else upper1 if length < 2 else upper_rest
    lower = lower1 if length < 2 else lower2 if length < 3 else lower_rest
    return upper if residual >= 0 else lower


@vector_helper
def _cost_lengths(
    values: np.ndarray,
    nearest: np.ndarray,
    shift: f32,
    predictors: np.ndarray,
    curve: np.ndarray,
    sides: tuple[Sides, Sides, Sides],
    costs: np.ndarray,
) -> None:
    """The negative log likelihood of the length ``nearest + shift`` on each flow of a block."""
    curvature, power, slope, jump = curve[0], curve[1], curve[2], curve[3]
    for flow in range(BLOCK):
        length = nearest[flow] + shift
        extra = min(max(length, f32(1)), f32(LONGEST_WIDENED)) - f32(1)
        bent = min(length, f32(LONGEST_BENT))
        bend = (bent - f32(2)) * (length - (bent + f32(1)) * f32(0.5))
        mean = length + predictors[ONE_MEAN, flow] + (length - f32(1)) * predictors[STEP_MEAN, flow]
        log_width = predictors[ONE_WIDTH, flow] + power * _log(extra + f32(1))
        log_width += slope * f32(0.2) * extra + jump * f32(0.5) * min(extra, f32(1))
        above_zero, zero_width = (
            max(values[flow] - predictors[ZERO_MEAN, flow], f32(0)),
            predictors[ZERO_WIDTH, flow],
        )
        residual = above_zero if length < 1 else values[flow] - mean - curvature * bend
        log_width = zero_width if length < 1 else log_width
        distance = residual * _exp(-log_width)
        sharpness = _of_side(sides[0], length, residual)
        tail, peak = _of_side(sides[1], length, residual), _of_side(sides[2], length, residual)
        cost = log_width + peak + tail * _log(f32(1) + sharpness * distance * distance)
        costs[flow] = cost if length >= 0 else f32(1e6)


@vector_helper
def _steps(nats: f32) -> np.uint8:
    return np.uint8(np.int32(min(nats * f32(STEPS_PER_NAT) + f32(0.5), f32(IMPOSSIBLE))))


@vector_kernel
def weigh_flows(
    signals: np.ndarray,
    stored: np.ndarray,
    ends: np.ndarray,
    neighbours: np.ndarray,
    levels: np.ndarray,
    intercepts: np.ndarray,
    coefficients: np.ndarray,
    curve: np.ndarray,
    sides: tuple[Sides, Sides, Sides],
    trust: np.ndarray,
    lengths: np.ndarray,
    shorter: np.ndarray,
    longer: np.ndarray,
    keep: np.ndarray,
) -> None:
    room = signals.shape[1] + 2 * _PAD + BLOCK
    scaled, near, sums = np.zeros(room, f32), np.zeros((2, room), f32), np.zeros((_SUMS, room), f32)
    features, predictors = np.zeros((FEATURES, BLOCK), f32), np.zeros((PREDICTORS, BLOCK), f32)
    spare, costs, nearest = np.zeros((_SUMS, BLOCK), f32), np.zeros((3, BLOCK), f32), np.zeros(BLOCK, f32)
    trusting = trust[0, 1] + trust[1, 1] + trust[2, 1] > 0
    kept = 0
    for read in range(len(ends)):
        _summarise_read(signals[read], ends[read], levels, scaled, near, sums)
        for start in range(0, ends[read], BLOCK):
            size, values, given = min(BLOCK, ends[read] - start), scaled[start:], stored[read, start:]
            _describe_block(start, size, neighbours, near, sums, spare, features)
            for number in range(PREDICTORS):
                weights, intercept, total = (
                    coefficients[start // BLOCK, number],
                    intercepts[number, start:],
                    spare[0],
                )
                for flow in range(BLOCK):
                    product = f32(0)
                    for feature in range(FEATURES):
                        product += weights[feature] * features[feature, flow]
                    total[flow] = product
                for flow in range(size):
                    predictors[number, flow] = total[flow] + intercept[flow]

            for flow in range(BLOCK):
                above = values[flow] - f32(1) - predictors[ONE_MEAN, flow]
                guess = above / max(f32(1) + predictors[STEP_MEAN, flow], f32(0.3)) if above > 0 else above
                nearest[flow] = min(max(np.floor(guess + f32(1.5)), f32(0)), f32(2 * LONGEST_MODELLED))
            for shift in range(3):
                _cost_lengths(values, nearest, f32(shift - 1), predictors, curve, sides, costs[shift])

            if trusting:
                raw = signals[read, start:]
                for flow in range(size):
                    call = f32(given[flow])
                    if abs(call - nearest[flow]) <= 1:
                        valley = min(max(np.int32(given[flow]) - (raw[flow] < call), 0), 2)
                        bonus = trust[valley, np.int32(abs(raw[flow] - call) > OVERRULED_FROM)]
                        costs[np.int32(call - nearest[flow]) + 1, flow] -= bonus

            best, less, more = lengths[read, start:], shorter[read, start:], longer[read, start:]
            for flow in range(size):
                low, middle, high = costs[0, flow], costs[1, flow], costs[2, flow]
                down, up = (low < middle) & (low <= high), (high < middle) & (high < low)
                wild, fallback = values[flow] > LONGEST_MODELLED, given[flow]
                length = np.uint8(np.int32(nearest[flow] + f32(up) - f32(down)))
                best[flow] = fallback if wild else length
                less[flow] = _steps(f32(99) if down | wild else middle - high if up else low - middle)
                more[flow] = _steps(f32(99) if up | wild else middle - low if down else high - middle)

            if len(keep):
                for row in range(len(keep)):
                    source = features[row - 1] if row else values
                    target = keep[row, kept:]
                    for flow in range(size):
                        target[flow] = source[flow]
                kept += size
