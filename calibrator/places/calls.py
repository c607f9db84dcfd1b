"""Calling a read with its places. It starts from the calls that the read gets by itself.

A place *asks* for the length between whose thresholds a signal lies. That is granted or refused in `_grant`,
the only step that gives a read a new length. Costs are negative log odds, in nats.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, RESIDUAL_STEPS, STEPS_PER_NAT, Evidence
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.places.locate import Located, locate, locate_empty_flow, new_located, other_reads
from calibrator.places.mixture import PLAIN, UNFITTED, PlaceFits
from calibrator.places.noise import Noise, cost_of_step, origin_of, student_cost
from calibrator.places.table import (
    CLEAR,
    FLANK,
    LONGEST,
    NOWHERE,
    ORIGINS,
    SHALLOW,
    Flowgrams,
    PlaceTable,
    observation_of,
    stretch_of,
)

# The values of `Findings.lengths` that are no length.
UNKNOWN = 255
MIXED = 254
_NO_PEAK = -1
_NEAR = 0.4  # At a settled place, a signal so near to the length needs no look at its group.
# Copies of one sequence have at most so many differences within so many runs on either side of a place. A
# mixed place counts as one, and a clear difference of the read's own as two.
_MOST_DIFFERENCES = 5
_NEARBY_RUNS = 2 * FLANK
_OWN_DIFFERENCE = 2
# A read is of a rare sequence if it also passes places with so many times fewer reads. From this length on,
# its homopolymers could differ from the common sequence's and still be lost in their noise.
_RARE = 8
_LONG = 7

_REQUEST = np.dtype(
    [
        ("flow", np.int64),
        ("run", np.int64),  # The number of the read's last run up to that flow.
        ("asked", np.int64),
        ("own", np.int64),  # The length that the read's own signal gives, less its group's shift.
        ("opposition", np.float64),  # The log odds of that signal against what is asked.
        ("is_refused", np.bool_),
        ("is_erasable", np.bool_),  # Whether `consensus` may pass the limit here.
        ("if_granted", np.uint8, 2),  # The costs of a base fewer and of one more, as `Evidence` holds them.
        ("if_refused", np.uint8, 2),
    ]
)


class Places(NamedTuple):
    """All that is known about a sample's places. It no longer changes, so threads may share it."""

    table: PlaceTable
    fits: PlaceFits
    noise: Noise


class Rules(NamedTuple):
    """How far the other reads may go."""

    log_limit: float  # The highest log odds of a read's own signal that they may overrule.
    fewest_others: int  # A place with fewer other reads has no say.
    supports: np.ndarray  # By the number of other reads: the cost of a length that none of them has.
    longest_charged: int  # The chain makes only so many bases of a homopolymer less probable.
    is_consensus: bool
    trust: np.ndarray  # By the shorter of two lengths: what the evidence adds in favour of a stored call.
    stored: np.ndarray  # Reads × flows. It is empty if there is no such trust.
    previous_same: np.ndarray  # For each flow, the previous flow of its nucleotide.


class Findings(NamedTuple):
    """What the places say of each read, besides its calls. The arrays are empty if that is not wanted."""

    lengths: np.ndarray  # Reads × flows: the one length of a deep place, or ``MIXED`` or ``UNKNOWN``.
    shifts: np.ndarray  # Reads × flows: that of the flow's group.
    substitutions: np.ndarray  # How many each read seems to have that few others share.


class _Job(NamedTuple):
    places: Places
    rules: Rules
    batch: Flowgrams
    alone: Evidence  # The posteriors of each read by itself.
    calls: Evidence  # They start as a copy of those.
    findings: Findings
    located: Located
    requests: np.ndarray
    differences: np.ndarray  # For each run of the read, with the empty flows after it.


class _Flow(NamedTuple):
    read: int
    number: int
    support: float  # The cost of a length that its place lacks.
    asked: int
    peak: int  # That of the asked length in its group, or ``_NO_PEAK``.


@borrowing_helper
def _first_peak(fits: PlaceFits, place: int, origin: int) -> int:
    """That of the group with this origin, or else of the rest of its strand."""
    row = to_int(fits.first_peak[place])
    while fits.peaks[row]["origin"] != origin and fits.peaks[row]["origin"] != ORIGINS + origin % 2:
        if fits.peaks[row]["is_last"]:
            return _NO_PEAK
        row += 1
    return row


@borrowing_helper
def _signal(batch: Flowgrams, read: int, flow: int) -> float:
    return batch.lengths[read, flow] + batch.residuals[read, flow] / RESIDUAL_STEPS


@borrowing_helper
def _step_cost(noise: Noise, offset: float, width: float, step: int) -> float:
    """The cost of a length ``step`` bases from one above which the signal lies by ``offset``."""
    return student_cost((offset - step) / width, noise.freedom) - student_cost(offset / width, noise.freedom)


@borrowing_helper
def _own_cost(job: _Job, flow: _Flow, length: int) -> float:
    """The signal model's cost of a length, corrected for the shift and the width of the flow's group."""
    batch, noise = job.batch, job.places.noise
    best = to_int(batch.lengths[flow.read, flow.number])
    shorter = batch.shorter[flow.read, flow.number] / STEPS_PER_NAT
    longer = batch.longer[flow.read, flow.number] / STEPS_PER_NAT
    if flow.peak == _NO_PEAK or not noise.has_signals:
        return cost_of_step(shorter, longer, length - best)
    peak = job.places.fits.peaks[flow.peak]
    signal = _signal(batch, flow.read, flow.number)
    width = noise.widths[stretch_of(flow.number), best]
    # The evidence holds only the neighbours of its best length.
    step = min(max(length - best, -1), 1)
    offset = signal - best
    as_usual = _step_cost(noise, offset, width, step)
    in_group = _step_cost(noise, offset - peak["shift"], width * peak["width"], step)
    # What the model knows of this read, beyond the run's usual noise, shrinks as the odds themselves do.
    by_model = (cost_of_step(shorter, longer, step) - as_usual) * min(abs(in_group / (as_usual + 1e-9)), 1.0)
    return _step_cost(noise, offset - peak["shift"], width * peak["width"], length - best) + by_model


@borrowing_helper
def _prior_cost(job: _Job, flow: _Flow, length: int) -> float:
    """The cost of a length against the asked one, by the other reads."""
    if length == flow.asked:
        return 0.0
    if flow.peak != _NO_PEAK:
        peaks = job.places.fits.peaks
        row = flow.peak + (1 if length > flow.asked else -1)
        is_in_group = row >= 0 and peaks[min(row, flow.peak)]["threshold"] < np.inf
        if is_in_group and peaks[row]["length"] == length:
            return min(
                math.log((peaks[flow.peak]["share"] + 1e-9) / (peaks[row]["share"] + 1e-9)), flow.support
            )
    return flow.support


@borrowing_helper
def _to_steps(cost: float) -> np.uint8:
    return np.uint8(min(max(cost * STEPS_PER_NAT + 0.5, 0.0), IMPOSSIBLE - 1))


@borrowing_helper
def _fill_doubts(job: _Job, flow: _Flow, length: int, doubts: np.ndarray) -> None:
    """The posterior costs of a base fewer and one more. No read is surer than its group is."""
    here = _own_cost(job, flow, length) + _prior_cost(job, flow, length)
    for side in range(2):
        other = length - 1 + 2 * side
        odds = math.exp(here - _own_cost(job, flow, other) - _prior_cost(job, flow, other))
        if flow.peak != _NO_PEAK:
            peak = job.places.fits.peaks[flow.peak]
            probability = peak["too_short"] if side else peak["too_long"]
            odds += probability / (1 - probability)
        doubts[side] = _to_steps(-math.log(odds)) if other >= 0 else IMPOSSIBLE


@borrowing_helper
def _chain_cost(rules: Rules, length: int) -> float:
    return min(length, rules.longest_charged) * BASE_COST / STEPS_PER_NAT


@borrowing_helper
def _weigh(job: _Job, flow: _Flow, others: int, request: np.void) -> None:
    """Fill in the request for a flow."""
    rules = job.rules
    shift = 0.0 if flow.peak == _NO_PEAK else job.places.fits.peaks[flow.peak]["shift"]
    nearest = round(_signal(job.batch, flow.read, flow.number) - shift)
    asked_cost = _own_cost(job, flow, flow.asked)
    own = to_int(job.alone.lengths[flow.read, flow.number])
    lowest = np.inf
    opposition = 0.0
    for length in range(max(nearest - 1, 0), nearest + 2):
        cost = _own_cost(job, flow, length)
        if shift and cost + _chain_cost(rules, length) < lowest:
            lowest = cost + _chain_cost(rules, length)
            own = length
        # A shorter length is likelier even in a read by itself, and that part needs no other reads. It costs
        # the variants that grow. Those are all of a 1-mer's and half of any other's, so a 1-mer allows half.
        allowance = max(_chain_cost(rules, length) - _chain_cost(rules, flow.asked), 0.0)
        allowance /= 2 if flow.asked == 1 and job.batch.has_signals else 1
        if len(rules.stored) and rules.stored[flow.read, flow.number] == length != flow.asked:
            # The limit is on the signal, and trust in a stored call is no part of that.
            allowance += rules.trust[min(length, flow.asked, len(rules.trust) - 1)]
        opposition = max(opposition, asked_cost - cost - allowance)
    is_held = _prior_cost(job, flow, own) < flow.support
    request["flow"] = flow.number
    request["asked"] = flow.asked
    request["own"] = own
    request["opposition"] = opposition
    request["is_erasable"] = (
        rules.is_consensus and others > SHALLOW and abs(own - flow.asked) == 1 and not is_held
    )
    request["is_refused"] = opposition > flow.support and not request["is_erasable"]
    if is_held and len(rules.stored) and rules.stored[flow.read, flow.number] == own:
        # A trusted call knows more than the threshold does about which of a place's lengths a read has.
        request["is_refused"] |= _own_cost(job, flow, own) + _prior_cost(job, flow, own) < asked_cost
    _fill_doubts(job, flow, flow.asked, request["if_granted"])
    _fill_doubts(job, flow, own, request["if_refused"])


@borrowing_helper
def _judge(job: _Job, read: int, number: int, run: int, request: np.void) -> bool:
    """Ask a flow's place. Returns whether that needs a request, or else only raises the call's certainty."""
    places, rules, batch, alone, calls, findings, located, _, _ = job
    fits = places.fits
    place = located.places[number]
    others = other_reads(places.table, located, number)
    first = PLAIN if place == NOWHERE else fits.first_peak[place]
    length = batch.lengths[read, number]
    if others < rules.fewest_others or first == UNFITTED or length > LONGEST:
        return False
    asked = 0 if place == NOWHERE else to_int(fits.lengths[place])
    support = rules.supports[min(others, len(rules.supports) - 1)]
    peak = _NO_PEAK
    is_mixed = place != NOWHERE and fits.is_mixed[place]
    job.differences[run] += is_mixed
    if len(findings.lengths):
        findings.lengths[read, number] = MIXED if is_mixed else asked if others >= SHALLOW else UNKNOWN
    is_near = abs(batch.residuals[read, number]) < _NEAR * RESIDUAL_STEPS
    is_agreed = asked == length == alone.lengths[read, number]
    if first != PLAIN and not (is_agreed and is_near and fits.is_settled[place]):
        observation = observation_of(batch, read, number, located.strands[number])
        peak = _first_peak(fits, place, origin_of(places.noise, observation))
        if peak == _NO_PEAK and is_mixed:
            return False
    if peak != _NO_PEAK:
        signal = _signal(batch, read, number) if batch.has_signals else places.noise.signals[observation]
        while signal > fits.peaks[peak]["threshold"]:
            peak += 1
        asked = to_int(fits.peaks[peak]["length"])
        if len(findings.lengths):
            findings.shifts[read, number] = fits.peaks[peak]["shift"]
    elif is_agreed:
        steps = _to_steps(support)
        calls.shorter[read, number] = min(
            batch.shorter[read, number] + to_int(steps), IMPOSSIBLE - (length > 0)
        )
        calls.longer[read, number] = min(batch.longer[read, number] + to_int(steps), IMPOSSIBLE - 1)
        return False
    flow = _Flow(to_int(read), number, support, asked, peak)
    if asked != alone.lengths[read, number]:
        _weigh(job, flow, others, request)
        return True
    _fill_doubts(job, flow, asked, request["if_granted"])
    calls.shorter[read, number] = request["if_granted"][0]
    calls.longer[read, number] = request["if_granted"][1]
    return False


@borrowing_helper
def _judge_read(job: _Job, read: int, runs: int) -> int:
    """Fill in the requests, and return their number."""
    batch, located, table = job.batch, job.located, job.places.table
    # An empty flow is looked up if the limit could let it have a base.
    doubtful = max(CLEAR, job.rules.log_limit * STEPS_PER_NAT)
    for run in range(runs):
        job.differences[run] = 0
    count = 0
    run = 0
    # The first and the last run may go on beyond the insert, so other reads know nothing of their lengths.
    for flow in range(to_int(located.flows[0]) + 1, to_int(located.flows[runs - 1])):
        run += batch.lengths[read, flow] > 0
        if batch.lengths[read, flow] == 0 and located.places[flow] == NOWHERE:
            if batch.longer[read, flow] > doubtful and job.alone.lengths[read, flow] == 0:
                if len(job.findings.lengths):
                    before = other_reads(table, located, located.flows[run])
                    after = other_reads(table, located, located.flows[run + 1])
                    job.findings.lengths[read, flow] = 0 if min(before, after) >= SHALLOW else UNKNOWN
                continue
            is_observed = batch.longer[read, flow] <= CLEAR
            locate_empty_flow(table, located, run + 1, flow, to_int(batch.nucleotides[flow]), is_observed)
        if _judge(job, read, flow, run, job.requests[count]):
            job.requests[count]["run"] = run
            count += 1
    return count


@borrowing_helper
def _is_difference(job: _Job, request: np.void) -> bool:
    """Whether the read clearly has another length than its place asks for."""
    return request["opposition"] > job.rules.log_limit


@borrowing_helper
def _keep_substitutions(job: _Job, read: int, count: int) -> None:
    """A run that has the base which its neighbour lacks shows a substitution. One clear signal keeps both."""
    for index in range(count - 1):
        one, other = job.requests[index], job.requests[index + 1]
        if (
            other["run"] - one["run"] > 1
            or (one["asked"] - one["own"]) * (other["asked"] - other["own"]) >= 0
        ):
            continue
        for request in (one, other):
            costs = job.batch.longer if request["asked"] > request["own"] else job.batch.shorter
            if _is_difference(job, request) or costs[read, request["flow"]] > CLEAR:
                one["is_refused"] = other["is_refused"] = True


@borrowing_helper
def _grant(job: _Job, read: int, count: int) -> None:
    """Give each flow the length that was asked for, unless its own signal opposes that beyond the limit."""
    for index in range(count):
        request = job.requests[index]
        request["is_refused"] |= _is_difference(job, request) and not request["is_erasable"]
        doubts = request["if_refused"] if request["is_refused"] else request["if_granted"]
        job.calls.lengths[read, request["flow"]] = (
            request["own"] if request["is_refused"] else request["asked"]
        )
        job.calls.shorter[read, request["flow"]] = doubts[0]
        job.calls.longer[read, request["flow"]] = doubts[1]


@borrowing_helper
def _undo(job: _Job, read: int, flow: int) -> None:
    job.calls.lengths[read, flow] = job.alone.lengths[read, flow]
    job.calls.shorter[read, flow] = job.alone.shorter[read, flow]
    job.calls.longer[read, flow] = job.alone.longer[read, flow]


@borrowing_helper
def _undo_other_sequences(job: _Job, read: int, count: int, runs: int) -> None:
    """Call a read by itself wherever the reads that share its names are not copies of one sequence.

    The copies of a repeat differ from each other at many places, and a read of a rare copy differs from its
    places. An allele or a strain does so only here and there.
    """
    differences = job.differences
    for index in range(count):
        request = job.requests[index]
        differences[request["run"]] += _OWN_DIFFERENCE * (request["opposition"] > CLEAR / STEPS_PER_NAT)
    nearby = 0
    for run in range(-_NEARBY_RUNS, runs - 1):
        nearby += differences[run + _NEARBY_RUNS] if run + _NEARBY_RUNS < runs else 0
        nearby -= differences[run - _NEARBY_RUNS - 1] if run > _NEARBY_RUNS else 0
        if run >= 0 and nearby > _MOST_DIFFERENCES:
            for flow in range(job.located.flows[run], job.located.flows[run + 1]):
                _undo(job, read, flow)
                if len(job.findings.lengths):
                    job.findings.lengths[read, flow] = MIXED


@borrowing_helper
def _undo_for_rare_sequence(job: _Job, read: int, count: int, runs: int) -> None:
    """A rare relative shares many places with a common sequence, but need not share its long homopolymers."""
    table, located = job.places.table, job.located
    for index in range(count):
        flow = job.requests[index]["flow"]
        if max(job.requests[index]["asked"], job.requests[index]["own"]) < _LONG:
            continue
        most_if_rare = other_reads(table, located, flow) // _RARE
        rare_runs = 0
        for run in range(runs):
            others = other_reads(table, located, located.flows[run])
            rare_runs += 1 < others <= most_if_rare
        # A difference changes the names on both sides of it. Fewer runs only show where the other reads end.
        if rare_runs > FLANK:
            _undo(job, read, flow)


@borrowing_helper
def _undo_impossible_pattern(job: _Job, read: int) -> bool:
    """Find a base that would have been built on an earlier flow, and undo the least likely change before it.

    Returns whether anything was undone.
    """
    lengths = job.calls.lengths[read]
    last = -1
    for flow in range(job.batch.firsts[read], job.batch.ends[read]):
        if lengths[flow] == 0:
            continue
        if 0 <= last <= job.rules.previous_same[flow]:
            worst = -1
            farthest = -1.0
            for suspect in range(last, flow + 1):
                distance = abs(_signal(job.batch, read, suspect) - lengths[suspect])
                if (lengths[suspect] > 0) != (job.alone.lengths[read, suspect] > 0) and distance > farthest:
                    worst, farthest = suspect, distance
            if worst >= 0:
                _undo(job, read, worst)
                return True
        last = flow
    return False


@kernel
def inform(
    places: Places, rules: Rules, batch: Flowgrams, alone: Evidence, calls: Evidence, findings: Findings
) -> None:
    """Fill in ``calls``, which start as a copy of ``alone``, and the ``findings``."""
    flows = len(batch.nucleotides)
    job = _Job(
        places,
        rules,
        batch,
        alone,
        calls,
        findings,
        new_located(flows),
        np.empty(flows + 1, _REQUEST),
        np.empty(flows + 1, np.int64),
    )
    for read in range(len(batch.ends)):
        runs, departures = locate(places.table, batch, read, job.located)
        if len(findings.lengths):
            findings.substitutions[read] = departures / 2
        count = _judge_read(job, read, runs) if runs else 0
        _keep_substitutions(job, read, count)
        _grant(job, read, count)
        _undo_other_sequences(job, read, count, runs)
        _undo_for_rare_sequence(job, read, count, runs)
        adds_or_removes_run = False
        for index in range(count):
            flow = job.requests[index]["flow"]
            adds_or_removes_run |= (calls.lengths[read, flow] > 0) != (alone.lengths[read, flow] > 0)
        while adds_or_removes_run and _undo_impossible_pattern(job, read):
            pass
