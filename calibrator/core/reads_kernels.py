"""Conversions between bases and lengths along the flows."""

import numpy as np

from calibrator.core.jit import kernel

_N = ord("N")


@kernel
def spell_bases(
    lengths: np.ndarray,
    flow_qualities: np.ndarray,
    letters: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    lead: np.ndarray,
    tail: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    qualities: np.ndarray,
    clips: np.ndarray,
) -> None:
    one = np.uint64(1)  # unsigned positions spare numba its checks for negative indices
    position = np.uint64(0)
    for read in range(lengths.shape[0]):
        start = position
        row, scores = lengths[read], flow_qualities[read]
        for flow in range(len(row)):
            length, letter, score = np.uint64(row[flow]), letters[flow], scores[flow]
            # Two bases are written whatever the length: cheaper than a branch that cannot be predicted.
            bases[position] = bases[position + one] = letter
            flows[position] = flows[position + one] = flow
            qualities[position] = qualities[position + one] = score
            if length > 2:
                for place in range(position, position + length):
                    bases[place], flows[place], qualities[place] = letter, flow, score
            position += length
        left = right = 0
        for flow in range(first[read]):
            left += int(row[flow])
        for flow in range(end[read]):
            right += int(row[flow])
        if end[read] > first[read]:
            left += min(int(row[first[read]]), int(lead[read]))
            right -= min(int(row[end[read] - 1]), int(tail[read]))
        if right <= left:  # crossed clips mark an empty insert, and a right clip of 0 would mean none
            left = right = min(max(left, 1), int(position - start))
        clips[read, 0], clips[read, 1] = left + 1, right


@kernel
def locate_inserts(
    offsets: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    key_flow: int,
    key_bases: int,
    located: np.ndarray,
) -> None:
    for read in range(len(starts)):
        start, last = starts[read], stops[read] - 1
        if last < start:
            continue
        place, lead = start - 1, 0
        while place >= offsets[read] and bases[place] == _N:
            place -= 1
        first = flows[place] if place >= offsets[read] else min(flows[start], key_flow)
        if first < key_flow < flows[start]:
            first = key_flow
        while place >= offsets[read] and flows[place] == first:
            lead += bases[place] != _N
            place -= 1
        if first == key_flow < flows[start]:
            lead = max(lead, key_bases)
        located[0, read], located[1, read], located[2, read] = first, flows[last] + 1, lead
        place = last + 1
        while place < offsets[read + 1] and flows[place] == flows[last]:
            located[3, read] += bases[place] != _N
            place += 1


@kernel
def count_bases(offsets: np.ndarray, bases: np.ndarray, flows: np.ndarray, lengths: np.ndarray) -> None:
    for read in range(lengths.shape[0]):
        row = lengths[read]
        for place in range(np.uint64(offsets[read]), np.uint64(offsets[read + 1])):
            flow = np.uint32(flows[place])
            if flow < len(row) and bases[place] != _N and row[flow] < 255:
                row[flow] += 1
