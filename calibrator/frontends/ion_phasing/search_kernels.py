"""A beam search, flow by flow, for the template that best explains a read's phased signals.

A *node* holds what a hypothesis knows after its latest homopolymer: by flow, the share of strands that
build it, and the signal still to come from the homopolymers before it. Hypotheses share nodes.
"""

import math

import numpy as np

from calibrator.core.jit import helper, kernel

_BEAM = 8
_REACH = 7.0  # nats behind the best hypothesis at which another is given up
_END_COST = 6.0  # nats, for a template that ends before the run does
_NEGLIGIBLE = np.float32(2e-5)  # a share of the strands
_LEAST_SHARE = 0.02  # keeps a hopelessly dephased read from dividing by nothing
_LONGEST = 40
_ALL_FOUR = 15  # a set of nucleotides has one bit for each

# The columns of a hypothesis: real numbers, then whole ones.
_COST, _GAIN, _OFFSET = 0, 1, 2
_NODE, _LATEST, _RULED_OUT, _HISTORY, _PARENT, _LENGTH = 0, 1, 2, 3, 4, 5


@helper
def _misfit(table: np.ndarray, length: int, signal: float, predicted: float, precision: float) -> float:
    column = min(length, len(table) - 1)
    residual = signal - table[column, 0] * predicted - table[column, 1]
    return precision * table[column, 2] * residual * residual + table[column, 3]


@helper
def _extend(
    shares: np.ndarray,
    earlier: np.ndarray,
    spans: np.ndarray,
    old: int,
    new: int,
    latest: int,
    flow: int,
    last: int,
    ages: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Make node ``new`` from ``old``, whose homopolymer is ``latest`` long, by building one at ``flow``."""
    one, waiting, weight = np.uint64(1), np.float32(0), np.float32(latest)
    start, stop = np.uint64(spans[old, 0]), np.uint64(spans[old, 1])
    for place in range(start, stop):
        chance, share = chances[ages[place]], shares[old, place]
        shares[new, place] = (waiting + share) * chance
        waiting = waiting * (np.float32(1) - chance) + share * (np.float32(1) - chance)
        earlier[new, place] = earlier[old, place] + weight * share
    while stop < np.uint64(last) and (stop <= np.uint64(flow) or waiting > _NEGLIGIBLE):
        built = waiting * chances[ages[stop]]
        shares[new, stop], earlier[new, stop] = built, 0
        waiting -= built
        stop += one
    while start < np.uint64(flow) and shares[new, start] < _NEGLIGIBLE:
        start += one
    while stop > np.uint64(flow) + one and shares[new, stop - one] + earlier[new, stop - one] < _NEGLIGIBLE:
        stop -= one
    spans[new, 0], spans[new, 1] = start, stop


@helper
def _make_room(
    reals: np.ndarray, wholes: np.ndarray, count: int, cost: float, history: int
) -> tuple[int, int]:
    """The place for a hypothesis in a beam sorted by cost (-1 if it has none), and the beam's new size.

    Of two that agree on their last 16 flows only the better is kept, as little can tell them apart later.
    """
    place = count
    for other in range(count):
        if wholes[other, _HISTORY] == history:
            place = other
    if place == _BEAM:
        place -= 1
    if place == count:
        count += 1
    elif reals[place, _COST] <= cost:
        return -1, count
    while place > 0 and reals[place - 1, _COST] > cost:
        for column in range(3):
            reals[place, column] = reals[place - 1, column]
        for column in range(6):
            wholes[place, column] = wholes[place - 1, column]
        place -= 1
    return place, count


@kernel
def search(
    rows: np.ndarray,
    signals: np.ndarray,
    leak: np.ndarray,
    measured: np.ndarray,
    ends: np.ndarray,
    known: np.ndarray,
    rates: np.ndarray,
    noise: np.ndarray,
    nucleotides: np.ndarray,
    since: np.ndarray,
    tables: np.ndarray,
    priors: np.ndarray,
    tracking: float,
    lengths: np.ndarray,
    changes: np.ndarray,
) -> None:
    """Call ``lengths`` anew for the given rows, and count the ``changes`` before and after their ``ends``.

    The first ``known`` flows keep their lengths, and the next is at least as long as ``known`` says in its
    second column. With ``tracking`` above 0, each hypothesis follows the read's gain and offset at that pace.
    ``priors`` has the costs of 0 and of 1 base for each set of nucleotides ruled out, then of a further base.
    """
    flows = lengths.shape[1]
    shares = np.zeros((2 * _BEAM + 1, flows), np.float32)
    earlier = np.zeros((2 * _BEAM + 1, flows), np.float32)
    spans = np.zeros((2 * _BEAM + 1, 2), np.int64)
    reals, wholes = np.zeros((2, _BEAM, 3)), np.zeros((2, _BEAM, 6), np.int64)
    trail = np.zeros((flows, _BEAM, 2), np.uint8)
    chances = np.zeros(4, np.float32)
    for read in rows:
        last, precision = int(measured[read]), 1.0 / noise[read]
        for age in range(3):
            chances[age] = (1.0 - rates[read, 1]) if age == 0 else chances[age - 1] * rates[read, 0]
        shares[0, 0], earlier[0, 0], spans[0, 0], spans[0, 1] = 1, 0, 0, 1
        reals[0, 0, _COST], reals[0, 0, _GAIN], reals[0, 0, _OFFSET] = 0, 1, 0
        for column in range(6):
            wholes[0, 0, column] = 0
        count, end_cost, end_flow, end_parent = 1, math.inf, last, 0
        for flow in range(last):
            now, then = flow & 1, 1 - (flow & 1)
            table, ages, bit = tables[flow], since[nucleotides[flow]], 1 << nucleotides[flow]
            forced = flow < known[read, 0]
            least = int(known[read, 1]) if flow == known[read, 0] else 0
            busy, kept, limit = 0, 0, math.inf
            for parent in range(count):
                busy |= 1 << wholes[now, parent, _NODE]
            for parent in range(count):
                cost, gain, offset = reals[now, parent, 0], reals[now, parent, 1], reals[now, parent, 2]
                if cost > limit:
                    break
                node, latest = wholes[now, parent, _NODE], wholes[now, parent, _LATEST]
                ruled_out = wholes[now, parent, _RULED_OUT]
                signal = (signals[read, flow] - offset) / gain
                background = np.float64(leak[read, flow])
                if flow < spans[node, 1]:
                    background += earlier[node, flow] + latest * shares[node, flow]
                shortest = longest = int(lengths[read, flow]) if forced else 0
                if not forced and (least > 0 or not ruled_out & bit):
                    # The strands that arrived since this nucleotide last flowed are nearly all that build.
                    place, share = flow, _LEAST_SHARE / 4
                    while place >= spans[node, 0] and (place == flow or ages[place] > 0 or place == 0):
                        share += shares[node, place] if place < spans[node, 1] else 0
                        place -= 1
                    excess, share = signal - table[0, 1], max(share, _LEAST_SHARE)
                    column = int(min(max((excess - background) / share + 0.5, 1), len(table) - 1))
                    fit = min(max((excess / table[column, 0] - background) / share, 0), _LONGEST)
                    shortest, longest = max(int(fit - 0.25), least), max(int(fit + 1.25), least)
                    if longest == 1 and shortest == 0 and ruled_out | bit != _ALL_FOUR:
                        empty = _misfit(table, 0, signal, background, precision)
                        single = _misfit(table, 1, signal, background + share, precision)
                        if priors[ruled_out, 1] + single > priors[ruled_out, 0] + empty + _REACH:
                            longest = 0
                fresh = 0
                if longest > 0:
                    while busy >> fresh & 1:
                        fresh += 1
                    busy |= 1 << fresh
                    _extend(shares, earlier, spans, node, fresh, latest, flow, last, ages, chances)
                for length in range(shortest, longest + 1):
                    predicted = background + length * shares[fresh, flow]
                    total = cost + _misfit(table, length, signal, predicted, precision)
                    if not forced and not ruled_out & bit:
                        total += priors[ruled_out, min(length, 1)] + max(length - 1, 0) * priors[0, 2]
                    if total > limit:
                        continue
                    excluded = bit if length > 0 else ruled_out | bit
                    if excluded == _ALL_FOUR and forced:
                        excluded = bit
                    if excluded == _ALL_FOUR:  # the template has ended: all later flows are empty
                        total += _END_COST
                        for later in range(flow + 1, last):
                            if total >= end_cost:
                                break
                            rest = 0.0
                            if later < spans[node, 1]:
                                rest = earlier[node, later] + latest * shares[node, later]
                            value = (signals[read, later] - offset) / gain
                            total += _misfit(tables[later], 0, value, rest, precision)
                        if total < end_cost:
                            end_cost, end_flow, end_parent = total, flow, parent
                        continue
                    history = wholes[now, parent, _HISTORY] << 4 | min(length, 15)
                    slot, kept = _make_room(reals[then], wholes[then], kept, total, history)
                    if slot < 0:
                        continue
                    limit = min(limit, total + _REACH)
                    step = tracking * min(max(signal - predicted, -0.3), 0.3) * gain / (1 + predicted**2)
                    reals[then, slot, _COST] = total
                    reals[then, slot, _GAIN] = max(gain + 2 * step * predicted, 0.05)
                    reals[then, slot, _OFFSET] = offset + (step if length == 0 else 0.0)
                    wholes[then, slot, _NODE] = fresh if length > 0 else node
                    wholes[then, slot, _LATEST] = length if length > 0 else latest
                    wholes[then, slot, _RULED_OUT], wholes[then, slot, _HISTORY] = excluded, history
                    wholes[then, slot, _PARENT], wholes[then, slot, _LENGTH] = parent, length
            count = 0
            while count < kept and reals[then, count, _COST] <= min(limit, end_cost):
                trail[flow, count, 0] = wholes[then, count, _PARENT]
                trail[flow, count, 1] = wholes[then, count, _LENGTH]
                count += 1
            if count == 0:
                break
        if count > 0:
            end_flow, end_parent = last, 0
        for flow in range(last - 1, -1, -1):
            length = 0
            if flow < end_flow:
                length, end_parent = trail[flow, end_parent, 1], trail[flow, end_parent, 0]
            changes[np.int64(flow >= ends[read]), read] += lengths[read, flow] != length
            lengths[read, flow] = length
