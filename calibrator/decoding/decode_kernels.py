"""The search for the likeliest template, under the chain alone or with a run's k-mers.

A hypothesis is a history of bases and the set of nucleotides that have flowed in vain since the last one.
Hypotheses branch only at doubtful flows and merge once they agree again, so clear stretches cost almost
nothing. A stretch from a branch to the next merge is a small lattice, whose arcs give both the best path and
posteriors.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.jit import helper, kernel
from calibrator.priors.kmer_kernels import MASK, SHIFT, START, extend, row_of, spell

_BEAM = 16
_PRUNED_BELOW = 3e-5  # of the best hypothesis
_ILLEGAL = 1e-14  # the weight of a base that no template gives there; not 0, so that a path always exists
_MANY = 64  # among so many sightings of a k-mer, a read's own does not matter
# The likeliest call turns more reads of a rare strain into the common one than the other way round. About
# twice the odds for the rare base evens that out. Reads are decoded twice, to be counted and to be called.
_MINORITY_BONUS = math.sqrt(2) - 1
_ATTESTED = 8  # the sightings of a base that earn it that bonus; chance errors seldom have so many
_SHORTER, _LONGER, _FORCED = 1, 2, 4  # the choices on a flow
_SOURCE, _TARGET, _FLOW, _LENGTH = range(4)  # of an arc
_HISTORY, _FLOWED = range(2)  # of a hypothesis
_FORWARD, _LIKELIEST, _BACKWARD = range(3)  # of a node: all paths to it, the best of them, all paths from it
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


class Prior(NamedTuple):
    """The model of the next base. Without k-mers, ``tables`` is empty."""

    transitions: np.ndarray
    tables: np.ndarray  # a row for each order in ``counts``, shortest first
    weights: np.ndarray  # that each order gives to the shorter ones
    counts: np.ndarray


class _Lattice(NamedTuple):
    arcs: np.ndarray
    weights: np.ndarray  # of each arc
    masses: np.ndarray  # of each node
    best_arcs: np.ndarray  # into each node
    at_nodes: np.ndarray  # each node's hypothesis
    at_open_arcs: np.ndarray  # the hypothesis of each arc that has no target yet


@helper
def _mark_choices(read: Evidence, nucleotides: np.ndarray, end: int, limit: int, choices: np.ndarray) -> None:
    """Mark the alternatives within the limit, and all that could mend a pattern that no template gives."""
    lengths, shorter, longer = read
    for flow in range(end):
        # Shortening a homopolymer gets the benefit of the prior too, in which each further base is rarer.
        may_shrink = (lengths[flow] > 0) & (shorter[flow] <= limit + BASE_COST * (lengths[flow] > 1))
        choices[flow] = _SHORTER * may_shrink + _LONGER * (longer[flow] <= limit)
    flowed = 0
    for flow in range(end):
        bit, if_positive = 1 << int(nucleotides[flow]), -int(lengths[flow] > 0)
        if bit & flowed & if_positive:
            for earlier in range(flow, -1, -1):
                length = lengths[earlier]
                choices[earlier] |= _FORCED + _LONGER * (length == 0) + _SHORTER * (length == 1)
                if length and earlier < flow:
                    break
        flowed = flowed & ~if_positive | bit


@helper
def _chance(
    prior: Prior, history: np.uint64, base: np.uint64, own: np.ndarray, first: int, stop: int
) -> float:
    """Of ``base`` after ``history``, leaving out the read's own histories ``own[first:stop]``."""
    transitions, tables, weights, counts = prior
    chance, seen = transitions[history & _THREE, base], np.int64(0)
    for level in range(len(tables)):
        mask = tables[level, MASK]
        row = row_of(history, mask, tables[level, SHIFT], tables[level, START])
        seen = np.int64(counts[row, base])
        total = np.int64(counts[row, 0] + counts[row, 1] + counts[row, 2] + counts[row, 3])
        if total and seen < _MANY:
            for place in range(first, stop):
                is_own = (own[place] ^ history) & mask == 0
                total -= is_own
                seen -= is_own & (own[place + 1] & _THREE == base)
        chance = (max(seen, 0) + weights[level] * chance) / (max(total, seen, 0) + weights[level])
    return chance + _MINORITY_BONUS * chance * (1 - chance) * (seen >= _ATTESTED)


@helper
def _agree(one: np.ndarray, at: int, other: np.ndarray, other_at: int, memory: np.uint64) -> bool:
    same_bases = (one[at, _HISTORY] ^ other[other_at, _HISTORY]) & memory == 0
    return same_bases & (one[at, _FLOWED] == other[other_at, _FLOWED])


@helper
def _prune(lattice: _Lattice, closed: int, live: int, floor: float, scale: float) -> int:
    """Keep, rescale and count the open arcs above ``floor``. They follow the ``closed`` ones."""
    arcs, weights, masses, _, _, hypotheses = lattice
    kept = 0
    for slot in range(live):
        arc, to = closed + slot, closed + kept
        if masses[arcs[arc, _SOURCE], _FORWARD] * weights[arc] > floor:
            arcs[to, _SOURCE], arcs[to, _LENGTH] = arcs[arc, _SOURCE], arcs[arc, _LENGTH]
            weights[to] = weights[arc] * scale
            hypotheses[kept, _HISTORY] = hypotheses[slot, _HISTORY]
            hypotheses[kept, _FLOWED] = hypotheses[slot, _FLOWED]
            kept += 1
    return kept


@helper
def _join(lattice: _Lattice, closed: int, live: int, first: int, merged: bool, memory: np.uint64) -> int:
    """End the open arcs in nodes from ``first`` on, one for those that agree. Returns the next free node."""
    arcs, weights, masses, best_arcs, at_nodes, hypotheses = lattice
    stop = first
    for slot in range(live):
        arc, node = closed + slot, first
        mass = masses[arcs[arc, _SOURCE], _FORWARD] * weights[arc]
        while node < stop and not (merged or _agree(at_nodes, node, hypotheses, slot, memory)):
            node += 1
        is_new = node == stop
        if node == first + _BEAM:  # the weakest node makes room, unless this arc is weaker still
            node = first
            for other in range(first, stop):
                node = other if masses[other, _FORWARD] < masses[node, _FORWARD] else node
            if masses[node, _FORWARD] >= mass:
                arcs[arc, _TARGET], weights[arc] = node, 0.0
                continue
            for earlier in range(closed, arc):
                weights[earlier] *= arcs[earlier, _TARGET] != node
        if is_new:
            masses[node, _FORWARD], masses[node, _LIKELIEST], masses[node, _BACKWARD] = 0.0, -1.0, 0.0
            stop = max(stop, node + 1)
        arcs[arc, _TARGET] = node
        masses[node, _FORWARD] += mass
        path = masses[arcs[arc, _SOURCE], _LIKELIEST] * weights[arc]
        if path > masses[node, _LIKELIEST]:
            masses[node, _LIKELIEST], best_arcs[node] = path, arc
            at_nodes[node, _HISTORY] = hypotheses[slot, _HISTORY]
            at_nodes[node, _FLOWED] = hypotheses[slot, _FLOWED]
    return stop


@helper
def _cost(odds: float) -> np.uint8:
    return np.uint8(min(max(0.5 - math.log(odds) * STEPS_PER_NAT, 0.0), IMPOSSIBLE))


@helper
def _settle(
    lattice: _Lattice, closed: int, node: int, choices: np.ndarray, shared: np.ndarray, posterior: Evidence
) -> None:
    """Put the best path to ``node``, and the odds of each alternative to it, in place of the read's own.

    Other reads cannot dispel the part of a doubt that they share, which ``shared`` gives for each cost.
    """
    arcs, weights, masses, best_arcs, _, _ = lattice
    called, shorter, longer = posterior
    masses[node, _BACKWARD] = 1.0
    less = same = more = 0.0
    for arc in range(closed - 1, -1, -1):
        source, flow, length = arcs[arc, _SOURCE], arcs[arc, _FLOW], arcs[arc, _LENGTH]
        chosen, onward = arcs[best_arcs[node], _LENGTH], weights[arc] * masses[arcs[arc, _TARGET], _BACKWARD]
        masses[source, _BACKWARD] += onward
        mass = masses[source, _FORWARD] * onward
        less += mass * (length < chosen)
        same += mass * (length == chosen)
        more += mass * (length > chosen)
        if arc and arcs[arc - 1, _FLOW] == flow:
            continue
        moved, below, above = chosen - called[flow], shared[shorter[flow]], shared[longer[flow]]
        if moved:
            below, above = above * (moved > 0), below * (moved < 0)
        if moved or choices[flow] & _SHORTER:
            shorter[flow] = _cost(less / same + below)
        if moved or choices[flow] & _LONGER:
            longer[flow] = _cost(more / same + above)
        called[flow] = chosen
        node = arcs[best_arcs[node], _SOURCE]
        less = same = more = 0.0


@kernel
def decode(
    likelihoods: Evidence,
    counted: np.ndarray,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    prior: Prior,
    limit: int,
    odds: np.ndarray,
    shared: np.ndarray,
    posteriors: Evidence,
) -> None:
    """Fill in ``posteriors``, which start as a copy, up to each read's end.

    ``counted`` are these reads' calls among the prior's k-mers: a read must not vouch for itself.
    """
    flows, has_kmers = counted.shape[1], len(prior.tables) > 0
    memory = prior.tables[-1, MASK] if has_kmers else _THREE
    choices = np.zeros(flows + 1, np.uint8)
    own, own_places = np.empty(255 * flows + 3, np.uint64), np.zeros(flows + 1, np.int64)
    room = 3 * _BEAM * (flows + 1)
    arcs, weights, masses = np.empty((room, 4), np.int64), np.empty(room), np.empty((room, 3))
    at_nodes, hypotheses = np.empty((room, 2), np.uint64), np.empty((3 * _BEAM, 2), np.uint64)
    lattice = _Lattice(arcs, weights, masses, np.empty(room, np.int64), at_nodes, hypotheses)

    for number in range(len(ends)):
        read = Evidence(likelihoods[0][number], likelihoods[1][number], likelihoods[2][number])
        posterior = Evidence(posteriors[0][number], posteriors[1][number], posteriors[2][number])
        end, (lengths, shorter, longer) = ends[number], read
        _mark_choices(read, nucleotides, end, limit, choices)
        own_bases = spell(counted[number], nucleotides, end, own, own_places) if has_kmers else 0
        for flow in range(end):  # alternatives that are not searched get the prior of an average template
            posterior.shorter[flow] = max(shorter[flow] - BASE_COST * (lengths[flow] > 1), 0)
            posterior.longer[flow] = min(longer[flow] + BASE_COST, IMPOSSIBLE)

        history, flowed, flow = np.uint64(0), np.uint64(0), 0
        while flow < end:
            if not choices[flow]:
                base, length = np.uint64(nucleotides[flow]), np.uint64(lengths[flow])
                history = extend(history, base, length)
                flowed = flowed * np.uint64(length == 0) | _ONE << base
                flow += 1
                continue

            masses[0, _FORWARD] = masses[0, _LIKELIEST] = 1.0
            at_nodes[0, _HISTORY], at_nodes[0, _FLOWED] = history, flowed
            first_node, stop_node, closed, merged = 0, 1, 0, False
            while not merged:
                # Branch at this doubtful flow.
                branch, live = flow, 0
                for node in range(first_node, stop_node):
                    for step in range(-(choices[flow] & _SHORTER), 1 + (choices[flow] & _LONGER) // _LONGER):
                        arc, cost = closed + live, shorter[flow] if step < 0 else longer[flow] * step
                        arcs[arc, _SOURCE], arcs[arc, _FLOW] = node, flow
                        arcs[arc, _LENGTH], weights[arc] = (
                            lengths[flow] + step,
                            odds[min(cost, IMPOSSIBLE - 1)],
                        )
                        hypotheses[live, _HISTORY] = at_nodes[node, _HISTORY]
                        hypotheses[live, _FLOWED] = at_nodes[node, _FLOWED]
                        live += 1

                # Follow the branches up to the next doubtful flow, or until they all agree.
                idle = np.uint64(0)  # the nucleotides of clear empty flows, which are the same for all
                while not merged and (flow == branch or not choices[flow]):
                    base = np.uint64(nucleotides[flow])
                    if flow == branch or lengths[flow]:
                        near = max(own_places[flow] - 2, 0), min(own_places[flow + 1] + 1, own_bases)
                        best, worst, merged = 0.0, np.inf, True
                        for slot in range(live):
                            arc, history = closed + slot, hypotheses[slot, _HISTORY]
                            flowed, weight = hypotheses[slot, _FLOWED] | idle, weights[arc]
                            run = arcs[arc, _LENGTH] if flow == branch else np.int64(lengths[flow])
                            if run:
                                weight *= _ILLEGAL if flowed >> base & _ONE else 1.0
                                flowed = np.uint64(0)
                            for _ in range(min(run, 31)):
                                weight *= _chance(prior, history, base, own, near[0], near[1])
                                history = history << _TWO | base
                            hypotheses[slot, _HISTORY], hypotheses[slot, _FLOWED] = (
                                history,
                                flowed | _ONE << base,
                            )
                            weights[arc], mass = weight, masses[arcs[arc, _SOURCE], _FORWARD] * weight
                            best, worst = max(best, mass), min(worst, mass)
                            merged &= _agree(hypotheses, slot, hypotheses, 0, memory)
                        floor = 0.0 if choices[flow] & _FORCED else best * _PRUNED_BELOW
                        if worst <= floor or best < _PRUNED_BELOW:
                            live = _prune(lattice, closed, live, floor, 1 / best)
                            merged |= live == 1
                        idle = np.uint64(0)
                    else:
                        idle |= _ONE << base
                    flow += 1
                    merged |= flow == end
                for slot in range(live):
                    hypotheses[slot, _FLOWED] |= idle
                first_node, stop_node = stop_node, _join(lattice, closed, live, stop_node, merged, memory)
                closed += live

            _settle(lattice, closed, first_node, choices, shared, posterior)
            history, flowed = at_nodes[first_node, _HISTORY], at_nodes[first_node, _FLOWED]
