"""Ion Torrent's tags for new calls, by the rules that Torrent Suite's programs rely on."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np
from pysam import AlignedSegment

from calibrator.core import columns
from calibrator.core.columns import NO_ADAPTER, Adapter, column
from calibrator.core.flow_order import previous_same_flows
from calibrator.core.limits import MAX_BASES
from calibrator.core.reads import MAX_LENGTH, Calls, Reads
from calibrator.io.bam.ion import tags

Tags = dict[str, Any]  # A value of None removes a tag.


class IonTagWriter:
    """Adds the tags that the records of a batch lack, and changes those that follow the calls."""

    def __init__(self, reads: Reads, calls: Calls) -> None:
        self._calls = calls
        self._starts, self._stops = calls.insert_bounds()
        self._has_strays = _has_strays(calls, reads.flow_order)
        self._rates = column(reads, "phasing")
        self._adapters = column(reads, "adapter")
        self._cut_ends = column(reads, "cut_ends")
        self._is_kept = column(reads, "keep_stored") if "record" in reads.columns else None
        zm = column(reads, "zm")
        self._has_phasing = reads.phased or zm is not None
        if self._has_phasing:
            self._signals = columns.as_zm(reads.signals) if zm is None else zm.astype(np.int16)
            self._measured = columns.measured_flows(reads)
        else:
            hundredths = np.clip(reads.signals * tags.FZ_SCALE, 0, np.iinfo(np.uint16).max)
            self._signals = np.rint(hundredths).astype(np.uint16)

    def __call__(self, row: int, record: AlignedSegment, old_size: int | None) -> list[str]:
        if self._is_kept is not None and self._is_kept[row]:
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
