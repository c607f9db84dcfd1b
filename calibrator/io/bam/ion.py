"""Ion Torrent's records, with signals in ZM or FZ tags. Reads from SFF, wells and text get these tags too.

The tags for new calls follow the rules that Torrent Suite's programs rely on.
"""

from __future__ import annotations

import logging
from array import array
from typing import Any

import numpy as np
from pysam import AlignedSegment

from calibrator import notices
from calibrator.core.columns import NO_ADAPTER, ZM_SCALE, Adapter, Columns, as_zm
from calibrator.core.flow_order import NUCLEOTIDES, previous_same_flows, spell_out
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.headers import Fields
from calibrator.core.limits import MAX_BASES, MAX_FLOWS, batch_size, check_flows
from calibrator.core.reads import Calls, Reads
from calibrator.io.bam import ion_tags as tags
from calibrator.io.bam.file import Records
from calibrator.io.bam.header import is_converted
from calibrator.io.bam.ion_placement import Placement, Placer
from calibrator.io.inference import USUAL_KEY

logger = logging.getLogger(__name__)

_SCALES = {"ZM": ZM_SCALE, "FZ": tags.FZ_SCALE}
_SIGNAL_RANGE = (-128, 656)  # The two tags can hold no more, unless a program has widened their type.
_SHORTEST_BARCODED = 10  # A KS this long holds a barcode after the key.
_LEAST_MEDIAN_SIGNAL = 0.2  # Of flows that have bases.
_MOST_CONTRADICTED_READS = 0.05
_FEWEST_TO_TELL = 200  # In fewer reads, chance can take the contradicted ones across that share.

Tags = dict[str, Any]  # A value of None removes a tag.


class IonTagReader:
    """What the header and the first reads of a file say about all its reads."""

    platform = "ion"

    @staticmethod
    def recognises(first: Records) -> bool:
        return any(tags.signal_counts(first, tag).any() for tag in _SCALES)

    def __init__(self, first: Records) -> None:
        self._source = first.file.source
        self._groups = {group["ID"]: group for group in first.file.read_groups if "ID" in group}
        self._tag = "ZM" if tags.signal_counts(first, "ZM").any() else "FZ"
        sizes = tags.signal_counts(first, self._tag)
        self._longest = int(sizes.max())
        self._first_group = first.groups[np.flatnonzero(sizes)[0]]
        self._flow_order = self._order_of(self._first_group)
        check_flows(self._source.name, len(self._flow_order))
        self._key = self._source.key if self._source.key is not None else self._stated_key()
        self._phased = self._tag == "ZM"
        self._is_converted = is_converted(first.file.lines)
        self._is_unlike_run = False
        self._check_first(first)
        self.batch_size = batch_size(len(self._flow_order))
        self._read_groups = [self._as_used(group) for group in self._groups.values()]
        self._total = 0
        self._without_signals = 0
        self._misfits = 0

    def reads(self, records: Records) -> Reads:
        signals, measured = self._signals(records)
        placement = self._place(records, signals)
        is_bare = (measured == 0) & (records.sizes > 0)
        is_misfit = ~placement.fits & ~is_bare
        self._total += len(records)
        self._without_signals += int(is_bare.sum())
        self._misfits += int(is_misfit.sum())
        values = Columns(
            phasing=tags.rows(records, "ZP", 3).astype(np.float32),
            adapter=placement.adapters,
            keep_stored=is_bare | is_misfit | self._is_unlike_run,
        )
        # Reads that we converted from another format are called just as they would be in that format.
        if self._phased or not self._is_converted:
            values["cut_ends"] = placement.cut_ends
        if self._phased:
            values["measured"] = measured
            values["zm"] = as_zm(signals)
        bare_rows = np.flatnonzero(measured == 0)
        signals[bare_rows] = placement.calls.take(bare_rows).lengths(signals.shape[1])
        return Reads(
            signals=signals,
            flow_order=self._flow_order,
            key=self._key,
            names=records.names,
            inserts=placement.inserts,
            calls=placement.calls,
            phased=self._phased,
            columns=values,
            header={"read_groups": self._read_groups},
        )

    def finish(self) -> None:
        if self._without_signals:
            self._source.warn(notices.READS_WITHOUT_SIGNALS, count=self._without_signals, total=self._total)
        if self._misfits:
            self._source.warn(notices.BASES_DO_NOT_FIT, count=self._misfits, total=self._total)

    def _check_first(self, first: Records) -> None:
        """Refuse a flow order that cannot be right, and find out what FZ holds."""
        signals, measured = self._signals(first)
        placement = self._place(first, signals)
        overflowing = np.flatnonzero(placement.overflows)
        if len(overflowing) > max(len(first) // 10, 1):
            cause = "the reads have more bases than fit the flow order: give the right one with --flow-order"
            raise self._source.error(cause, int(overflowing[0]) + 1)
        # We write FZ only for signals without phasing, whatever the calls are.
        if not self._phased and not self._is_converted:
            self._phased = self._contradicts_calls(signals, placement, measured > 0)
            logger.debug("%s: whether FZ contradicts the bases: %s", self._source.name, self._phased)
            if len(first) < _FEWEST_TO_TELL and self._source.run_is_phased() not in (None, self._phased):
                self._source.warn(notices.FZ_UNLIKE_RUN)
                self._phased = not self._phased
                self._is_unlike_run = True

    def _contradicts_calls(self, signals: np.ndarray, placement: Placement, is_measured: np.ndarray) -> bool:
        """Whether FZ is something other than the call plus a residual of at most a half."""
        flows = signals.shape[1]
        lengths = placement.calls.lengths(flows)
        is_inside = placement.inserts.mask(flows, margin=1) & is_measured[:, None]
        has_bases = is_inside & (lengths > 0)
        if has_bases.any() and np.median(signals[has_bases]) < _LEAST_MEDIAN_SIGNAL:
            if self._source.flow_order:
                raise self._source.error("the signals in FZ do not fit the flow order that was given")
            raise self._source.error("FZ holds residuals, not signals: use a BAM with ZM tags, or 1.wells")
        is_contradicted = (is_inside & (np.abs(signals - lengths) > 0.51)).any(axis=1)
        judged = is_contradicted[placement.fits]
        return bool(judged.sum() > _MOST_CONTRADICTED_READS * len(judged))

    def _place(self, records: Records, signals: np.ndarray) -> Placement:
        starts = {name: self._start_of(name) for name in dict.fromkeys(records.groups)}
        each_start = [starts[name] for name in records.groups]
        placer = Placer(records, signals, self._flow_order, self._key, each_start, rounds=not self._phased)
        placement = placer.placement()
        if self._is_converted:
            return placement
        # Ion Torrent calls no N, so another program has masked those bases, and they must not return.
        return placement._replace(fits=placement.fits & ~records.has_masked_end())

    def _signals(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """Reads × flows, and how many flows of each read were measured."""
        for name in dict.fromkeys(records.groups):
            self._check_order(name)
        flows = len(self._flow_order)
        measured = tags.signal_counts(records, self._tag)
        if measured.max() > flows:
            row = int(np.argmax(measured > flows))
            cause = f"{self._tag} has {measured[row]} values, but the flow order only {flows} flows"
            number = records.before + row + 1
            raise self._source.error(f"{cause}: give all its letters with --flow-order", number)
        if not measured.all():
            self._refuse_other_tag(records, measured)
        signals = tags.signals(records, self._tag, measured, flows)
        signals /= np.float32(_SCALES[self._tag])
        return np.clip(signals, *_SIGNAL_RANGE, out=signals), measured

    def _refuse_other_tag(self, records: Records, measured: np.ndarray) -> None:
        other_tag = "FZ" if self._tag == "ZM" else "ZM"
        rows = np.flatnonzero((measured == 0) & (tags.signal_counts(records, other_tag) > 0))
        if len(rows):
            cause = "it mixes FZ and ZM signals, from separate runs: divide it with samtools split"
            raise self._source.error(cause, records.before + int(rows[0]) + 1)

    def _check_order(self, name: str) -> None:
        if self._order_of(name) != self._flow_order:
            raise self._source.error(
                f"read groups {self._first_group!r} and {name!r} differ in flow order or length, so they "
                "are separate runs: divide the file with samtools split"
            )

    def _order_of(self, name: str) -> str:
        """The letter of each flow for one read group."""
        stated = self._groups.get(name, {}).get("FO", "").upper()
        given = self._source.flow_order
        if given:
            return spell_out(given, max(len(stated) or self._longest, len(given)))
        if not stated:
            # Programs that merge or filter files sometimes lose a read's group, or a group's fields.
            orders = {group["FO"].upper() for group in self._groups.values() if group.get("FO")}
            stated = orders.pop() if len(orders) == 1 else ""
        if not stated or set(stated) - set(NUCLEOTIDES):
            raise self._source.error(
                "the header has no usable flow order (@RG FO): give it with --flow-order"
            )
        return stated

    def _start_of(self, name: str) -> str:
        """The key, and any barcode, with which the reads of a group begin."""
        stated = self._groups.get(name, {}).get("KS")
        start = USUAL_KEY if stated is None else stated.upper()[:MAX_FLOWS]
        if set(start) - set(NUCLEOTIDES):
            raise self._source.error(f"the key (KS) of read group {name!r} is not made of A, C, G and T")
        given = self._source.key
        if given is None or start.startswith(given):
            return start
        barcode = start[len(USUAL_KEY) :] if len(start) >= _SHORTEST_BARCODED else ""
        return given if not barcode or len(given) > len(USUAL_KEY) else given + barcode

    def _stated_key(self) -> str:
        start = self._start_of(self._first_group)
        return start[: len(USUAL_KEY)] if len(start) >= _SHORTEST_BARCODED else start

    def _as_used(self, group: Fields) -> Fields:
        """A read group with the key and the flow order that the user gave."""
        if self._source.key is not None:
            group = group | {"KS": self._start_of(group["ID"])}
        if self._source.flow_order:
            group = group | {"FO": self._order_of(group["ID"])}
        return group


class IonTagWriter:
    """Adds the tags that the records of a batch lack, and changes those that follow the calls."""

    def __init__(self, reads: Reads, calls: Calls) -> None:
        self._calls = calls
        self._starts, self._stops = calls.insert_bounds()
        self._has_strays = _has_strays(calls, reads.flow_order)
        self._rates = reads.columns.phasing
        self._adapters = reads.columns.adapter
        self._cut_ends = reads.columns.cut_ends
        self._is_kept = reads.columns.keep_stored & ~reads.columns.spared & ("record" in reads.columns)
        zm = reads.columns.zm
        self._has_phasing = reads.phased or zm is not None
        if self._has_phasing:
            self._signals = as_zm(reads.signals) if zm is None else zm.astype(np.int16)
            self._measured = reads.measured_flows()
        else:
            hundredths = np.clip(reads.signals * tags.FZ_SCALE, 0, np.iinfo(np.uint16).max)
            self._signals = np.rint(hundredths).astype(np.uint16)

    def __call__(self, row: int, record: AlignedSegment, old_size: int | None) -> list[str]:
        """Set the tags of one read, and name those that hold for its other records too.

        The record has its new bases and its final flag. It had ``old_size`` bases, unless it is new.
        """
        if self._is_kept[row]:
            return []  # The read's flows are unknown, so its tags are as good as any that we could give it.
        flows = self._calls.flows[self._starts[row] : self._stops[row]]
        values = self._signal_tags(row, record)
        values["ZF"] = int(flows[0]) if len(flows) else 0
        values |= self._adapter_tags(row, record, flows, old_size)
        for tag, value in values.items():
            _set(record, tag, value)
        _set(record, tags.BASE_FLOWS, array("H", flows.tolist()) if self._has_strays[row] else None)
        return list(values)

    def copy(self, row: int, tags: list[str], main: AlignedSegment, other: AlignedSegment) -> None:
        """Bring those tags from the read's main record to a secondary or supplementary one."""
        for tag in tags:
            if other.has_tag(tag):
                other.set_tag(tag, main.get_tag(tag) if main.has_tag(tag) else None)

    def _signal_tags(self, row: int, record: AlignedSegment) -> Tags:
        """ZM and ZP for signals with phasing, which stay as they were measured. Other signals go in FZ."""
        if not self._has_phasing:
            return {"FZ": array("H", self._signals[row].tobytes())}
        values = {}
        if self._rates is not None and not record.has_tag("ZP") and np.isfinite(self._rates[row]).all():
            values["ZP"] = array("f", self._rates[row].tolist())
        if self._measured[row] and not record.has_tag("ZM"):
            values["ZM"] = array("h", self._signals[row, : self._measured[row]].tobytes())
        return values

    def _adapter_tags(
        self, row: int, record: AlignedSegment, flows: np.ndarray, old_size: int | None
    ) -> Tags:
        adapter = NO_ADAPTER if self._adapters is None else Adapter(*self._adapters[row].tolist())
        if adapter.flow < 0:
            return {}
        flows = self._untrimmed_flows(adapter, row) if len(flows) else flows
        # ZC describes the last homopolymer before the adapter, which a read that came trimmed does not hold.
        if adapter.beyond == 0 and len(flows):
            last_length = len(flows) - int(flows.searchsorted(flows[-1]))
            adapter = adapter._replace(last_flow=int(flows[-1]), last_length=last_length)
        values: Tags = {}
        old_za = record.get_tag("ZA") if record.has_tag("ZA") else None
        if old_size is None:
            values["ZA"] = len(flows) + min(max(adapter.beyond, 0), MAX_BASES)
            values["ZG"] = adapter.flow
            values["ZB"] = adapter.matched
        elif isinstance(old_za, int) and 0 <= old_za <= MAX_BASES:
            values["ZA"] = max(old_za + len(flows) - old_size, 0)
        if adapter.number >= 0:
            values["ZC"] = array("i", [adapter.flow, adapter.last_flow, adapter.last_length, adapter.number])
        return values

    def _untrimmed_flows(self, adapter: Adapter, row: int) -> np.ndarray:
        """The flows of an insert's bases, with any that this job has trimmed from its end."""
        start = self._starts[row]
        flows = self._calls.flows[start : self._calls.offsets[row + 1]]
        size = 0
        if adapter.beyond == 0:
            size = int(flows.searchsorted(adapter.last_flow, "right"))
            if size and flows[size - 1] == adapter.flow:
                size -= 1  # This is the adapter's first base.
        elif self._cut_ends is not None:
            _, _, last_flow, most = self._cut_ends[row].tolist()
            size = int(flows.searchsorted(last_flow))
            if most < MAX_LENGTH:
                size = min(size + most, int(flows.searchsorted(last_flow, "right")))
        return flows[: max(size, self._stops[row] - start)]


def _set(record: AlignedSegment, tag: str, value: Any) -> None:
    """Change a tag only if it differs, since pysam moves a changed tag to the end."""
    old = record.get_tag(tag) if record.has_tag(tag) else None
    if old != value:
        record.set_tag(tag, value, "i" if isinstance(value, int) else None)


def _has_strays(calls: Calls, flow_order: str) -> np.ndarray:
    """Whether each insert has a base that is not on the first flow that could have built it."""
    letters = np.frombuffer(flow_order.encode(), np.uint8)
    flows = np.minimum(calls.flows, len(letters) - 1)
    starts, stops = calls.insert_bounds()
    is_late = previous_same_flows(flow_order)[flows] >= np.roll(flows, 1)
    is_late[starts[stops > starts]] = False  # ZF gives the flow of the first base.
    is_stray = is_late | (calls.bases != letters[flows])
    strays_before = np.concatenate([[0], np.cumsum(is_stray)])
    return strays_before[stops] > strays_before[starts]
