"""From records and their signals to calls along the flows, with the bases that the records leave out.

Once its first flow is known, a read can lie along the flows in only one way. The signals say which that is,
since a program that cuts a read seldom updates its tags.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibrator.core.calls import UNKNOWN_QUALITY
from calibrator.core.columns import NO_ADAPTER
from calibrator.core.cut_ends import UNCUT
from calibrator.core.flow_order import flows_of
from calibrator.core.flowgrams import MAX_LENGTH, round_half_up
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.reads import Calls, Inserts
from calibrator.io.bam import ion_tags as tags
from calibrator.io.bam.file import Records

_MOST_GUESSED = 16  # No more bases than this are guessed from the signal of one flow.
_MOST_PREFIX_MISFITS = 3  # A barcode may have an error or two. With more, it is not this read's.
_PREFIX_MISFIT_DISTANCE = 0.75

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


class Placement(NamedTuple):
    calls: Calls
    inserts: Inserts
    fits: np.ndarray  # Whether each read's bases fit its signals.
    overflows: np.ndarray  # Whether it has more bases than the flows can build.
    adapters: np.ndarray  # The column "adapter".
    cut_ends: np.ndarray  # The column "cut_ends".


class _Prefixes(NamedTuple):
    """The bases that are said to come before each insert: key, barcode and molecular tag."""

    lengths: np.ndarray  # Reads × flows.
    last_flows: np.ndarray


class _End(NamedTuple):
    """One end of each insert."""

    flows: np.ndarray
    lengths: np.ndarray  # The number of the insert's bases on that flow.


class _Adapters(NamedTuple):
    """The fields of `Adapter`, each with a value for every read."""

    flow: np.ndarray
    matched: np.ndarray
    last_flow: np.ndarray
    last_length: np.ndarray
    number: np.ndarray
    beyond: np.ndarray


class Placer:
    """Places one batch.

    ``starts`` has each read's key and barcode. With ``rounds``, the rounded signals are the stored calls,
    so the bases that were cut are known exactly. Otherwise they are only guessed.
    """

    def __init__(
        self,
        records: Records,
        signals: np.ndarray,
        flow_order: str,
        key: str,
        starts: list[str],
        rounds: bool,
    ) -> None:
        self._records = records
        self._flow_order = flow_order
        self._key = key
        self._rounds = rounds
        self._signals = signals
        self._rows = np.arange(len(records))
        self._has_bases = records.sizes > 0
        self._hard_clips = tags.hard_clips(records)
        self._stated_starts = tags.counts(records, "ZF")
        self._tagged_before = tags.bases(records, tags.BEFORE_INSERT)
        self._tagged_after = tags.bases(records, tags.AFTER_INSERT)
        letters = np.frombuffer(flow_order.encode(), np.uint8)
        self._batch = Batch(records.bases, records.offsets, signals, letters)

        prefixes = self._lay_prefixes(list(map(str.__add__, starts, self._tagged_before)))
        self._placed = Placed(
            flows=_stated_flows(records, letters),
            fits=np.ones(len(records), bool),
            overflows=np.zeros(len(records), bool),
            gains=np.ones(len(records)),
        )
        place_reads(self._batch, self._hints(prefixes), self._placed)
        self._first, self._last = self._ends(prefixes)
        self._prefixes = self._trusted(prefixes)

    def placement(self) -> Placement:
        adapters = self._adapters()
        before = self._bases_before()
        shows_cut = self._shows_cut_start()
        has_unknown_bases = (before > self._prefixes.lengths[:, : before.shape[1]]).any(axis=1)
        start_is_cut = shows_cut | has_unknown_bases
        known_after = self._known_after(adapters)
        end_is_cut = self._has_bases & ((adapters.flow < 0) | (adapters.beyond > 0))
        last_signals = self._signals[self._rows, self._last.flows]
        guessed_after = self._guesses(last_signals[:, None])[:, 0] - self._last.lengths
        if self._rounds:
            after = np.maximum(guessed_after, 0)
        else:
            after = np.where(end_is_cut, np.maximum(guessed_after, known_after), known_after)
        calls = self._calls(before, after * self._has_bases)
        inserts = calls.inserts(self._flow_order, self._key)
        if self._rounds:
            # The flows before a cut give the read no base, however they are called.
            inserts.first[shows_cut] = self._first.flows[shows_cut]
            inserts.lead[shows_cut] = before[self._rows, self._first.flows][shows_cut]
        else:
            # Only bases that are certain count as lead and tail. For the guessed ones there is "cut_ends".
            known_before = self._prefixes.lengths[self._rows, self._first.flows]
            inserts.first[start_is_cut] = self._first.flows[start_is_cut]
            inserts.lead[start_is_cut] = known_before[start_is_cut]
            inserts.tail[end_is_cut] = known_after[end_is_cut]
        cut_starts = self._limits(self._first, start_is_cut)
        cut_ends = self._limits(self._last, end_is_cut)
        return Placement(
            calls=calls,
            inserts=inserts,
            fits=self._placed.fits,
            overflows=self._placed.overflows,
            adapters=np.column_stack(adapters).astype(np.int32),
            cut_ends=np.hstack([cut_starts, cut_ends]).astype(np.int32),
        )

    def _levels(self, signals: np.ndarray) -> np.ndarray:
        """Some flows of each read, on the scale on which they round to its bases."""
        return signals if self._rounds else signals / self._placed.gains[:, None].astype(np.float32)

    def _guesses(self, signals: np.ndarray) -> np.ndarray:
        return np.minimum(round_half_up(self._levels(signals)), _MOST_GUESSED)

    def _limits(self, end: _End, is_cut: np.ndarray) -> np.ndarray:
        """Half of the column ``"cut_ends"``. Where the bases that were cut are known, no limit is needed."""
        most = np.full_like(end.lengths, MAX_LENGTH) if self._rounds else end.lengths
        return np.where(is_cut[:, None], np.column_stack([end.flows, most]), UNCUT)

    def _lay_prefixes(self, prefixes: list[str]) -> _Prefixes:
        distinct = {prefix: number for number, prefix in enumerate(dict.fromkeys(prefixes))}
        lengths = np.zeros((len(distinct), len(self._flow_order)), np.uint8)
        last_flows = np.zeros(len(distinct), np.int64)
        for prefix, number in distinct.items():
            flows = np.array(flows_of(prefix, self._flow_order), np.int64)
            lengths[number] = np.minimum(np.bincount(flows, minlength=lengths.shape[1]), MAX_LENGTH)
            last_flows[number] = flows.max(initial=0)
        numbers = [distinct[prefix] for prefix in prefixes]
        return _Prefixes(lengths[numbers], last_flows[numbers])

    def _hints(self, prefixes: _Prefixes) -> np.ndarray:
        stated = self._stated_starts
        is_usable = (stated >= 0) & (stated < len(self._flow_order))
        return np.where(is_usable, stated, prefixes.last_flows)

    def _ends(self, prefixes: _Prefixes) -> tuple[_End, _End]:
        """The first and the last flow of each insert. An empty one lies at the end of its prefix."""
        flows = self._placed.flows
        offsets = self._records.offsets
        # The flows of a read never fall, so with each read's number above them they are all in order.
        width = len(self._flow_order)
        keys = np.repeat(self._rows * width, self._records.sizes) + flows
        ends = []
        for places in (offsets[:-1], offsets[1:] - 1):
            end_flows = prefixes.last_flows.copy()
            end_flows[self._has_bases] = flows[places[self._has_bases]]
            end_keys = self._rows * width + end_flows
            ends.append(_End(end_flows, keys.searchsorted(end_keys, "right") - keys.searchsorted(end_keys)))
        return ends[0], ends[1]

    def _trusted(self, prefixes: _Prefixes) -> _Prefixes:
        """The prefixes that the signals bear out. The others give way to the key, or to nothing."""
        keys = self._lay_prefixes([self._key] * len(self._rows))
        width = int(prefixes.last_flows.max())
        is_inside = np.arange(width) < prefixes.last_flows[:, None]
        distances = np.abs(self._levels(self._signals[:, :width]) - prefixes.lengths[:, :width])
        misfits = (is_inside & (distances > _PREFIX_MISFIT_DISTANCE)).sum(axis=1)
        is_stale = (misfits > _MOST_PREFIX_MISFITS) & self._placed.fits & self._has_bases
        is_stale |= prefixes.last_flows > self._first.flows
        lengths = np.where(is_stale[:, None], keys.lengths, prefixes.lengths)
        last_flows = np.where(is_stale, keys.last_flows, prefixes.last_flows)
        holds_key = last_flows > self._first.flows
        lengths[holds_key] = 0
        last_flows[holds_key] = 0
        return _Prefixes(lengths, last_flows)

    def _bases_before(self) -> np.ndarray:
        """The bases on each flow before the insert, with any that were cut from it."""
        first = self._first
        width = int(first.flows.max()) + 1
        flows = np.arange(width)
        known = self._prefixes.lengths[:, :width].astype(np.int16)
        guessed = self._guesses(self._signals[:, :width]).astype(np.int16)
        guessed[self._rows, first.flows] -= first.lengths.astype(np.int16)
        in_gap = (flows >= self._prefixes.last_flows[:, None]) & (flows <= first.flows[:, None])
        in_gap &= self._has_bases[:, None]
        return np.where(in_gap, np.maximum(known, guessed), known)

    def _shows_cut_start(self) -> np.ndarray:
        """Whether each record itself shows that bases were cut from its start, however weak their signals."""
        is_cut = self._hard_clips[:, 0] > 0
        is_cut |= np.array(list(map(bool, self._tagged_before)))
        is_cut |= (self._stated_starts >= 0) & (self._stated_starts != self._first.flows)
        return is_cut & self._has_bases

    def _adapters(self) -> _Adapters:
        records = self._records
        flow = tags.counts(records, "ZG")
        stated = tags.sensible_counts(np.nan_to_num(tags.rows(records, "ZC", 4), nan=-1))
        _, last_flow, last_length, number = stated.T
        trimmed = np.maximum(tags.counts(records, "ZA") - records.sizes - self._hard_clips[:, 0], 0)
        beyond = trimmed + [len(bases) for bases in self._tagged_after]
        # ZA cannot tell which end of a read was cut, but ZC says how the whole insert ends.
        ends_as_stated = (last_flow == self._last.flows) & (last_length == self._last.lengths)
        is_stated = (last_flow >= 0) & self._has_bases
        beyond = np.where(is_stated, np.maximum(beyond, 1) * ~ends_as_stated, beyond)
        beyond = np.maximum(beyond, self._hard_clips[:, 1])
        fields = (flow, np.maximum(tags.counts(records, "ZB"), 0), last_flow, last_length, number, beyond)
        table = np.column_stack(fields)
        table[flow < 0] = NO_ADAPTER
        return _Adapters(*table.T)

    def _known_after(self, adapters: _Adapters) -> np.ndarray:
        """The bases of the adapter or of a molecular tag that share each insert's last flow."""
        known = np.asarray(adapters.flow == self._last.flows, np.int64)
        for row, bases in enumerate(self._tagged_after):
            if bases:
                known[row] += len(bases) - len(bases.lstrip(self._flow_order[self._last.flows[row]]))
        return known

    def _calls(self, before: np.ndarray, after: np.ndarray) -> Calls:
        sizes = before.sum(axis=1) + self._records.sizes + after
        total = int(sizes.sum())
        joined = Joined(
            offsets=np.concatenate([[0], np.cumsum(sizes)]),
            bases=np.empty(total, np.uint8),
            flows=np.empty(total, np.int32),
            qualities=np.full(total, UNKNOWN_QUALITY, np.uint8),
            clips=np.zeros((len(sizes), 4), np.int32),
        )
        flanks = Flanks(before, after)
        join_flanks(self._batch, self._placed.flows, self._records.qualities, flanks, joined)
        return Calls(*joined)


def _stated_flows(records: Records, letters: np.ndarray) -> np.ndarray:
    """The flow of each base where our own tag gives it, and otherwise -1."""
    result = np.full(len(records.bases), -1, np.int32)
    for row, stated in tags.base_flows(records):
        if stated[-1] >= len(letters) or (np.diff(stated) < 0).any():
            continue
        span = slice(records.offsets[row], records.offsets[row + 1])
        bases = records.bases[span].tobytes()
        cut = 0 if len(stated) == len(bases) else _only_place(bases, letters[stated].tobytes())
        if cut is not None:
            result[span] = stated[cut : cut + len(bases)]
    return result


def _only_place(bases: bytes, whole: bytes) -> int | None:
    """Where a read that was cut lies in the whole one, unless that is in doubt."""
    pattern = b"(?=" + bases.replace(b"N", b".") + b")"
    places = [match.start() for match in re.finditer(pattern, whole)]
    return places[0] if len(places) == 1 else None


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
