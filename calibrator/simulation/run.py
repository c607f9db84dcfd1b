"""Simulated runs, whole or in batches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrator.core.reads import Inserts, Reads
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.instrument import measure
from calibrator.simulation.library import Library
from calibrator.theory.arguments import whole_number

BLOCK = 128  # reads that share a random stream; changing this changes every simulated run
MAX_READS = 2**32 - 1  # the most that an SFF file can hold


@dataclass(frozen=True, eq=False)
class Simulated:
    """Reads and their truth."""

    reads: Reads
    lengths: np.ndarray  # uint8, reads × flows: the true homopolymer on each flow, key and adapter included

    @cached_property
    def sequences(self) -> list[str]:
        """Each read's true insert, as far as the flows reach."""
        return self.reads.with_lengths(self.lengths).sequences()

    def __len__(self) -> int:
        return len(self.reads)

    def __getitem__(self, rows: slice | Sequence[int] | np.ndarray) -> Simulated:
        return Simulated(self.reads[rows], self.lengths[rows].reshape(-1, self.reads.flows))


def simulate(reads: int, **options: Any) -> Simulated:
    """A run of ``reads`` reads with known truth. The options are the fields of `Experiment`.

    The same options give the same reads, and a longer run begins with the reads of a shorter one.

    >>> run = simulate(1000, flows=800, genome_size=50_000, gain=0.75, seed=1)
    >>> run.reads
    <Reads: 1000 reads × 800 flows, key TCAG>
    """
    return next(simulate_batches(reads, batch_size=reads, **options))


def simulate_batches(reads: int, *, batch_size: int = 2048, **options: Any) -> Iterator[Simulated]:
    """The reads of `simulate`, ``batch_size`` at a time, in memory that does not grow with the run."""
    count = whole_number(reads, "the number of reads", 1, MAX_READS)
    size = whole_number(batch_size, "the batch size", 1, MAX_READS)
    library = Library(Experiment(**options))
    return (_batch(library, start, min(start + size, count)) for start in range(0, count, size))


def _batch(library: Library, start: int, stop: int) -> Simulated:
    experiment = library.experiment
    blocks = [_block(library, number) for number in range(start // BLOCK, (stop - 1) // BLOCK + 1)]
    rows = slice(start % BLOCK, start % BLOCK + stop - start)
    signals, calls, lengths, *inserts = (np.concatenate(parts)[rows] for parts in zip(*blocks, strict=True))
    names = [f"read{number + 1}" for number in range(start, stop)]
    phased = experiment.phasing is not None
    reads = Reads(signals, experiment.order, experiment.key.upper(), names, Inserts(*inserts), phased=phased)
    return Simulated(reads.with_lengths(calls), lengths)


def _block(library: Library, number: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(np.random.SeedSequence(library.experiment.seed, spawn_key=[number]))
    lengths, inserts = library.draw(BLOCK, rng)
    return *measure(lengths, library.experiment, rng), lengths, *inserts
