"""SFF records to arrays. Positions are unsigned, which spares numba its checks for negative indices."""

from typing import Any

import numpy as np

from calibrator.core.jit import helper, kernel

# Why `scan` stopped.
FULL, SHORT, BAD_HEADER, LONG_NAME, MANY_BASES = range(5)
# What `unpack` met, as bits.
BAD_BASE, STRAY_FLOW = 1, 2


@helper
def _short(data: np.ndarray, place: int) -> Any:
    return np.int64(data[np.uint64(place)]) << 8 | np.int64(data[np.uint64(place + 1)])


@kernel
def scan(
    data: np.ndarray, place: int, stop: int, flows: int, max_name: int, max_bases: int, table: np.ndarray
) -> tuple[int, int]:
    """Note in ``table`` the start, name length, bases and unpadded end of each whole record from ``place``.

    It stops before a record that starts at ``stop``, and returns how many it found and why it stopped.
    """
    for read in range(table.shape[0]):
        if place == stop or place + 16 > len(data):
            return read, SHORT
        header, name = _short(data, place), _short(data, place + 2)
        bases = _short(data, place + 4) << 16 | _short(data, place + 6)
        if header & 7 or header < 16 + name:
            return read, BAD_HEADER
        if name > max_name:
            return read, LONG_NAME
        if bases > max_bases:
            return read, MANY_BASES
        end = place + header + 2 * flows + 3 * bases
        if end > len(data):
            return read, SHORT
        table[read, 0], table[read, 1], table[read, 2], table[read, 3] = place, name, bases, end
        place = (end + 7) & ~7
    return table.shape[0], FULL


@kernel
def unpack(
    data: np.ndarray,
    table: np.ndarray,
    swapped: bool,
    signals: np.ndarray,
    names: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    qualities: np.ndarray,
    clips: np.ndarray,
    faults: np.ndarray,
) -> None:
    count = signals.shape[1]
    high, low = (np.uint16(0), np.uint16(8)) if swapped else (np.uint16(8), np.uint16(0))
    named = done = 0
    for read in range(table.shape[0]):
        start, size = table[read, 0], table[read, 2]
        for clip in range(4):
            clips[read, clip] = _short(data, start + 8 + 2 * clip)
        for place in range(table[read, 1]):
            names[named + place] = data[start + 16 + place]
        named += table[read, 1]

        start += _short(data, start)
        stored, row = data[start:], signals[read]
        for flow in range(np.uint64(count)):
            pair = flow + flow
            value = np.uint16(stored[pair] << high) | np.uint16(stored[pair + np.uint64(1)] << low)
            row[flow] = np.float32(value) / np.float32(100)

        start += 2 * count
        steps, letters, scores = data[start:], data[start + size :], data[start + 2 * size :]
        read_bases, read_flows, read_qualities = bases[done:], flows[done:], qualities[done:]
        furthest = np.uint8(0)
        for base in range(np.uint64(size)):
            letter = np.uint8(letters[base] & 0xDF)  # upper case
            furthest = max(furthest, np.uint8((int(letter) - 65) & 0xFF))
            read_bases[base] = letter
        for base in range(np.uint64(size)):
            read_qualities[base] = scores[base]
        reached = -1
        for base in range(np.uint64(size)):
            reached += int(steps[base])
            read_flows[base] = reached
        faults[read] = BAD_BASE if furthest > 25 else 0
        if size and (steps[0] == 0 or reached >= count):
            faults[read] |= STRAY_FLOW
        done += size
