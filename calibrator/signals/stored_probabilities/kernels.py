"""From stated probabilities to `Evidence`, and from posteriors back to probabilities."""

from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives, cost_of
from calibrator.core.columns import MOST_ALTERNATIVES
from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, ODDS, Evidence
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.signals.stored_probabilities.model import LONGEST_CHARGED, CostTables
from calibrator.signals.stored_probabilities.offsets import LENGTH_CLASSES, LENGTHS
from calibrator.signals.stored_probabilities.sides import LONGER, SHORTER, UNSTATED

_LEAST_SHARE = 0.1  # A smaller rest of a side's probability is only the rounding of its parts.


@kernel
def sum_sides(alternatives: Alternatives, costs: np.ndarray) -> None:
    """Fill in ``costs``. All three arrays have a row for each flow of any read."""
    steps, stated = alternatives
    # Few flows have a second entry. The first is taken without a branch, as nothing predicts its side.
    for flow in range(np.uint64(len(costs))):
        step = steps[flow, 0]
        costs[flow, SHORTER] = stated[flow, 0] | UNSTATED * (step >= 0)
        costs[flow, LONGER] = stated[flow, 0] | UNSTATED * (step <= 0)
        if steps[flow, 1] == 0 or step == 0:
            continue
        for slot in range(1, MOST_ALTERNATIVES):
            if steps[flow, slot] == 0:
                break
            side = np.uint8(steps[flow, slot] > 0)
            cost = stated[flow, slot]
            if costs[flow, side] != UNSTATED:
                cost = cost_of(ODDS[cost] + ODDS[costs[flow, side]])
            costs[flow, side] = cost


class StoredCalls(NamedTuple):
    """A batch as the instrument called it."""

    lengths: np.ndarray
    costs: np.ndarray  # The result of `stated_costs`.
    firsts: np.ndarray  # The flows of each read's first base, and after its last.
    ends: np.ndarray
    longest: np.ndarray  # The longest call that each read's file allows.


@borrowing_helper
def _look_up(calls: StoredCalls, read: int, tables: CostTables, odds: np.ndarray) -> None:
    """Fill in ``odds``, sides × flows, with the costs of one read's posterior odds."""
    first = np.int64(calls.firsts[read])
    end = np.int64(calls.ends[read])
    lengths = calls.lengths[read]
    costs = calls.costs[read]
    for flow in range(np.uint64(first), np.uint64(end)):
        length = np.uint8(min(lengths[flow], LENGTHS - 1))
        length_class = np.uint8(min(lengths[flow], LENGTH_CLASSES - 1))
        for side in (SHORTER, LONGER):
            cost = tables.by_stated[length_class, costs[flow, SHORTER], costs[flow, LONGER], side]
            odds[side, flow] = cost - tables.by_flow[flow, length, side]
    for side in (SHORTER, LONGER):
        for flow in range(np.uint64(first), np.uint64(end)):
            odds[side, flow] = max(odds[side, flow], min(odds[side, flow] + tables.margin, 1))
        # The first and the last homopolymer are lower bounds, of which overlaps have shown nothing.
        for edge in (first, end - 1):
            odds[side, edge] = tables.as_stated[costs[edge, side], costs[edge, 1 - side]]


@borrowing_helper
def _bounded(cost: int) -> int:
    return min(cost, IMPOSSIBLE - 1)


@kernel
def fill_evidence(calls: StoredCalls, tables: CostTables, evidence: Evidence) -> None:
    """Fill in ``evidence``, which starts as the calls with no doubt."""
    odds = np.empty((2, calls.lengths.shape[1]), np.int16)
    for read in range(len(calls.ends)):
        if calls.firsts[read] >= calls.ends[read]:
            continue
        _look_up(calls, read, tables, odds)
        longest = calls.longest[read]
        for flow in range(np.uint64(calls.firsts[read]), np.uint64(calls.ends[read])):
            length = calls.lengths[read, flow]
            # These are posterior odds, from which the chain's price of a further base is now taken out.
            shorter = _bounded(odds[SHORTER, flow] + BASE_COST * (length <= LONGEST_CHARGED))
            longer = _bounded(odds[LONGER, flow] - BASE_COST * (length < LONGEST_CHARGED))
            shorter = shorter if length > 0 else IMPOSSIBLE
            longer = longer if length < longest else IMPOSSIBLE
            # This loop only chooses between values, so that it can use vector instructions.
            grows = longer < min(shorter, 0)
            shrinks = (shorter < 0) & (not grows)
            evidence.lengths[read, flow] = length + np.int64(grows) - np.int64(shrinks)
            evidence.shorter[read, flow] = _bounded(-longer) if grows else IMPOSSIBLE if shrinks else shorter
            evidence.longer[read, flow] = _bounded(-shorter) if shrinks else IMPOSSIBLE if grows else longer


class Restating(NamedTuple):
    stated: Alternatives
    stored: np.ndarray  # The calls that ``stated`` is about.
    posterior: Evidence
    calls: np.ndarray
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
    lengths, shorter, longer, _ = job.posterior
    for read in range(lengths.shape[0]):
        for flow in range(lengths.shape[1]):
            if lengths[read, flow] != job.calls[read, flow]:
                own = 1 / (1 + ODDS[shorter[read, flow]] + ODDS[longer[read, flow]])
                step = to_int(lengths[read, flow]) - to_int(job.calls[read, flow])
                _add(job, restated, read, flow, step, cost_of(min(own, 0.5)))
                continue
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
