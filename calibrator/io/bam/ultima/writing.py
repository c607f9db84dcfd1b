"""Qualities, ``tp`` and ``t0`` that state the probabilities of new calls."""

from __future__ import annotations

from array import array
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pysam import AlignedSegment

from calibrator.core import headers
from calibrator.core.alternatives import Alternatives
from calibrator.core.columns import column, switch
from calibrator.core.defaults import MAX_QUALITY
from calibrator.core.reads import Calls, Reads
from calibrator.io.bam import strand
from calibrator.io.bam.ultima import codec
from calibrator.io.bam.ultima.codec import PHRED_OFFSET, BaseValues, Spans
from calibrator.io.bam.ultima.groups import ReadGroup, read_groups

_TAGS = ["tp", "t0"]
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
        follows = [groups.get(name, _USUAL_GROUP).follows_reference for name in reads.columns["group"]]
        self.follows_reference = np.array(follows, bool)
        self._is_kept = switch(reads, "keep_stored")
        self._was_turned = switch(reads, "tags_turned")
        highest = column(reads, "highest_quality")
        self.is_called = ~self._is_kept & (highest is not None)
        self._highest = MAX_QUALITY if highest is None else int(highest.max())

    def __call__(self, row: int, record: AlignedSegment, old_size: int | None) -> list[str]:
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
            for tag in tags:
                other.set_tag(tag, None)
            return
        offset = strand.hard_clips(other).start - strand.hard_clips(main).start
        shared = slice(max(offset, 0), max(offset + size, 0))
        letters = strand.turned(strand.stored_bases(main), main).letters[shared]
        before = min(max(-offset, 0), size)
        own = strand.turned(strand.stored_bases(other), other)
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
        if not values.qualities:
            for tag in _TAGS:
                record.set_tag(tag, None)
            return
        direction = self._tag_direction(row, record)
        record.query_qualities = array("B", values.qualities[:: -1 if record.is_reverse else 1])
        record.set_tag("tp", array("b", values.tp[::direction]))
        record.set_tag("t0", values.t0[::direction].decode(), "Z")

    def _load(self, row: int, record: AlignedSegment, qualities: bytes) -> _Encoded:
        """A record's present values. A tag that it lacks is taken to state nothing."""
        direction = self._tag_direction(row, record)
        size = len(qualities)
        tp, t0 = (record.get_tag(tag) if record.has_tag(tag) else None for tag in _TAGS)
        steps = tp.tobytes() if isinstance(tp, array) and tp.itemsize == 1 else b""
        letters = t0.encode("ascii", "replace") if isinstance(t0, str) else b""
        certain = bytes([self._highest + PHRED_OFFSET])
        return _Encoded(
            qualities, steps[::direction].ljust(size, b"\0"), letters[::direction].ljust(size, certain)
        )


def _reverse_tags(record: AlignedSegment) -> None:
    """The record has been turned from the reference's direction to that of sequencing."""
    for tag in _TAGS:
        value = record.get_tag(tag) if record.has_tag(tag) else None
        if isinstance(value, array):
            record.set_tag(tag, value[::-1])
        elif isinstance(value, str):
            record.set_tag(tag, value[::-1], "Z")
