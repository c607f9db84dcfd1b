"""Writing SFF that Biopython, vsearch and mothur all accept: always padded, and with no index.

Its kernels count in unsigned numbers, which spares numba its checks for negative indices.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from calibrator.core import limits
from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Calls, Reads
from calibrator.errors import OutputError
from calibrator.io.sff.layout import (
    ALIGNMENT,
    BASE_COUNT_OFFSET,
    BYTES_PER_BASE,
    BYTES_PER_FLOW,
    CLIPS_OFFSET,
    NAME_LENGTH_OFFSET,
    QUALITY_LEFT,
    QUALITY_RIGHT,
    READ_HEADER_BYTES,
    RecordArrays,
    file_header,
    offsets_of,
    padded,
)
from calibrator.io.writer import Writer

_MAX_CLIP = 65_535

# The step from one base's flow to the next is held in a byte.
_MAX_STEP = 255
# Only crossed clips can mark an empty insert, and it takes two bases to cross them.
_BASES_TO_CROSS_CLIPS = 2

_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_HUNDRED = np.float32(100)
_LARGEST_SIGNAL = np.float32(655.35)


class SffWriter(Writer):
    seeks = True
    holds_phased = False

    def _start(self, reads: Reads) -> None:
        # The number of reads is filled in at the end.
        self.stream.write(file_header(0, self.flow_order, self.key))

    def _write(self, reads: Reads) -> None:
        arrays = self._arrays_of(reads)
        header_sizes = READ_HEADER_BYTES + np.diff(arrays.name_offsets)
        base_sizes = BYTES_PER_BASE * np.diff(arrays.base_offsets)
        data_sizes = BYTES_PER_FLOW * reads.flows + base_sizes
        offsets = offsets_of(padded(header_sizes) + padded(data_sizes))
        data = np.zeros(offsets[-1], np.uint8)
        pack(arrays, offsets, data)
        self.stream.write(data.data)

    def _arrays_of(self, reads: Reads) -> RecordArrays:
        calls = storable_calls(reads.stored_calls())
        if calls.clips.max() > _MAX_CLIP:
            raise OutputError(self.name, f"SFF cannot clip a read of more than {_MAX_CLIP:,} bases")
        names = [name.encode(errors="replace") for name in reads.names]
        name_lengths = np.array([len(name) for name in names])
        if name_lengths.max() > limits.MAX_NAME_LENGTH:
            raise OutputError(self.name, f"a name is over the limit of {limits.MAX_NAME_LENGTH:,} bytes")
        return RecordArrays(
            signals=to_hundredths(reads.signals),
            name_offsets=offsets_of(name_lengths),
            names=np.frombuffer(b"".join(names), np.uint8),
            base_offsets=calls.offsets,
            bases=calls.bases,
            flows=calls.flows,
            qualities=calls.qualities,
            clips=calls.clips,
        )

    def _finish(self) -> None:
        end = self.stream.tell()
        self.stream.seek(0)
        self.stream.write(file_header(self.written, self.flow_order, self.key))
        self.stream.seek(end)


def to_hundredths(signals: np.ndarray) -> np.ndarray:
    """Signals × 100 as uint16, each on the side of n.5 where it was. Negative ones become 0."""
    values = np.ascontiguousarray(signals, np.float32)
    hundredths = np.empty(signals.shape, np.uint16)
    quantise(values.ravel(), hundredths.ravel())
    return hundredths


def bases_with_clips_in_lower_case(calls: Calls) -> list[bytes]:
    """All the bases of each read, with only its insert in upper case, as Roche's programs print them."""
    text = calls.bases.tobytes()
    offsets = calls.offsets.tolist()
    starts, stops = calls.insert_bounds()
    reads = []
    for row, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
        before = text[offsets[row] : start]
        after = text[stop : offsets[row + 1]]
        reads.append(before.lower() + text[start:stop] + after.lower())
    return reads


def storable_calls(calls: Calls) -> Calls:
    """The same inserts, with flow steps that fit a byte and clips that every reader takes alike.

    vsearch refuses a clip beyond its read and ignores clips that cross by more than one base.
    mothur fails on a left quality clip of 0.
    """
    calls = _bridge_long_steps(calls)
    starts, stops = calls.insert_bounds()
    is_empty = starts == stops
    bases_before = starts - calls.offsets[:-1]
    calls = _pad_short_reads(calls, is_empty)

    sizes = np.diff(calls.offsets)
    clips = np.minimum(calls.clips, sizes[:, None]).astype(np.int32)
    clips[:, QUALITY_LEFT] = np.maximum(clips[:, QUALITY_LEFT], 1)
    crossing = np.clip(bases_before[is_empty], 1, sizes[is_empty] - 1)
    clips[is_empty] = 0
    clips[is_empty, QUALITY_RIGHT] = crossing
    clips[is_empty, QUALITY_LEFT] = crossing + 1
    return replace(calls, clips=clips)


def _pad_short_reads(calls: Calls, is_empty: np.ndarray) -> Calls:
    """Put N before each read that has an empty insert and too few bases to mark it."""
    lacking = np.maximum(_BASES_TO_CROSS_CLIPS - np.diff(calls.offsets), 0)
    rows = np.repeat(np.flatnonzero(is_empty), lacking[is_empty])
    if len(rows) == 0:
        return calls
    return _insert_n(calls, rows, calls.offsets[rows], np.zeros(len(rows), np.int32))


def _flow_steps(calls: Calls) -> np.ndarray:
    """For each base, the flows since the base before it, or since the start of its read."""
    steps = np.diff(calls.flows, prepend=np.int32(-1))
    has_bases = np.diff(calls.offsets) > 0
    first_bases = calls.offsets[:-1][has_bases]
    steps[first_bases] = calls.flows[first_bases] + 1
    return steps


def _bridge_long_steps(calls: Calls) -> Calls:
    """Put an N on every 255th flow of a long gap, as 454's own caller does on shorter ones."""
    steps = _flow_steps(calls)
    bases_after_gaps = np.flatnonzero(steps > _MAX_STEP)
    if len(bases_after_gaps) == 0:
        return calls
    # Each of the next four arrays has a value for each new N.
    counts = (steps[bases_after_gaps] - 1) // _MAX_STEP
    positions = np.repeat(bases_after_gaps, counts)
    ranks_in_gap = np.arange(len(positions)) - np.repeat(offsets_of(counts)[:-1], counts)
    flows_before_gap = calls.flows[positions] - steps[positions]
    rows = np.searchsorted(calls.offsets, positions, "right") - 1

    clips = calls.clips.copy()
    # With a left clip of 0, an N before the first base would count as part of the insert.
    clips[rows, QUALITY_LEFT] = np.maximum(clips[rows, QUALITY_LEFT], 1)
    positions_in_read = positions - calls.offsets[rows]
    is_moved = clips[rows] > positions_in_read[:, None]
    np.add.at(clips, rows, is_moved)
    flows = flows_before_gap + (ranks_in_gap + 1) * _MAX_STEP
    return _insert_n(replace(calls, clips=clips), rows, positions, flows)


def _insert_n(calls: Calls, rows: np.ndarray, positions: np.ndarray, flows: np.ndarray) -> Calls:
    """Add an N of quality 0 to each of ``rows``, before the base at its position and on its flow."""
    added = np.bincount(rows, minlength=len(calls.clips))
    return Calls(
        offsets=calls.offsets + offsets_of(added),
        bases=np.insert(calls.bases, positions, ord("N")),
        flows=np.insert(calls.flows, positions, flows),
        qualities=np.insert(calls.qualities, positions, 0),
        clips=calls.clips,
    )


@kernel
def quantise(signals: np.ndarray, hundredths: np.ndarray) -> None:
    """Round to hundredths, but never onto n.50, where programs disagree about which way to round."""
    for position in range(len(signals)):
        signal = min(max(signals[position], _ZERO), _LARGEST_SIGNAL)
        nearest = np.int32(signal * _HUNDRED + _HALF)
        # This is exactly the length that `round_half_up` gives.
        length = np.int32(signal + _HALF)
        # A signal that is n.50 already stays so, and a file can be written again as it was.
        is_on_half = signal == np.float32(length) - _HALF
        lowest = 100 * length - (50 if is_on_half else 49)
        highest = 100 * length + 49
        hundredths[position] = min(max(nearest, lowest), highest)


@kernel
def pack(arrays: RecordArrays, starts: np.ndarray, data: np.ndarray) -> None:
    """Put a record for each read at ``starts`` in ``data``, which holds zeros."""
    flow_count = arrays.signals.shape[1]
    for read in range(len(arrays.signals)):
        record = data[starts[read] :]
        name = arrays.names[arrays.name_offsets[read] : arrays.name_offsets[read + 1]]
        first = arrays.base_offsets[read]
        end = arrays.base_offsets[read + 1]
        header_length = _pack_header(name, end - first, arrays.clips[read], record)

        stored_signals = record[header_length:]
        _pack_signals(arrays.signals[read], stored_signals)

        steps = stored_signals[BYTES_PER_FLOW * flow_count :]
        letters = steps[end - first :]
        qualities = letters[end - first :]
        _pack_steps(arrays.flows[first:end], steps)
        _copy(arrays.bases[first:end], letters)
        _copy(arrays.qualities[first:end], qualities)


@helper
def _pack_header(name: np.ndarray, base_count: int, clips: np.ndarray, record: np.ndarray) -> int:
    """Write a read's header, and return its length with the padding."""
    length = READ_HEADER_BYTES + len(name)
    length += -length % ALIGNMENT
    _put_uint16(record, 0, length)
    _put_uint16(record, NAME_LENGTH_OFFSET, len(name))
    _put_uint16(record, BASE_COUNT_OFFSET, base_count >> 16)
    _put_uint16(record, BASE_COUNT_OFFSET + 2, base_count)
    for clip in range(4):
        _put_uint16(record, CLIPS_OFFSET + 2 * clip, np.int64(clips[clip]))
    _copy(name, record[READ_HEADER_BYTES:])
    return length


@helper
def _pack_signals(hundredths: np.ndarray, stored: np.ndarray) -> None:
    for flow in range(np.uint64(len(hundredths))):
        offset = flow + flow
        stored[offset] = hundredths[flow] >> 8
        stored[offset + np.uint64(1)] = hundredths[flow] & 0xFF


@helper
def _pack_steps(flows: np.ndarray, steps: np.ndarray) -> None:
    previous = -1
    for base in range(np.uint64(len(flows))):
        steps[base] = flows[base] - previous
        previous = flows[base]


@helper
def _put_uint16(data: np.ndarray, offset: int, value: Any) -> None:
    data[offset] = value >> 8 & 0xFF
    data[offset + 1] = value & 0xFF


@helper
def _copy(values: np.ndarray, stored: np.ndarray) -> None:
    # A loop compiles far faster than an assignment to a slice.
    for position in range(np.uint64(len(values))):
        stored[position] = values[position]
