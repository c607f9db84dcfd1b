"""Simulated runs: whole, in batches, or as the raw wells of an Ion Torrent chip."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibrator.core.reads import Inserts, Reads
from calibrator.errors import UsageError
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.fragments import Fragments, FragmentSource, Origins
from calibrator.simulation.instrument import (
    BASE_SD,
    measure,
    scattered_wells,
    signal_shifts,
    well_gains,
    well_names,
)
from calibrator.simulation.sheets import sheet_text
from calibrator.theory.arguments import whole_number

# Each block of this many reads has a random stream of its own, so a read does not depend on the batch that
# it is in. Changing the number changes every simulated run.
_READS_IN_BLOCK = 128
SAMPLE_TABLE_HEADER = "read\tsample\ttrimmed_sequence\n"
MAX_READS = 2**32 - 1  # An SFF file can hold no more.

USUAL_PHASING = (0.005, 0.005, 0.0005)
BRIGHTNESS_LOG_SD = 0.15  # Beads differ in their number of strands.
MAX_CHIP_VALUES = 100_000_000  # This limits wells × flows, since a chip is held in memory.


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


def _simulate_batch(source: FragmentSource, start: int, stop: int) -> Simulated:
    """The reads from number ``start`` to ``stop``, cut from the blocks that hold them."""
    first_block = start // _READS_IN_BLOCK
    last_block = (stop - 1) // _READS_IN_BLOCK
    blocks = [_simulate_block(source, number) for number in range(first_block, last_block + 1)]
    skipped = first_block * _READS_IN_BLOCK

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


def _simulate_block(source: FragmentSource, number: int) -> tuple[Fragments, np.ndarray, np.ndarray]:
    """The truth, the signals and the stored calls of one block of reads."""
    experiment = source.experiment
    seed = np.random.SeedSequence(experiment.seed, spawn_key=[number])
    rng = np.random.default_rng(seed)
    fragments = source.draw(_READS_IN_BLOCK, rng)
    shifts = _block_shifts(experiment, fragments, rng)
    signals, calls = measure(fragments.lengths, shifts, _block_gains(experiment, number), experiment, rng)
    return fragments, signals, calls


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
    wells = scattered_wells(number * _READS_IN_BLOCK, (number + 1) * _READS_IN_BLOCK, experiment.chip)
    return well_gains(wells, experiment.chip[1], experiment.gain_falloff)


def _read_names(experiment: Experiment, start: int, stop: int) -> list[str]:
    if experiment.chip is None:
        return [f"read{number + 1}" for number in range(start, stop)]
    wells = scattered_wells(start, stop, experiment.chip)
    return well_names(wells, experiment.chip[1])


def sample_table_rows(run: Simulated) -> str:
    """A line for each read, with the columns of ``SAMPLE_TABLE_HEADER``."""
    rows = zip(run.reads.names, run.samples, run.trimmed_sequences, strict=True)
    return "".join("\t".join(row) + "\n" for row in rows)


@dataclass(frozen=True, eq=False)
class Chip:
    """Raw wells and their truth.

    Attributes
    ----------
    signals : ndarray of float32, shape (rows, columns, flows)
        The signals of every well.
    truth : Simulated
        The wells with one template, named ``run:row:column``.
    mixed : ndarray of bool, shape (rows, columns)
        True where a well holds two templates.

    Examples
    --------
    >>> chip = simulate_chip(340, flows=80)
    >>> len(chip.truth), int(chip.mixed.sum())
    (340, 20)
    """

    signals: np.ndarray
    truth: Simulated
    mixed: np.ndarray


def simulate_chip(reads: int, *, empty: float = 0.1, mixed: float = 0.05, **options: Any) -> Chip:
    """Simulate the raw wells of a square chip that is just large enough.

    Parameters
    ----------
    reads : int
        The number of wells with one template.
    empty : float, default 0.1
        The least share of wells with no bead.
    mixed : float, default 0.05
        About this share of the wells holds two templates.
    **options
        Any parameter of `Experiment` but ``chip_shape``. There is always phasing.

    Returns
    -------
    Chip
        The wells and their truth.

    Examples
    --------
    >>> simulate_chip(340, flows=80, flow_order="ion").signals.shape
    (20, 20, 80)
    """
    if not (empty >= 0 and mixed >= 0 and empty + mixed < 1):
        raise UsageError("the shares of empty and mixed wells must not be negative, and must sum to under 1")
    reads = whole_number(reads, "the number of reads", 1, MAX_READS)
    least_wells = math.ceil(reads / (1 - empty - mixed))
    options["phasing"] = options.get("phasing") or USUAL_PHASING
    experiment = Experiment(**options)
    _check_size(experiment, least_wells)

    columns = math.ceil(math.sqrt(least_wells))
    rows = math.ceil(least_wells / columns)
    mixed_count = min(round(mixed * least_wells), least_wells - reads)
    # The falloff is applied below, once the beads have their wells.
    options["gain_falloff"] = None
    beads = simulate(reads + 2 * mixed_count, **options)

    rng = np.random.default_rng([experiment.seed, least_wells])
    wells = np.arange(rows * columns)
    shuffled = rng.permutation(len(wells))
    good_wells = np.sort(shuffled[:reads])
    mixed_wells = shuffled[reads : reads + mixed_count]

    signals = rng.standard_normal((len(wells), experiment.flows), np.float32)
    signals *= BASE_SD * experiment.noise
    signals[good_wells] = beads.reads.signals[:reads]
    signals[mixed_wells] = _blend_pairs(beads.reads.signals[reads:], rng)
    signals *= rng.lognormal(0, BRIGHTNESS_LOG_SD, (len(wells), 1))
    if experiment.gain_falloff:
        signals *= well_gains(wells, columns, experiment.gain_falloff)[:, None]

    truth = beads[:reads]
    named_reads = replace(truth.reads, names=well_names(good_wells, columns))
    return Chip(
        signals=signals.reshape(rows, columns, -1),
        truth=replace(truth, reads=named_reads),
        mixed=np.isin(wells, mixed_wells).reshape(rows, columns),
    )


def _check_size(experiment: Experiment, wells: int) -> None:
    if experiment.chip_shape is not None:
        raise UsageError("raw wells take no chip shape: it follows from the number of reads")
    if wells * experiment.flows > MAX_CHIP_VALUES:
        raise UsageError(f"a simulated chip may have at most {MAX_CHIP_VALUES:,} signals (wells × flows)")


def _blend_pairs(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The signals of wells that each hold a bead from the first half of ``signals`` and one from the rest."""
    first, second = np.split(signals, 2)
    second_shares = rng.uniform(0.3, 0.7, (len(first), 1))
    return first + second_shares * (second - first)
