"""Likelihoods from stored probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from calibrator.core.alternatives import Alternatives, cost_of
from calibrator.core.columns import MOST_ALTERNATIVES
from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.headers import HOLDS_POSTERIORS
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array, rounded
from calibrator.core.subsample import ceil_div
from calibrator.decoding.qualities import LENGTH_CLASSES, odds_table
from calibrator.signals.model import EmissionModel

# A flow's stated probabilities as two costs: that it is shorter than its call, and that it is longer.

SHORTER = 0
LONGER = 1
UNSTATED = IMPOSSIBLE
# A side with no entry starts from this probability, which is just below what the highest qualities state.
_UNSTATED_PROBABILITY = 5e-5

# A side's *certainty* is a bin of its stated cost. A homopolymer of one or two bases has room for only one
# entry, so a side may be unstated although it is in doubt. Its bin then comes from the other side's cost.
_STATED_EDGES = np.array([4, 9, 14, 20, 26, 33, 42, 52, 62, 72])
_UNSTATED_EDGES = np.array([16, 32, 48, UNSTATED])
STATED_CERTAINTIES = len(_STATED_EDGES) + 1
CERTAINTIES = STATED_CERTAINTIES + len(_UNSTATED_EDGES) + 1


class SideTables(NamedTuple):
    """Both are indexed by a side's stated cost, and then by that of the other side."""

    odds_costs: np.ndarray  # The negative log odds of the side against the call.
    certainties: np.ndarray


@cache
def side_tables() -> SideTables:
    own = np.arange(UNSTATED + 1)[:, None]
    other = own.T
    probabilities = np.append(ODDS[:UNSTATED], _UNSTATED_PROBABILITY)
    # Rounded qualities can leave the call less than another length, but the instrument found it likeliest.
    likelier_side = np.maximum(probabilities[own], probabilities[other])
    of_call = np.maximum(1 - probabilities[own] - probabilities[other], likelier_side)
    costs = np.round(STEPS_PER_NAT * np.log(of_call / probabilities[own]))
    stated = np.searchsorted(_STATED_EDGES, own, "right")
    unstated = STATED_CERTAINTIES + np.searchsorted(_UNSTATED_EDGES, other, "right")
    certainties = np.where(own == UNSTATED, unstated, stated)
    return SideTables(np.maximum(costs, 1).astype(np.int16), certainties.astype(np.uint8))


def stated_costs(alternatives: Alternatives) -> np.ndarray:
    """Reads × flows × sides: the cost of all the lengths on that side together, or `UNSTATED`."""

    costs = np.empty((*alternatives.steps.shape[:2], 2), np.uint8)
    by_flow = Alternatives(*(values.reshape(-1, MOST_ALTERNATIVES) for values in alternatives))
    sum_sides(by_flow, costs.reshape(-1, 2))
    return costs


# How far the stored log odds are off: three tables whose entries add.

LENGTHS = 13  # The last row of a table serves all longer calls too.
FLOWS_PER_BAND = 32
_LARGEST = 30.0  # No offset in a sound file comes near this.
_DOUBTFUL = slice(0, 4)  # These certainties are close enough to even odds for an offset to move a call.


class Offsets(NamedTuple):
    """What is added to the log odds of a shorter and of a longer length against the call, in nats."""

    by_length: np.ndarray  # Sides × nucleotides × lengths.
    by_flow: np.ndarray  # Sides × length classes × nucleotides × bands of flows.
    by_certainty: np.ndarray  # Sides × length classes × certainties.

    @classmethod
    def zero(cls, flows: int) -> Offsets:
        bands = ceil_div(flows, FLOWS_PER_BAND)
        return cls(
            by_length=np.zeros((2, len(NUCLEOTIDES), LENGTHS)),
            by_flow=np.zeros((2, LENGTH_CLASSES, len(NUCLEOTIDES), bands)),
            by_certainty=np.zeros((2, LENGTH_CLASSES, CERTAINTIES)),
        )

    def first_flows(self, flows: int) -> Offsets:
        return self._replace(by_flow=self.by_flow[..., : ceil_div(flows, FLOWS_PER_BAND)])

    def between_lengths(self) -> dict[str, list[float]]:
        """By nucleotide: the mean shift towards n + 1 of a flow that is in doubt between that and n."""
        classes = np.minimum(np.arange(LENGTHS), LENGTH_CLASSES - 1)
        by_flow = self.by_flow.mean(axis=-1)[:, classes].transpose(0, 2, 1)
        by_certainty = self.by_certainty[..., _DOUBTFUL].mean(axis=-1)[:, None, classes]
        totals = self.by_length + by_flow + by_certainty
        shifts = (totals[LONGER, :, :-1] - totals[SHORTER, :, 1:]) / 2
        return dict(zip(NUCLEOTIDES, shifts.round(3).tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        return {name: rounded(table.round(3)) for name, table in self._asdict().items()}

    @classmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> Offsets:
        shapes = {name: table.shape for name, table in cls.zero(flows)._asdict().items()}
        tables = [checked_array(f"the offsets {name}", saved[name], shape) for name, shape in shapes.items()]
        return cls(*(table.clip(-_LARGEST, _LARGEST) for table in tables))


# The instrument's prior is unknown. It is taken to be this chain, which the model divides out and the decoder
# puts back, so a read by itself has the same posteriors whatever the chain is. Only other reads replace it.
TRANSITIONS = np.full((4, 4), 0.25)
LONGEST_CHARGED = 6
_FLOWS_IN_GAP = 3  # So many empty flows can lie beside a homopolymer.


class CostTables(NamedTuple):
    """A model in the form that is quickest to look up. All its values are costs."""

    as_stated: np.ndarray  # A side's odds, by its stated cost and by that of the other side.
    by_stated: np.ndarray  # Those less their offsets: length classes × shorter's cost × longer's × sides.
    by_flow: np.ndarray  # The other offsets: flows × lengths × sides.
    margin: int


@dataclass(frozen=True, eq=False)
class ProbabilityModel(EmissionModel):
    kind = "stored_probabilities"
    needs_signals = False

    offsets: Offsets
    margin: float = 0.0  # The log odds by which another length must be likelier to take a call's place.

    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:

        longest = reads.columns.longest
        calls = StoredCalls(
            lengths=stored,
            costs=stated_costs(Alternatives.of(reads)),
            firsts=reads.inserts.first,
            ends=np.where(reads.columns.keep_stored, reads.inserts.first, reads.inserts.end),
            longest=np.full(len(reads), MAX_LENGTH, np.uint8) if longest is None else longest,
        )
        margin = round(STEPS_PER_NAT * self.margin)
        tables = CostTables(
            side_tables().odds_costs, self._by_stated, self._by_flow(reads.flow_order), margin
        )
        evidence = Evidence.certain(stored.copy())
        fill_evidence(calls, tables, evidence)
        rows = np.flatnonzero(reads.columns.as_stated)
        if len(rows) and self.has_offsets:
            stated = ProbabilityModel(Offsets.zero(reads.flows)).evidence(reads[rows], stored[rows])
            for whole, part in zip(evidence[:3], stated[:3], strict=True):
                whole[rows] = part
        return evidence

    @property
    def has_offsets(self) -> bool:
        return any(table.any() for table in self.offsets)

    def error_odds(self) -> np.ndarray:
        """A file states only the most doubtful of the empty flows beside a homopolymer, and all get that.

        To add them up would count one doubt several times. Offsets that overlaps have given allow for that.
        """
        extra = np.zeros((LENGTH_CLASSES, 2))
        if not self.offsets.by_certainty.any():
            extra[0, LONGER] = -np.log(_FLOWS_IN_GAP)
        return odds_table(extra)

    @cached_property
    def _in_steps(self) -> Offsets:
        return Offsets(*(np.round(STEPS_PER_NAT * table).astype(np.int16) for table in self.offsets))

    @cached_property
    def _by_stated(self) -> np.ndarray:
        odds_costs, certainties = side_tables()
        shorter = odds_costs - self._in_steps.by_certainty[SHORTER][:, certainties]
        longer = odds_costs.T - self._in_steps.by_certainty[LONGER][:, certainties.T]
        return np.ascontiguousarray(np.stack([shorter, longer], axis=-1))

    def _by_flow(self, flow_order: str) -> np.ndarray:
        nucleotides = encode(flow_order)[:, None]
        bands = np.arange(len(flow_order))[:, None] // FLOWS_PER_BAND
        lengths = np.arange(LENGTHS)
        classes = np.minimum(lengths, LENGTH_CLASSES - 1)
        by_length = self._in_steps.by_length[:, nucleotides, lengths]
        by_band = self._in_steps.by_flow[:, classes, nucleotides, bands]
        return np.ascontiguousarray(np.moveaxis(by_length + by_band, 0, -1))

    def with_posterior(self, reads: Reads, stored: np.ndarray, posterior: Evidence, highest: int) -> Reads:
        alternatives = restate(Alternatives.of(reads), stored, posterior, reads.stored_lengths(), highest)
        columns = alternatives.as_columns() | {"highest_quality": np.full(len(reads), highest, np.uint8)}
        return replace(reads.with_columns(**columns), header=reads.header | {HOLDS_POSTERIORS: True})

    def first_flows(self, flows: int) -> Self:
        return replace(self, offsets=self.offsets.first_flows(flows))

    def to_dict(self) -> dict[str, Any]:
        return {"offsets": self.offsets.to_dict(), "margin": self.margin}

    @classmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> Self:
        margin = checked_array("the margin", saved["margin"], (), least=0)
        return cls(Offsets.from_dict(flows, saved["offsets"]), min(float(margin), IMPOSSIBLE / STEPS_PER_NAT))


# New calls' posteriors, in the form in which reads hold probabilities.


def restate(
    stated: Alternatives, stored: np.ndarray, posterior: Evidence, calls: np.ndarray, highest: int
) -> Alternatives:
    """The alternatives of the new calls, without those that no quality up to ``highest`` could state.

    ``posterior`` is that of each read by itself. Where other reads have made another call, the read's own
    length keeps its probability, up to the half that a call can leave to another length.

    A posterior only says shorter or longer. So where a call stays, lengths that the instrument stated two or
    more bases away keep their part of that side, and are never made likelier.
    """

    weakest = min(round(STEPS_PER_NAT * np.log(10) * (highest + 0.5) / 10), IMPOSSIBLE - 1)
    restated = Alternatives.none(*stored.shape)
    fill_alternatives(Restating(stated, stored, posterior, calls, _probability_costs(), weakest), restated)
    return restated


@cache
def _probability_costs() -> np.ndarray:
    """The cost of a side's probability, by the cost of its odds and then by that of the other side's."""
    totals = 1 + ODDS[:, None] + ODDS
    costs = np.arange(IMPOSSIBLE + 1)[:, None] + np.round(STEPS_PER_NAT * np.log(totals))
    return np.minimum(costs, IMPOSSIBLE).astype(np.uint8)


# From stated probabilities to `Evidence`, and from posteriors back to probabilities.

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
