"""Conversions between bases and lengths along the flows. `calls` says why they stand apart."""

from typing import NamedTuple

import numpy as np

from calibrator.core.flowgrams import Inserts
from calibrator.core.jit import kernel

_N = ord("N")


class Bases(NamedTuple):
    """The arrays of `Calls` that say which base lies on which flow."""

    offsets: np.ndarray
    letters: np.ndarray
    flows: np.ndarray


@kernel
def spell_bases(
    lengths: np.ndarray,
    flow_qualities: np.ndarray,
    flow_letters: np.ndarray,
    bases: Bases,
    qualities: np.ndarray,
) -> None:
    """Fill ``bases`` and ``qualities``, which need room for two more bases than there are."""
    letters = bases.letters
    flows = bases.flows
    # Unsigned positions spare numba its checks for negative indices.
    one = np.uint64(1)
    position = np.uint64(0)
    for read in range(lengths.shape[0]):
        row = lengths[read]
        scores = flow_qualities[read]
        for flow in range(len(row)):
            length = np.uint64(row[flow])
            letter = flow_letters[flow]
            score = scores[flow]
            # Two bases are written whatever the length, which is cheaper than an unpredictable branch.
            letters[position] = letters[position + one] = letter
            flows[position] = flows[position + one] = flow
            qualities[position] = qualities[position + one] = score
            if length > 2:
                for index in range(position, position + length):
                    letters[index] = letter
                    flows[index] = flow
                    qualities[index] = score
            position += length


@kernel
def clip_inserts(lengths: np.ndarray, offsets: np.ndarray, inserts: Inserts, clips: np.ndarray) -> None:
    """Set each read's quality clips to its insert."""
    for read in range(lengths.shape[0]):
        row = lengths[read]
        first = inserts.first[read]
        end = inserts.end[read]
        left = 0
        for flow in range(first):
            left += int(row[flow])
        right = 0
        for flow in range(end):
            right += int(row[flow])
        if end > first:
            left += min(int(row[first]), int(inserts.lead[read]))
            right -= min(int(row[end - 1]), int(inserts.tail[read]))
        if right <= left:
            # Crossed clips mark an empty insert, and a right clip of 0 would mean that there is none.
            left = right = min(max(left, 1), offsets[read + 1] - offsets[read])
        clips[read, 0] = left + 1
        clips[read, 1] = right


@kernel
def locate_inserts(
    bases: Bases, starts: np.ndarray, stops: np.ndarray, key_end: tuple[int, int], inserts: Inserts
) -> None:
    """Fill ``inserts``, which starts as zeros, from where each insert starts and stops among the bases."""
    offsets, letters, flows = bases
    key_flow, key_bases = key_end
    for read in range(len(starts)):
        start = starts[read]
        stop = stops[read]
        if stop <= start:
            continue

        # The insert may begin on the flow of the last real base before it, but not inside the key.
        before = start - 1
        while before >= offsets[read] and letters[before] == _N:
            before -= 1
        first = flows[before] if before >= offsets[read] else min(flows[start], key_flow)
        if first < key_flow < flows[start]:
            first = key_flow
        lead = 0
        while before >= offsets[read] and flows[before] == first:
            lead += letters[before] != _N
            before -= 1
        if first == key_flow < flows[start]:
            lead = max(lead, key_bases)
        inserts.first[read] = first
        inserts.lead[read] = lead

        last_flow = flows[stop - 1]
        inserts.end[read] = last_flow + 1
        after = stop
        while after < offsets[read + 1] and flows[after] == last_flow:
            inserts.tail[read] += letters[after] != _N
            after += 1


@kernel
def count_bases(offsets: np.ndarray, letters: np.ndarray, flows: np.ndarray, lengths: np.ndarray) -> None:
    """Add each read's bases to its row of ``lengths``."""
    for read in range(lengths.shape[0]):
        row = lengths[read]
        for index in range(np.uint64(offsets[read]), np.uint64(offsets[read + 1])):
            flow = np.uint32(flows[index])
            if flow < len(row) and letters[index] != _N and row[flow] < 255:
                row[flow] += 1
