"""Between the probabilities of each flow and Ultima's values for each base.

A base's ``tp`` names another length of its homopolymer, as a step from the call, and its quality is the
probability of that length. The entries mirror about the homopolymer's middle, with the likeliest outermost.
Each side holds half of the probability, and a middle base all of its own. An empty flow has no base, so the
homopolymers beside it carry its probability of a base in ``t0``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives, cost_of
from calibrator.core.columns import MOST_ALTERNATIVES
from calibrator.core.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT
from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import borrowing_helper, kernel

PHRED_OFFSET = 33  # The tag t0 is text, as the qualities of FASTQ are.
_STEPS_PER_PHRED = STEPS_PER_NAT * np.log(10) / 10


class BaseValues(NamedTuple):
    """The values of all bases of a batch, end to end, in the order in which they were sequenced."""

    qualities: np.ndarray  # uint8, Phred
    tp: np.ndarray  # int8
    t0: np.ndarray  # uint8, Phred


class Spans(NamedTuple):
    """Where each read starts and stops among the bases."""

    starts: np.ndarray
    stops: np.ndarray


class PhredScale(NamedTuple):
    """The quality that stands for each cost."""

    whole: np.ndarray
    half: np.ndarray  # This is for half of the probability, which each side of a homopolymer holds.
    highest: int  # A length that would need a quality above this is not stated.


def flows_of_bases(bases: np.ndarray, spans: Spans, flow_order: str) -> tuple[np.ndarray, np.ndarray]:
    """The first flow that could have built each base, and whether each read fits the flows.

    A read does not fit if it has an N, needs more flows than there are, or has a homopolymer over 255.
    """
    flows = np.zeros(len(bases), np.int32)
    fits = place_bases(bases, spans, _next_flows(flow_order), flows)
    return flows, fits


def decode(values: BaseValues, flows: np.ndarray, spans: Spans, flow_count: int) -> Alternatives:
    """The probabilities that the values state. ``flows`` has the flow of each base."""
    qualities = np.arange(256)
    probabilities = 10 ** (-qualities / 10)
    costs = np.minimum(np.round(qualities * _STEPS_PER_PHRED), IMPOSSIBLE).astype(np.uint8)
    alternatives = Alternatives.none(len(spans.starts), flow_count)
    decode_reads(values, flows, spans, probabilities, costs, alternatives)
    return alternatives


def encode(alternatives: Alternatives, flows: np.ndarray, spans: Spans, highest: int) -> BaseValues:
    """The values that state these probabilities, as far as the format has room, with no quality too high."""
    values = BaseValues(
        qualities=np.full(len(flows), highest, np.uint8),
        tp=np.zeros(len(flows), np.int8),
        t0=np.full(len(flows), highest, np.uint8),
    )
    scale = PhredScale(_phred(ODDS), _phred(ODDS / 2), highest)
    encode_reads(alternatives, flows, spans, scale, values)
    return values


def _phred(probabilities: np.ndarray) -> np.ndarray:
    qualities = -10 * np.log10(np.maximum(probabilities, 1e-25))
    return np.round(qualities).astype(np.uint8)


def _next_flows(flow_order: str) -> np.ndarray:
    """Flows × ASCII codes: the first flow of that letter from this one on, or else the number of flows."""
    count = len(flow_order)
    letters = np.frombuffer(flow_order.encode(), np.uint8)
    table = np.full((count, 256), count, np.int16)
    for letter in NUCLEOTIDES.encode():
        own_flows = np.where(letters == letter, np.arange(count), count)
        table[:, letter] = np.minimum.accumulate(own_flows[::-1])[::-1]
    return table


@kernel
def place_bases(bases: np.ndarray, spans: Spans, next_flows: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Fill in ``flows``, and say whether each read fits. A base that does not shares the flow before."""
    fits = np.ones(len(spans.starts), np.bool_)
    for read in range(len(fits)):
        flow = np.uint32(0)
        length = 0
        for base in range(np.uint64(spans.starts[read]), np.uint64(spans.stops[read])):
            following = np.uint32(next_flows[flow, bases[base]])
            length = length + 1 if following == flow else 1
            if following == len(next_flows) or length > MAX_LENGTH:
                fits[read] = False
            else:
                flow = following
            flows[base] = flow
    return fits


@borrowing_helper
def _end_of_homopolymer(flows: np.ndarray, start: int, stop: int) -> int:
    end = start + 1
    while end < stop and flows[end] == flows[start]:
        end += 1
    return end


@borrowing_helper
def _breaches(bases: np.ndarray, tp: np.ndarray, t0: np.ndarray, is_turned: bool) -> int:
    """How many pairs of values do not mirror within a homopolymer. A read's outer two may have been cut."""
    last = len(bases) - 1
    count = 0
    start = 0
    for end in range(1, len(bases)):
        if bases[end] != bases[start]:
            for step in range((end - start) // 2 if start else 0):
                left = last - start - step if is_turned else start + step
                right = last - end + 1 + step if is_turned else end - 1 - step
                count += tp[left] != tp[right] or t0[left] != t0[right]
            start = end
    return count


@kernel
def direction_votes(bases: np.ndarray, values: BaseValues, offsets: np.ndarray) -> np.ndarray:
    """For each read, 1 if its tags clearly run against its bases, -1 if they run along them, and else 0."""
    votes = np.zeros(len(offsets) - 1, np.int64)
    for read in range(len(votes)):
        span = slice(offsets[read], offsets[read + 1])
        along = _breaches(bases[span], values.tp[span], values.t0[span], False)
        against = _breaches(bases[span], values.tp[span], values.t0[span], True)
        votes[read] = int(along > 2 * against + 1) - int(against > 2 * along + 1)
    return votes


@borrowing_helper
def _gather_steps(
    values: BaseValues, start: int, end: int, probabilities: np.ndarray, steps: np.ndarray, sums: np.ndarray
) -> int:
    """Add up the entries of one homopolymer that name the same length, and count the lengths."""
    count = 0
    for base in range(start, end):
        if values.tp[base] == 0:
            continue
        step = max(values.tp[base], start - end)
        slot = 0
        while slot < count and steps[slot] != step:
            slot += 1
        if slot == MOST_ALTERNATIVES:
            continue
        if slot == count:
            steps[slot] = step
            sums[slot] = 0
            count += 1
        sums[slot] += probabilities[values.qualities[base]]
    return count


@kernel
def decode_reads(
    values: BaseValues,
    flows: np.ndarray,
    spans: Spans,
    probabilities: np.ndarray,
    costs: np.ndarray,
    alternatives: Alternatives,
) -> None:
    """Fill in ``alternatives``. Both ``probabilities`` and ``costs`` are tables by quality."""
    steps = np.zeros(MOST_ALTERNATIVES, np.int8)
    sums = np.zeros(MOST_ALTERNATIVES)
    for read in range(len(spans.starts)):
        start = spans.starts[read]
        stop = spans.stops[read]
        while start < stop:
            end = _end_of_homopolymer(flows, start, stop)
            flow = flows[start]
            for slot in range(_gather_steps(values, start, end, probabilities, steps, sums)):
                alternatives.steps[read, flow, slot] = steps[slot]
                alternatives.costs[read, flow, slot] = cost_of(sums[slot])
            if end < stop:
                # Each neighbour's t0 may be about its other side, so the smaller probability holds.
                cost = costs[max(values.t0[end - 1], values.t0[end])]
                for empty_flow in range(flow + 1, flows[end]):
                    alternatives.steps[read, empty_flow, 0] = cost != IMPOSSIBLE
                    alternatives.costs[read, empty_flow, 0] = cost
            start = end


@borrowing_helper
def _rank_of(alternatives: Alternatives, read: int, flow: int, slot: int) -> int:
    """How many of a flow's alternatives are likelier than this one. The earlier of two equals wins."""
    own_cost = alternatives.costs[read, flow, slot]
    rank = 0
    for other in range(MOST_ALTERNATIVES):
        if alternatives.steps[read, flow, other] == 0:
            break
        cost = alternatives.costs[read, flow, other]
        rank += cost < own_cost or (cost == own_cost and other < slot)
    return rank


@borrowing_helper
def _encode_homopolymer(
    alternatives: Alternatives, read: int, flow: int, bases: range, scale: PhredScale, values: BaseValues
) -> None:
    for slot in range(MOST_ALTERNATIVES):
        step = alternatives.steps[read, flow, slot]
        if step == 0:
            break
        rank = _rank_of(alternatives, read, flow, slot)
        left = bases.start + rank
        right = bases.stop - 1 - rank
        cost = alternatives.costs[read, flow, slot]
        quality = scale.whole[cost] if left == right else scale.half[cost]
        if left <= right and quality <= scale.highest:
            values.tp[left] = step
            values.tp[right] = step
            values.qualities[left] = quality
            values.qualities[right] = quality


@borrowing_helper
def _quality_of_gap(alternatives: Alternatives, read: int, flows: range, scale: PhredScale) -> int:
    """The quality of the least certain of some empty flows."""
    quality = scale.highest
    for flow in flows:
        if alternatives.steps[read, flow, 0] != 0:
            quality = min(quality, scale.whole[alternatives.costs[read, flow, 0]])
    return quality


@kernel
def encode_reads(
    alternatives: Alternatives, flows: np.ndarray, spans: Spans, scale: PhredScale, values: BaseValues
) -> None:
    """Fill in ``values``, which start as those of certain calls."""
    for read in range(len(spans.starts)):
        start = spans.starts[read]
        stop = spans.stops[read]
        before = scale.highest
        while start < stop:
            end = _end_of_homopolymer(flows, start, stop)
            flow = flows[start]
            _encode_homopolymer(alternatives, read, flow, range(start, end), scale, values)
            after = scale.highest
            if end < stop:
                after = _quality_of_gap(alternatives, read, range(flow + 1, flows[end]), scale)
            for base in range(start, end):
                values.t0[base] = min(before, after)
            before = after
            start = end
