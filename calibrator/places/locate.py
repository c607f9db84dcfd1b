"""Finding the place of each flow of a read, also beside its errors and at its ends.

Most runs are found by their own windows. But a missing or extra run spoils every window that holds it, and
the runs at a read's ends have no whole window. There the read follows the other reads instead. From a window
that they share, it steps to the deepest next window for as long as that suits its own flows. The windows are
the nodes of a de Bruijn graph, and this is a greedy walk in it.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, to_int
from calibrator.places.table import (
    CLEAR,
    FLANK,
    NOWHERE,
    SHALLOW,
    Flowgrams,
    PlaceTable,
    appended,
    depth_of,
    find,
    list_runs,
    list_windows,
    may_follow,
    nucleotide_at,
    prepended,
    reverse_complement,
    with_run_before,
)

# A window is suspect if its neighbour is so many times as deep.
_DROP = 4
# In a very deep run many reads share each error. A window with so many times fewer reads than its rival may
# be one, if only signals in doubt set it apart.
_DROP_OF_ERRORS = 30
# A substitution looks like several missing and extra runs close together. So a walk ends when these add up to
# more than it may bear, and starts to count anew once so many runs have agreed.
_DOUBTFUL_MISMATCH = 1
_CLEAR_MISMATCH = 3
_MOST_MISMATCH = 5
_CONFIRMING_RUNS = 4
# These stand for a flow that a walk cannot reach.
_BEYOND_READ = -1
_NO_FLOW = -2

_PROPOSAL = np.dtype([("flow", np.int32), ("place", np.int32), ("strand", np.uint8), ("is_extra", np.bool_)])


class Located(NamedTuple):
    """One read's runs, and the places of its flows."""

    flows: np.ndarray  # The flow of each run.
    windows: np.ndarray  # The window of each run, and its reverse complement.
    own_places: np.ndarray  # The place of that window.
    places: np.ndarray  # This and the next three have a value for each flow.
    strands: np.ndarray
    is_own: np.ndarray  # Whether the read's own window names the place, so that it may be counted there.
    lacking: np.ndarray  # For a flow with no place, the number of other reads that have no run there.
    proposals: np.ndarray  # The places that the present walk has passed.


@helper
def new_located(flows: int) -> Located:
    size = flows + 1
    return Located(
        flows=np.empty(size, np.uint32),
        windows=np.empty((size, 2), np.int64),
        own_places=np.empty(size, np.int32),
        places=np.empty(size, np.int32),
        strands=np.empty(size, np.uint8),
        is_own=np.empty(size, np.bool_),
        lacking=np.empty(size, np.int32),
        proposals=np.empty(size, _PROPOSAL),
    )


class _Walker(NamedTuple):
    """A position in the graph. A walk back along the read is a walk forward on its reverse complement."""

    window: int
    reverse: int
    place: int


class _Course(NamedTuple):
    """The read that a walk follows."""

    read: int
    runs: int
    direction: int  # It is 1 along the read, and -1 back.


@borrowing_helper
def _assign(located: Located, flow: int, place: int, strand: int, is_own: bool) -> None:
    located.places[flow] = place
    located.strands[flow] = strand
    located.is_own[flow] = is_own


@borrowing_helper
def other_reads(table: PlaceTable, located: Located, flow: int) -> int:
    """The number of other reads that speak about a flow."""
    if located.places[flow] == NOWHERE:
        return to_int(located.lacking[flow])
    return depth_of(table, located.places[flow]) - located.is_own[flow]


@borrowing_helper
def _find_own_places(table: PlaceTable, located: Located, runs: int) -> None:
    margin = 0 if table.is_padded else FLANK
    place = to_int(NOWHERE)
    for run in range(runs):
        located.own_places[run] = NOWHERE
        if margin <= run < runs - margin:
            window = located.windows[run, 0]
            reverse = located.windows[run, 1]
            place = find(table, min(window, reverse), place)
            located.own_places[run] = place
            _assign(located, located.flows[run], place, reverse < window, True)


@borrowing_helper
def start_at(window: int, place: int, direction: int) -> _Walker:
    reverse = reverse_complement(window)
    if direction > 0:
        return _Walker(window, reverse, to_int(place))
    return _Walker(reverse, window, to_int(place))


@borrowing_helper
def step(table: PlaceTable, walker: _Walker, own_place: int) -> _Walker:
    """The deepest next window. The read itself does not count towards ``own_place``."""
    best = _Walker(0, 0, NOWHERE)
    best_depth = 0
    for nucleotide in range(4):
        if not may_follow(table, walker.window, nucleotide):
            continue
        window = appended(walker.window, nucleotide)
        reverse = prepended(walker.reverse, 3 - nucleotide)
        place = find(table, min(window, reverse), walker.place)
        depth = depth_of(table, place) - (place == own_place)
        if depth > best_depth:
            best = _Walker(window, reverse, to_int(place))
            best_depth = depth
    return best


@borrowing_helper
def _next_flow(batch: Flowgrams, read: int, flow: int, nucleotide: int) -> int:
    """The flow that would build this nucleotide after a base on ``flow``."""
    for later in range(flow + 1, batch.ends[read]):
        if batch.nucleotides[later] == nucleotide:
            return later
    return _BEYOND_READ


@borrowing_helper
def _previous_flow(batch: Flowgrams, read: int, flow: int, nucleotide: int) -> int:
    """The likeliest of the flows that could have built this nucleotide before a base on ``flow``."""
    best = _NO_FLOW
    for earlier in range(flow - 1, batch.firsts[read] - 1, -1):
        if batch.nucleotides[earlier] == batch.nucleotides[flow]:
            return best
        if batch.nucleotides[earlier] == nucleotide:
            if batch.lengths[read, earlier]:
                return earlier
            if best == _NO_FLOW or batch.longer[read, earlier] < batch.longer[read, best]:
                best = earlier
    return _BEYOND_READ if best == _NO_FLOW else best


@borrowing_helper
def _flow_of(batch: Flowgrams, course: _Course, flow: int, walker: _Walker) -> int:
    """The flow on which the walker's run belongs, if the run before it in the walk is on ``flow``."""
    nucleotide = nucleotide_at(walker.window, 0)
    if course.direction > 0:
        return _next_flow(batch, course.read, flow, nucleotide)
    return _previous_flow(batch, course.read, flow, 3 - nucleotide)


@borrowing_helper
def _mismatch(batch: Flowgrams, read: int, flow: int) -> int:
    """How much it counts against a walk that an empty flow should be positive, or the other way round."""
    length = batch.lengths[read, flow]
    cost = batch.shorter[read, flow] if length else batch.longer[read, flow]
    return _CLEAR_MISMATCH if length > 1 or cost > CLEAR else _DOUBTFUL_MISMATCH


@borrowing_helper
def _propose(
    located: Located, index: int, flow: int, walker: _Walker, course: _Course, is_extra: bool
) -> None:
    proposal = located.proposals[index]
    proposal["flow"] = flow
    proposal["place"] = walker.place
    proposal["strand"] = (walker.reverse < walker.window) ^ (course.direction < 0)
    proposal["is_extra"] = is_extra


@borrowing_helper
def _accept(table: PlaceTable, located: Located, count: int, differs_clearly: bool) -> None:
    """Give the first proposals to their flows, except to those whose own place has enough to say."""
    for index in range(count):
        proposal = located.proposals[index]
        flow = proposal["flow"]
        depth = depth_of(table, proposal["place"])
        others = other_reads(table, located, flow)
        may_be_error = not differs_clearly and _DROP_OF_ERRORS * others <= depth
        if (
            (others >= SHALLOW and not may_be_error)
            or 2 * others >= depth
            or located.places[flow] == proposal["place"]
        ):
            continue
        if proposal["is_extra"]:
            located.places[flow] = NOWHERE
            located.lacking[flow] = depth
        else:
            _assign(located, flow, proposal["place"], proposal["strand"], False)


@borrowing_helper
def _walk(table: PlaceTable, batch: Flowgrams, located: Located, course: _Course, anchor: int) -> bool:
    """Follow the other reads from the run ``anchor``. Returns whether the read departs from them."""
    walker = start_at(located.windows[anchor, 0], located.own_places[anchor], course.direction)
    flow = to_int(located.flows[anchor])
    run = anchor + course.direction
    proposed = 0
    confirmed = 0
    mismatch = 0
    agreeing = 0
    most_mismatch = 0
    while 0 <= run < course.runs and mismatch <= _MOST_MISMATCH:
        walker = step(table, walker, located.own_places[run])
        if walker.place == NOWHERE:
            break
        most_mismatch = max(most_mismatch, mismatch)
        if mismatch == 0:
            # A substitution also changes the length of the run before it, so that one is not yet safe.
            confirmed = max(proposed - 1, 0)
        flow = _flow_of(batch, course, flow, walker)
        if flow < 0:
            mismatch += _CLEAR_MISMATCH * (2 if flow == _NO_FLOW else 1)
            agreeing = 0
            break
        while 0 <= run < course.runs and (flow - located.flows[run]) * course.direction > 0:
            _propose(located, proposed, located.flows[run], walker, course, True)
            proposed += 1
            mismatch += _mismatch(batch, course.read, located.flows[run])
            agreeing = 0
            run += course.direction
        _propose(located, proposed, flow, walker, course, False)
        proposed += 1
        if batch.lengths[course.read, flow] == 0:
            mismatch += _mismatch(batch, course.read, flow)
            agreeing = 0
            continue
        agreeing += 1
        if agreeing == _CONFIRMING_RUNS and mismatch <= _MOST_MISMATCH:
            mismatch = 0
        if walker.place == located.own_places[run]:
            break
        run += course.direction
    departs = mismatch > _MOST_MISMATCH
    is_unsure = departs or (mismatch >= _CLEAR_MISMATCH and agreeing < 2)
    _accept(
        table,
        located,
        confirmed if is_unsure else proposed,
        max(most_mismatch, mismatch) > _DOUBTFUL_MISMATCH,
    )
    return departs


@borrowing_helper
def _is_anchor(depth: int, next_depth: int) -> bool:
    """Whether other reads share one window, and seem not to share the next."""
    drop = _DROP if next_depth <= SHALLOW else _DROP_OF_ERRORS
    return (depth > 1) & ((next_depth <= 1) | (drop * next_depth <= depth))


@borrowing_helper
def locate(table: PlaceTable, batch: Flowgrams, read: int, located: Located) -> tuple[int, int]:
    """Fill in ``located`` for one read.

    Returns its number of runs, and how often it leaves many other reads by what looks like a substitution
    that few share. Each substitution is met twice, once from either side.
    """
    runs = list_runs(batch, read, located.flows)
    for flow in range(np.uint32(batch.ends[read])):
        located.places[flow] = NOWHERE
        located.lacking[flow] = 0
    list_windows(batch.nucleotides, located.flows, runs, located.windows)
    _find_own_places(table, located, runs)
    departures = 0
    depth = 0
    for run in range(1, runs):
        previous_depth = depth
        depth = depth_of(table, located.own_places[run])
        is_forward = _is_anchor(previous_depth, depth)
        if is_forward or _is_anchor(depth, previous_depth):
            course = _Course(to_int(read), runs, 1 if is_forward else -1)
            departs = _walk(table, batch, located, course, run - is_forward)
            departures += departs and min(depth, previous_depth) <= SHALLOW < max(depth, previous_depth)
    return runs, departures


@borrowing_helper
def locate_empty_flow(
    table: PlaceTable, located: Located, run: int, flow: int, nucleotide: int, is_own: bool
) -> None:
    """Find the reads that have a base on an empty flow just before ``run``, or else those that have none."""
    place = NOWHERE
    is_reverse = False
    if located.own_places[run] != NOWHERE:
        window = with_run_before(located.windows[run, 0], nucleotide)
        reverse = reverse_complement(window)
        place = find(table, min(window, reverse), NOWHERE)
        is_reverse = reverse < window
    having = depth_of(table, place)
    before = other_reads(table, located, located.flows[run - 1])
    after = other_reads(table, located, located.flows[run])
    lacking = min(before, after)
    # The fit of a deep place has counted the reads that lack its run already.
    if having > 1 or having - is_own > lacking:
        _assign(located, flow, place, is_reverse, is_own)
    else:
        located.lacking[flow] = lacking
