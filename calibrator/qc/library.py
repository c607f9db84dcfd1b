"""Which stretches of the reads are independent draws, and what kind of library they come from.

Reads are compared as sequences of runs, so errors in homopolymer length cannot hide a copy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.qc.result import Library

LEAST_READS = 30  # fewer cannot show how much the statistics vary from read to read
_CHANCE_MATCHES = 1e-4  # for each k-mer
_LONGEST_KMER = 64
_END_RUNS = 48  # searched at each end for sequence that reads share
_SURVEYED_READS = 2000  # enough to see shared ends and to find the typical depth
_AMPLICON_DEPTH = 20
_NOTABLE_SHARE = 0.1  # of reads that repeat others
_FLOWS_A_RUN = 3  # more than any flow order in use needs on average
_LONGEST_GAP = 16  # flows in which a live template is all but sure to be positive


class Runs(NamedTuple):
    """The positive flows of some reads, end to end."""

    offsets: np.ndarray
    bases: np.ndarray
    flows: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, order: np.ndarray, first: np.ndarray, end: np.ndarray) -> Runs:
        from calibrator.qc.kernels import list_runs

        room = int((end - first).sum()) + 1
        runs = cls(np.zeros(len(lengths) + 1, np.int64), np.zeros(room, np.uint8), np.zeros(room, np.int32))
        list_runs(lengths, order, first.astype(np.int64), end.astype(np.int64), *runs)
        return runs


class Stretches(NamedTuple):
    """For each read, the flows that hold sequence which no earlier read has."""

    first: np.ndarray
    end: np.ndarray
    share: np.ndarray  # of the read that is new
    horizon: int  # a stretch that passes this flow was ended by the instrument, not by its fragment


def find_new_stretches(runs: Runs) -> tuple[Stretches, Library]:
    """Set aside copies, overlaps, primers, barcodes and adapters."""
    sizes, k = np.diff(runs.offsets), _kmer_size(runs)
    start, stop, repeated, hits, aligned, depth = _find_repeats(runs, k)
    # What looks new in a copy is mostly its errors.
    copies = repeated > sizes / 2
    stop = np.where(copies, start, stop)
    share = (stop - start) / np.maximum(sizes, 1)
    has_adapters = (~copies & (stop < sizes)).sum() > 0.02 * len(sizes)

    start, stop = runs.offsets[:-1] + start, runs.offsets[:-1] + stop
    start = start + _shared_runs(runs.bases, start, stop - start, 1)
    last_flow = runs.flows[runs.offsets[1:][sizes > 0] - 1].max(initial=0)
    # Reads that the last flow ended have similar last runs merely because of the flow order.
    finished = runs.flows[stop - 1] < last_flow - _LONGEST_GAP
    tail = _shared_runs(runs.bases, stop - 1, (stop - start) * finished, -1)
    stop = stop - tail
    kept = stop > start
    first = np.where(kept, runs.flows[np.where(kept, start, 0)], 0).astype(np.int64)
    end = np.where(kept, runs.flows[np.where(kept, stop - 1, 0)] + 1, 0).astype(np.int64)
    # The last flows may hold the start of an adapter, too short to be recognised.
    horizon = last_flow - _LONGEST_GAP - _FLOWS_A_RUN * (tail + k * has_adapters)

    reads = int((sizes > 0).sum())
    same_start = copies & (aligned > hits / 2)
    library = Library(
        kind=_kind(reads, int(copies.sum()), int(same_start.sum()), depth),
        reads=len(sizes),
        effective_reads=float(min(share.sum(), reads / depth)),
        repeated_share=float(copies.sum() / max(reads, 1)),
        depth=depth,
    )
    return Stretches(first, end, share, int(horizon)), library


def _kind(reads: int, copies: int, same_start: int, depth: float) -> str:
    if copies <= _NOTABLE_SHARE * reads:
        return "shotgun"
    if same_start <= copies / 2:
        return "deep"
    few_sequences = depth >= _AMPLICON_DEPTH or reads / depth < LEAST_READS
    return "amplicon" if few_sequences and copies > reads / 2 else "duplicated"


def _kmer_size(runs: Runs) -> int:
    """So many runs that unrelated reads all but never share them, however predictable the sequence is."""
    total = int(runs.offsets[-1])
    some = runs.bases[: min(total, 100_000)]
    pairs = np.bincount(some[:-1] * 4 + some[1:], minlength=16).reshape(4, 4) + 1.0
    steps = pairs / pairs.sum(axis=1, keepdims=True)
    agreement = np.abs(np.linalg.eigvals(steps**2)).max()  # that two matching reads match for one more run
    return int(min(np.ceil(np.log(_CHANCE_MATCHES / (total + 1)) / np.log(agreement)), _LONGEST_KMER))


def _find_repeats(
    runs: Runs, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    from calibrator.qc.kernels import SAMPLING_BITS, find_repeats

    slots = np.zeros(int(1.1 * (runs.offsets[-1] >> SAMPLING_BITS)) + 1000, np.int32)
    table = np.zeros((1 << int(1.2 * len(slots)).bit_length(), 4), np.int32)
    found = np.zeros((len(runs.offsets) - 1, 6), np.int64)
    find_repeats(runs.offsets, runs.bases, k, table, found, slots)
    start, stop, repeated, hits, aligned, used = found.T
    surveyed = slots[: used[:_SURVEYED_READS].max(initial=0)]
    return (
        start,
        stop,
        repeated,
        hits,
        aligned,
        float(np.median(table[surveyed, 3])) if len(surveyed) else 1.0,
    )


def _shared_runs(bases: np.ndarray, ends: np.ndarray, sizes: np.ndarray, direction: int) -> int:
    """How far in from ``ends`` the words of three runs depend on their place, as in barcodes."""
    reach = min(int(0.6 * np.median(sizes[sizes > 0])), _END_RUNS) if (sizes > 0).any() else 0
    if reach < 3:
        return 0
    bases = bases[ends[sizes >= reach + 2][:_SURVEYED_READS, None] + direction * np.arange(reach + 2)]
    words = (bases[:, :-2] * 16 + bases[:, 1:-1] * 4 + bases[:, 2:]) + 64 * np.arange(reach)
    seen = np.bincount(words.ravel(), minlength=64 * reach).reshape(reach, 64)
    usual = seen[reach * 2 // 3 :].mean(axis=0)
    chi_square = ((seen - usual) ** 2 / (usual + 1)).sum(axis=1)
    freedom = 35  # there are 36 words in which neighbours differ
    unusual = np.flatnonzero(chi_square > freedom + 6 * np.sqrt(2 * freedom))
    return int(unusual[-1]) + 3 if len(unusual) else 0
