"""Finding the flows that built a record's bases.

Once its first flow is known, a read can lie along the flows in only one way. The signals say which that is,
since a program that cuts a read seldom updates its tags.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel

_N = ord("N")
_FURTHEST_N = 32  # An N is put on a flow at most so far from the base before it.

# A signal lies around its length with this deviation, which is wide enough for signals with phasing.
_DEVIATION = 0.25
_DEVIATION_PER_BASE = 0.08
_HIGHEST_COST = 5.0  # No single flow counts against a placement by more nats than this.
_HINT_BONUS = 3.0  # In nats, so that the tags decide where the signals do not.
_HOPELESS = 15.0  # A placement is followed no further once its score has fallen by this much.
# No other start is tried if, from the one that the tags give, at most one flow in so many is an outlier.
_FLOWS_PER_OUTLIER = 32
_OUTLIER = 2.5  # In deviations.

# Phasing and drift blur a read's signals, but they do not leave its bases with next to none. On the wrong
# flows, every other homopolymer is as dark as that. A read does not fit if any stretch has too many.
_DARK_SIGNAL = 0.25
_CREDIT_PER_LIT_FLOW = 0.2
_MOST_DARK_FLOWS = 4.0


class Read(NamedTuple):
    bases: np.ndarray
    signals: np.ndarray
    letters: np.ndarray  # The flow order.


class Batch(NamedTuple):
    bases: np.ndarray  # Those of all reads, end to end.
    offsets: np.ndarray  # Read i has the bases offsets[i]:offsets[i + 1].
    signals: np.ndarray  # Reads × flows.
    letters: np.ndarray  # The flow order.


class Placed(NamedTuple):
    flows: np.ndarray  # The flow of each base. A read whose first is not -1 is taken as placed already.
    fits: np.ndarray  # Whether each read's bases fit its signals.
    overflows: np.ndarray  # Whether it has bases beyond the last flow. They are put on that flow.
    gains: np.ndarray  # Its mean signal for one base.


class Flanks(NamedTuple):
    """The bases around each read's insert, which its record does not hold."""

    before: np.ndarray  # Reads × flows: their number on each flow, up to the insert's first.
    after: np.ndarray  # Their number on the insert's last flow.


class Joined(NamedTuple):
    """The fields of `Calls`. Only the offsets are filled in at first."""

    offsets: np.ndarray
    bases: np.ndarray
    flows: np.ndarray
    qualities: np.ndarray
    clips: np.ndarray


@kernel
def place_reads(batch: Batch, hints: np.ndarray, placed: Placed) -> None:
    """Fill ``placed``. ``hints`` has the flow from which the tags say that each read starts."""
    for row in range(len(hints)):
        start = batch.offsets[row]
        stop = batch.offsets[row + 1]
        if start == stop:
            continue
        read = Read(batch.bases[start:stop], batch.signals[row], batch.letters)
        flows = placed.flows[start:stop]
        if flows[0] < 0:
            placed.overflows[row] = not _lay(read, _best_start(read, hints[row]), flows)
            if placed.overflows[row] or not _fits(read, flows):
                placed.overflows[row] = not _lay(read, hints[row], flows)
        placed.gains[row] = _gain(read, flows)
        placed.fits[row] = not placed.overflows[row] and _fits(read, flows)


@kernel
def join_flanks(
    batch: Batch, flows: np.ndarray, qualities: np.ndarray, flanks: Flanks, calls: Joined
) -> None:
    """Fill ``calls`` with each insert between its flanks, whose qualities are left as they are."""
    for row in range(len(flanks.after)):
        position = calls.offsets[row]
        for flow in range(flanks.before.shape[1]):
            position = _append(calls, position, batch.letters[flow], flow, flanks.before[row, flow])
        calls.clips[row, 0] = position - calls.offsets[row] + 1
        for place in range(batch.offsets[row], batch.offsets[row + 1]):
            calls.qualities[position] = qualities[place]
            position = _append(calls, position, batch.bases[place], flows[place], 1)
        calls.clips[row, 1] = position - calls.offsets[row]
        if flanks.after[row] > 0:
            last_flow = calls.flows[position - 1]
            _append(calls, position, batch.letters[last_flow], last_flow, flanks.after[row])


@borrowing_helper
def _append(calls: Joined, position: int, base: int, flow: int, count: int) -> int:
    for place in range(position, position + count):
        calls.bases[place] = base
        calls.flows[place] = flow
    return position + count


@borrowing_helper
def _best_start(read: Read, hint: int) -> int:
    """The flow on which the read most likely starts."""
    if read.bases[0] == _N:
        return hint
    best = hint
    while best < len(read.letters) - 1 and read.letters[best] != read.bases[0]:
        best += 1
    hinted = best
    if _is_borne_out(read, hinted):
        return hinted
    best_score = _score(read, hinted) + _HINT_BONUS
    for start in range(len(read.letters)):
        if start != hinted and read.letters[start] == read.bases[0]:
            score = _score(read, start)
            if score > best_score:
                best = start
                best_score = score
    return best


@borrowing_helper
def _is_borne_out(read: Read, start: int) -> bool:
    """Whether the whole read fits from this flow on, and its first flows without any exception."""
    outliers = 0
    place = 0
    for flow in range(start, len(read.letters)):
        length = _length_at(read, place, flow)
        place += length
        is_last = place == len(read.bases)
        outliers += abs(_deviations(read.signals[flow], length, flow == start or is_last)) > _OUTLIER
        if outliers * _FLOWS_PER_OUTLIER > flow - start:
            return False
        if is_last:
            return True
    return False


@borrowing_helper
def _length_at(read: Read, place: int, flow: int) -> int:
    """How many of the bases from this place on the flow builds."""
    stop = place
    while stop < len(read.bases) and read.bases[stop] == read.letters[flow]:
        stop += 1
    return stop - place


@borrowing_helper
def _deviations(signal: float, length: int, is_end: bool) -> float:
    """How far a signal lies from a length. At an end of a read, any excess may be bases that were cut."""
    excess = min(signal - length, 0.0) if is_end else signal - length
    return excess / (_DEVIATION + _DEVIATION_PER_BASE * length)


@borrowing_helper
def _score(read: Read, start: int) -> float:
    """The log odds that the signals from this flow on come from these bases, and not from unrelated ones.

    They are those of the best stretch at the read's start, since late signals may be too blurred to fit any.
    """
    score = 0.0
    highest = -np.inf
    place = 0
    for flow in range(start, len(read.letters)):
        length = _length_at(read, place, flow)
        place += length
        is_last = place == len(read.bases) or read.bases[place] == _N
        deviations = _deviations(read.signals[flow], length, flow == start or is_last)
        score += _surprise(length) - min(0.5 * deviations * deviations, _HIGHEST_COST)
        highest = max(highest, score)
        if is_last or score < highest - _HOPELESS:
            break
    return highest


@borrowing_helper
def _surprise(length: int) -> float:
    """About minus the log of the share of flows that have this length, in any read."""
    return 0.6 + 0.7 * min(length, 2)


@borrowing_helper
def _lay(read: Read, start: int, flows: np.ndarray) -> bool:
    """Put each base on the first flow that can build it. It says whether the flows were enough."""
    last = len(read.letters) - 1
    flow = start
    built = 0
    is_inside = True
    for place, base in enumerate(read.bases):
        earlier = flow
        if base == _N:
            flow = _flow_of_n(read, flow, built)
        else:
            while flow < last and read.letters[flow] != base:
                flow += 1
            is_inside = is_inside and read.letters[flow] == base
        built = built + 1 if flow == earlier else 1
        flows[place] = flow
    return is_inside


@borrowing_helper
def _flow_of_n(read: Read, flow: int, built: int) -> int:
    """The next flow with a signal that no base accounts for, if one is near."""
    if read.signals[flow] >= built + 0.5:
        return flow
    for later in range(flow + 1, min(len(read.letters), flow + _FURTHEST_N)):
        if read.signals[later] >= 0.5:
            return later
    return flow


@borrowing_helper
def _gain(read: Read, flows: np.ndarray) -> float:
    """The mean signal of the read's bases, drawn towards 1 where they are few."""
    prior_bases = 10.0
    signal = prior_bases
    bases = prior_bases
    for place, flow in enumerate(flows):
        if flows[0] < flow < flows[-1] and read.bases[place] != _N:
            bases += 1
            if flow != flows[place - 1]:
                signal += read.signals[flow]
    return max(signal / bases, 0.01)


@borrowing_helper
def _fits(read: Read, flows: np.ndarray) -> bool:
    limit = _DARK_SIGNAL * min(_gain(read, flows), 1.0)
    surplus = 0.0  # The excess of dark flows in the worst stretch that ends at this base.
    for place, flow in enumerate(flows):
        if read.bases[place] == _N or (place > 0 and flow == flows[place - 1]):
            continue
        if read.signals[flow] < limit:
            surplus += 1
        else:
            surplus = max(surplus - _CREDIT_PER_LIT_FLOW, 0.0)
        if surplus > _MOST_DARK_FLOWS:
            return False
    return True
