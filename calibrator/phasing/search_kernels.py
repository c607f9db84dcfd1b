"""A beam search, flow by flow, for the template that best explains a read's phased signals.

At each flow, every hypothesis in the beam is continued with the few lengths that could suit the signal.
A hypothesis that has ruled out all four nucleotides says that the template has ended. It leaves the beam,
and the best such ending competes with the hypotheses that go on.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.phasing.beam_kernels import (
    BEAM_WIDTH,
    HYPOTHESIS_RECORD,
    NO_SLOT,
    PRUNING_MARGIN,
    Beam,
    Hypothesis,
    empty_template,
    load_hypothesis,
    longer_history,
    make_room,
    store_hypothesis,
)
from calibrator.phasing.kernel_arguments import (
    LEAST_GAIN,
    CallChanges,
    Normalisation,
    RunTables,
)
from calibrator.phasing.level_kernels import level_at, negative_log_likelihood
from calibrator.phasing.levels import LONGEST_LEVEL
from calibrator.phasing.node_kernels import (
    Nodes,
    extend_node,
    first_free_node,
    lagging_signal,
    new_nodes,
    ready_share,
    start_nodes,
)
from calibrator.phasing.sequence_prior import (
    ALL_NUCLEOTIDES,
    EMPTY_COSTS,
    END_COST,
    FIRST_BASE_COSTS,
    FURTHER_BASE_COST,
)
from calibrator.phasing.traces import Traces

_LONGEST_HOMOPOLYMER = 40
_LARGEST_TRACKED_RESIDUAL = 0.3

# The way back from a hypothesis to the one before it.
_BACK_POINTER = np.dtype([("parent", np.uint8), ("length", np.uint8)])


class _Search(NamedTuple):
    """One read, and the memory in which it is searched."""

    signals: np.ndarray
    leak: np.ndarray
    lengths: np.ndarray  # The calls before this search.
    measured: int
    first: int
    lead: int
    precision: float  # It is 1 / the read's noise.
    tracking: float
    run: RunTables
    nodes: Nodes
    beams: np.ndarray  # Two rows of hypotheses, which take turns as parents and children.
    back_pointers: np.ndarray  # Flows × slots.


class _Branch(NamedTuple):
    """One hypothesis at the flow where it is to be continued."""

    flow: int
    nucleotide_bit: int
    slot: int
    parent: Hypothesis  # The hypothesis in that slot.
    signal: float  # The flow's signal, by the parent's gain and offset.
    background: float  # What is predicted if the flow is empty.


class _Ending(NamedTuple):
    """A finished template: the hypothesis in ``slot`` before ``flow``, and only empty flows from there."""

    cost: float
    flow: int
    slot: int


@kernel
def search(
    rows: np.ndarray,
    traces: Traces,
    normalisation: Normalisation,
    leak: np.ndarray,
    run: RunTables,
    tracking: float,
    changes: CallChanges,
) -> None:
    """Call ``traces.lengths`` anew for the given rows, and count the ``changes``.

    ``leak`` is that of the previous calls' `Prediction`, since a hypothesis knows nothing of later flows.
    With ``tracking`` above 0, each hypothesis follows the read's gain and offset at that pace.
    """
    flows = traces.lengths.shape[1]
    # Each parent has a node and may make another.
    nodes = new_nodes(2 * BEAM_WIDTH + 1, flows)
    beams = np.zeros((2, BEAM_WIDTH), HYPOTHESIS_RECORD)
    back_pointers = np.zeros((flows, BEAM_WIDTH), _BACK_POINTER)
    for row in rows:
        read = _Search(
            signals=normalisation.signals[row],
            leak=leak[row],
            lengths=traces.lengths[row],
            measured=traces.measured[row],
            first=traces.first[row],
            lead=traces.lead[row],
            precision=1.0 / normalisation.noise[row],
            tracking=tracking,
            run=run,
            nodes=nodes,
            beams=beams,
            back_pointers=back_pointers,
        )
        start_nodes(nodes, normalisation.rates[row])
        ending = _find_best_template(read)
        before_end, after_end = _trace_back(read, ending, traces.end[row])
        changes.before_end[row] = before_end
        changes.after_end[row] = after_end


@borrowing_helper
def _find_best_template(read: _Search) -> _Ending:
    store_hypothesis(read.beams[_beam_before(0), 0], empty_template())
    size = 1
    ending = _Ending(math.inf, read.measured, 0)
    for flow in range(read.measured):
        beam, ending = _advance(read, flow, size, ending)
        size = _keep_survivors(read, flow, beam, ending)
        if size == 0:
            return ending
    # The best hypothesis that reached the last flow costs no more than any earlier ending.
    best = read.beams[_beam_before(read.measured), 0]
    return _Ending(best.cost, read.measured, 0)


@borrowing_helper
def _beam_before(flow: int) -> int:
    """The row of ``beams`` that holds the hypotheses before this flow."""
    return flow & 1


@borrowing_helper
def _beam_after(flow: int) -> int:
    return _beam_before(flow + 1)


@borrowing_helper
def _advance(read: _Search, flow: int, size: int, ending: _Ending) -> tuple[Beam, _Ending]:
    """Continue the ``size`` hypotheses by one flow. Returns the new beam, and the best ending so far."""
    parents = read.beams[_beam_before(flow)]
    nodes_in_use = 0
    for slot in range(size):
        nodes_in_use |= 1 << parents[slot].node

    ages = read.run.ages[read.run.nucleotides[flow]]
    beam = Beam(0, math.inf)
    for slot in range(size):
        if parents[slot].cost > beam.cost_limit:
            break
        branch = _branch_at(read, flow, slot)
        shortest, longest = _lengths_to_try(read, branch, ages)
        node = 0
        if longest > 0:
            node = first_free_node(nodes_in_use)
            nodes_in_use |= 1 << node
            extend_node(read.nodes, branch.parent, node, flow, ages, read.measured)
        for length in range(shortest, longest + 1):
            beam, ending = _try_length(read, branch, length, node, beam, ending)
    return beam, ending


@borrowing_helper
def _branch_at(read: _Search, flow: int, slot: int) -> _Branch:
    parent = load_hypothesis(read.beams[_beam_before(flow), slot])
    return _Branch(
        flow=flow,
        nucleotide_bit=1 << read.run.nucleotides[flow],
        slot=slot,
        parent=parent,
        signal=_tracked_signal(read, parent, flow),
        background=read.leak[flow] + lagging_signal(read.nodes, parent, flow),
    )


@borrowing_helper
def _tracked_signal(read: _Search, hypothesis: Hypothesis, flow: int) -> float:
    return (read.signals[flow] - hypothesis.offset) / hypothesis.gain


@borrowing_helper
def _signal_cost(read: _Search, flow: int, length: int, signal: float, predicted: float) -> float:
    level = level_at(read.run.levels, flow, length)
    return negative_log_likelihood(level, signal, predicted, read.precision)


@borrowing_helper
def _is_ruled_out(branch: _Branch) -> bool:
    """Whether the flow's nucleotide has flowed since the parent's last base, and so cannot be the next."""
    return branch.parent.ruled_out & branch.nucleotide_bit != 0


@borrowing_helper
def _lengths_to_try(read: _Search, branch: _Branch, ages: np.ndarray) -> tuple[int, int]:
    """The shortest and the longest length with which to continue a hypothesis."""
    flow = branch.flow
    if flow < read.first:
        known = read.lengths[flow]
        return known, known
    least = read.lead if flow == read.first else 0
    if least <= 0 and _is_ruled_out(branch):
        return 0, 0

    share = ready_share(read.nodes, branch.parent.node, flow, ages)
    exact = _exact_length(read, branch, share)
    shortest = max(int(exact - 0.25), least)
    longest = max(int(exact + 1.25), least)
    if shortest == 0 and longest == 1 and _is_clearly_empty(read, branch, share):
        return 0, 0
    return shortest, longest


@borrowing_helper
def _exact_length(read: _Search, branch: _Branch, share: float) -> float:
    """The fractional length that would explain the signal exactly, if this share of strands built it."""
    levels = read.run.levels
    signal = branch.signal - level_at(levels, branch.flow, 0).offset
    # The gain depends on the length, so a rough length comes first.
    rough = (signal - branch.background) / share
    rounded = int(min(max(rough + 0.5, 1), LONGEST_LEVEL))
    gain = level_at(levels, branch.flow, rounded).gain
    exact = (signal / gain - branch.background) / share
    return min(max(exact, 0), _LONGEST_HOMOPOLYMER)


@borrowing_helper
def _is_clearly_empty(read: _Search, branch: _Branch, share: float) -> bool:
    """Whether one base would be pruned anyway. That spares making a node in about half of all flows."""
    ruled_out = branch.parent.ruled_out
    if ruled_out | branch.nucleotide_bit == ALL_NUCLEOTIDES:
        return False
    empty = _signal_cost(read, branch.flow, 0, branch.signal, branch.background)
    one_base = _signal_cost(read, branch.flow, 1, branch.signal, branch.background + share)
    return FIRST_BASE_COSTS[ruled_out] + one_base > EMPTY_COSTS[ruled_out] + empty + PRUNING_MARGIN


@borrowing_helper
def _prior_cost(ruled_out: int, length: int) -> float:
    if length == 0:
        return EMPTY_COSTS[ruled_out]
    return FIRST_BASE_COSTS[ruled_out] + (length - 1) * FURTHER_BASE_COST


@borrowing_helper
def _try_length(
    read: _Search, branch: _Branch, length: int, node: int, beam: Beam, ending: _Ending
) -> tuple[Beam, _Ending]:
    """Continue a hypothesis with one length, built in ``node``. It may enter the beam, or be an ending."""
    flow = branch.flow
    parent = branch.parent
    is_known = flow < read.first
    predicted = branch.background + length * read.nodes.shares[node, flow]
    cost = parent.cost + _signal_cost(read, flow, length, branch.signal, predicted)
    if not is_known and not _is_ruled_out(branch):
        cost += _prior_cost(parent.ruled_out, length)
    if cost > beam.cost_limit:
        return beam, ending

    ruled_out = _ruled_out_after(branch, length, is_known)
    if ruled_out == ALL_NUCLEOTIDES:
        return beam, _better_ending(read, branch, cost + END_COST, ending)

    children = read.beams[_beam_after(flow)]
    history = longer_history(parent.history, length)
    slot, beam = make_room(children, beam, cost, history)
    if slot != NO_SLOT:
        gain, offset = _tracked_gain_and_offset(branch, length, predicted, read.tracking)
        child = Hypothesis(
            cost=cost,
            gain=gain,
            offset=offset,
            history=history,
            ruled_out=ruled_out,
            node=node if length > 0 else parent.node,
            latest_length=length if length > 0 else parent.latest_length,
            parent=branch.slot,
            length=length,
        )
        store_hypothesis(children[slot], child)
    return beam, ending


@borrowing_helper
def _ruled_out_after(branch: _Branch, length: int, is_known: bool) -> int:
    """The nucleotides that cannot be the template's next base, once the flow has this length."""
    if length > 0:
        return branch.nucleotide_bit
    ruled_out = branch.parent.ruled_out | branch.nucleotide_bit
    if ruled_out == ALL_NUCLEOTIDES and is_known:
        # A template cannot end within its key or barcode, even if their stored calls have a gap.
        return branch.nucleotide_bit
    return ruled_out


@borrowing_helper
def _tracked_gain_and_offset(
    branch: _Branch, length: int, predicted: float, tracking: float
) -> tuple[float, float]:
    """Move the parent's gain, and in an empty flow its offset, a step towards explaining the residual."""
    parent = branch.parent
    residual = branch.signal - predicted
    residual = min(max(residual, -_LARGEST_TRACKED_RESIDUAL), _LARGEST_TRACKED_RESIDUAL)
    step = tracking * residual * parent.gain / (1 + predicted**2)
    gain = max(parent.gain + 2 * step * predicted, LEAST_GAIN)
    offset = parent.offset + step if length == 0 else parent.offset
    return gain, offset


@borrowing_helper
def _better_ending(read: _Search, branch: _Branch, cost: float, best: _Ending) -> _Ending:
    """Charge a template that ends at this flow for all later flows as empty, and compare it with ``best``."""
    for flow in range(branch.flow + 1, read.measured):
        if cost >= best.cost:
            break
        signal = _tracked_signal(read, branch.parent, flow)
        predicted = lagging_signal(read.nodes, branch.parent, flow)
        cost += _signal_cost(read, flow, 0, signal, predicted)
    if cost < best.cost:
        return _Ending(cost, branch.flow, branch.slot)
    return best


@borrowing_helper
def _keep_survivors(read: _Search, flow: int, beam: Beam, ending: _Ending) -> int:
    """Store the way back from each hypothesis that can still win. Returns how many there are."""
    children = read.beams[_beam_after(flow)]
    cost_limit = min(beam.cost_limit, ending.cost)
    slot = 0
    while slot < beam.size and children[slot].cost <= cost_limit:
        pointer = read.back_pointers[flow, slot]
        pointer.parent = children[slot].parent
        pointer.length = children[slot].length
        slot += 1
    return slot


@borrowing_helper
def _trace_back(read: _Search, ending: _Ending, insert_end: int) -> tuple[int, int]:
    """Write the best template's lengths. Returns how many changed before ``insert_end``, and after."""
    changed_before = 0
    changed_after = 0
    slot = ending.slot
    for flow in range(read.measured - 1, -1, -1):
        length = 0
        if flow < ending.flow:
            pointer = read.back_pointers[flow, slot]
            length = pointer.length
            slot = pointer.parent
        if length == read.lengths[flow]:
            continue
        read.lengths[flow] = length
        if flow < insert_end:
            changed_before += 1
        else:
            changed_after += 1
    return changed_before, changed_after
