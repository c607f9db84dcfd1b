"""From stated probabilities to `Evidence`, and from posteriors back to probabilities."""

from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.columns import MOST_ALTERNATIVES
from calibrator.core.cost_kernels import cost_of
from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, ODDS, Evidence
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.emission.stored_probabilities.model import LONGEST_CHARGED
from calibrator.emission.stored_probabilities.offsets import FLOWS_PER_BAND, LENGTH_CLASSES, LENGTHS, Offsets
from calibrator.emission.stored_probabilities.sides import LONGER, SHORTER, UNSTATED, SideTables

_LEAST_SHARE = 0.1  # A smaller rest of a side's probability is only the rounding of its parts.


@kernel
def sum_sides(alternatives: Alternatives, costs: np.ndarray) -> None:
    """Fill in ``costs``, which starts as `UNSTATED`."""
    for read in range(costs.shape[0]):
        for flow in range(costs.shape[1]):
            for slot in range(MOST_ALTERNATIVES):
                step = alternatives.steps[read, flow, slot]
                if step == 0:
                    break
                side = np.uint8(step > 0)
                cost = alternatives.costs[read, flow, slot]
                if costs[read, flow, side] != UNSTATED:
                    cost = cost_of(ODDS[cost] + ODDS[costs[read, flow, side]])
                costs[read, flow, side] = cost


class StoredCalls(NamedTuple):
    """A batch as the instrument called it."""

    lengths: np.ndarray
    costs: np.ndarray  # The result of `stated_costs`.
    nucleotides: np.ndarray
    firsts: np.ndarray  # The flows of each read's first base, and after its last.
    ends: np.ndarray
    longest: np.ndarray  # The longest call that each read's file allows.


@borrowing_helper
def _offset(offsets: Offsets, side: int, nucleotide: int, length: int, flow: int, certainty: int) -> int:
    length_class = min(length, LENGTH_CLASSES - 1)
    offset = offsets.by_length[side, nucleotide, min(length, LENGTHS - 1)]
    offset += offsets.by_flow[side, length_class, nucleotide, flow // FLOWS_PER_BAND]
    return offset + offsets.by_certainty[side, length_class, certainty]


@borrowing_helper
def _bounded(cost: int) -> int:
    return min(cost, IMPOSSIBLE - 1)


@kernel
def fill_evidence(
    calls: StoredCalls, tables: SideTables, offsets: Offsets, margin: int, evidence: Evidence
) -> None:
    """Fill in ``evidence``, which starts as the calls with no doubt. Offsets and margin are costs."""
    for read in range(len(calls.ends)):
        first = np.uint32(calls.firsts[read])
        end = np.uint32(calls.ends[read])
        for flow in range(first, end):
            length = calls.lengths[read, flow]
            stated_shorter = calls.costs[read, flow, SHORTER]
            stated_longer = calls.costs[read, flow, LONGER]
            shorter = tables.odds_costs[stated_shorter, stated_longer]
            longer = tables.odds_costs[stated_longer, stated_shorter]
            # The first and the last homopolymer are lower bounds, of which overlaps have shown nothing.
            if first < flow < end - 1:
                nucleotide = calls.nucleotides[flow]
                certainty = tables.certainties[stated_shorter, stated_longer]
                shorter -= _offset(offsets, SHORTER, nucleotide, length, flow, certainty)
                certainty = tables.certainties[stated_longer, stated_shorter]
                longer -= _offset(offsets, LONGER, nucleotide, length, flow, certainty)
                shorter = max(shorter, min(shorter + margin, 1))
                longer = max(longer, min(longer + margin, 1))

            # These are posterior odds, from which the chain's price of a further base is now taken out.
            shorter = _bounded(shorter + BASE_COST * (length <= LONGEST_CHARGED))
            longer = _bounded(longer - BASE_COST * (length < LONGEST_CHARGED))
            shorter = shorter if length > 0 else IMPOSSIBLE
            longer = longer if length < calls.longest[read] else IMPOSSIBLE
            if longer < min(shorter, 0):
                evidence.lengths[read, flow] = length + 1
                evidence.shorter[read, flow] = _bounded(-longer)
            elif shorter < 0:
                evidence.lengths[read, flow] = length - 1
                evidence.longer[read, flow] = _bounded(-shorter)
            else:
                evidence.shorter[read, flow] = shorter
                evidence.longer[read, flow] = longer


class Restating(NamedTuple):
    stated: Alternatives
    stored: np.ndarray  # The calls that ``stated`` is about.
    posterior: Evidence
    probability_costs: np.ndarray
    weakest: int  # No higher cost is worth an entry.


@borrowing_helper
def _add(job: Restating, restated: Alternatives, read: int, flow: int, step: int, cost: int) -> None:
    """Give a flow one more entry. If it has no room, that takes the place of a less likely one."""
    if cost > job.weakest:
        return
    chosen = 0
    for slot in range(MOST_ALTERNATIVES):
        if restated.steps[read, flow, slot] == 0:
            chosen = slot
            break
        if restated.costs[read, flow, slot] > restated.costs[read, flow, chosen]:
            chosen = slot
    if restated.steps[read, flow, chosen] == 0 or cost < restated.costs[read, flow, chosen]:
        restated.steps[read, flow, chosen] = step
        restated.costs[read, flow, chosen] = cost


@borrowing_helper
def _has_far_entry(stated: Alternatives, read: int, flow: int) -> bool:
    found = False
    for slot in range(MOST_ALTERNATIVES):
        found |= abs(stated.steps[read, flow, slot]) > 1
    return found


@borrowing_helper
def _divide_side(job: Restating, restated: Alternatives, read: int, flow: int, step: int, cost: int) -> None:
    """Share one side's probability between the next length and those further away that were stated."""
    stated_total = 0.0
    for slot in range(MOST_ALTERNATIVES):
        if job.stated.steps[read, flow, slot] * step > 0:
            stated_total += ODDS[job.stated.costs[read, flow, slot]]
    factor = min(ODDS[cost] / stated_total, 1.0) if stated_total > 0 else 0.0
    rest = ODDS[cost]
    for slot in range(MOST_ALTERNATIVES):
        far_step = job.stated.steps[read, flow, slot]
        if far_step * step > 1:
            probability = factor * ODDS[job.stated.costs[read, flow, slot]]
            _add(job, restated, read, flow, far_step, cost_of(probability))
            rest -= probability
    if rest > _LEAST_SHARE * ODDS[cost]:
        _add(job, restated, read, flow, step, cost_of(rest))


@kernel
def fill_alternatives(job: Restating, restated: Alternatives) -> None:
    """Fill in ``restated``, which starts with no entries."""
    lengths, shorter, longer = job.posterior
    for read in range(lengths.shape[0]):
        for flow in range(lengths.shape[1]):
            if min(shorter[read, flow], longer[read, flow]) > job.weakest:
                continue
            shorter_cost = job.probability_costs[shorter[read, flow], longer[read, flow]]
            longer_cost = job.probability_costs[longer[read, flow], shorter[read, flow]]
            is_same_call = lengths[read, flow] == job.stored[read, flow]
            if is_same_call and _has_far_entry(job.stated, read, flow):
                _divide_side(job, restated, read, flow, -1, shorter_cost)
                _divide_side(job, restated, read, flow, 1, longer_cost)
            else:
                _add(job, restated, read, flow, -1, shorter_cost)
                _add(job, restated, read, flow, 1, longer_cost)
