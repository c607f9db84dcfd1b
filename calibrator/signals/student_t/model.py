"""How likely each length is to give a flow's signal, given the flows around it.

On the scale of `Levels`, five linear predictors of a flow's surroundings set each length's mean and width:

    mean(0) = ZERO_MEAN             mean(n) = n + ONE_MEAN + (n - 1) × STEP_MEAN + curvature × bend(n)
    log width(0) = ZERO_WIDTH       log width(n) = ONE_WIDTH + growth · (log n, (n - 1) / 5, [n > 1] / 2)

Each side of a mean is half a Student t distribution, with the width and tail of the valley that it faces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from calibrator.core.evidence import IMPOSSIBLE, RESIDUAL_STEPS, STEPS_PER_NAT, Evidence
from calibrator.core.jit import helper, vector_helper, vector_kernel
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array, rounded
from calibrator.core.subsample import ceil_div
from calibrator.decoding.qualities import LENGTH_CLASSES, odds_table
from calibrator.signals.checks import suits_levels
from calibrator.signals.model import EmissionModel
from calibrator.signals.student_t.features import (
    BLOCK,
    FEATURE_NAMES,
    FEATURES,
    LONGEST_MODELLED,
    FlowLayout,
    describe_block,
    flow_layout,
    new_rounded_read,
    round_read,
)
from calibrator.thresholds.levels import Levels

ZERO_MEAN, ONE_MEAN, STEP_MEAN, ZERO_WIDTH, ONE_WIDTH = range(5)
PREDICTORS = 5
VALLEYS = 3  # The valleys 0|1 and 1|2 have shapes of their own, and all higher ones share a third.
LONGEST_BENT = 6  # Longer homopolymers are too rare to show a curve, so the means go on straight.
LONGEST_WIDENED = 12
OVERRULED_FROM = 0.485  # Ion clips a residual at 0.49, so its caller may have overruled a signal so far off.
_HEAVY_TAIL = 0.1  # This is 1 / degrees of freedom.
_REMOTE = 4.0  # An alternative is remote beyond so many nats.
_STEEPER = 0.35  # The most that is added to its cost for each further nat.
_NO_RESIDUALS = np.zeros((0, 0), np.int8)
_NO_DESCRIPTION = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class SignalModel(EmissionModel):
    """The parameters of the equations above."""

    kind = "student_t"

    levels: Levels
    intercepts: np.ndarray  # Predictors × flows.
    coefficients: np.ndarray  # Blocks × predictors × features.
    curvature: float
    growth: np.ndarray  # The three coefficients of the width's growth with length.
    # Valleys × (the shorter length's side, the longer length's) × (width, degrees of freedom).
    shapes: np.ndarray
    # Valleys × (any flow, a flow whose caller overruled its signal): log odds in favour of the stored call.
    trust: np.ndarray
    excess_trust: np.ndarray  # For each valley, the part of the trust that calls get and qualities do not.

    def suits(self, reads: Reads) -> bool:
        return suits_levels(reads, self.levels)

    def trust_in_stored_calls(self) -> tuple[float, ...]:
        return tuple(self.trust[:, 0].tolist())

    def error_odds(self) -> np.ndarray:
        # No fit sees a tail beyond the next peak. Where the visible tails are close to normal, the power law
        # that Student's t continues them with is far too heavy, so remote alternatives get lower odds.
        freedoms = self.shapes[..., 1].ravel()[1:]
        lightness = max(1 - np.mean(1 / freedoms) / _HEAVY_TAIL, 0)
        valleys = (np.arange(LENGTH_CLASSES)[:, None] + [-1, 0]).clip(0, VALLEYS - 1)
        return odds_table(self.excess_trust[valleys], _STEEPER * lightness, _REMOTE)

    def first_flows(self, flows: int) -> SignalModel:
        return replace(
            self,
            levels=self.levels.at(slice(flows)),
            intercepts=self.intercepts[:, :flows],
            coefficients=self.coefficients[: ceil_div(flows, BLOCK)],
        )

    def to_dict(self) -> dict[str, Any]:
        # A model from an earlier version lacks some features, and is saved again without them.
        used = np.flatnonzero(self.coefficients.any(axis=(0, 1)))
        parameters = vars(self) | {"coefficients": self.coefficients[..., used]}
        names = [FEATURE_NAMES[row] for row in used]
        return {"features": names} | {name: rounded(values) for name, values in parameters.items()}

    @classmethod
    def from_dict(cls, flows: int, stored: dict[str, Any]) -> SignalModel:
        levels = Levels(*checked_array("levels", stored["levels"], (3, flows)))
        if not ((levels.zero < levels.one) & (levels.step > 0)).all():
            raise ValueError("the levels do not rise with length")
        shape = (ceil_div(flows, BLOCK), PREDICTORS, len(stored["features"]))
        named = checked_array("coefficients", stored["coefficients"], shape)
        coefficients = np.zeros((*shape[:2], FEATURES))
        for row, name in enumerate(stored["features"]):
            if name not in FEATURE_NAMES:
                raise ValueError(f"its feature {name!r} is unknown to this version")
            coefficients[..., FEATURE_NAMES.index(name)] = named[..., row]
        return cls(
            levels,
            checked_array("intercepts", stored["intercepts"], (PREDICTORS, flows)),
            coefficients,
            float(checked_array("curvature", stored["curvature"], ())),
            checked_array("growth", stored["growth"], (3,)),
            checked_array("shapes", stored["shapes"], (VALLEYS, 2, 2), least=0.01),
            checked_array("trust", stored["trust"], (VALLEYS, 2), least=0),
            checked_array("excess_trust", stored["excess_trust"], (VALLEYS,), least=0),
        )

    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:
        """The residuals are measured from each likeliest length's mean, in parts of the way to the next."""
        residuals = np.zeros(reads.signals.shape, np.int8)
        return self._evaluate(reads, stored, residuals=residuals)._replace(residuals=residuals)

    def evidence_and_features(
        self, reads: Reads, stored: np.ndarray
    ) -> tuple[Evidence, np.ndarray, np.ndarray]:
        """Evidence without residuals, and the scaled signal and the features of each flow up to the ends.

        Those flows are laid end to end, and the features have a column for each.
        """
        description = np.empty((1 + FEATURES, reads.inserts.end.sum()), np.float32)
        evidence = self._evaluate(reads, stored, description=description)
        return evidence, description[0], description[1:]

    def _evaluate(
        self,
        reads: Reads,
        stored: np.ndarray,
        residuals: np.ndarray = _NO_RESIDUALS,
        description: np.ndarray = _NO_DESCRIPTION,
    ) -> Evidence:

        flowgrams = Flowgrams(
            signals=_single(reads.signals),
            instrument_signals=_single(instrument_signals(reads)),
            stored=stored,
            ends=reads.inserts.end,
            layout=flow_layout(reads.flow_order),
        )
        evidence = Evidence.certain(np.zeros(reads.signals.shape, np.uint8))
        fill_evidence(flowgrams, self._arrays(), Outputs(evidence, residuals, description))
        return evidence

    def _arrays(self) -> ModelArrays:

        sides = self.shapes.reshape(-1, 2)
        widths, freedoms = sides.T
        densities = Densities(
            curvature=np.float32(self.curvature),
            growth=tuple(_single(self.growth)),
            sharpness=tuple(_single(1 / (widths**2 * freedoms))),
            tail=tuple(_single((freedoms + 1) / 2)),
            peak=tuple(_single([-log_peak(*side) for side in sides])),
        )
        return ModelArrays(
            levels=_single(self.levels),
            intercepts=_single(self.intercepts),
            coefficients=_single(self.coefficients),
            densities=densities,
            trust=_single(self.trust),
        )


def instrument_signals(reads: Reads) -> np.ndarray:
    """The signals that the stored calls were made from, before any group was rescaled to the run's levels.

    A read has NaN throughout if its levels were so far off that its stored calls mean nothing.
    """
    return reads.columns.get("instrument_signals", reads.signals)


def _single(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def log_peak(width: float, freedom: float) -> float:
    """The log density of Student's t at its centre."""
    gammas = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return gammas - math.log(freedom * math.pi) / 2 - math.log(width)


# The likelihoods are worked out for a block of flows at a time, with vector instructions.
#
# A *cost* is a negative log-likelihood. The loops choose between values and do not branch, because a branch
# would keep the compiler from vectorising them.

_RULED_OUT = f32(99)  # This cost is beyond all that `Evidence` can hold.
_SHORTER, _NEAREST, _LONGER = range(3)  # The candidate lengths of a flow.

# A number for both sides of each valley. Unlike an array, a tuple stays in registers.
BySide = tuple[f32, ...]


class Densities(NamedTuple):
    """All that the cost of a length depends on besides the predictors.

    At a distance of d widths from its mean, it is log width + peak + tail × log(1 + sharpness × d²).
    """

    curvature: f32
    growth: tuple[f32, ...]
    sharpness: BySide
    tail: BySide
    peak: BySide


class ModelArrays(NamedTuple):
    """The fields of a `SignalModel`, in single precision."""

    levels: np.ndarray
    intercepts: np.ndarray
    coefficients: np.ndarray
    densities: Densities
    trust: np.ndarray


class Flowgrams(NamedTuple):
    """The arrays of a batch of reads."""

    signals: np.ndarray
    instrument_signals: np.ndarray  # What the stored calls were made from, or NaN if those mean nothing.
    stored: np.ndarray  # The stored lengths.
    ends: np.ndarray
    layout: FlowLayout


class Outputs(NamedTuple):
    """What the kernel fills in, up to each read's end. The last two are empty if they are not wanted."""

    evidence: Evidence
    residuals: np.ndarray  # Reads × flows.
    description: np.ndarray  # A column for each flow of each read: the scaled signal, then the features.


class _Block(NamedTuple):
    """The working memory for one block of flows."""

    features: np.ndarray
    products: np.ndarray  # The features times one predictor's coefficients.
    predictors: np.ndarray
    nearest: np.ndarray  # The length whose mean is nearest to each signal.
    costs: np.ndarray  # Candidate lengths × flows.


@vector_helper
def _log(value: f32) -> f32:
    """The natural log to 0.001, from the float's exponent and a cubic. The library's does not vectorise."""
    bits = f32(value).view(np.int32)
    exponent = f32(np.int32((bits >> 23) - 127))
    fraction = np.int32(bits & 0x007FFFFF | 0x3F800000).view(f32) - f32(1)
    cubic = fraction * (f32(0.98620) + fraction * (f32(-0.40686) + fraction * f32(0.11381)))
    return exponent * f32(0.6931472) + cubic


@vector_helper
def _exp(value: f32) -> f32:
    """The exponential to a part in 10,000, for moderate arguments. It reverses the steps of `_log`."""
    power_of_two = min(max(value, f32(-20)), f32(20)) * f32(1.442695)
    exponent = np.floor(power_of_two)
    fraction = power_of_two - exponent
    cubic = f32(1) + fraction * (f32(0.69542) + fraction * (f32(0.22631) + fraction * f32(0.07827)))
    return cubic * np.int32((np.int32(exponent) + 127) << 23).view(f32)


@vector_helper
def _predict(model: ModelArrays, start: int, size: int, block: _Block) -> None:
    """The linear predictors of the ``size`` flows from ``start``."""
    features = block.features
    products = block.products
    for predictor in range(PREDICTORS):
        coefficients = model.coefficients[start // BLOCK, predictor]
        for flow in range(BLOCK):
            product = f32(0)
            for feature in range(FEATURES):
                product += coefficients[feature] * features[feature, flow]
            products[flow] = product
        intercepts = model.intercepts[predictor, start:]
        values = block.predictors[predictor]
        for flow in range(size):
            values[flow] = products[flow] + intercepts[flow]


@vector_helper
def _find_nearest(scaled: np.ndarray, block: _Block) -> None:
    predictors = block.predictors
    nearest = block.nearest
    for flow in range(BLOCK):
        excess = scaled[flow] - f32(1) - predictors[ONE_MEAN, flow]
        step = max(f32(1) + predictors[STEP_MEAN, flow], f32(0.3))
        further_bases = excess / step if excess > 0 else excess
        length = np.floor(further_bases + f32(1.5))
        nearest[flow] = min(max(length, f32(0)), f32(2 * LONGEST_MODELLED))


@vector_helper
def _of_side(by_side: BySide, length: f32, residual: f32) -> f32:
    """The number for the side of its peak that a signal is on. An indexed look-up would not vectorise."""
    above_0, below_1, above_1, below_2, above_rest, below_rest = by_side
    above = above_0 if length < 1 else above_1 if length < 2 else above_rest
    below = below_1 if length < 2 else below_2 if length < 3 else below_rest
    return above if residual >= 0 else below


@vector_helper
def _bend(length: f32) -> f32:
    bent = min(length, f32(LONGEST_BENT))
    return (bent - f32(2)) * (length - (bent + f32(1)) * f32(0.5))


@vector_helper
def _positive_log_width(one_log_width: f32, length: f32, growth: tuple[f32, ...]) -> f32:
    power, slope, jump = growth
    further = min(max(length, f32(1)), f32(LONGEST_WIDENED)) - f32(1)
    log_width = one_log_width + power * _log(further + f32(1))
    return log_width + (slope * f32(0.2) * further + jump * f32(0.5) * min(further, f32(1)))


@vector_helper
def _cost_candidate(scaled: np.ndarray, candidate: int, densities: Densities, block: _Block) -> None:
    """The cost of one of the three candidate lengths, on each flow of a block."""
    predictors = block.predictors
    nearest = block.nearest
    costs = block.costs[candidate]
    shift = f32(candidate - _NEAREST)
    for flow in range(BLOCK):
        length = nearest[flow] + shift
        straight = length + predictors[ONE_MEAN, flow] + (length - f32(1)) * predictors[STEP_MEAN, flow]
        positive_residual = scaled[flow] - straight - densities.curvature * _bend(length)
        positive_log_width = _positive_log_width(predictors[ONE_WIDTH, flow], length, densities.growth)
        # A signal below the mean of a 0-mer is as good as one at that mean.
        empty_residual = max(scaled[flow] - predictors[ZERO_MEAN, flow], f32(0))
        empty_log_width = predictors[ZERO_WIDTH, flow]
        residual = empty_residual if length < 1 else positive_residual
        log_width = empty_log_width if length < 1 else positive_log_width

        distance = residual * _exp(-log_width)
        sharpness = _of_side(densities.sharpness, length, residual)
        tail = _of_side(densities.tail, length, residual)
        peak = _of_side(densities.peak, length, residual)
        cost = log_width + peak + tail * _log(f32(1) + sharpness * distance * distance)
        costs[flow] = cost if length >= 0 else f32(1e6)


@vector_helper
def _favour_stored_calls(signals: np.ndarray, stored: np.ndarray, trust: np.ndarray, block: _Block) -> None:
    nearest = block.nearest
    costs = block.costs
    for flow in range(len(stored)):
        call = f32(stored[flow])
        if abs(call - nearest[flow]) <= 1:
            length_below = np.int32(stored[flow]) - (signals[flow] < call)
            valley = min(max(length_below, 0), VALLEYS - 1)
            is_overruled = abs(signals[flow] - call) > OVERRULED_FROM
            candidate = np.int32(call - nearest[flow]) + _NEAREST
            costs[candidate, flow] -= trust[valley, np.int32(is_overruled)]


@vector_helper
def _to_steps(nats: f32) -> np.uint8:
    return np.uint8(np.int32(min(nats * f32(STEPS_PER_NAT) + f32(0.5), f32(IMPOSSIBLE))))


@vector_helper
def _choose_lengths(scaled: np.ndarray, stored: np.ndarray, block: _Block, evidence: Evidence) -> None:
    """Note the cheapest candidate of each flow, and what those beside it cost more."""
    nearest = block.nearest
    costs = block.costs
    lengths, shorter, longer, _ = evidence
    for flow in range(len(stored)):
        low = costs[_SHORTER, flow]
        middle = costs[_NEAREST, flow]
        high = costs[_LONGER, flow]
        goes_down = (low < middle) & (low <= high)
        goes_up = (high < middle) & (high < low)
        best = np.uint8(np.int32(nearest[flow] + f32(goes_up) - f32(goes_down)))
        shorter_cost = middle - high if goes_up else low - middle
        longer_cost = middle - low if goes_down else high - middle

        is_wild = scaled[flow] > LONGEST_MODELLED
        call = stored[flow]
        lengths[flow] = call if is_wild else best
        shorter[flow] = _to_steps(_RULED_OUT if goes_down | is_wild else shorter_cost)
        longer[flow] = _to_steps(_RULED_OUT if goes_up | is_wild else longer_cost)


@vector_helper
def _mean(length: f32, predictors: np.ndarray, flow: int, curvature: f32) -> f32:
    straight = length + predictors[ONE_MEAN, flow] + (length - f32(1)) * predictors[STEP_MEAN, flow]
    empty = predictors[ZERO_MEAN, flow]
    return empty if length < 1 else straight + curvature * _bend(length)


@vector_helper
def _measure_residuals(
    scaled: np.ndarray, lengths: np.ndarray, curvature: f32, block: _Block, residuals: np.ndarray
) -> None:
    """Each signal's distance from the mean of its length, as a share of the way to the next mean."""
    predictors = block.predictors
    for flow in range(len(residuals)):
        length = f32(lengths[flow])
        mean = _mean(length, predictors, flow, curvature)
        distance = scaled[flow] - mean
        neighbour = length - f32(1) if (distance < 0) & (length > 0) else length + f32(1)
        gap = max(abs(_mean(neighbour, predictors, flow, curvature) - mean), f32(0.3))
        steps = np.floor(f32(RESIDUAL_STEPS) * distance / gap + f32(0.5))
        residuals[flow] = np.int8(np.int32(min(max(steps, f32(-127)), f32(127))))


@vector_helper
def _describe(scaled: np.ndarray, features: np.ndarray, size: int, description: np.ndarray, at: int) -> None:
    for row in range(len(description)):
        source = features[row - 1] if row else scaled
        target = description[row, at:]
        for flow in range(size):
            target[flow] = source[flow]


@helper
def _new_block() -> _Block:
    return _Block(
        np.zeros((FEATURES, BLOCK), f32),
        np.zeros(BLOCK, f32),
        np.zeros((PREDICTORS, BLOCK), f32),
        np.zeros(BLOCK, f32),
        np.zeros((3, BLOCK), f32),
    )


@vector_kernel
def fill_evidence(reads: Flowgrams, model: ModelArrays, outputs: Outputs) -> None:
    """Evaluate the model on every flow up to each read's end."""
    rounded = new_rounded_read(reads.signals.shape[1])
    block = _new_block()
    lengths, shorter, longer, _ = outputs.evidence
    has_trust = model.trust[0, 1] + model.trust[1, 1] + model.trust[2, 1] > 0
    flows_done = 0
    for read in range(len(reads.ends)):
        end = reads.ends[read]
        round_read(reads.signals[read], end, model.levels, reads.layout, rounded)
        is_trusted = has_trust and not np.isnan(reads.instrument_signals[read, 0])
        for start in range(0, end, BLOCK):
            size = min(BLOCK, end - start)
            flows = slice(start, start + size)
            scaled = rounded.scaled[start:]
            stored = reads.stored[read, flows]
            describe_block(rounded, start, size, reads.layout, block.features)
            _predict(model, start, size, block)
            _find_nearest(scaled, block)
            for candidate in range(3):
                _cost_candidate(scaled, candidate, model.densities, block)
            if is_trusted:
                _favour_stored_calls(reads.instrument_signals[read, flows], stored, model.trust, block)
            evidence = Evidence(lengths[read, flows], shorter[read, flows], longer[read, flows], None)
            _choose_lengths(scaled, stored, block, evidence)
            if len(outputs.residuals):
                residuals = outputs.residuals[read, flows]
                _measure_residuals(scaled, evidence.lengths, model.densities.curvature, block, residuals)
            _describe(scaled, block.features, size, outputs.description, flows_done)
            flows_done += size
