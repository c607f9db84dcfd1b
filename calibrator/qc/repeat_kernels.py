"""The loop that compares each read's k-mers with those of the reads before it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel

if TYPE_CHECKING:
    from calibrator.qc.homopolymers import Homopolymers
    from calibrator.qc.repeats import Repeats

# One k-mer in four is looked up. Its hash decides, so that all copies of a sequence choose the same ones.
SAMPLING_BITS = 2
# These are the columns of the hash table. A row holds them all, so that a look-up stays in one spot.
FINGERPRINT = 0
FIRST_READ = 1
COPIES = 2
FIRST_STOP = 3  # This and the next say where the k-mer first ended in a read of each strand, or are 0.
COLUMNS = 5

_MULTIPLIER = 0x9E3779B97F4A7C15  # It is odd, so the rolling hash can also divide by it.
_INVERSE = pow(_MULTIPLIER, -1, 2**64)


@borrowing_helper
def _hash_kmers(bases: np.ndarray, k: int, hashes: np.ndarray, strands: np.ndarray) -> None:
    """Hash the k-mer that ends at each position, so that both strands give the same value."""
    multiplier = np.uint64(_MULTIPLIER)
    highest_power = np.uint64(1)
    for _ in range(k - 1):
        highest_power *= multiplier
    forward = np.uint64(0)
    reverse = np.uint64(0)
    for position in range(len(bases)):
        if position >= k:
            leaving = bases[position - k]
            forward -= highest_power * np.uint64(leaving + 1)
            reverse -= np.uint64(4 - leaving)
        entering = bases[position]
        forward = forward * multiplier + np.uint64(entering + 1)
        reverse = reverse * np.uint64(_INVERSE) + highest_power * np.uint64(4 - entering)
        strands[position] = reverse < forward
        lower = min(forward, reverse)
        hashes[position] = (lower ^ (lower >> np.uint64(29))) * multiplier


@borrowing_helper
def _find_or_add(table: np.ndarray, hashed: np.uint64, read: int) -> int:
    """The k-mer's row in the table. A new k-mer gets one that names this read as its first."""
    fingerprint = np.int64(hashed & np.uint64(0x7FFFFFFF)) | 1
    last_row = len(table) - 1
    row = np.int64(hashed >> np.uint64(31)) & last_row
    while table[row, FINGERPRINT] != 0 and table[row, FINGERPRINT] != fingerprint:
        row = (row + 1) & last_row
    if table[row, FINGERPRINT] == 0:
        table[row, FINGERPRINT] = fingerprint
        table[row, FIRST_READ] = read
    return int(row)


@borrowing_helper
def _keep_if_longest(found: Repeats, read: int, start: int, stop: int) -> None:
    if stop - start > found.new_stop[read] - found.new_start[read]:
        found.new_start[read] = start
        found.new_stop[read] = stop


@kernel
def find_repeats(homopolymers: Homopolymers, k: int, table: np.ndarray, found: Repeats) -> None:
    """Fill ``found``, read by read. ``table`` starts empty, and its size is a power of two."""
    offsets = homopolymers.offsets
    longest = 0
    for read in range(len(offsets) - 1):
        longest = max(longest, offsets[read + 1] - offsets[read])
    hashes = np.zeros(longest, np.uint64)
    strands = np.zeros(longest, np.uint8)
    looked_up = 0
    for read in range(len(offsets) - 1):
        bases = homopolymers.bases[offsets[read] : offsets[read + 1]]
        _hash_kmers(bases, k, hashes, strands)
        new_from = 0
        for position in range(k - 1, len(bases)):
            is_sampled = hashes[position] >> np.uint64(64 - SAMPLING_BITS) == 0
            if not is_sampled or looked_up == len(found.kmer_rows):
                continue
            row = _find_or_add(table, hashes[position], read)
            own_strand = FIRST_STOP + strands[position]
            first_stop = table[row, own_strand]
            if first_stop == 0:
                table[row, own_strand] = position + 1
            if table[row, FIRST_READ] != read:
                start = max(position - k + 1, new_from)
                _keep_if_longest(found, read, new_from, start)
                new_from = position + 1
                found.repeated[read] += new_from - start
                found.hits[read] += 1
                found.aligned_hits[read] += first_stop > 0 and abs(first_stop - new_from) <= k // 2
            elif table[row, COPIES] > 0:
                # A repeat within one read is a fact about the sequence, and no sign of a copy.
                continue
            table[row, COPIES] += 1
            found.kmer_rows[looked_up] = row
            looked_up += 1
        _keep_if_longest(found, read, new_from, len(bases))
        found.kmer_stops[read] = looked_up
