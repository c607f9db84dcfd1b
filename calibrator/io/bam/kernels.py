"""Lay the bases of BAM records along the flows."""

import numpy as np

from calibrator.core.jit import helper, kernel

_N = ord("N")
_ANCHOR_BASES = 60
MOST_GUESSED = 16  # bases on one flow that the record leaves out


@helper
def _rounded(signal: float) -> int:
    return int(min(max(signal + 0.5, 0), MOST_GUESSED))


@helper
def _anchor(sequence: np.ndarray, signals: np.ndarray, letters: np.ndarray, earliest: int) -> int:
    """The flow, from ``earliest`` on, at which the sequence fits the signals best."""
    best, best_score = earliest, -np.inf
    for start in range(earliest, len(letters)):
        if letters[start] != sequence[0]:
            continue
        flow, place, score = start, 0, 0.0
        while flow < len(letters) and place < min(len(sequence), _ANCHOR_BASES):
            count = 0
            while place < len(sequence) and (sequence[place] == letters[flow] or sequence[place] == _N):
                count, place = count + 1, place + 1
            score += 0.5 - min(abs(signals[flow] - count), 1.5)
            flow += 1
        if score > best_score:
            best, best_score = start, score
    return best


@kernel
def lay_reads(
    sequences: np.ndarray,
    scores: np.ndarray,
    bounds: np.ndarray,
    prefixes: np.ndarray,
    facts: np.ndarray,
    signals: np.ndarray,
    letters: np.ndarray,
    rounds: bool,
    filler: int,
    offsets: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    qualities: np.ndarray,
    clips: np.ndarray,
) -> None:
    """Fill the last five arrays, as `Calls` has them, with key and barcode, insert, and what shares its end.

    ``facts`` has for each read: its row of ``prefixes`` (key and barcode, as a length on each flow), ZF or
    -1, whether its start was hard-clipped, and the flow on which the adapter begins, or -1. With ``rounds``,
    rounding the signals gives the instrument's calls. Bases that the record lacks get quality ``filler``.
    """
    total, position = len(letters), 0
    for read in range(len(facts)):
        prefix, row = prefixes[facts[read, 0]], signals[read]
        start, stop = bounds[read], bounds[read + 1]
        prefix_end = total - 1
        while prefix_end > 0 and prefix[prefix_end] == 0:
            prefix_end -= 1
        first = min(facts[read, 1], total - 1) if facts[read, 1] >= 0 and stop > start else prefix_end
        if facts[read, 2] and stop > start:
            first = _anchor(sequences[start:stop], row, letters, first)
        # Between barcode and insert may lie bases that were trimmed or clipped, known only by their signals.
        guess = rounds or facts[read, 2] != 0
        for flow in range(first + 1):
            count = int(prefix[flow])
            if flow < first and flow >= prefix_end and (guess or flow > prefix_end):
                count = max(count, _rounded(row[flow])) if facts[read, 1] >= 0 else count
            elif flow == first and guess and stop > start:
                place = start
                while place < stop and sequences[place] == letters[flow]:
                    place += 1
                count = max(count, _rounded(row[flow]) - (place - start)) if start < place < stop else count
            for _ in range(count):
                bases[position], flows[position], qualities[position] = letters[flow], flow, filler
                position += 1
        left, flow = position - offsets[read], first
        built = 0
        while built < left and flows[position - 1 - built] == first:
            built += 1
        for place in range(start, stop):
            base, was = sequences[place], flow
            if base == _N:  # on the next flow with signal that no base accounts for, if any is near
                while flow < min(total, was + 32) and _rounded(row[flow]) <= (built if flow == was else 0):
                    flow += 1
                flow = was if flow == min(total, was + 32) else flow
            else:
                while flow < total and letters[flow] != base:
                    flow += 1
                if flow == total:
                    flow = was
                    break
            built = built + 1 if flow == was else 1
            bases[position], flows[position], qualities[position] = base, flow, scores[place]
            position += 1
        right = position - offsets[read]
        if right > left:  # the last homopolymer may go on, into the adapter or past a quality clip
            beyond = _rounded(row[flow]) - built if rounds else np.int64(facts[read, 3] == flow)
            for _ in range(beyond):
                bases[position], flows[position], qualities[position] = letters[flow], flow, filler
                position += 1
        clips[read, 0], clips[read, 1] = left + 1, right
        offsets[read + 1] = position
