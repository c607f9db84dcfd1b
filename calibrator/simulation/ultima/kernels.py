"""The instrument's calls from noisy flows, and the alignments that follow from the truth."""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives, cost_of
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.io.bam.realign import DELETION, INSERTION, MATCH, SOFT_CLIP
from calibrator.simulation.ultima.instrument import Caller
from calibrator.simulation.ultima.template import LONG_LENGTHS
from calibrator.simulation.variants import INSERTED

# The standard deviation of a signal grows with its length, and along the read.
_WIDTH_OF_NOTHING = 0.085
_WIDTH_PER_BASE = 0.024
_WIDTH_GROWTH = 0.4
_LOG_WIDTHS = np.log(_WIDTH_OF_NOTHING + _WIDTH_PER_BASE * np.arange(256))
# Each further base is four times as rare, up to the lengths that the genome has planted in it.
_LOG_PRIORS = -math.log(4) * np.minimum(np.arange(256), LONG_LENGTHS[0])
_CANDIDATES = 5  # So many lengths around the signal are compared.
_NEGLIGIBLE = -12.0  # These log odds are beyond any quality.
_LONGEST_STEP = 3  # In a cycle of four, the next base comes within so many flows.


class Flowgrams(NamedTuple):
    """All three are reads × flows."""

    true_lengths: np.ndarray
    errors: np.ndarray  # In standard deviations.
    widths: np.ndarray  # A factor on the standard deviation.


@borrowing_helper
def _score(signal: float, scale: float, caller: Caller, lengths: range, scores: np.ndarray) -> int:
    """Fill in the instrument's log posterior of each length, and return the likeliest length."""
    best = 0
    for index, length in enumerate(lengths):
        distance = (signal - length) / (scale * (_WIDTH_OF_NOTHING + _WIDTH_PER_BASE * length))
        log_posterior = -0.5 * distance * distance - _LOG_WIDTHS[length] + _LOG_PRIORS[length]
        scores[index] = caller.overconfidence * log_posterior + caller.bias * length
        if scores[index] > scores[best]:
            best = index
    return lengths.start + best


@borrowing_helper
def _state(scores: np.ndarray, lengths: range, call: int, read: int, flow: int, stated: Alternatives) -> None:
    top = scores[call - lengths.start]
    total = 0.0
    for index in range(len(lengths)):
        log_odds = scores[index] - top
        scores[index] = math.exp(log_odds) if log_odds > _NEGLIGIBLE else 0.0
        total += scores[index]
    slot = 0
    for index, length in enumerate(lengths):
        if length != call and scores[index] > 0 and (call > 0 or length == 1):
            stated.steps[read, flow, slot] = length - call
            stated.costs[read, flow, slot] = cost_of(scores[index] / total)
            slot += 1


@kernel
def call_reads(
    flowgrams: Flowgrams, caller: Caller, longest: int, calls: np.ndarray, stated: Alternatives
) -> None:
    """Call the flows between each read's first and last homopolymer. ``calls`` starts as the truth."""
    scores = np.zeros(_CANDIDATES)
    flows = calls.shape[1]
    for read in range(len(calls)):
        positive_flows = np.nonzero(flowgrams.true_lengths[read])[0]
        last_called = positive_flows[0]
        following = 1
        for flow in range(positive_flows[0] + 1, positive_flows[-1]):
            true_length = int(flowgrams.true_lengths[read, flow])
            following += true_length > 0
            scale = caller.noise * flowgrams.widths[read, flow] * (1 + _WIDTH_GROWTH * flow / flows)
            width = scale * (_WIDTH_OF_NOTHING + _WIDTH_PER_BASE * true_length)
            signal = true_length + width * flowgrams.errors[read, flow]
            # The instrument never calls a pattern of flows that no bases could give.
            shortest = int(positive_flows[following] - last_called > _LONGEST_STEP)
            nearest = min(max(int(signal + 0.5), 0), longest)
            lengths = range(
                max(nearest - _CANDIDATES // 2, shortest), min(nearest + _CANDIDATES // 2, longest) + 1
            )
            call = _score(signal, scale, caller, lengths, scores)
            _state(scores, lengths, call, read, flow, stated)
            calls[read, flow] = call
            if call > 0:
                last_called = flow


@borrowing_helper
def _append(cigar: np.ndarray, parts: int, operation: int, length: int) -> int:
    if length == 0:
        return parts
    if parts > 0 and cigar[parts - 1, 0] == operation:
        cigar[parts - 1, 1] += length
        return parts
    cigar[parts, 0] = operation
    cigar[parts, 1] = length
    return parts + 1


@kernel
def true_cigar(true_lengths: np.ndarray, calls: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The operations and their lengths for one read, all of whose arrays run along the reference.

    A homopolymer gains or loses bases at its left end, where aligners put gaps.
    """
    cigar = np.zeros((2 * len(positions) + len(calls), 2), np.int64)
    signed_calls = calls.astype(np.int64)
    parts = 0
    base = 0
    inserted = 0
    expected = positions[0]
    for flow in range(len(calls)):
        excess = signed_calls[flow] - true_lengths[flow]
        inserted += max(excess, 0)
        for kept in range(base + max(-excess, 0), base + true_lengths[flow]):
            if positions[kept] == INSERTED:
                inserted += 1
                continue
            deleted = positions[kept] - expected
            # An insertion beside a deletion is one base in place of another.
            paired = min(inserted, deleted)
            parts = _append(cigar, parts, INSERTION, inserted - paired)
            parts = _append(cigar, parts, DELETION, deleted - paired)
            parts = _append(cigar, parts, MATCH, paired + 1)
            inserted = 0
            expected = positions[kept] + 1
        base += true_lengths[flow]
    return cigar[: _append(cigar, parts, SOFT_CLIP, inserted)]
