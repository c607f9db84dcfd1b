"""SFF records to arrays.

Loops count in unsigned numbers, which spares numba its checks for negative indices.
"""

from typing import Any

import numpy as np

from calibrator.core.jit import helper, kernel
from calibrator.io.sff.layout import (
    ALIGNMENT,
    BASE_COUNT_OFFSET,
    BYTES_PER_BASE,
    BYTES_PER_FLOW,
    CLIPS_OFFSET,
    NAME_LENGTH_OFFSET,
    READ_HEADER_BYTES,
    RecordArrays,
)
from calibrator.io.sff.scanner import RecordLimits, Records

# Why `scan` stopped.
FULL = 0  # There is no room for more records.
SHORT = 1  # The next record is not all there, or the index comes first.
BAD_HEADER = 2
LONG_NAME = 3
MANY_BASES = 4

# What `unpack` found wrong with a read, as bits.
BAD_BASE = 1
STRAY_FLOW = 2

_UPPER_CASE_MASK = 0xDF
_FIRST_LETTER = ord("A")
_LETTERS = 26


@helper
def _uint16_at(data: np.ndarray, offset: int) -> Any:
    high = np.int64(data[np.uint64(offset)])
    low = np.int64(data[np.uint64(offset + 1)])
    return high << 8 | low


@helper
def _uint32_at(data: np.ndarray, offset: int) -> Any:
    return _uint16_at(data, offset) << 16 | _uint16_at(data, offset + 2)


@kernel
def scan(data: np.ndarray, start: int, stop: int, limits: RecordLimits, records: Records) -> tuple[int, int]:
    """Note in ``records`` each whole record from ``start`` on, until one would start at ``stop``.

    It returns how many it found and why it stopped.
    """
    room = len(records.starts)
    for read in range(room):
        if start == stop or start + READ_HEADER_BYTES > len(data):
            return read, SHORT
        header_length = _uint16_at(data, start)
        name_length = _uint16_at(data, start + NAME_LENGTH_OFFSET)
        base_count = _uint32_at(data, start + BASE_COUNT_OFFSET)
        if header_length % ALIGNMENT or header_length < READ_HEADER_BYTES + name_length:
            return read, BAD_HEADER
        if name_length > limits.longest_name:
            return read, LONG_NAME
        if base_count > limits.most_bases:
            return read, MANY_BASES
        end = start + header_length + BYTES_PER_FLOW * limits.flows + BYTES_PER_BASE * base_count
        if end > len(data):
            return read, SHORT
        records.starts[read] = start
        records.ends[read] = end
        records.name_lengths[read] = name_length
        records.base_counts[read] = base_count
        start = end + -end % ALIGNMENT
    return room, FULL


@kernel
def unpack(
    data: np.ndarray, starts: np.ndarray, is_swapped: bool, arrays: RecordArrays, faults: np.ndarray
) -> None:
    """Fill ``arrays``, whose offsets are set, and ``faults`` from the records at ``starts``."""
    flow_count = arrays.signals.shape[1]
    for read in range(len(starts)):
        record = data[starts[read] :]
        for clip in range(4):
            arrays.clips[read, clip] = _uint16_at(record, CLIPS_OFFSET + 2 * clip)
        name = arrays.names[arrays.name_offsets[read] : arrays.name_offsets[read + 1]]
        _copy(record[READ_HEADER_BYTES:], name)

        stored_signals = record[_uint16_at(record, 0) :]
        _unpack_signals(stored_signals, is_swapped, arrays.signals[read])

        first = arrays.base_offsets[read]
        end = arrays.base_offsets[read + 1]
        steps = stored_signals[BYTES_PER_FLOW * flow_count :]
        letters = steps[end - first :]
        qualities = letters[end - first :]
        flow_fault = _unpack_flows(steps, flow_count, arrays.flows[first:end])
        base_fault = _unpack_bases(letters, arrays.bases[first:end])
        _copy(qualities, arrays.qualities[first:end])
        faults[read] = flow_fault | base_fault


@helper
def _copy(stored: np.ndarray, target: np.ndarray) -> None:
    # A loop compiles far faster than an assignment to a slice.
    for position in range(np.uint64(len(target))):
        target[position] = stored[position]


@helper
def _unpack_signals(stored: np.ndarray, is_swapped: bool, signals: np.ndarray) -> None:
    first_shift = np.uint16(0 if is_swapped else 8)
    second_shift = np.uint16(8 if is_swapped else 0)
    for flow in range(np.uint64(len(signals))):
        offset = flow + flow
        first_byte = np.uint16(stored[offset] << first_shift)
        second_byte = np.uint16(stored[offset + np.uint64(1)] << second_shift)
        signals[flow] = np.float32(first_byte | second_byte) / np.float32(100)


@helper
def _unpack_flows(steps: np.ndarray, flow_count: int, flows: np.ndarray) -> int:
    """Add up the steps from base to base, and return `STRAY_FLOW` if a base is then outside the run."""
    flow = -1
    for base in range(np.uint64(len(flows))):
        flow += int(steps[base])
        flows[base] = flow
    if len(flows) and (steps[0] == 0 or flow >= flow_count):
        return STRAY_FLOW
    return 0


@helper
def _unpack_bases(letters: np.ndarray, bases: np.ndarray) -> int:
    """Copy the bases in upper case, and return `BAD_BASE` if one is no letter."""
    # A byte below A wraps around to a high rank, so one maximum finds both faults, with no branch.
    highest_rank = np.uint8(0)
    for base in range(np.uint64(len(bases))):
        letter = np.uint8(letters[base] & _UPPER_CASE_MASK)
        rank = np.uint8((int(letter) - _FIRST_LETTER) & 0xFF)
        highest_rank = max(highest_rank, rank)
        bases[base] = letter
    return BAD_BASE if highest_rank >= _LETTERS else 0
