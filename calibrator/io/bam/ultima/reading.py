"""Reads from the records of an Ultima Genomics run, which hold probabilities and no signals."""

from __future__ import annotations

import numpy as np
import pysam

from calibrator.core.limits import batch_size, check_flows
from calibrator.core.reads import Calls, Inserts, Reads
from calibrator.io.bam.packed import MISSING
from calibrator.io.bam.records import Records
from calibrator.io.bam.ultima import codec
from calibrator.io.bam.ultima.codec import PHRED_OFFSET, BaseValues, Spans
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
_BYTE_ARRAYS = b"cC"
_LAST_ASCII = 127


def recognises(first: Records) -> bool:
    """minimap2 has a tag of the same name, which is one letter."""
    return bool(first.packed.find("tp").are(_BYTE_ARRAYS).any())


class UltimaTagReader:
    """What the header of a file says about its reads, and a count of those that cannot be decoded."""

    def __init__(self, first: Records) -> None:
        self._source = first.file.source
        self._groups = read_groups(first.file.read_groups, self._source.flow_order)
        self._unknown_group = read_group({}, self._source.flow_order)
        self._flow_order = self._choose_flow_order(first)
        check_flows(self._source.name, len(self._flow_order))
        self.batch_size = batch_size(len(self._flow_order), has_signals=False)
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
        is_reverse = records.packed.has_flag(pysam.FREVERSE)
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
    from calibrator.io.bam.packed_kernels import values_of_bases

    packed = records.packed
    tp = packed.find("tp")
    t0 = packed.find("t0")
    has_tp = tp.are(_BYTE_ARRAYS) & (tp.sizes == records.sizes)
    has_t0 = t0.are(b"Z") & (t0.sizes == records.sizes)
    steps = values_of_bases(packed.data, np.where(has_tp, tp.starts, -1), is_turned, records.offsets)
    letters = values_of_bases(packed.data, np.where(has_t0, t0.starts, -1), is_turned, records.offsets)
    is_text = t0.are(b"Z")
    is_text[records.offsets.searchsorted(np.flatnonzero(letters > _LAST_ASCII), "right") - 1] = False

    # A read with several faults is described by the last.
    checks = {
        "it has no qualities, which hold its probabilities": ~packed.has_qualities(),
        "its t0 tag has {t0} values for {bases} bases": is_text & ~has_t0,
        "its t0 tag is not a row of qualities": ~is_text & (t0.sizes != MISSING),
        "its tp tag has {tp} values for {bases} bases": ~has_tp,
        "it has no tp tag that is an array of bytes": ~tp.are(_BYTE_ARRAYS),
    }
    faults = {
        row: cause.format(tp=tp.sizes[row], t0=t0.sizes[row], bases=records.sizes[row])
        for cause, fails in checks.items()
        for row in np.flatnonzero(fails & (records.sizes > 0)).tolist()
    }
    # The zeros of a read with no t0 wrap around, to qualities so high that they state nothing.
    return BaseValues(records.qualities, steps.view(np.int8), letters - np.uint8(PHRED_OFFSET)), faults


def _inserts(flows: np.ndarray, spans: Spans) -> Inserts:
    """The key and the barcode are gone, so each insert is the whole read."""
    first, end, lead, tail = np.zeros((4, len(spans.starts)), np.int32)
    has_bases = spans.stops > spans.starts
    first[has_bases] = flows[spans.starts[has_bases]]
    end[has_bases] = flows[spans.stops[has_bases] - 1] + 1
    return Inserts(first, end, lead, tail)
