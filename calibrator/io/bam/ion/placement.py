"""From records and their signals to calls along the flows, with the bases that the records leave out."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibrator.core.columns import NO_ADAPTER
from calibrator.core.cut_ends import UNCUT
from calibrator.core.flow_order import flows_of
from calibrator.core.reads import MAX_LENGTH, UNKNOWN_QUALITY, Calls, Inserts, round_half_up
from calibrator.io.bam.ion import tags
from calibrator.io.bam.records import Records

_MOST_GUESSED = 16  # No more bases than this are guessed from the signal of one flow.
_MOST_PREFIX_MISFITS = 3  # A barcode may have an error or two. With more, it is not this read's.
_PREFIX_MISFIT_DISTANCE = 0.75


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
        from calibrator.io.bam.ion import placement_kernels as kernels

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
        self._batch = kernels.Batch(records.bases, records.offsets, signals, letters)

        prefixes = self._lay_prefixes(list(map(str.__add__, starts, self._tagged_before)))
        self._placed = kernels.Placed(
            flows=_stated_flows(records, letters),
            fits=np.ones(len(records), bool),
            overflows=np.zeros(len(records), bool),
            gains=np.ones(len(records)),
        )
        kernels.place_reads(self._batch, self._hints(prefixes), self._placed)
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
        from calibrator.io.bam.ion import placement_kernels as kernels

        sizes = before.sum(axis=1) + self._records.sizes + after
        total = int(sizes.sum())
        joined = kernels.Joined(
            offsets=np.concatenate([[0], np.cumsum(sizes)]),
            bases=np.empty(total, np.uint8),
            flows=np.empty(total, np.int32),
            qualities=np.full(total, UNKNOWN_QUALITY, np.uint8),
            clips=np.zeros((len(sizes), 4), np.int32),
        )
        flanks = kernels.Flanks(before, after)
        kernels.join_flanks(self._batch, self._placed.flows, self._records.qualities, flanks, joined)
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
