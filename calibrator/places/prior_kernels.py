"""Joining a read's own evidence with what the other reads say about its places.

The result is again likelihoods. The chain decodes them afterwards, and so still rules out the patterns of
flows that no template gives. Costs here are negative log probabilities in nats, up to a constant.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, RESIDUAL_STEPS, STEPS_PER_NAT, Evidence
from calibrator.core.jit import borrowing_helper, helper, kernel, to_int
from calibrator.places.grid import MIXTURES
from calibrator.places.layout import (
    BINS_PER_BASE,
    LONGEST,
    NOWHERE,
    ORIGINS,
    SHALLOW,
    UNFITTED,
    Flowgrams,
    Objections,
    Places,
    Rules,
)
from calibrator.places.locate_kernels import (
    CLEAR,
    Located,
    locate,
    locate_empty_flow,
    new_located,
)
from calibrator.places.table_kernels import origin_of, witness_of

# A flow's candidates are the lengths within this many bases of its own call. The outermost are never called.
_REACH = 3
_CANDIDATES = 2 * _REACH + 1
_OUT_OF_REACH = IMPOSSIBLE / STEPS_PER_NAT
_NO_GROUP = -1

_FEWEST_FOR_PEAK = 3  # Fewer witnesses show neither a shift nor a width.
_MOST_EXCESS = 8.0  # The signal model may oppose a length by at most this much more than the group does.
# One other read may be of another strain, or share this read's error, so it never says more than this cost.
_ONE_WITNESS = 3.5
# A few reads count as so many to this power.
_DISCOUNT = 0.7
# The likeliest call turns more reads of a rare strain into the common one than the other way round. About
# twice the odds for the rare length evens that out.
_MINORITY_BONUS = 2.0
# From this length on, stored probabilities barely tell two lengths apart, so a place's shares are mostly
# chance. To follow them would draw a heterozygote's reads to one allele, so all lengths that have at least
# this share count alike.
_FIRST_BLURRED = 10
_BLURRED_SHARE = 0.2
# A group's own peak counts as much as the run's signal model once it has so many witnesses.
_HALF_WEIGHT_WITNESSES = 5.0
# The signal model knows nothing of a shift, so it loses its say once that is about this large.
_TELLING_SHIFT = 0.25
# For consensus, a second length needs this share of the reads, by the main length. Polymerases slip in long
# homopolymers, so a larger minority is no strain there.
_REAL_SHARES = np.array([0.015, 0.015, 0.015, 0.015, 0.05, 0.05, 0.05, 0.15])
# Clear differences within so many runs of each other mark another sequence, and are no errors.
_ISOLATED_RUNS = 4


class _Costs(NamedTuple):
    """One flow's costs, for each candidate."""

    own: np.ndarray  # Of the read's own signal.
    prior: np.ndarray  # Of what the other reads say, or else of the chain.
    chain: np.ndarray  # What the chain will add later.
    rivals: np.ndarray  # The probabilities that the flow's whole group is a base too long, and too short.
    wishes: np.ndarray  # For each flow of the read: the change of length that the other reads ask for.
    is_beyond_limit: np.ndarray  # For each flow of the read: whether its signal opposes that too strongly.


@helper
def _new_costs(flows: int) -> _Costs:
    return _Costs(
        own=np.empty(_CANDIDATES),
        prior=np.empty(_CANDIDATES),
        chain=np.empty(_CANDIDATES),
        rivals=np.empty(2),
        wishes=np.zeros(flows, np.int8),
        is_beyond_limit=np.zeros(flows, np.bool_),
    )


class _Flow(NamedTuple):
    read: int
    number: int
    shortest: int  # The length of the first candidate, which may be negative.
    signal: float


@borrowing_helper
def _signal_cost(places: Places, distance: float, width: float) -> float:
    """Student's t."""
    return (places.freedom + 1) / 2 * math.log1p((distance / width) ** 2 / places.freedom)


@borrowing_helper
def _start_costs(batch: Flowgrams, rules: Rules, flow: _Flow, costs: _Costs) -> None:
    for candidate in range(_CANDIDATES):
        charged_bases = min(flow.shortest + candidate, rules.longest_charged)
        costs.chain[candidate] = charged_bases * BASE_COST / STEPS_PER_NAT
        costs.own[candidate] = _OUT_OF_REACH
    costs.own[_REACH - 1] = batch.shorter[flow.read, flow.number] / STEPS_PER_NAT
    costs.own[_REACH] = 0.0
    costs.own[_REACH + 1] = batch.longer[flow.read, flow.number] / STEPS_PER_NAT
    costs.rivals[:] = 0.0


@borrowing_helper
def _expect_no_run(rules: Rules, flow: _Flow, others: int, costs: _Costs) -> None:
    cost = min(_ONE_WITNESS * others**_DISCOUNT, -math.log(rules.private_rate))
    for candidate in range(_CANDIDATES):
        costs.prior[candidate] = cost if flow.shortest + candidate else 0.0


@borrowing_helper
def _ask_witnesses(places: Places, flow: _Flow, place: int, own: int, costs: _Costs) -> None:
    """Multiply the likelihoods of a shallow place's witnesses. One that equals ``own`` is left out."""
    table = places.table
    costs.prior[:] = 0.0
    others = 0
    for index in range(min(table.depths[place], SHALLOW)):
        witness = table.witnesses[table.starts[place] + index]
        if witness == own:
            own = -1
            continue
        others += 1
        signal = witness // ORIGINS / BINS_PER_BASE
        nearest = min(round(signal), LONGEST)
        width = places.typical_widths[witness % ORIGINS // 2, nearest]
        lowest = _signal_cost(places, signal - nearest, width)
        for candidate in range(_CANDIDATES):
            cost = _signal_cost(places, signal - flow.shortest - candidate, width)
            costs.prior[candidate] += min(cost - lowest, _ONE_WITNESS)
    weight = max(others, 1) ** (_DISCOUNT - 1)
    for candidate in range(_CANDIDATES):
        costs.prior[candidate] = weight * costs.prior[candidate] + costs.chain[candidate]


@borrowing_helper
def _expect_mixture(rules: Rules, flow: _Flow, length: int, mixture: int, costs: _Costs) -> None:
    real_share = _REAL_SHARES[min(length, len(_REAL_SHARES) - 1)] if rules.is_consensus else 0.0
    longest = length + (MIXTURES[mixture, 2] > 0)
    is_blurred = not rules.has_signals and longest >= _FIRST_BLURRED
    bonus = 1 / _BLURRED_SHARE if is_blurred else _MINORITY_BONUS
    costs.prior[:] = -math.log(rules.private_rate)
    for step in range(-1, 2):
        candidate = length + step - flow.shortest
        share = MIXTURES[mixture, step + 1]
        if share > real_share and 0 <= candidate < _CANDIDATES:
            costs.prior[candidate] = -math.log(min(bonus * share, 1.0))


@borrowing_helper
def group_of(places: Places, place: int, origin: int) -> int:
    """The row of the group that has this origin, or else of the rest of its strand, or ``_NO_GROUP``."""
    found = _NO_GROUP
    row = to_int(places.fits.first_group[place])
    while row >= 0:
        group = places.fits.groups[row]
        if group["origin"] == origin:
            return row
        if group["origin"] == ORIGINS + origin % 2:
            found = row
        if group["is_last"]:
            break
        row += 1
    return found


@borrowing_helper
def _judge_within_group(places: Places, flow: _Flow, group: np.void, costs: _Costs) -> None:
    """Measure the signal from its group's peaks. A variant inside a shifted group so stays a variant."""
    model_weight = _HALF_WEIGHT_WITNESSES / (_HALF_WEIGHT_WITNESSES + group["witnesses"])
    model_weight *= math.exp(-((group["shift"] / _TELLING_SHIFT) ** 2))
    for candidate in range(_CANDIDATES):
        distance = flow.signal - group["shift"] - flow.shortest - candidate
        in_group = _signal_cost(places, distance, group["width"])
        # The evidence holds only three lengths, and calls all others impossible.
        by_model = min(costs.own[candidate], in_group + _MOST_EXCESS)
        costs.own[candidate] = model_weight * by_model + (1 - model_weight) * in_group


@borrowing_helper
def _ask_fit(places: Places, rules: Rules, flow: _Flow, place: int, strand: int, costs: _Costs) -> None:
    row = group_of(places, place, origin_of(flow.number, strand))
    if row == _NO_GROUP:
        _expect_mixture(rules, flow, to_int(places.fits.lengths[place]), 0, costs)
    else:
        group = places.fits.groups[row]
        _expect_mixture(rules, flow, to_int(group["length"]), group["mixture"], costs)
        costs.rivals[0] = group["too_long"]
        costs.rivals[1] = group["too_short"]
        if rules.has_signals and group["witnesses"] >= _FEWEST_FOR_PEAK:
            _judge_within_group(places, flow, group, costs)


@borrowing_helper
def _likeliest(flow: _Flow, own: np.ndarray, added: np.ndarray, weight: float) -> int:
    """The candidate with the lowest ``own + weight × added``."""
    best = _REACH
    for candidate in range(max(1, -flow.shortest), _CANDIDATES - 1):
        if own[candidate] + weight * added[candidate] < own[best] + weight * added[best]:
            best = candidate
    return best


@borrowing_helper
def _wished(costs: _Costs, own: int) -> int:
    """The neighbour of ``own`` that the other reads show, if they do not show ``own`` too."""
    neighbour = own - 1 if costs.prior[own - 1] < costs.prior[own + 1] else own + 1
    is_shown = costs.prior[own] - costs.prior[neighbour] < _ONE_WITNESS
    return own if is_shown else neighbour


@borrowing_helper
def _force_consensus(rules: Rules, flow: _Flow, costs: _Costs) -> bool:
    """Rule out the lengths with no real support, if one with support is a base from the read's own."""
    unsupported = -math.log(rules.private_rate)
    own = _likeliest(flow, costs.own, costs.prior, 0.0)
    if min(costs.prior[own - 1], costs.prior[own], costs.prior[own + 1]) >= unsupported:
        return False
    for candidate in range(_CANDIDATES):
        if costs.prior[candidate] >= unsupported:
            costs.prior[candidate] += _OUT_OF_REACH
    return True


@borrowing_helper
def _is_beyond_limit(rules: Rules, flow: _Flow, costs: _Costs, own: int, other: int) -> bool:
    """Whether the signal favours one candidate over another by higher odds than other reads may overrule."""
    # A shorter length is likelier even in a read by itself, and that part needs no other reads. But a 1-mer
    # can vary only by growing, so there it would count against the signal of every variant.
    is_grown_one_mer = rules.has_signals and flow.shortest + other == 1
    by_chain = 0.0 if is_grown_one_mer else min(costs.chain[other] - costs.chain[own], 0.0)
    return costs.own[other] - costs.own[own] + by_chain > rules.log_limit


@borrowing_helper
def _steps(cost: float) -> np.uint8:
    return np.uint8(min(max(cost * STEPS_PER_NAT + 0.5, 0.0), IMPOSSIBLE - 1))


@borrowing_helper
def _record(flow: _Flow, costs: _Costs, informed: Evidence) -> None:
    """Write the likelihoods that the chain will turn into the posterior ``own + prior``."""
    best = _likeliest(flow, costs.own, costs.prior, 1.0)
    totals = costs.own
    for candidate in range(_CANDIDATES):
        totals[candidate] += costs.prior[candidate]
    for side in range(2):
        if costs.rivals[side] > 0:
            neighbour = best - 1 + 2 * side
            rival_odds = costs.rivals[side] / max(1 - costs.rivals[side], 0.5)
            odds = math.exp(totals[best] - totals[neighbour]) + rival_odds
            totals[neighbour] = totals[best] - math.log(min(odds, 0.9))
    for candidate in range(_CANDIDATES):
        totals[candidate] -= costs.chain[candidate]
    if best + 2 < _CANDIDATES and totals[best + 1] < totals[best]:
        best += 1
    length = flow.shortest + best
    informed.lengths[flow.read, flow.number] = length
    informed.shorter[flow.read, flow.number] = (
        _steps(totals[best - 1] - totals[best]) if length else IMPOSSIBLE
    )
    informed.longer[flow.read, flow.number] = _steps(totals[best + 1] - totals[best])


class _Job(NamedTuple):
    """Everything that judging the flows of a batch needs."""

    places: Places
    rules: Rules
    batch: Flowgrams
    located: Located
    costs: _Costs
    informed: Evidence
    objections: Objections


@borrowing_helper
def _protect(job: _Job, flow: _Flow, own: int, wished: int) -> None:
    """Leave the length to the read's own signal, and note how strongly the other reads object."""
    costs = job.costs
    objection = (costs.prior[own] - costs.chain[own]) - (costs.prior[wished] - costs.chain[wished])
    job.objections.lengths[flow.read, flow.number] = flow.shortest + wished
    job.objections.strengths[flow.read, flow.number] = _steps(objection)
    for candidate in range(_CANDIDATES):
        costs.prior[candidate] = costs.chain[candidate]


@borrowing_helper
def _judge(job: _Job, read: int, number: int) -> None:
    """Weigh one flow's own signal against the other reads."""
    places, rules, batch, located, costs, informed, _ = job
    length = to_int(batch.lengths[read, number])
    place = located.places[number]
    if length > LONGEST or (place == NOWHERE and located.lacking[number] == 0):
        return
    flow = _Flow(read, number, length - _REACH, length + batch.residuals[read, number] / RESIDUAL_STEPS)
    _start_costs(batch, rules, flow, costs)
    if place == NOWHERE:
        is_deep = located.lacking[number] > SHALLOW
        _expect_no_run(rules, flow, located.lacking[number], costs)
    elif places.fits.first_group[place] == UNFITTED:
        if places.table.depths[place] == located.is_own[number]:
            return
        is_deep = False
        own = witness_of(batch, read, number, located.strands[number]) if located.is_own[number] else -1
        _ask_witnesses(places, flow, place, own, costs)
    else:
        is_deep = True
        _ask_fit(places, rules, flow, place, located.strands[number], costs)

    is_forced = rules.is_consensus and is_deep and _force_consensus(rules, flow, costs)
    own = _likeliest(flow, costs.own, costs.prior, 0.0)
    best = _likeliest(flow, costs.own, costs.prior, 1.0)
    wished = _wished(costs, own) if best == own and is_deep else best
    costs.wishes[number] = wished - own
    costs.is_beyond_limit[number] = _is_beyond_limit(rules, flow, costs, own, wished)
    if costs.is_beyond_limit[number] and not is_forced:
        _protect(job, flow, own, wished)
    _record(flow, costs, informed)


@borrowing_helper
def _confirm(job: _Job, read: int, flow: int, support: int) -> None:
    """The quick case of `_judge`, in which a settled place agrees with a signal near its peak."""
    batch = job.batch
    length = batch.lengths[read, flow]
    longest = job.rules.longest_charged
    shorter = batch.shorter[read, flow] + support + BASE_COST * (length <= longest)
    longer = batch.longer[read, flow] + support - BASE_COST * (length < longest)
    job.informed.shorter[read, flow] = min(shorter, IMPOSSIBLE - 1)
    job.informed.longer[read, flow] = min(longer, IMPOSSIBLE - 1)


@borrowing_helper
def _judge_runs(job: _Job, read: int, runs: int) -> None:
    fits = job.places.fits
    support = int(-math.log(job.rules.private_rate) * STEPS_PER_NAT)
    # The first and the last run may go on beyond the insert, so other reads know nothing of their lengths.
    for run in range(1, runs - 1):
        flow = job.located.flows[run]
        place = job.located.places[flow]
        is_near = abs(job.batch.residuals[read, flow]) < RESIDUAL_STEPS * 3 // 8
        is_settled = place != NOWHERE and fits.is_settled[place]
        if is_settled and is_near and fits.lengths[place] == job.batch.lengths[read, flow]:
            _confirm(job, read, flow, support)
        else:
            _judge(job, read, to_int(flow))


@borrowing_helper
def _judge_empty_flows(job: _Job, read: int, runs: int) -> None:
    """Judge the empty flows that are in doubt, and those on which a walk has found a missing run."""
    batch = job.batch
    located = job.located
    run = 0
    for flow in range(to_int(located.flows[0]), to_int(located.flows[runs - 1])):
        is_positive = batch.lengths[read, flow] > 0
        run += is_positive
        has_place = located.places[flow] != NOWHERE
        if (not is_positive) & (has_place | (batch.longer[read, flow] <= job.rules.doubtful)):
            if not has_place:
                locate_empty_flow(job.places.table, located, run, flow, to_int(batch.nucleotides[flow]))
            _judge(job, read, flow)


@borrowing_helper
def _has_clear_signal(job: _Job, read: int, flow: int) -> bool:
    costs = job.batch.longer if job.costs.wishes[flow] > 0 else job.batch.shorter
    return job.costs.is_beyond_limit[flow] or costs[read, flow] > CLEAR


@borrowing_helper
def _belong_together(job: _Job, read: int, one: int, other: int, runs_between: int) -> bool:
    """Whether two differences from the other reads are the molecule's own, and no errors."""
    costs = job.costs
    if runs_between == 0 and costs.wishes[one] * costs.wishes[other] < 0:
        # One run has the base that its neighbour lacks, which is a substitution.
        return _has_clear_signal(job, read, one) or _has_clear_signal(job, read, other)
    return runs_between < _ISOLATED_RUNS and costs.is_beyond_limit[one] and costs.is_beyond_limit[other]


@borrowing_helper
def _restore(job: _Job, read: int, flow: int) -> None:
    job.informed.lengths[read, flow] = job.batch.lengths[read, flow]
    job.informed.shorter[read, flow] = job.batch.shorter[read, flow]
    job.informed.longer[read, flow] = job.batch.longer[read, flow]
    job.objections.strengths[read, flow] = 0


@borrowing_helper
def _keep_substitutions(job: _Job, read: int) -> None:
    previous = -1
    runs_between = 0
    for flow in range(to_int(job.batch.ends[read])):
        if job.costs.wishes[flow] == 0:
            runs_between += job.batch.lengths[read, flow] > 0
            continue
        if previous >= 0 and _belong_together(job, read, previous, flow, runs_between):
            _restore(job, read, previous)
            _restore(job, read, flow)
        previous = flow
        runs_between = 0
    job.costs.wishes[:] = 0


@kernel
def inform(
    places: Places, rules: Rules, batch: Flowgrams, informed: Evidence, objections: Objections
) -> None:
    """Fill in ``informed``, which starts as a copy of the batch's evidence, and the ``objections``."""
    flows = len(batch.nucleotides)
    job = _Job(places, rules, batch, new_located(flows), _new_costs(flows), informed, objections)
    for read in range(len(batch.ends)):
        runs, _ = locate(places.table, batch, read, job.located)
        if runs:
            _judge_runs(job, read, runs)
            _judge_empty_flows(job, read, runs)
            _keep_substitutions(job, read)
