"""Decoding one read under a first-order Markov chain of bases.

This is a hidden Markov model whose state is the read's last positive flow. That flow tells the last base, and
also which nucleotides have flowed in vain since, and so cannot come next.

Whether a positive flow has one base or several changes no state, so such a flow is settled by itself. Only an
*optional* flow, which may or may not be positive, ties its neighbours together. A *stretch* is the optional
flows between two flows that are surely positive. In each, the Viterbi algorithm finds the likeliest path, and
the forward-backward algorithm the posteriors. Most of a read holds no stretch, and costs almost nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import NUCLEOTIDES, encode, previous_same_flows
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import borrowing_helper, helper, kernel, to_int
from calibrator.core.reads import Reads

# The chain's own odds are mild, so it searches no alternative that the signal opposes by more than 100 to 1.
_SEARCHED = int(math.log(100) * STEPS_PER_NAT)
# The log probability of a base that no template gives there. It is finite, so that a path always exists.
_ILLEGAL = math.log(1e-14)
# No path leaves more optional flows than this empty between two bases, which bounds the cost of a noisy read.
_LONGEST_SKIP = 32
# The bits that say which alternatives of a flow are searched.
_SHORTER = 1
_LONGER = 2


class Chain(NamedTuple):
    log_transitions: np.ndarray
    longest_charged: int  # Further bases of a homopolymer cost nothing.
    nucleotides: np.ndarray
    previous_same: np.ndarray  # For each flow, the previous flow of its nucleotide, or -1.


class _Stretch(NamedTuple):
    """A node for each optional flow, between one for the positive flow before and one for that after.

    The values are log probabilities, relative to the path on which all optional flows are empty.
    """

    flows: np.ndarray  # The first may be -1 for the start of the read, and the last its end.
    positive: np.ndarray  # Of the flow's own signal, summed over its positive lengths.
    best_positive: np.ndarray  # The same for the likeliest of those lengths.
    forward: np.ndarray
    backward: np.ndarray
    viterbi: np.ndarray
    predecessors: np.ndarray  # The node before this one on the likeliest path to it.


@borrowing_helper
def _average_cost(chain: Chain, length: int) -> int:
    """The cost of the base that brings a homopolymer to this length, in an average template."""
    return BASE_COST if length <= chain.longest_charged else 0


@borrowing_helper
def _mark_alternatives(
    chain: Chain, read: Evidence, end: int, marks: np.ndarray, posterior: Evidence
) -> None:
    """Mark the alternatives to search. The others get the prior of an average template."""
    for flow in range(end):
        length = to_int(read.lengths[flow])
        saved = _average_cost(chain, length) if length > 1 else 0
        shorter = max(read.shorter[flow] - saved, 0)
        posterior.shorter[flow] = shorter
        posterior.longer[flow] = min(read.longer[flow] + _average_cost(chain, length + 1), IMPOSSIBLE)
        may_shrink = (length > 0) & (shorter <= _SEARCHED)
        may_grow = read.longer[flow] <= _SEARCHED
        marks[flow] = _SHORTER * may_shrink + _LONGER * may_grow


@borrowing_helper
def _mark_illegal_patterns(chain: Chain, lengths: np.ndarray, end: int, marks: np.ndarray) -> None:
    """Where a base should have been built on an earlier flow, mark every change that could correct that."""
    last_positive = -1
    for flow in range(end):
        is_positive = lengths[flow] > 0
        if is_positive & (chain.previous_same[flow] >= max(last_positive, 0)):
            for suspect in range(max(last_positive, 0), flow + 1):
                if lengths[suspect] == 0:
                    marks[suspect] |= _LONGER
                elif lengths[suspect] == 1:
                    marks[suspect] |= _SHORTER
        last_positive = flow if is_positive else last_positive


@borrowing_helper
def _length_scores(chain: Chain, read: Evidence, flow: int, mark: int) -> tuple[float, float, float]:
    """The log probabilities of one base fewer, the read's length and one more, but for the first base."""
    length = np.int64(read.lengths[flow])
    nucleotide = chain.nucleotides[flow]
    repeat = chain.log_transitions[nucleotide, nucleotide]
    shorter = -np.inf
    longer = -np.inf
    if mark & _SHORTER:
        shorter = -min(read.shorter[flow], IMPOSSIBLE - 1) / STEPS_PER_NAT
        if 1 < length <= chain.longest_charged:
            shorter -= repeat
    if mark & _LONGER:
        longer = -min(read.longer[flow], IMPOSSIBLE - 1) / STEPS_PER_NAT
        if 0 < length < chain.longest_charged:
            longer += repeat
    return shorter, 0.0, longer


@borrowing_helper
def _log_sum(one: float, other: float) -> float:
    high = max(one, other)
    low = min(one, other)
    if low == -np.inf:
        return high
    return high + math.log1p(math.exp(low - high))


@borrowing_helper
def _cost(log_odds: float) -> np.uint8:
    return np.uint8(min(max(0.5 - log_odds * STEPS_PER_NAT, 0.0), IMPOSSIBLE))


@borrowing_helper
def _record(posterior: Evidence, flow: int, mark: int, step: int, scores: tuple[float, float, float]) -> None:
    """Move a flow's call by ``step``, and give it the odds of the lengths that were searched."""
    shorter, same, longer = scores
    if step < 0:
        posterior.lengths[flow] -= 1
        posterior.shorter[flow] = IMPOSSIBLE
        posterior.longer[flow] = _cost(_log_sum(same, longer) - shorter)
    elif step > 0:
        posterior.lengths[flow] += 1
        posterior.shorter[flow] = _cost(_log_sum(same, shorter) - longer)
        posterior.longer[flow] = IMPOSSIBLE
    else:
        if mark & _SHORTER:
            posterior.shorter[flow] = _cost(shorter - same)
        if mark & _LONGER:
            posterior.longer[flow] = _cost(longer - same)


@borrowing_helper
def _settle_length(chain: Chain, read: Evidence, flow: int, mark: int, posterior: Evidence) -> None:
    """Call a flow that is surely positive."""
    scores = _length_scores(chain, read, flow, mark)
    shorter, same, longer = scores
    step = 0
    if shorter >= max(same, longer):
        step = -1
    elif longer > same:
        step = 1
    _record(posterior, flow, mark, step, scores)


@borrowing_helper
def _add_optional(chain: Chain, read: Evidence, flow: int, mark: int, stretch: _Stretch, node: int) -> None:
    shorter, same, longer = _length_scores(chain, read, flow, mark)
    stretch.flows[node] = flow
    if read.lengths[flow] == 0:
        stretch.positive[node] = longer
        stretch.best_positive[node] = longer
    else:
        stretch.positive[node] = _log_sum(same, longer) - shorter
        stretch.best_positive[node] = max(same, longer) - shorter


@borrowing_helper
def _transition(chain: Chain, source: int, target: int, end: int) -> float:
    """The log probability that the next base after the flow ``source`` is built on the flow ``target``."""
    if target == end:
        return 0.0
    # The start of a read counts as an A.
    previous = chain.nucleotides[source] if source >= 0 else 0
    score = chain.log_transitions[np.int64(previous), chain.nucleotides[target]]
    if chain.previous_same[target] >= max(source, 0):
        score += _ILLEGAL
    return score


@borrowing_helper
def _first_source(stretch: _Stretch, node: int, end: int) -> int:
    return 0 if stretch.flows[node] == end else max(node - _LONGEST_SKIP, 0)


@borrowing_helper
def _run_forward(chain: Chain, stretch: _Stretch, last: int, end: int) -> None:
    stretch.forward[0] = 0.0
    stretch.viterbi[0] = 0.0
    for node in range(1, last + 1):
        total = -np.inf
        best = -np.inf
        for source in range(_first_source(stretch, node, end), node):
            transition = _transition(chain, stretch.flows[source], stretch.flows[node], end)
            total = _log_sum(total, stretch.forward[source] + transition)
            if stretch.viterbi[source] + transition > best:
                best = stretch.viterbi[source] + transition
                stretch.predecessors[node] = source
        stretch.forward[node] = total + stretch.positive[node]
        stretch.viterbi[node] = best + stretch.best_positive[node]


@borrowing_helper
def _run_backward(chain: Chain, stretch: _Stretch, last: int, end: int) -> None:
    for node in range(last):
        stretch.backward[node] = -np.inf
    stretch.backward[last] = 0.0
    for node in range(last, 1, -1):
        onward = stretch.backward[node] + stretch.positive[node]
        for source in range(max(_first_source(stretch, node, end), 1), node):
            transition = _transition(chain, stretch.flows[source], stretch.flows[node], end)
            stretch.backward[source] = _log_sum(stretch.backward[source], onward + transition)


@borrowing_helper
def _settle_optional(
    chain: Chain,
    read: Evidence,
    flow: int,
    mark: int,
    log_positive: float,
    is_called: bool,
    posterior: Evidence,
) -> None:
    """Call an optional flow, given its log probability of being positive and the likeliest path's choice."""
    empty = -np.expm1(min(log_positive, 0.0))
    log_empty = math.log(empty) if empty > 0 else _ILLEGAL
    if read.lengths[flow] == 0:
        _record(posterior, flow, mark, int(is_called), (-np.inf, log_empty, log_positive))
        return
    _, same, longer = _length_scores(chain, read, flow, mark)
    scale = log_positive - _log_sum(same, longer)
    step = int(longer > same) if is_called else -1
    _record(posterior, flow, mark, step, (log_empty, same + scale, longer + scale))


@borrowing_helper
def _settle_stretch(
    chain: Chain,
    read: Evidence,
    marks: np.ndarray,
    stretch: _Stretch,
    last: int,
    end: int,
    posterior: Evidence,
) -> None:
    stretch.positive[last] = 0.0
    stretch.best_positive[last] = 0.0
    _run_forward(chain, stretch, last, end)
    _run_backward(chain, stretch, last, end)
    on_path = stretch.predecessors[last]
    for node in range(last - 1, 0, -1):
        flow = stretch.flows[node]
        log_positive = stretch.forward[node] + stretch.backward[node] - stretch.forward[last]
        _settle_optional(chain, read, flow, marks[flow], log_positive, node == on_path, posterior)
        if node == on_path:
            on_path = stretch.predecessors[node]


@borrowing_helper
def _is_optional(length: int, mark: int) -> bool:
    return (length == 0 and mark != 0) or (length == 1 and mark & _SHORTER != 0)


@borrowing_helper
def _decode_read(
    chain: Chain,
    read: Evidence,
    end: int,
    marks: np.ndarray,
    stretch: _Stretch,
    posterior: Evidence,
) -> None:
    _mark_alternatives(chain, read, end, marks, posterior)
    _mark_illegal_patterns(chain, read.lengths, end, marks)
    settled = 0
    for first in range(end):
        if not marks[first] or first < settled:
            continue
        if not _is_optional(read.lengths[first], marks[first]):
            _settle_length(chain, read, first, marks[first], posterior)
            continue
        before = first - 1
        while before >= 0 and read.lengths[before] == 0:
            before -= 1
        stretch.flows[0] = before
        last = 1
        settled = first
        while settled < end:
            if _is_optional(read.lengths[settled], marks[settled]):
                _add_optional(chain, read, settled, marks[settled], stretch, last)
                last += 1
            elif read.lengths[settled]:
                break
            settled += 1
        stretch.flows[last] = settled
        _settle_stretch(chain, read, marks, stretch, last, end, posterior)


@helper
def _row(batch: Evidence, read: int) -> Evidence:
    return Evidence(batch.lengths[read], batch.shorter[read], batch.longer[read], None)


@kernel
def decode(chain: Chain, likelihoods: Evidence, ends: np.ndarray, posteriors: Evidence) -> None:
    """Fill in ``posteriors``, which start as a copy of ``likelihoods``, up to each read's end."""
    size = len(chain.nucleotides) + 2
    marks = np.zeros(size, np.uint8)
    stretch = _Stretch(
        np.empty(size, np.int64),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size, np.int64),
    )
    for read in range(len(ends)):
        _decode_read(
            chain, _row(likelihoods, read), to_int(ends[read]), marks, stretch, _row(posteriors, read)
        )


# Likelihoods become calls, under the chain of a template's bases.


@dataclass(frozen=True, eq=False)
class MarkovPrior:
    """The prior of a read that is called by itself: a first-order Markov chain of bases."""

    transitions: np.ndarray  # The probability of each base after each other, 4 × 4.
    longest_charged: int = MAX_LENGTH  # Further bases do not make a homopolymer less probable.

    def posterior(self, evidence: Evidence, reads: Reads) -> Evidence:
        """Decode a batch. No read's result depends on the others in it."""
        nucleotides = encode(reads.flow_order)
        return decode_chain(evidence, nucleotides, reads.inserts.end, self.transitions, self.longest_charged)


def decode_chain(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    transitions: np.ndarray,
    longest_charged: int = MAX_LENGTH,
) -> Evidence:
    """Posteriors for a first-order Markov template, up to each read's end.

    Long homopolymers are far commoner in real DNA than a chain expects. So only their first
    ``longest_charged`` bases make them less probable.
    """

    flow_order = np.frombuffer(NUCLEOTIDES.encode(), np.uint8)[nucleotides].tobytes().decode()
    chain = Chain(np.log(transitions), longest_charged, nucleotides, previous_same_flows(flow_order))
    posterior = evidence.copy()
    decode(chain, evidence.without_residuals(), ends, posterior)
    return posterior
