"""Finding the sequence that a read shares with earlier reads.

Reads are compared as sequences of homopolymers, so errors in length cannot hide a copy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.qc.homopolymers import Homopolymers

_CHANCE_MATCHES = 1e-4  # This is the chance that a k-mer matches one in any unrelated read.
_LONGEST_KMER = 64
_HOMOPOLYMERS_FOR_KMER_SIZE = 100_000


class Repeats(NamedTuple):
    """What each read shares with the reads before it. Positions count its homopolymers."""

    new_start: np.ndarray  # Its longest stretch of new sequence starts here.
    new_stop: np.ndarray
    repeated: np.ndarray  # So many of its homopolymers lie in k-mers of earlier reads.
    hits: np.ndarray  # So many of its k-mers were found in earlier reads.
    aligned_hits: np.ndarray  # So many of those lie as far from the start as in their strand's first read.
    kmer_stops: np.ndarray  # Its entries in ``kmer_rows`` stop here.
    kmer_rows: np.ndarray  # This has a row of the hash table for each k-mer looked up, reads end to end.


def choose_kmer_size(homopolymers: Homopolymers) -> int:
    """So many homopolymers that unrelated reads all but never share them, however predictable they are."""
    total = int(homopolymers.offsets[-1])
    bases = homopolymers.bases[: min(total, _HOMOPOLYMERS_FOR_KMER_SIZE)]
    pair_codes = bases[:-1] * 4 + bases[1:]
    pairs = np.bincount(pair_codes, minlength=16).reshape(4, 4) + 1.0
    steps = pairs / pairs.sum(axis=1, keepdims=True)
    # This is the chance that two reads which match so far match for one more homopolymer.
    agreement = np.abs(np.linalg.eigvals(steps**2)).max()
    needed = np.log(_CHANCE_MATCHES / (total + 1)) / np.log(agreement)
    return int(min(np.ceil(needed), _LONGEST_KMER))


def find_repeats(homopolymers: Homopolymers, k: int) -> tuple[Repeats, np.ndarray]:
    """The repeats, and the number of reads that hold each k-mer of their ``kmer_rows``."""
    from calibrator.qc import repeat_kernels

    expected_kmers = homopolymers.offsets[-1] >> repeat_kernels.SAMPLING_BITS
    room = int(1.1 * expected_kmers) + 1000
    table_rows = 1 << int(1.2 * room).bit_length()
    table = np.zeros((table_rows, repeat_kernels.COLUMNS), np.int32)
    reads = len(homopolymers.sizes)
    found = Repeats(
        new_start=np.zeros(reads, np.int64),
        new_stop=np.zeros(reads, np.int64),
        repeated=np.zeros(reads, np.int64),
        hits=np.zeros(reads, np.int64),
        aligned_hits=np.zeros(reads, np.int64),
        kmer_stops=np.zeros(reads, np.int64),
        kmer_rows=np.zeros(room, np.int32),
    )
    repeat_kernels.find_repeats(homopolymers, k, table, found)
    used_rows = found.kmer_rows[: found.kmer_stops.max(initial=0)]
    return found, table[used_rows, repeat_kernels.COPIES]
