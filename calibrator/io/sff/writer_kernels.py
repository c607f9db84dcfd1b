"""Arrays to SFF records.

Loops count in unsigned numbers, which spares numba its checks for negative indices.
"""

from typing import Any

import numpy as np

from calibrator.core.jit import helper, kernel
from calibrator.io.sff.layout import (
    ALIGNMENT,
    BASE_COUNT_OFFSET,
    BYTES_PER_FLOW,
    CLIPS_OFFSET,
    NAME_LENGTH_OFFSET,
    READ_HEADER_BYTES,
    RecordArrays,
)

_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_HUNDRED = np.float32(100)
_LARGEST_SIGNAL = np.float32(655.35)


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
