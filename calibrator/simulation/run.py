"""Simulated runs, whole or in batches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.reads import Inserts, Reads
from calibrator.errors import UsageError
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.fragments import Fragments, FragmentSource
from calibrator.simulation.instrument import Distortions, measure
from calibrator.simulation.layout import scattered_wells, well_gains, well_names
from calibrator.simulation.origins import Origins
from calibrator.simulation.sheets import sheet_text
from calibrator.simulation.shifts import signal_shifts
from calibrator.theory.arguments import whole_number

# Each block of this many reads has a random stream of its own, so a read does not depend on the batch that
# it is in. Changing the number changes every simulated run.
BLOCK = 128
MAX_READS = 2**32 - 1  # An SFF file can hold no more.


@dataclass(frozen=True, eq=False)
class Simulated:
    """Reads and their truth. ``len(run)`` counts them, and ``run[rows]`` picks some.

    Attributes
    ----------
    reads : Reads
        The signals, stored calls and clips.
    lengths : ndarray of uint8, shape (reads, flows)
        The true homopolymer length on each flow, key and adapter included.
    origins : Origins or None
        Arrays of each read's ``sample``, ``template``, ``start``, ``stop`` and ``is_reverse``.
    experiment : Experiment or None
        The options that made the run.

    Examples
    --------
    >>> run = simulate(2, templates=["GATTACA"], barcodes=["ACGT"], primer="CC")
    >>> run.sequences[0], run.trimmed_sequences[0], run.samples[0]
    ('ACGTCCGATTACA', 'GATTACA', 'sample1')
    """

    reads: Reads
    lengths: np.ndarray
    origins: Origins | None = None
    experiment: Experiment | None = None

    @cached_property
    def true_reads(self) -> Reads:
        """The reads, with the truth in place of their stored calls."""
        return self.reads.with_lengths(self.lengths)

    @cached_property
    def sequences(self) -> list[str]:
        """Each read's true bases between the key and the adapter, as far as the flows reach."""
        return self.true_reads.sequences()

    @cached_property
    def trimmed_sequences(self) -> list[str]:
        """The `sequences` without their barcodes, linker and primers."""
        if self.origins is None:
            return self.sequences
        starts = self.origins.leading_bases
        stops = starts + self.origins.stop - self.origins.start
        return [bases[start:stop] for bases, start, stop in zip(self.sequences, starts, stops, strict=True)]

    @cached_property
    def samples(self) -> list[str]:
        """The name of each read's true sample."""
        if self.origins is None or self.experiment is None:
            raise UsageError("these reads were not simulated with samples")
        samples = self.experiment.pooled_samples
        return [samples[number].name for number in self.origins.sample]

    def sheet(self, format: str = "qiime") -> str:
        """Write out the sheet of a barcoded run.

        Parameters
        ----------
        format : {"qiime", "mothur", "fasta"}, default "qiime"
            A QIIME mapping file, a mothur oligos file, or the barcodes alone as cutadapt takes them.

        Returns
        -------
        str
            The text of the file.

        Examples
        --------
        >>> simulate(10, barcodes=["ACGT", "TGCA"]).sheet("fasta").split()
        ['>sample1', 'ACGT', '>sample2', 'TGCA']
        """
        return sheet_text(self.experiment or Experiment(), format)

    def __len__(self) -> int:
        return len(self.reads)

    def __getitem__(self, rows: slice | Sequence[int] | np.ndarray) -> Simulated:
        lengths = self.lengths[rows].reshape(-1, self.reads.flows)
        origins = None if self.origins is None else self.origins.take(rows)
        return replace(self, reads=self.reads[rows], lengths=lengths, origins=origins)


def simulate(reads: int, **options: Any) -> Simulated:
    """Simulate a run with known truth.

    The same options give the same reads, and a longer run begins with the reads of a shorter one.

    Parameters
    ----------
    reads : int
        The number of reads.
    **options
        Any parameter of `calibrator.simulation.Experiment`, such as ``flows``, ``genome_size``,
        ``templates``, ``barcodes``, ``noise``, ``gain`` and ``seed``.

    Returns
    -------
    Simulated
        The reads and their truth.

    Examples
    --------
    >>> run = simulate(1000, flows=800, genome_size=50_000, gain=0.75, seed=1)
    >>> run.reads
    <Reads: 1000 reads × 800 flows, key TCAG>
    """
    return next(simulate_batches(reads, batch_size=reads, **options))


def simulate_batches(reads: int, *, batch_size: int = 2048, **options: Any) -> Iterator[Simulated]:
    """Give the reads of `simulate` a batch at a time, in memory that does not grow with the run.

    Parameters
    ----------
    reads : int
        The number of reads in all.
    batch_size : int, default 2048
        The number of reads in a batch. It has no effect on the reads.
    **options
        Any parameter of `Experiment`.

    Returns
    -------
    iterator of Simulated
        The batches, in order.

    Examples
    --------
    >>> [len(batch) for batch in simulate_batches(250, batch_size=100)]
    [100, 100, 50]
    """
    count = whole_number(reads, "the number of reads", 1, MAX_READS)
    size = whole_number(batch_size, "the batch size", 1, MAX_READS)
    experiment = Experiment(**options)
    if experiment.chip is not None and count > math.prod(experiment.chip):
        raise UsageError(f"{count:,} reads do not fit on a chip of {math.prod(experiment.chip):,} wells")
    source = FragmentSource(experiment)
    starts = range(0, count, size)
    return (_simulate_batch(source, start, min(start + size, count)) for start in starts)


class _Block(NamedTuple):
    fragments: Fragments
    signals: np.ndarray
    calls: np.ndarray


def _simulate_batch(source: FragmentSource, start: int, stop: int) -> Simulated:
    """The reads from number ``start`` to ``stop``, cut from the blocks that hold them."""
    first_block = start // BLOCK
    last_block = (stop - 1) // BLOCK
    blocks = [_simulate_block(source, number) for number in range(first_block, last_block + 1)]
    skipped = first_block * BLOCK

    def join(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)[start - skipped : stop - skipped]

    fragments, signals, calls = zip(*blocks, strict=True)
    lengths, inserts, origins = zip(*fragments, strict=True)
    insert_fields = map(join, zip(*inserts, strict=True))
    origin_fields = map(join, zip(*origins, strict=True))

    experiment = source.experiment
    reads = Reads(
        signals=join(signals),
        flow_order=experiment.order,
        key=experiment.key.upper(),
        names=_read_names(experiment, start, stop),
        inserts=Inserts(*insert_fields),
        phased=experiment.phasing is not None,
    )
    return Simulated(reads.with_lengths(join(calls)), join(lengths), Origins(*origin_fields), experiment)


def _simulate_block(source: FragmentSource, number: int) -> _Block:
    experiment = source.experiment
    seed = np.random.SeedSequence(experiment.seed, spawn_key=[number])
    rng = np.random.default_rng(seed)
    fragments = source.draw(BLOCK, rng)
    distortions = Distortions(_block_shifts(experiment, fragments, rng), _block_gains(experiment, number))
    signals, calls = measure(fragments.lengths, distortions, experiment, rng)
    return _Block(fragments, signals, calls)


def _block_shifts(
    experiment: Experiment, fragments: Fragments, rng: np.random.Generator
) -> np.ndarray | None:
    if not experiment.shifts:
        return None
    # With a random stream of their own, the shifts leave the noise of all other signals as it was.
    own_rng = rng.spawn(1)[0]
    key_size = len(experiment.key)
    return signal_shifts(experiment.shifts, fragments.lengths, fragments.origins, key_size, own_rng)


def _block_gains(experiment: Experiment, number: int) -> np.ndarray | None:
    if experiment.chip is None or not experiment.gain_falloff:
        return None
    wells = scattered_wells(number * BLOCK, (number + 1) * BLOCK, experiment.chip)
    return well_gains(wells, experiment.chip[1], experiment.gain_falloff)


def _read_names(experiment: Experiment, start: int, stop: int) -> list[str]:
    if experiment.chip is None:
        return [f"read{number + 1}" for number in range(start, stop)]
    wells = scattered_wells(start, stop, experiment.chip)
    return well_names(wells, experiment.chip[1])
