"""Ultima Genomics' records. They hold no signals: the qualities and the tags ``tp`` and ``t0`` give each
flow's probabilities, by the rules in `ultima_codec`.
"""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator import notices
from calibrator.core import headers
from calibrator.core.alternatives import Alternatives
from calibrator.core.columns import Columns
from calibrator.core.flow_order import NUCLEOTIDES, spell_out
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.headers import Fields
from calibrator.core.kinds import PROBABILITIES
from calibrator.core.limits import MAX_QUALITY, batch_size, check_flows
from calibrator.core.reads import Calls, Inserts, Reads
from calibrator.io.bam import ultima_codec as codec
from calibrator.io.bam.editing import hard_clips, stored_bases, turned
from calibrator.io.bam.file import Records
from calibrator.io.bam.packed import MISSING, values_of_bases
from calibrator.io.bam.ultima_codec import PHRED_OFFSET, BaseValues, Spans

_USUAL_LONGEST = 12  # Files that do not state their longest length have this one.
_LONGEST_CYCLE = 32  # A flow order of no more letters is a cycle, and does not give the number of flows.
_FLOWS_OF_A_CYCLE = 800  # Real runs have about 450.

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

_TAGS = ["tp", "t0"]


class ReadGroup(NamedTuple):
    flow_order: str = ""  # It is empty if the header has none that can be used.
    longest: int = _USUAL_LONGEST  # The instrument calls no longer homopolymer.
    follows_reference: bool = True  # Whether tp and t0 run along SEQ, or else as the read was sequenced.


def read_groups(stated: Sequence[Fields], given_order: str | None = None) -> dict[str, ReadGroup]:
    """Each group by its ID. ``given_order`` is the user's flow order, which overrides the header's."""
    return {fields["ID"]: read_group(fields, given_order) for fields in stated if "ID" in fields}


def read_group(fields: Fields, given_order: str | None = None) -> ReadGroup:
    longest = fields.get("mc", "")
    is_number = longest.isdecimal() and len(longest) <= len(str(MAX_LENGTH))
    return ReadGroup(
        flow_order=_flow_order(fields.get("FO", "").upper(), given_order),
        longest=min(int(longest), MAX_LENGTH) if is_number else _USUAL_LONGEST,
        follows_reference=fields.get("tp") != "synthesis",
    )


def _flow_order(stated: str, given: str | None) -> str:
    letters = given or stated
    if not letters or set(letters) - set(NUCLEOTIDES):
        return ""
    flows = max(len(stated), len(letters))
    return spell_out(letters, flows if flows > _LONGEST_CYCLE else _FLOWS_OF_A_CYCLE)


class UltimaTagReader:
    """What the header of a file says about its reads, and a count of those that cannot be decoded."""

    platform = "ultima"

    @staticmethod
    def recognises(first: Records) -> bool:
        """minimap2 has a tag of the same name, which is one letter."""
        return bool(first.packed.find("tp", only_arrays=True).are(_BYTE_ARRAYS).any())

    def __init__(self, first: Records) -> None:
        self._source = first.file.source
        self._groups = read_groups(first.file.read_groups, self._source.flow_order)
        self._unknown_group = read_group({}, self._source.flow_order)
        self._flow_order = self._choose_flow_order(first)
        check_flows(self._source.name, len(self._flow_order))
        self.batch_size = batch_size(len(self._flow_order), PROBABILITIES)
        self._total = 0
        self._faulty = 0
        self._first_fault = ""
        self._turned = 0
        # A read whose tags suit either direction is taken to be like most of the first reads on its strand.
        votes = codec.direction_votes(
            first.bases, _base_values(first, self._as_stated(first))[0], first.offsets
        )
        strands = first.packed.has_flag(pysam.FREVERSE)
        self._strands_against = np.array([votes[strands == strand].sum() > 0 for strand in (False, True)])
        _, faults = self._decode(first)
        self._turned = 0  # Those reads will come again.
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
        if self._turned:
            self._source.warn(notices.TAGS_TURNED, count=self._turned, total=self._total)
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

    def _as_stated(self, records: Records) -> np.ndarray:
        """Whether each record's tags should run against the order of sequencing."""
        follows = [self._groups.get(name, self._unknown_group).follows_reference for name in records.groups]
        return records.packed.has_flag(pysam.FREVERSE) & np.array(follows)

    def _decode(self, records: Records) -> tuple[Reads, dict[int, str]]:
        """The reads, and by row what is wrong with those that must stay as they are."""
        groups = [self._groups.get(name, self._unknown_group) for name in records.groups]
        is_turned = self._as_stated(records)
        values, faults = _base_values(records, is_turned)
        votes = codec.direction_votes(records.bases, values, records.offsets)
        is_against = (votes > 0) | (votes == 0) & self._strands_against[
            records.packed.has_flag(pysam.FREVERSE).astype(int)
        ]
        is_against[list(faults)] = False
        if is_against.any():
            self._turned += int(is_against.sum())
            records.reverse_values(
                is_against, [records.packed.find("tp", only_arrays=True), records.packed.find("t0")]
            )
            values, _ = _base_values(records, is_turned)
        spans = Spans(records.offsets[:-1], records.offsets[1:])
        flows, fits = codec.flows_of_bases(records.bases, spans, self._flow_order)
        faults |= self._misfits(records, fits)
        faults |= self._group_faults(records)

        keep_stored = np.zeros(len(records), bool)
        keep_stored[list(faults)] = True
        sound = Spans(spans.starts, np.where(keep_stored, spans.starts, spans.stops))
        alternatives = codec.decode(values, flows, sound, len(self._flow_order))
        clips = np.zeros((len(records), 4), np.int32)
        reads = Reads(
            signals=np.zeros((len(records), 0), np.float32),
            flow_order=self._flow_order,
            key="",
            names=records.names,
            inserts=_inserts(flows, spans),
            calls=Calls(records.offsets, records.bases, flows, records.qualities, clips),
            columns=Columns(
                keep_stored=keep_stored,
                longest=np.array([group.longest for group in groups], np.uint8),
                tags_turned=is_turned,
                **alternatives.as_columns(),
            ),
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
    packed = records.packed
    tp = packed.find("tp", only_arrays=True)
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


_USUAL_GROUP = ReadGroup()


class _Encoded(NamedTuple):
    """The values of some bases as BAM holds them, in the order in which they were sequenced."""

    qualities: bytes
    tp: bytes
    t0: bytes

    def part(self, span: slice) -> _Encoded:
        return _Encoded(self.qualities[span], self.tp[span], self.t0[span])


class UltimaTagWriter:
    """Encodes the reads that were called anew. The others keep their records' own values."""

    def __init__(self, reads: Reads, calls: Calls) -> None:
        self._reads = reads
        self._calls = calls
        self.spans = Spans(*calls.insert_bounds())
        self._slices = list(map(slice, self.spans.starts.tolist(), self.spans.stops.tolist()))
        groups = read_groups(headers.read_groups_of(reads.header))
        follows = [groups.get(name, _USUAL_GROUP).follows_reference for name in reads.columns.group]
        self.follows_reference = np.array(follows, bool)
        self._is_kept = reads.columns.keep_stored & ~reads.columns.spared
        self._was_turned = reads.columns.tags_turned
        highest = reads.columns.highest_quality
        self.is_called = ~reads.columns.keep_stored & (highest is not None)
        self._highest = MAX_QUALITY if highest is None else int(highest.max())

    def __call__(self, row: int, record: AlignedSegment, old_size: int | None) -> list[str]:
        """As for `IonTagWriter`."""
        is_resized = old_size != record.query_length and not self._is_kept[row]
        if self.is_called[row] or is_resized:
            self._store(row, record, self._encoded.part(self._slices[row]))
            return _TAGS
        if self._was_turned[row] and not record.is_reverse:
            _reverse_tags(record)
        return []

    def copy(self, row: int, tags: list[str], main: AlignedSegment, other: AlignedSegment) -> None:
        """Give a secondary or supplementary record the values of the bases that it has."""
        if not tags:
            return
        size = other.query_length
        if size == 0:
            _drop_tags(other)
            return
        offset = hard_clips(other).start - hard_clips(main).start
        shared = slice(max(offset, 0), max(offset + size, 0))
        letters = turned(stored_bases(main), main).letters[shared]
        before = min(max(-offset, 0), size)
        own = turned(stored_bases(other), other)
        if not letters or not own.letters.startswith(letters, before):
            return  # It holds other bases than the main record, so it was not changed.
        # Where the main record is clipped too, this one may reach beyond it. Those bases keep their values.
        old = self._load(row, other, own.qualities)
        after = size - before - len(letters)
        new = self._encoded.part(self._slices[row]).part(shared)
        parts = [old.part(slice(before)), new, old.part(slice(-after, None) if after else slice(0))]
        self._store(row, other, _Encoded(*map(b"".join, zip(*parts, strict=True))))

    @cached_property
    def values(self) -> BaseValues:
        return codec.encode(Alternatives.of(self._reads), self._calls.flows, self.spans, self._highest)

    @cached_property
    def _encoded(self) -> _Encoded:
        letters = self.values.t0 + np.uint8(PHRED_OFFSET)
        return _Encoded(self.values.qualities.tobytes(), self.values.tp.tobytes(), letters.tobytes())

    def _tag_direction(self, row: int, record: AlignedSegment) -> int:
        """1 if the record's tags run as the read was sequenced, and otherwise -1."""
        return -1 if record.is_reverse and self.follows_reference[row] else 1

    def _store(self, row: int, record: AlignedSegment, values: _Encoded) -> None:
        _drop_tags(record)
        if not values.qualities:
            return
        direction = self._tag_direction(row, record)
        record.query_qualities = array("B", values.qualities[:: -1 if record.is_reverse else 1])
        record.set_tag("tp", array("b", values.tp[::direction]))
        record.set_tag("t0", values.t0[::direction].decode(), "Z")

    def _load(self, row: int, record: AlignedSegment, qualities: bytes) -> _Encoded:
        """A record's present values. A tag that it lacks is taken to state nothing."""
        direction = self._tag_direction(row, record)
        size = len(qualities)
        if record.has_tag("tp") and isinstance(record.get_tag("tp"), str):
            record.set_tag("tp", None)  # It is minimap2's, and may hide the instrument's.
        tp, t0 = (record.get_tag(tag) if record.has_tag(tag) else None for tag in _TAGS)
        steps = tp.tobytes() if isinstance(tp, array) and tp.itemsize == 1 else b""
        letters = t0.encode("ascii", "replace") if isinstance(t0, str) else b""
        certain = bytes([self._highest + PHRED_OFFSET])
        return _Encoded(
            qualities, steps[::direction].ljust(size, b"\0"), letters[::direction].ljust(size, certain)
        )


def _drop_tags(record: AlignedSegment) -> None:
    """A record may have minimap2's tp as well as the instrument's, although SAM allows only one."""
    for tag in _TAGS:
        while record.has_tag(tag):
            record.set_tag(tag, None)


def _reverse_tags(record: AlignedSegment) -> None:
    """The record has been turned from the reference's direction to that of sequencing."""
    for tag in _TAGS:
        value = record.get_tag(tag) if record.has_tag(tag) else None
        if isinstance(value, array):
            record.set_tag(tag, value[::-1])
        elif isinstance(value, str):
            record.set_tag(tag, value[::-1], "Z")
