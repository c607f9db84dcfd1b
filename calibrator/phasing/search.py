"""A beam search, flow by flow, for the template that best explains a read's phased signals.

At each flow, every hypothesis in the beam is continued with the few lengths that could suit the signal.
A hypothesis that has ruled out all four nucleotides says that the template has ended. It leaves the beam,
and the best such ending competes with the hypotheses that go on.

A cost is a negative log posterior in nats, up to a constant.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, kernel
from calibrator.phasing import tuning
from calibrator.phasing.levels import level_at, negative_log_likelihood
from calibrator.phasing.traces import CARRY_FORWARD, INCOMPLETE_EXTENSION, Normalisation, RunTables, Traces

# The prior: the template's next base is equally likely to be any nucleotide that is not ruled out. A set of
# nucleotides is a number with one bit for each, and the tables have an entry for each set that may be ruled
# out.
_ALL_NUCLEOTIDES = 0b1111


_RULED_OUT_COUNTS = np.array([nucleotides.bit_count() for nucleotides in range(_ALL_NUCLEOTIDES + 1)])
_POSSIBLE = np.maximum(4 - _RULED_OUT_COUNTS, 1)
# An empty flow of the last possible nucleotide is free here, since the search adds tuning.END_COST for it.
_EMPTY_PROBABILITIES = np.where(_POSSIBLE > 1, 1 - 1 / _POSSIBLE, 1)

_EMPTY_COSTS = -np.log(_EMPTY_PROBABILITIES)
_FIRST_BASE_COSTS = -np.log((1 - tuning.CONTINUATION) / _POSSIBLE)
_FURTHER_BASE_COST = float(-np.log(tuning.CONTINUATION))


# The way back from a hypothesis to the one before it.
_BACK_POINTER = np.dtype([("parent", np.uint8), ("length", np.uint8)])

_NO_SLOT = -1

_ONE = np.uint64(1)


class _Hypothesis(NamedTuple):
    """A length for each flow so far. Only what the search needs to go on is kept."""

    cost: float
    gain: float  # The read's gain and offset, as this hypothesis has tracked them.
    offset: float
    history: int  # The lengths of the last 16 flows, in four bits each.
    ruled_out: int  # A bit for each nucleotide that cannot be the template's next base.
    node: int  # Where its strands are; see `_Nodes`.
    latest_length: int  # The length of its latest homopolymer.
    parent: int  # The slot of the hypothesis, one flow earlier, that it continues.
    length: int  # The length of the latest flow.


# A beam is an array of records with the same fields.
_HYPOTHESIS_RECORD = np.dtype(list(_Hypothesis.__annotations__.items()), align=True)


class _Beam(NamedTuple):
    """A beam while it is being filled."""

    size: int
    cost_limit: float  # A hypothesis that costs more than this is not worth adding.


class _Nodes(NamedTuple):
    """A pool of nodes. Each holds values only for the flows from its start to its stop."""

    shares: np.ndarray  # Nodes × flows: the share of strands that build the latest homopolymer then.
    earlier: np.ndarray  # Nodes × flows: the signal of the homopolymers before the latest.
    starts: np.ndarray
    stops: np.ndarray
    extension: np.ndarray  # By the age of a nucleotide: the probability that a strand waiting for it extends.


class _Search(NamedTuple):
    """One read, and the memory in which it is searched."""

    signals: np.ndarray
    leak: np.ndarray
    lengths: np.ndarray  # The calls before this search.
    stored: np.ndarray  # The instrument's calls, as far as it made any.
    change_cost: float  # That of each flow which departs from those.
    measured: int
    first: int
    lead: int
    precision: float  # It is 1 / the read's noise.
    tracking: float
    run: RunTables
    nodes: _Nodes
    beams: np.ndarray  # Two rows of hypotheses, which take turns as parents and children.
    back_pointers: np.ndarray  # Flows × slots.


class _Branch(NamedTuple):
    """One hypothesis at the flow where it is to be continued."""

    flow: int
    nucleotide_bit: int
    slot: int
    parent: _Hypothesis  # The hypothesis in that slot.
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
    stored: np.ndarray,
    change_cost: float,
    tracking: float,
    changes: np.ndarray,
) -> None:
    """Call ``traces.lengths`` anew for the given rows, and count the ``changes``.

    Those are reads × 2: the calls that changed before the end of the insert, and after it.

    ``leak`` is that of the previous calls' `Prediction`, since a hypothesis knows nothing of later flows.
    Each call of an insert that departs from the ``stored`` one costs ``change_cost`` more.
    With ``tracking`` above 0, each hypothesis follows the read's gain and offset at that pace.
    """
    flows = traces.lengths.shape[1]
    # Each parent has a node and may make another.
    nodes = _new_nodes(2 * tuning.BEAM_WIDTH + 1, flows)
    beams = np.zeros((2, tuning.BEAM_WIDTH), _HYPOTHESIS_RECORD)
    back_pointers = np.zeros((flows, tuning.BEAM_WIDTH), _BACK_POINTER)
    for row in rows:
        read = _Search(
            signals=normalisation.signals[row],
            leak=leak[row],
            lengths=traces.lengths[row],
            stored=stored[row, : traces.end[row]],
            change_cost=change_cost,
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
        _start_nodes(nodes, normalisation.rates[row])
        ending = _find_best_template(read)
        before_end, after_end = _trace_back(read, ending, traces.end[row])
        changes[row, 0] = before_end
        changes[row, 1] = after_end


@borrowing_helper
def _find_best_template(read: _Search) -> _Ending:
    _store_hypothesis(read.beams[_beam_before(0), 0], _empty_template())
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
def _advance(read: _Search, flow: int, size: int, ending: _Ending) -> tuple[_Beam, _Ending]:
    """Continue the ``size`` hypotheses by one flow. Returns the new beam, and the best ending so far."""
    parents = read.beams[_beam_before(flow)]
    nodes_in_use = 0
    for slot in range(size):
        nodes_in_use |= 1 << parents[slot].node

    ages = read.run.ages[read.run.nucleotides[flow]]
    beam = _Beam(0, math.inf)
    for slot in range(size):
        if parents[slot].cost > beam.cost_limit:
            break
        branch = _branch_at(read, flow, slot)
        shortest, longest = _lengths_to_try(read, branch, ages)
        node = 0
        if longest > 0:
            node = _first_free_node(nodes_in_use)
            nodes_in_use |= 1 << node
            _extend_node(read.nodes, branch.parent, node, flow, ages, read.measured)
        for length in range(shortest, longest + 1):
            beam, ending = _try_length(read, branch, length, node, beam, ending)
    return beam, ending


@borrowing_helper
def _branch_at(read: _Search, flow: int, slot: int) -> _Branch:
    parent = _load_hypothesis(read.beams[_beam_before(flow), slot])
    return _Branch(
        flow=flow,
        nucleotide_bit=1 << read.run.nucleotides[flow],
        slot=slot,
        parent=parent,
        signal=_tracked_signal(read, parent, flow),
        background=read.leak[flow] + _lagging_signal(read.nodes, parent, flow),
    )


@borrowing_helper
def _tracked_signal(read: _Search, hypothesis: _Hypothesis, flow: int) -> float:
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

    share = _ready_share(read.nodes, branch.parent.node, flow, ages)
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
    rounded = int(min(max(rough + 0.5, 1), tuning.LONGEST_LEVEL))
    gain = level_at(levels, branch.flow, rounded).gain
    exact = (signal / gain - branch.background) / share
    return min(max(exact, 0), tuning.LONGEST_SEARCHED)


@borrowing_helper
def _is_clearly_empty(read: _Search, branch: _Branch, share: float) -> bool:
    """Whether one base would be pruned anyway. That spares making a node in about half of all flows."""
    ruled_out = branch.parent.ruled_out
    if ruled_out | branch.nucleotide_bit == _ALL_NUCLEOTIDES:
        return False
    empty = _signal_cost(read, branch.flow, 0, branch.signal, branch.background)
    one_base = _signal_cost(read, branch.flow, 1, branch.signal, branch.background + share)
    return _FIRST_BASE_COSTS[ruled_out] + one_base > _EMPTY_COSTS[ruled_out] + empty + tuning.PRUNING_MARGIN


@borrowing_helper
def _prior_cost(ruled_out: int, length: int) -> float:
    if length == 0:
        return _EMPTY_COSTS[ruled_out]
    return _FIRST_BASE_COSTS[ruled_out] + (length - 1) * _FURTHER_BASE_COST


@borrowing_helper
def _try_length(
    read: _Search, branch: _Branch, length: int, node: int, beam: _Beam, ending: _Ending
) -> tuple[_Beam, _Ending]:
    """Continue a hypothesis with one length, built in ``node``. It may enter the beam, or be an ending."""
    flow = branch.flow
    parent = branch.parent
    is_known = flow < read.first
    predicted = branch.background + length * read.nodes.shares[node, flow]
    cost = parent.cost + _signal_cost(read, flow, length, branch.signal, predicted)
    if not is_known and not _is_ruled_out(branch):
        cost += _prior_cost(parent.ruled_out, length)
    if flow < len(read.stored) and length != read.stored[flow]:
        cost += read.change_cost
    if cost > beam.cost_limit:
        return beam, ending

    ruled_out = _ruled_out_after(branch, length, is_known)
    if ruled_out == _ALL_NUCLEOTIDES:
        return beam, _better_ending(read, branch, cost + tuning.END_COST, ending)

    children = read.beams[_beam_after(flow)]
    history = _longer_history(parent.history, length)
    slot, beam = _make_room(children, beam, cost, history)
    if slot != _NO_SLOT:
        gain, offset = _tracked_gain_and_offset(branch, length, predicted, read.tracking)
        child = _Hypothesis(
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
        _store_hypothesis(children[slot], child)
    return beam, ending


@borrowing_helper
def _ruled_out_after(branch: _Branch, length: int, is_known: bool) -> int:
    """The nucleotides that cannot be the template's next base, once the flow has this length."""
    if length > 0:
        return branch.nucleotide_bit
    ruled_out = branch.parent.ruled_out | branch.nucleotide_bit
    if ruled_out == _ALL_NUCLEOTIDES and is_known:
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
    residual = min(max(residual, -tuning.LARGEST_TRACKED_RESIDUAL), tuning.LARGEST_TRACKED_RESIDUAL)
    step = tracking * residual * parent.gain / (1 + predicted**2)
    gain = max(parent.gain + 2 * step * predicted, tuning.LEAST_GAIN)
    offset = parent.offset + step if length == 0 else parent.offset
    return gain, offset


@borrowing_helper
def _better_ending(read: _Search, branch: _Branch, cost: float, best: _Ending) -> _Ending:
    """The better of ``best`` and a template that ends at this flow, whose later flows are all empty."""
    for flow in range(branch.flow + 1, read.measured):
        if cost >= best.cost:
            break
        signal = _tracked_signal(read, branch.parent, flow)
        predicted = _lagging_signal(read.nodes, branch.parent, flow)
        cost += _signal_cost(read, flow, 0, signal, predicted)
    if cost < best.cost:
        return _Ending(cost, branch.flow, branch.slot)
    return best


@borrowing_helper
def _keep_survivors(read: _Search, flow: int, beam: _Beam, ending: _Ending) -> int:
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


# The beam is a few hypotheses about a read's template, sorted by cost.


@borrowing_helper
def _empty_template() -> _Hypothesis:
    return _Hypothesis(
        cost=0.0, gain=1.0, offset=0.0, history=0, ruled_out=0, node=0, latest_length=0, parent=0, length=0
    )


@borrowing_helper
def _load_hypothesis(record: Any) -> _Hypothesis:
    return _Hypothesis(
        cost=record.cost,
        gain=record.gain,
        offset=record.offset,
        history=record.history,
        ruled_out=record.ruled_out,
        node=record.node,
        latest_length=record.latest_length,
        parent=record.parent,
        length=record.length,
    )


@borrowing_helper
def _store_hypothesis(record: Any, hypothesis: _Hypothesis) -> None:
    record.cost = hypothesis.cost
    record.gain = hypothesis.gain
    record.offset = hypothesis.offset
    record.history = hypothesis.history
    record.ruled_out = hypothesis.ruled_out
    record.node = hypothesis.node
    record.latest_length = hypothesis.latest_length
    record.parent = hypothesis.parent
    record.length = hypothesis.length


@borrowing_helper
def _longer_history(history: int, length: int) -> int:
    """Append a length. The oldest one falls off the top of the 64 bits."""
    return history << 4 | min(length, 15)


@borrowing_helper
def _make_room(hypotheses: np.ndarray, beam: _Beam, cost: float, history: int) -> tuple[int, _Beam]:
    """Free the slot where a hypothesis of this cost belongs. Returns it, or _NO_SLOT, and the new beam.

    Of two hypotheses with the same history only the better is kept, as little can tell them apart later.
    """
    size = beam.size
    slot = min(size, tuning.BEAM_WIDTH - 1)
    for other in range(size):
        if hypotheses[other].history == history:
            slot = other
    if slot == size:
        size += 1
    elif hypotheses[slot].cost <= cost:
        return _NO_SLOT, beam
    while slot > 0 and hypotheses[slot - 1].cost > cost:
        hypotheses[slot] = hypotheses[slot - 1]
        slot -= 1
    return slot, _Beam(size, min(beam.cost_limit, cost + tuning.PRUNING_MARGIN))


# A node is the state of the strands after a template's latest homopolymer. Making one is the costly step of
# the search, so hypotheses share nodes: an empty flow keeps its parent's node, and the lengths tried at one
# flow share a new one. Flows are counted in unsigned integers in the inner loops, which spares numba a check
# for a negative index at every access.


@helper
def _new_nodes(count: int, flows: int) -> _Nodes:
    return _Nodes(
        shares=np.zeros((count, flows), np.float32),
        earlier=np.zeros((count, flows), np.float32),
        starts=np.zeros(count, np.int64),
        stops=np.zeros(count, np.int64),
        extension=np.zeros(tuning.WASHED_OUT_AGE + 1, np.float32),
    )


@borrowing_helper
def _start_nodes(nodes: _Nodes, rates: np.ndarray) -> None:
    """Begin a read with these two phasing rates. Node 0 has all strands at the start of the template."""
    nodes.extension[0] = 1.0 - rates[INCOMPLETE_EXTENSION]
    for age in range(1, tuning.WASHED_OUT_AGE):
        nodes.extension[age] = nodes.extension[age - 1] * rates[CARRY_FORWARD]
    nodes.shares[0, 0] = 1
    nodes.earlier[0, 0] = 0
    nodes.starts[0] = 0
    nodes.stops[0] = 1


@borrowing_helper
def _first_free_node(nodes_in_use: int) -> int:
    """The lowest node whose bit is not set."""
    node = 0
    while nodes_in_use >> node & 1:
        node += 1
    return node


@borrowing_helper
def _lagging_signal(nodes: _Nodes, hypothesis: _Hypothesis, flow: int) -> float:
    """The signal that the hypothesis' homopolymers so far give in a later flow, from strands that lag."""
    node = hypothesis.node
    if flow >= nodes.stops[node]:
        return 0.0
    return nodes.earlier[node, flow] + hypothesis.latest_length * nodes.shares[node, flow]


@borrowing_helper
def _ready_share(nodes: _Nodes, node: int, flow: int, ages: np.ndarray) -> float:
    """Roughly, the share of strands that would build a new homopolymer in this flow.

    They are nearly all strands that arrived since the flow's nucleotide, with these ``ages``, last flowed.
    """
    share = tuning.LEAST_IN_PHASE / 4
    arrival = flow
    while arrival >= nodes.starts[node] and (arrival == flow or ages[arrival] > 0 or arrival == 0):
        if arrival < nodes.stops[node]:
            share += nodes.shares[node, arrival]
        arrival -= 1
    return max(share, tuning.LEAST_IN_PHASE)


@borrowing_helper
def _extend_node(
    nodes: _Nodes, parent: _Hypothesis, new: int, flow: int, ages: np.ndarray, measured: int
) -> None:
    """Make node ``new``, in which the strands of ``parent`` build one more homopolymer, due at ``flow``."""
    own_flow = np.uint64(flow)
    start = np.uint64(nodes.starts[parent.node])
    stop = np.uint64(nodes.stops[parent.node])
    waiting = _extend_arrivals(nodes, parent, new, ages)

    # No more strands arrive, but those that still wait go on into later flows.
    while stop < np.uint64(measured) and (stop <= own_flow or waiting > tuning.NEGLIGIBLE_SHARE):
        built = waiting * nodes.extension[ages[stop]]
        nodes.shares[new, stop] = built
        nodes.earlier[new, stop] = 0
        waiting -= built
        stop += _ONE
    _set_span(nodes, new, own_flow, start, stop)


@borrowing_helper
def _extend_arrivals(nodes: _Nodes, parent: _Hypothesis, new: int, ages: np.ndarray) -> np.float32:
    """Fill ``new`` over the flows in which strands finish the parent. Returns the share left waiting."""
    old = parent.node
    latest_length = np.float32(parent.latest_length)
    waiting = np.float32(0)
    for flow in range(np.uint64(nodes.starts[old]), np.uint64(nodes.stops[old])):
        arrived = nodes.shares[old, flow]
        extends = nodes.extension[ages[flow]]
        stays = np.float32(1) - extends
        nodes.shares[new, flow] = (waiting + arrived) * extends
        nodes.earlier[new, flow] = nodes.earlier[old, flow] + latest_length * arrived
        waiting = waiting * stays + arrived * stays
    return waiting


@borrowing_helper
def _set_span(nodes: _Nodes, node: int, own_flow: np.uint64, start: np.uint64, stop: np.uint64) -> None:
    """Give a node these flows, less the negligible ones at both ends. It always keeps its own flow."""
    while start < own_flow and nodes.shares[node, start] < tuning.NEGLIGIBLE_SHARE:
        start += _ONE
    last = stop - _ONE
    while last > own_flow and nodes.shares[node, last] + nodes.earlier[node, last] < tuning.NEGLIGIBLE_SHARE:
        last -= _ONE
    nodes.starts[node] = start
    nodes.stops[node] = last + _ONE
