"""Reads from the records of an Ultima Genomics run, which hold probabilities and no signals."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np

from calibrator.core.limits import batch_size, check_flows
from calibrator.core.reads import UNKNOWN_QUALITY, Calls, Inserts, Reads
from calibrator.io.bam.records import Records
from calibrator.io.bam.ultima import codec
from calibrator.io.bam.ultima.codec import NO_T0, PHRED_OFFSET, BaseValues, Spans
from calibrator.io.bam.ultima.groups import read_group, read_groups
from calibrator.notices import ultima as notices

# A few reads that cannot be decoded pass through. A file is refused if most of its first reads are such, or
# as soon as there are this many and they are more than this share.
_MANY_FAULTY = 100
_MOST_FAULTY_SHARE = 0.1
_NO_FLOW_ORDER = "its read group has no usable flow order (@RG FO): give it with --flow-order"
_OTHER_FLOW_ORDER = (
    "its read group has another flow order than the others: divide the file with samtools split"
)
_PHRED_OF_LETTER = bytes(letter - PHRED_OFFSET if letter >= PHRED_OFFSET else NO_T0 for letter in range(256))


def recognises(first: Records) -> bool:
    return any(map(_is_tp, first.tag("tp")))


def _is_tp(value: Any) -> bool:
    """minimap2 has a tag of the same name, which is one letter."""
    return isinstance(value, array) and value.itemsize == 1


class UltimaTagReader:
    """What the header of a file says about its reads, and a count of those that cannot be decoded."""

    def __init__(self, first: Records) -> None:
        self._source = first.file.source
        self._groups = read_groups(first.file.read_groups, self._source.flow_order)
        self._unknown_group = read_group({}, self._source.flow_order)
        self._flow_order = self._choose_flow_order(first)
        check_flows(self._source.name, len(self._flow_order))
        self.batch_size = batch_size(len(self._flow_order))
        self._total = 0
        self._faulty = 0
        self._first_fault = ""
        _, faults = self._decode(first)
        if 2 * len(faults) > len(first):
            raise self._source.error(_describe_first(faults, first))

    def reads(self, records: Records) -> Reads:
        reads, faults = self._decode(records)
        self._total += len(records)
        self._faulty += len(faults)
        if faults and not self._first_fault:
            self._first_fault = _describe_first(faults, records)
        if self._faulty >= max(_MANY_FAULTY, _MOST_FAULTY_SHARE * self._total):
            count = f"{self._faulty:,} of the first {self._total:,} reads cannot be decoded"
            raise self._source.error(f"{count}, such as {self._first_fault}")
        return reads

    def finish(self) -> None:
        if self._faulty:
            facts = {"count": self._faulty, "total": self._total, "example": self._first_fault}
            self._source.warn(notices.READS_NOT_DECODED, **facts)

    def _choose_flow_order(self, first: Records) -> str:
        """That of the first read, for as many flows as any read group has that agrees with it."""
        orders = (self._groups.get(name, self._unknown_group).flow_order for name in first.groups)
        own = next(filter(None, orders), "")
        if not own:
            raise self._source.error(_describe_first({0: _NO_FLOW_ORDER}, first))
        stated = [group.flow_order for group in self._groups.values()]
        return max([own, *(order for order in stated if order.startswith(own))], key=len)

    def _decode(self, records: Records) -> tuple[Reads, dict[int, str]]:
        """The reads, and by row what is wrong with those that must stay as they are."""
        groups = [self._groups.get(name, self._unknown_group) for name in records.groups]
        is_reverse = np.array([record.is_reverse for record in records.main])
        is_turned = is_reverse & np.array([group.follows_reference for group in groups])
        values, faults = _base_values(records, is_turned)
        spans = Spans(records.offsets[:-1], records.offsets[1:])
        flows, fits = codec.flows_of_bases(records.bases, spans, self._flow_order)
        faults |= self._misfits(records, fits)
        faults |= self._group_faults(records)

        keep_stored = np.zeros(len(records), bool)
        keep_stored[list(faults)] = True
        sound = Spans(spans.starts, np.where(keep_stored, spans.starts, spans.stops))
        alternatives = codec.decode(values, flows, sound, len(self._flow_order))
        columns = {
            "keep_stored": keep_stored,
            "longest": np.array([group.longest for group in groups], np.uint8),
            "tags_turned": is_turned,
        }
        clips = np.zeros((len(records), 4), np.int32)
        reads = Reads(
            signals=np.zeros((len(records), 0), np.float32),
            flow_order=self._flow_order,
            key="",
            names=records.names,
            inserts=_inserts(flows, spans),
            calls=Calls(records.offsets, records.bases, flows, records.qualities, clips),
            columns=columns | alternatives.as_columns(),
        )
        return reads, faults

    def _misfits(self, records: Records, fits: np.ndarray) -> dict[int, str]:
        faults = {}
        for row in np.flatnonzero(~fits).tolist():
            bases = records.bases[records.offsets[row] : records.offsets[row + 1]]
            if ord("N") in bases:
                faults[row] = "it has a base other than A, C, G and T"
            else:
                faults[row] = f"its bases do not fit the {len(self._flow_order)} flows of the flow order"
        return faults

    def _group_faults(self, records: Records) -> dict[int, str]:
        causes = {}
        for name in set(records.groups):
            order = self._groups.get(name, self._unknown_group).flow_order
            if not order:
                causes[name] = _NO_FLOW_ORDER
            elif not self._flow_order.startswith(order):
                causes[name] = _OTHER_FLOW_ORDER
        return {row: causes[name] for row, name in enumerate(records.groups) if name in causes}


def _describe_first(faults: dict[int, str], records: Records) -> str:
    row = min(faults)
    return f"read {records.names[row]!r}: {faults[row]}"


def _base_values(records: Records, is_turned: np.ndarray) -> tuple[BaseValues, dict[int, str]]:
    """The tags of all reads in the order of sequencing, and by row what is wrong with any of them."""
    faults = _missing_qualities(records)
    all_tp = []
    all_t0 = []
    rows = zip(records.tag("tp"), records.tag("t0"), records.sizes.tolist(), is_turned.tolist(), strict=True)
    for row, (tp, t0, size, turned) in enumerate(rows):
        fault = _fault_in_tags(tp, t0, size)
        if fault and size:
            faults[row] = fault
        steps = bytes(size) if fault else tp.tobytes()
        letters = bytes(size) if fault or t0 is None else t0.encode()
        all_tp.append(steps[::-1] if turned else steps)
        all_t0.append(letters[::-1] if turned else letters)
    joined_tp = np.frombuffer(b"".join(all_tp), np.int8)
    joined_t0 = np.frombuffer(b"".join(all_t0).translate(_PHRED_OF_LETTER), np.uint8)
    return BaseValues(records.qualities, joined_tp, joined_t0), faults


def _fault_in_tags(tp: Any, t0: Any, size: int) -> str:
    if not _is_tp(tp):
        return "it has no tp tag that is an array of bytes"
    if len(tp) != size:
        return f"its tp tag has {len(tp)} values for {size} bases"
    if t0 is None:
        return ""
    if not isinstance(t0, str) or not t0.isascii():
        return "its t0 tag is not a row of qualities"
    if len(t0) != size:
        return f"its t0 tag has {len(t0)} values for {size} bases"
    return ""


def _missing_qualities(records: Records) -> dict[int, str]:
    rows = np.flatnonzero(records.sizes)
    suspects = rows[records.qualities[records.offsets[rows]] == UNKNOWN_QUALITY].tolist()
    missing = [row for row in suspects if records.main[row].query_qualities is None]
    return dict.fromkeys(missing, "it has no qualities, which hold its probabilities")


def _inserts(flows: np.ndarray, spans: Spans) -> Inserts:
    """The key and the barcode are gone, so each insert is the whole read."""
    first, end, lead, tail = np.zeros((4, len(spans.starts)), np.int32)
    has_bases = spans.stops > spans.starts
    first[has_bases] = flows[spans.starts[has_bases]]
    end[has_bases] = flows[spans.stops[has_bases] - 1] + 1
    return Inserts(first, end, lead, tail)
