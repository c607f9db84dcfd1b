"""Phred qualities and expected errors, from posteriors."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from calibrator.core.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Inserts

# Posteriors along the flows become the error probabilities of bases.

# A base too few or too many lies at a homopolymer's edge, where an aligner may blame the next base. So an
# uncertain homopolymer passes this share of its error probability to each neighbour, and a sure one less.
_PASSED_ON = f32(0.1)
_UNCERTAIN = f32(0.03)
LENGTH_CLASSES = 4  # The calls 0, 1, 2, and all longer ones.


class QualityScale(NamedTuple):
    """How the costs of a posterior become qualities."""

    odds: np.ndarray  # Of an alternative: `LENGTH_CLASSES` of the call × (shorter, longer) × costs.
    inflation: f32  # It multiplies every error probability.
    phred: np.ndarray  # The quality of a probability, by the top 16 bits of its float32.


class _Homopolymers(NamedTuple):
    """The homopolymers of one read, from index 1. An error-free one stands before and after them."""

    flows: np.ndarray
    wrong_length: np.ndarray  # The probability that its length is wrong.
    missing_before: np.ndarray  # The expected number of bases missing between it and the one before.
    passed_on: np.ndarray


@helper
def _read_of(posterior: Evidence, read: int) -> Evidence:
    return Evidence(posterior.lengths[read], posterior.shorter[read], posterior.longer[read], None)


@helper
def _list_homopolymers(read: Evidence, end: int, odds: np.ndarray, found: _Homopolymers) -> np.uint32:
    """Fill in ``found``, and return the index after the last homopolymer."""
    lengths, shorter, longer, _ = read
    flows, wrong_length, missing_before, passed_on = found
    stop = np.uint32(1)
    missing = f32(0)
    for flow in range(np.uint32(end)):
        call = np.uint8(min(lengths[flow], LENGTH_CLASSES - 1))
        error_odds = odds[call, 0, shorter[flow]] + odds[call, 1, longer[flow]]
        error = error_odds / (f32(1) + error_odds)
        # Every flow fills the next entry and only a positive one moves on, which saves a branch.
        flows[stop] = flow
        wrong_length[stop] = error
        missing_before[stop] = missing
        is_positive = lengths[flow] > 0
        missing = f32(not is_positive) * (missing + error)
        stop = np.uint32(stop + is_positive)
    wrong_length[stop] = 0
    missing_before[stop] = missing
    for index in range(stop + 1):
        error = wrong_length[index]
        passed_on[index] = _PASSED_ON * error * error / (error + _UNCERTAIN)
    return stop


@kernel
def fill_qualities(posterior: Evidence, ends: np.ndarray, scale: QualityScale, qualities: np.ndarray) -> None:
    """Give each positive flow up to its read's end the quality of its bases."""
    room = qualities.shape[1] + 3
    found = _Homopolymers(
        np.zeros(room, np.uint32), np.zeros(room, f32), np.zeros(room, f32), np.zeros(room, f32)
    )
    flows, wrong_length, missing_before, passed_on = found
    for number in range(len(ends)):
        read = _read_of(posterior, number)
        stop = _list_homopolymers(read, ends[number], scale.odds, found)
        for index in range(1, stop):
            received = passed_on[index - 1] + passed_on[index + 1]
            errors = wrong_length[index] + (received - passed_on[index] - passed_on[index])
            # A base that may be missing lowers the homopolymers on both sides of it.
            errors += f32(0.5) * (missing_before[index] + missing_before[index + 1])
            flow = flows[index]
            per_base = f32(scale.inflation * errors / f32(read.lengths[flow]))
            qualities[number, flow] = scale.phred[np.uint32(per_base.view(np.uint32) >> 16)]


@kernel
def sum_errors(
    posterior: Evidence, other_calls: np.ndarray, inserts: Inserts, odds: np.ndarray
) -> np.ndarray:
    """For each read's insert: the expected errors of other calls, those of the best calls, and the bases."""
    sums = np.zeros((len(other_calls), 3))
    for read in range(len(other_calls)):
        lengths, shorter, longer, _ = _read_of(posterior, read)
        others = other_calls[read]
        in_best = f32(0)
        added_by_others = f32(0)
        bases = 0
        for flow in range(np.uint32(inserts.first[read]), np.uint32(inserts.end[read])):
            shorter_odds = odds[shorter[flow]]
            longer_odds = odds[longer[flow]]
            best_probability = f32(1) / (f32(1) + shorter_odds + longer_odds)
            in_best += (shorter_odds + longer_odds) * best_probability
            bases += int(lengths[flow])
            if others[flow] != lengths[flow]:
                # A step away from the best call adds an error, unless the truth lies that way.
                difference = f32(others[flow]) - f32(lengths[flow])
                odds_that_way = longer_odds if difference > 0 else shorter_odds
                added_by_others += abs(difference) - f32(2) * best_probability * odds_that_way
        sums[read, 0] = in_best + added_by_others
        sums[read, 1] = in_best
        sums[read, 2] = bases
    return sums


_LEAST_QUALITY = 2
_TOP_BITS_OF_ONE = 0x3F80


class ExpectedErrors(NamedTuple):
    """The errors to expect in the inserts of some reads, before and after they were called anew."""

    before: float = 0.0
    after: float = 0.0
    bases: float = 0.0

    def plus(self, other: "ExpectedErrors") -> "ExpectedErrors":
        return ExpectedErrors(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def per_kb(self) -> tuple[float, float]:
        bases = max(self.bases, 1)
        return 1000 * self.before / bases, 1000 * self.after / bases


@cache
def _phred_table(highest: int) -> np.ndarray:
    """The quality of each float32 probability, by its top 16 bits. A look-up is faster than a logarithm."""
    top_bits = np.arange(2**16, dtype=np.uint32).clip(1, _TOP_BITS_OF_ONE)
    middles = (top_bits << 16) + 0x8000
    probabilities = middles.view(np.float32).astype(float)
    qualities = np.round(-10 * np.log10(probabilities))
    return np.minimum(np.maximum(qualities, _LEAST_QUALITY), highest).astype(np.uint8)


def odds_table(extra_nats: np.ndarray | float = 0.0, steeper: float = 0.0, remote: float = 0.0) -> np.ndarray:
    """The odds of a `QualityScale`. An alternative gains ``extra_nats``, by the class of its call and side.

    Beyond ``remote`` nats, each further one costs ``steeper`` more.
    """
    extra = np.broadcast_to(extra_nats, (LENGTH_CLASSES, 2))[..., None]
    nats = np.maximum(np.arange(len(ODDS)) / STEPS_PER_NAT - extra, 0)
    return (np.exp(-nats - steeper * np.maximum(nats - remote, 0)) * (ODDS > 0)).astype(f32)


def flow_qualities(
    posterior: Evidence, ends: np.ndarray, odds: np.ndarray, shared_noise: float, highest: int
) -> np.ndarray:
    """Reads × flows: the quality of each base on that flow. Flows after a read's end get the lowest.

    A quality is the chance that the call misreads the molecule. ``odds`` is the emission model's
    `error_odds`.
    """
    # The more of the noise belongs to the sequence, the more errors hide under the next peak, where no signal
    # shows them. Every error probability is raised by that part of the spread.
    inflation = 1 + shared_noise**0.5
    scale = QualityScale(odds, f32(inflation), _phred_table(highest))
    qualities = np.full(posterior.lengths.shape, min(_LEAST_QUALITY, highest), np.uint8)
    fill_qualities(posterior, ends, scale, qualities)
    return qualities


def expected_errors(posterior: Evidence, earlier: np.ndarray, inserts: Inserts) -> ExpectedErrors:
    """The errors to expect in ``earlier`` calls and in the posterior's own."""

    by_read = sum_errors(posterior, earlier, inserts, ODDS.astype(np.float32))
    # Whole multiples of a power of two add up exactly, so the totals do not depend on the batches.
    by_read = np.round(by_read * 1024) / 1024
    return ExpectedErrors(*by_read.sum(axis=0).tolist())
