"""The search for the likeliest template, under the chain alone or with a run's k-mers.

A hypothesis is the last bases built, two bits each, and the set of nucleotides that have flowed in vain since.
Hypotheses branch only at doubtful flows and merge once they agree again, so clear stretches cost almost nothing.
A stretch from a branch to the next merge is a small lattice, whose arcs give both the best path and posteriors.
"""

import math

import numpy as np

from calibrator.calling.evidence import BASE_COST, IMPOSSIBLE, STEPS_PER_NAT
from calibrator.jit import helper, kernel

_BEAM = 16
_SLOTS = 3 * _BEAM
_PRUNED_BELOW = 3e-5  # of the best hypothesis
_ILLEGAL = (
    1e-14  # the weight of a base that no template could give there; not 0, so that a path always exists
)
_SHORTER, _LONGER, _FORCED = 1, 2, 4

_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
_REPEATED = np.uint64(0x5555555555555555)
_SCATTER = np.uint64(0x9E3779B97F4A7C15)

# The columns of a row that describes one order's table of k-mers.
MASK, SHIFT, START = range(3)


@helper
def _extend(history: np.uint64, base: np.uint64, length: np.uint64) -> np.uint64:
    bits = _TWO * min(length, np.uint64(31))
    return (history << bits) | (base * _REPEATED & ((_ONE << bits) - _ONE))


@helper
def _row(history: np.uint64, mask: np.uint64, shift: np.uint64, start: np.uint64) -> np.uint64:
    """The table row of a context. A shift of 0 means that every context has a row of its own."""
    context = history & mask
    if shift:
        context *= _SCATTER
        context = ((context ^ (context >> np.uint64(32))) * _SCATTER) >> shift
    return start + context


@helper
def _spell(
    lengths: np.ndarray, nucleotides: np.ndarray, end: int, histories: np.ndarray, places: np.ndarray
) -> int:
    """Fill in the history before each base and the first base of each flow. Returns the number of bases."""
    history, place = np.uint64(0), np.uint64(0)
    histories[0] = 0
    for flow in range(end):
        places[flow] = place
        base, length = np.uint64(nucleotides[flow]), np.uint64(lengths[flow])
        histories[place + _ONE] = _extend(history, base, _ONE)
        histories[place + _TWO] = _extend(history, base, _TWO)
        if length > _TWO:
            for built in range(_THREE, length + _ONE):
                histories[place + built] = _extend(history, base, built)
        history = _extend(history, base, length)
        place += length
    places[end] = place
    return np.int64(place)


@kernel
def count_kmers(
    lengths: np.ndarray,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    table: np.ndarray,
    order: int,
    counts: np.ndarray,
) -> None:
    """Count the base that follows each context of ``order`` bases, on both strands."""
    histories = np.empty(255 * lengths.shape[1] + 3, np.uint64)
    places = np.empty(lengths.shape[1] + 1, np.int64)
    cells = np.empty(2 * len(histories), np.uint64)
    flat = counts.reshape(-1)
    mask, shift, start = table[MASK], table[SHIFT], table[START]
    top = np.uint64(2 * order)
    for read in range(len(ends)):
        bases = _spell(lengths[read], nucleotides, ends[read], histories, places)
        reverse = np.uint64(0)
        for place in range(np.uint64(bases)):
            word = histories[place + _ONE]
            reverse = (reverse >> _TWO) | ((_THREE - (word & _THREE)) << top)
            cells[_TWO * place] = (_row(word >> _TWO, mask, shift, start) << _TWO) | (word & _THREE)
            cells[_TWO * place + _ONE] = (_row(reverse >> _TWO, mask, shift, start) << _TWO) | (
                reverse & _THREE
            )
        # A loop of its own lets the processor wait for many cache misses at once.
        for place in range(np.uint64(2 * order), np.uint64(2 * bases)):
            cell = cells[place]
            flat[cell] = min(flat[cell] + 1, 65535)


@kernel
def count_support(
    lengths: np.ndarray,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    tables: np.ndarray,
    skipped: int,
    counts: np.ndarray,
    support: np.ndarray,
) -> int:
    """For each base and order: how often other reads have that base after its context, and any base."""
    histories = np.empty(255 * lengths.shape[1] + 3, np.uint64)
    places = np.empty(lengths.shape[1] + 1, np.int64)
    filled = 0
    for read in range(len(ends)):
        bases = _spell(lengths[read], nucleotides, ends[read], histories, places)
        for place in range(skipped, min(bases, skipped + len(support) - filled)):
            for level in range(len(tables)):
                row = _row(histories[place], tables[level, MASK], tables[level, SHIFT], tables[level, START])
                support[filled, level, 0] = counts[row, histories[place + 1] & _THREE] - 1.0
                support[filled, level, 1] = (
                    counts[row, 0] + counts[row, 1] + counts[row, 2] + counts[row, 3] - 1.0
                )
            filled += 1
    return filled


@helper
def _mark_choices(
    lengths: np.ndarray,
    shorter: np.ndarray,
    longer: np.ndarray,
    nucleotides: np.ndarray,
    end: int,
    limit: int,
    choices: np.ndarray,
) -> None:
    """Mark the alternatives within the limit, and all that could mend a pattern that no template gives."""
    flowed, last_positive = np.uint8(0), 0
    for flow in range(end):
        length, bit = lengths[flow], np.uint8(1 << nucleotides[flow])
        # Shortening a homopolymer gets the benefit of the prior too, in which each further base is rarer.
        may_shrink = (length > 0) & (shorter[flow] <= limit + BASE_COST * (length > 1))
        may_grow = longer[flow] <= limit
        choices[flow] = _SHORTER * may_shrink + _LONGER * may_grow
        positive = np.uint8(length > 0)
        if np.uint8(bit * positive) & flowed:
            for earlier in range(last_positive, flow + 1):
                choices[earlier] |= (
                    _FORCED + _LONGER * (lengths[earlier] == 0) + _SHORTER * (lengths[earlier] == 1)
                )
        flowed = np.uint8(flowed * (1 - positive) | bit)
        last_positive = max(last_positive, flow * positive)


@helper
def _cost(odds: float) -> np.uint8:
    return np.uint8(min(max(0.5 - math.log(odds) * STEPS_PER_NAT, 0.0), IMPOSSIBLE))


@helper
def _settle_lattice(
    arcs: np.ndarray,
    weights: np.ndarray,
    arc_count: int,
    forward: np.ndarray,
    best_arc: np.ndarray,
    backward: np.ndarray,
    node_count: int,
    choices: np.ndarray,
    shared_noise: float,
    odds: np.ndarray,
    called: np.ndarray,
    shorter: np.ndarray,
    longer: np.ndarray,
) -> None:
    """Put the best path, and the posterior odds of each alternative to it, in place of the reads' own."""
    for node in range(node_count):
        backward[node] = 0.0
    node = node_count - 1
    backward[node] = 1.0
    less = same = more = 0.0
    for arc in range(arc_count - 1, -1, -1):
        source, target, flow, length = arcs[arc, 0], arcs[arc, 1], arcs[arc, 2], arcs[arc, 3]
        chosen = arcs[best_arc[node], 3]
        backward[source] += weights[arc] * backward[target]
        mass = forward[source] * weights[arc] * backward[target]
        less += mass * (length < chosen)
        same += mass * (length == chosen)
        more += mass * (length > chosen)
        if arc and arcs[arc - 1, 2] == flow:
            continue
        # Other reads cannot dispel the part of a signal's doubt that they share.
        moved = chosen - called[flow]
        if moved or choices[flow] & _SHORTER:
            kept = odds[longer[flow] if moved > 0 else shorter[flow]] * (moved >= 0)
            fewer = _cost(less / same + shared_noise * kept)
        else:
            fewer = shorter[flow]
        if moved or choices[flow] & _LONGER:
            kept = odds[shorter[flow] if moved < 0 else longer[flow]] * (moved <= 0)
            longer[flow] = _cost(more / same + shared_noise * kept)
        called[flow], shorter[flow] = chosen, fewer
        node = arcs[best_arc[node], 0]
        less = same = more = 0.0


@kernel
def decode(
    all_lengths: np.ndarray,
    all_shorter: np.ndarray,
    all_longer: np.ndarray,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    limit: int,
    shared_noise: float,
    odds: np.ndarray,
    transitions: np.ndarray,
    tables: np.ndarray,
    priors: np.ndarray,
    counts: np.ndarray,
    counted: np.ndarray,
    all_called: np.ndarray,
    all_called_shorter: np.ndarray,
    all_called_longer: np.ndarray,
) -> None:
    """Turn likelihoods into posteriors, up to each read's end. The outputs start as copies of the inputs.

    ``tables`` describes the orders in ``counts``, shortest first, and may be empty. ``priors`` holds the weight
    that each gives to the shorter ones. ``counted`` are these reads' calls in ``counts``.
    """
    flows, levels = all_lengths.shape[1], len(tables)
    memory = tables[levels - 1, MASK] if levels else _THREE
    choices = np.zeros(flows + 1, np.uint8)
    own, own_places = np.empty(255 * flows + 3, np.uint64), np.zeros(flows + 1, np.int64)
    arcs, weights = np.empty((flows * _SLOTS, 4), np.int64), np.empty(flows * _SLOTS)
    nodes = flows * _SLOTS + 1
    forward, likeliest, backward = np.empty(nodes), np.empty(nodes), np.empty(nodes)
    best_arc, node_state = np.empty(nodes, np.int64), np.empty((nodes, 2), np.uint64)
    state = np.empty((_SLOTS, 2), np.uint64)  # of each open arc: its history, and what has flowed in vain

    for read in range(len(ends)):
        end, lengths, shorter, longer = ends[read], all_lengths[read], all_shorter[read], all_longer[read]
        called, called_shorter, called_longer = (
            all_called[read],
            all_called_shorter[read],
            all_called_longer[read],
        )
        _mark_choices(lengths, shorter, longer, nucleotides, end, limit, choices)
        own_bases = _spell(counted[read], nucleotides, end, own, own_places) if levels else 0
        # Alternatives that are not searched get the prior of an average template.
        for flow in range(end):
            called_shorter[flow] = max(shorter[flow] - BASE_COST * (lengths[flow] > 1), 0)
            called_longer[flow] = min(longer[flow] + BASE_COST, IMPOSSIBLE)

        history, flowed, flow = np.uint64(0), np.uint64(0), 0
        while flow < end:
            if not choices[flow]:
                base, length = np.uint64(nucleotides[flow]), np.uint64(lengths[flow])
                history = _extend(history, base, length)
                flowed = flowed * np.uint64(length == 0) | _ONE << base
                flow += 1
                continue

            forward[0] = likeliest[0] = 1.0
            node_state[0, 0], node_state[0, 1] = history, flowed
            first_node, node_count, arc_count, merged = 0, 1, 0, False
            while not merged:
                # Branch at this doubtful flow.
                live = 0
                for node in range(first_node, node_count):
                    for step in range(-(choices[flow] & _SHORTER), 1 + (choices[flow] & _LONGER) // _LONGER):
                        arc = arc_count + live
                        arcs[arc, 0], arcs[arc, 2], arcs[arc, 3] = node, flow, lengths[flow] + step
                        cost = shorter[flow] if step < 0 else longer[flow] if step else 0
                        weights[arc] = odds[min(cost, IMPOSSIBLE - 1)]
                        state[live, 0], state[live, 1] = node_state[node, 0], node_state[node, 1]
                        live += 1

                # Follow every branch up to the next doubtful flow, or until they all agree.
                branch = flow
                while True:
                    base = np.uint64(nucleotides[flow])
                    best = 0.0
                    for slot in range(live):
                        arc = arc_count + slot
                        history, weight = state[slot, 0], weights[arc]
                        run = arcs[arc, 3] if flow == branch else np.int64(lengths[flow])
                        if run:
                            weight *= _ILLEGAL if state[slot, 1] >> base & _ONE else 1.0
                            state[slot, 1] = 0
                        for _ in range(min(run, 31)):
                            chance = transitions[history & _THREE, base]
                            for level in range(levels):
                                mask = tables[level, MASK]
                                row = _row(history, mask, tables[level, SHIFT], tables[level, START])
                                seen = np.int64(counts[row, base])
                                total = np.int64(
                                    counts[row, 0] + counts[row, 1] + counts[row, 2] + counts[row, 3]
                                )
                                # A read must not vouch for itself.
                                for place in range(
                                    max(own_places[flow] - 2, 0), min(own_places[flow + 1] + 1, own_bases)
                                ):
                                    is_own = (own[place] ^ history) & mask == 0
                                    total -= is_own
                                    seen -= is_own & (own[place + 1] & _THREE == base)
                                chance = (max(seen, 0) + priors[level] * chance) / (
                                    max(total, 0) + priors[level]
                                )
                            weight *= chance
                            history = history << _TWO | base
                        state[slot, 0], weights[arc] = history, weight
                        state[slot, 1] |= _ONE << base
                        best = max(best, forward[arcs[arc, 0]] * weight)

                    floor = 0.0 if choices[flow] & _FORCED else best * _PRUNED_BELOW
                    kept, merged, scale = 0, True, 1.0 / best
                    for slot in range(live):
                        arc, to = arc_count + slot, arc_count + kept
                        if forward[arcs[arc, 0]] * weights[arc] > floor:
                            arcs[to, 0], arcs[to, 3], weights[to] = (
                                arcs[arc, 0],
                                arcs[arc, 3],
                                weights[arc] * scale,
                            )
                            state[kept, 0], state[kept, 1] = state[slot, 0], state[slot, 1]
                            merged &= (state[kept, 0] ^ state[0, 0]) & memory == 0 and state[
                                kept, 1
                            ] == state[0, 1]
                            kept += 1
                    live = kept
                    flow += 1
                    merged |= flow == end
                    if merged or choices[flow]:
                        break

                # Branches that agree share a node. When the beam is full, the weakest node makes room.
                first_node = node_count
                for slot in range(live):
                    arc = arc_count + slot
                    node = first_node
                    while node < node_count and not (
                        merged
                        or (
                            (node_state[node, 0] ^ state[slot, 0]) & memory == 0
                            and node_state[node, 1] == state[slot, 1]
                        )
                    ):
                        node += 1
                    mass = forward[arcs[arc, 0]] * weights[arc]
                    if node == first_node + _BEAM:
                        node = first_node
                        for other in range(first_node, node_count):
                            node = other if forward[other] < forward[node] else node
                        if forward[node] >= mass:
                            arcs[arc, 1], weights[arc] = node, 0.0
                            continue
                        for earlier in range(arc_count, arc):
                            weights[earlier] *= arcs[earlier, 1] != node
                        forward[node], likeliest[node] = 0.0, -1.0
                    elif node == node_count:
                        forward[node], likeliest[node] = 0.0, -1.0
                        node_count += 1
                    arcs[arc, 1] = node
                    forward[node] += mass
                    if likeliest[arcs[arc, 0]] * weights[arc] > likeliest[node]:
                        likeliest[node], best_arc[node] = likeliest[arcs[arc, 0]] * weights[arc], arc
                        node_state[node, 0], node_state[node, 1] = state[slot, 0], state[slot, 1]
                arc_count += live

            _settle_lattice(
                arcs, weights, arc_count, forward, best_arc, backward, node_count,
                choices, shared_noise, odds, called, called_shorter, called_longer,
            )  # fmt: skip
            history, flowed = node_state[node_count - 1, 0], node_state[node_count - 1, 1]
