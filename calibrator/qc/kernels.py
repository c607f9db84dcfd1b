"""The loops over flows that the independence test and the run counters need."""

import numpy as np

from calibrator.core.jit import kernel

LENGTH_CLASSES = 6  # homopolymers of 1 to 5 bases, and all longer ones
SAMPLING_BITS = 2  # one k-mer in four is looked up, chosen by its hash so that copies choose alike
_N = ord("N")
_BASE = 0x9E3779B97F4A7C15  # of the rolling hash: odd, so that it has an inverse
_INVERSE = pow(_BASE, -1, 2**64)


@kernel
def list_runs(
    lengths: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    offsets: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
) -> None:
    """The base and flow of each positive flow from ``first`` to ``end``, reads end to end."""
    place = np.uint64(0)
    for read in range(lengths.shape[0]):
        row = lengths[read]
        for flow in range(np.uint64(first[read]), np.uint64(end[read])):
            bases[place], flows[place] = order[flow], flow
            place += np.uint64(row[flow] > 0)
        offsets[read + 1] = place


@kernel
def find_repeats(
    offsets: np.ndarray, bases: np.ndarray, k: int, table: np.ndarray, found: np.ndarray, slots: np.ndarray
) -> None:
    """Compare each read's k-mers of runs, on either strand, with those of the reads before it.

    A row of ``table`` is a k-mer's fingerprint, its first read, its place there and its number of copies.
    A row of ``found`` is the start and stop of the read's longest new stretch, the runs that it repeats,
    its repeated k-mers, those of them that lie where the first read has them, and its stop in ``slots``.
    """
    base, inverse, top = np.uint64(_BASE), np.uint64(_INVERSE), np.uint64(1)
    for _ in range(k - 1):
        top *= base
    used = 0
    for read in range(len(offsets) - 1):
        runs = bases[offsets[read] : offsets[read + 1]]
        forward = reverse = np.uint64(0)
        new_from = best_start = best_stop = repeated = hits = aligned = 0
        for place in range(len(runs)):
            if place >= k:
                forward -= top * np.uint64(runs[place - k] + 1)
                reverse -= np.uint64(4 - runs[place - k])
            forward = forward * base + np.uint64(runs[place] + 1)
            reverse = reverse * inverse + top * np.uint64(4 - runs[place])
            mixed = min(forward, reverse)
            mixed = (mixed ^ (mixed >> np.uint64(29))) * base
            if mixed >> np.uint64(64 - SAMPLING_BITS) or place < k - 1 or used == len(slots):
                continue
            mark = np.int64(mixed & np.uint64(0x7FFFFFFF)) | 1
            slot = np.int64(mixed >> np.uint64(31)) & (len(table) - 1)
            while table[slot, 0] != 0 and table[slot, 0] != mark:
                slot = (slot + 1) & (len(table) - 1)
            if table[slot, 0] == 0:
                table[slot, 0], table[slot, 1], table[slot, 2] = mark, read, place
            elif table[slot, 1] == read:  # a repeat within one read is a fact about the sequence
                continue
            else:
                start = max(place - k + 1, new_from)
                if start - new_from > best_stop - best_start:
                    best_start, best_stop = new_from, start
                repeated += place + 1 - start
                new_from = place + 1
                hits += 1
                aligned += abs(table[slot, 2] - place) <= k // 2
            table[slot, 3] += 1
            slots[used] = slot
            used += 1
        if len(runs) - new_from > best_stop - best_start:
            best_start, best_stop = new_from, len(runs)
        found[read, 0], found[read, 1], found[read, 2] = best_start, best_stop, repeated
        found[read, 3], found[read, 4], found[read, 5] = hits, aligned, used


@kernel
def count_bases_left(lengths: np.ndarray, stops: np.ndarray, edges: np.ndarray, left: np.ndarray) -> None:
    """Reads × edges: the bases from each edge up to the read's stop."""
    for read in range(lengths.shape[0]):
        row, total, stop = lengths[read], 0, stops[read]
        for edge in range(len(edges) - 1, -1, -1):
            for flow in range(np.uint64(edges[edge]), np.uint64(stop)):
                total += min(row[flow], LENGTH_CLASSES)
            stop = min(stop, edges[edge])
            left[read, edge] = total


@kernel
def tally_windows(
    lengths: np.ndarray,
    offsets: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    counts: np.ndarray,
    triples: np.ndarray,
    run_lengths: np.ndarray,
) -> None:
    """For each read, from flow ``first`` to ``end``: windows by count, and runs by neighbours and length."""
    width = counts.shape[1] - 1
    for read in range(lengths.shape[0]):
        place, stop = offsets[read], offsets[read + 1]
        while place < stop and flows[place] < first[read]:
            place += 1
        for edge in range(first[read] + width, end[read] + 1, width):
            start = place
            while place < stop and flows[place] < edge:
                run_lengths[read, bases[place], min(lengths[read, flows[place]], LENGTH_CLASSES) - 1] += 1
                if offsets[read] < place < stop - 1:
                    triples[read, bases[place - 1], bases[place], bases[place + 1]] += 1
                place += 1
            counts[read, place - start] += 1


@kernel
def count_inserts(
    stored_offsets: np.ndarray,
    stored_bases: np.ndarray,
    stored_flows: np.ndarray,
    offsets: np.ndarray,
    bases: np.ndarray,
    flows: np.ndarray,
    qualities: np.ndarray,
    bounds: np.ndarray,
    gained: np.ndarray,
    seen: np.ndarray,
    changes: np.ndarray,
) -> None:
    """The flows of each insert whose call rose and fell, and a histogram of the inserts' qualities.

    A row of ``bounds`` is an insert's first and end flow, and its start and stop in ``bases``.
    ``gained`` is scratch space for each flow, and one more for bases that lie beyond the last.
    """
    last = len(gained) - 1
    for read in range(len(bounds)):
        for flow in range(len(gained)):
            gained[flow] = 0
        for place in range(np.uint64(offsets[read]), np.uint64(offsets[read + 1])):
            gained[np.uint32(min(flows[place], last))] += bases[place] != _N
        for place in range(np.uint64(stored_offsets[read]), np.uint64(stored_offsets[read + 1])):
            gained[np.uint32(min(stored_flows[place], last))] -= stored_bases[place] != _N
        raised = lowered = 0
        for flow in range(np.uint64(bounds[read, 0]), np.uint64(min(bounds[read, 1], last))):
            raised += gained[flow] > 0
            lowered += gained[flow] < 0
        changes[read, 0], changes[read, 1] = raised, lowered
        # Neighbours often share a quality, so they take turns among four rows and need not wait.
        for place in range(np.uint64(bounds[read, 2]), np.uint64(bounds[read, 3])):
            seen[place & np.uint64(3), qualities[place]] += 1
