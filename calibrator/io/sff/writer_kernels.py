"""Arrays to SFF records."""

from typing import Any

import numpy as np

from calibrator.core.jit import helper, kernel


@kernel
def quantise(signals: np.ndarray, hundredths: np.ndarray) -> None:
    """Round to hundredths, but never onto n.50, where programs disagree about which way to round."""
    for place in range(len(signals)):
        signal = min(max(signals[place], np.float32(0)), np.float32(655.35))
        value = np.int32(signal * np.float32(100) + np.float32(0.5))
        length = np.int32(signal + np.float32(0.5))  # exactly as `round_half_up` has it
        lowest = 100 * length - (50 if signal == np.float32(length) - np.float32(0.5) else 49)
        hundredths[place] = min(max(value, lowest), 100 * length + 49)


@helper
def _put_short(data: np.ndarray, place: int, value: Any) -> None:
    data[place], data[place + 1] = value >> 8 & 0xFF, value & 0xFF


@kernel
def pack(
    signals: np.ndarray,
    names: np.ndarray,
    name_lengths: np.ndarray,
    offsets: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    qualities: np.ndarray,
    clips: np.ndarray,
    data: np.ndarray,
) -> None:
    """Fill ``data``, which holds zeros, with a record for each read. ``signals`` is in hundredths."""
    start = named = 0
    for read in range(signals.shape[0]):
        name, first, size = name_lengths[read], offsets[read], offsets[read + 1] - offsets[read]
        header = (16 + name + 7) & ~7
        _put_short(data, start, header)
        _put_short(data, start + 2, name)
        _put_short(data, start + 4, size >> 16)
        _put_short(data, start + 6, size)
        for clip in range(4):
            _put_short(data, start + 8 + 2 * clip, np.int64(clips[read, clip]))
        for place in range(name):
            data[start + 16 + place] = names[named + place]
        named += name

        start += header
        stored, row = data[start:], signals[read]
        for flow in range(np.uint64(len(row))):  # unsigned, to spare the checks for negative indices
            stored[flow + flow], stored[flow + flow + np.uint64(1)] = row[flow] >> 8, row[flow] & 0xFF

        start += 2 * len(row)
        steps, letters, scores = data[start:], data[start + size :], data[start + 2 * size :]
        read_bases, read_flows, read_qualities = bases[first:], flows[first:], qualities[first:]
        reached = -1
        for base in range(np.uint64(size)):
            steps[base], letters[base] = read_flows[base] - reached, read_bases[base]
            scores[base], reached = read_qualities[base], read_flows[base]
        start = (start + 3 * size + 7) & ~7
