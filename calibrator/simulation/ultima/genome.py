"""A simulated genome, whose reads are made a window at a time."""

from __future__ import annotations

import os
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from calibrator.errors import UsageError
from calibrator.io import Outputs
from calibrator.simulation.checks import check_range
from calibrator.simulation.truth_files import beside, fasta_text
from calibrator.simulation.ultima.instrument import Caller, Instrument
from calibrator.simulation.ultima.records import Window, write_bam
from calibrator.simulation.ultima.template import CONTIG, LONGEST_READ, draw_fragments, draw_template
from calibrator.simulation.variants import PlantedVariant, Region, haplotypes, lies_in, vcf_text
from calibrator.theory.arguments import whole_number

_SMALLEST = 1_000
_LARGEST = 500_000_000  # The index of a BAM file reaches no further.
_MOST_DEPTH = 10_000
_BASES_IN_WINDOW = 600_000  # A window's reads have about so many bases together.
_MARGIN = 2 * LONGEST_READ  # Haplotypes reach so far beyond a window, which leaves room for deletions.


@dataclass(frozen=True, eq=False)
class Genome:
    """A diploid genome and a run of it on an Ultima Genomics instrument.

    The reads are not held. They are made again, and are the same, whenever they are asked for.

    Attributes
    ----------
    reference : dict of str to str
        The bases of the one contig, ``genome``.
    variants : list of PlantedVariant
        The true variants, by position.

    Examples
    --------
    >>> genome = simulate_genome(5000, depth=5)
    >>> len(genome.reference["genome"]), genome.variants[0].contig
    (5000, 'genome')
    """

    reference: dict[str, str] = field(repr=False)
    variants: list[PlantedVariant] = field(repr=False)
    _depth: float
    _seed: int
    _instrument: Instrument = field(repr=False)

    def true_reads(self) -> Iterator[tuple[str, str]]:
        """Give each read's true bases.

        Returns
        -------
        iterator of (str, str)
            The name, and the bases as they were sequenced, in the order of the BAM file.

        Examples
        --------
        >>> name, bases = next(simulate_genome(5000, depth=5).true_reads())
        >>> name
        'read1'
        """
        for window in self._windows():
            yield from zip(window.names, window.true_sequences(), strict=True)

    def write(self, path: str | os.PathLike[str], truth: str | os.PathLike[str] | None = None) -> int:
        """Write the reads as a sorted BAM file, with its index, the reference and the true variants.

        Parameters
        ----------
        path : path
            The file ``NAME.bam``. Beside it go ``NAME.reference.fasta`` and ``NAME.truth.vcf``.
        truth : path, optional
            A FASTA file for each read's true bases.

        Returns
        -------
        int
            The number of reads.

        Examples
        --------
        >>> simulate_genome(5000, depth=5).write("run.bam") > 50
        True
        """
        name = os.fspath(path)
        if not name.lower().endswith(".bam"):
            raise UsageError(f"{name}: a genome's reads are aligned and indexed, so they go to a .bam file")
        with Outputs() as outputs:
            stream = outputs.add(name)
            index_stream = outputs.add(f"{name}.bai")
            outputs.add(beside(name, ".reference.fasta")).write(fasta_text(self.reference).encode())
            outputs.add(beside(name, ".truth.vcf")).write(vcf_text(self.reference, self.variants).encode())
            windows = self._windows()
            if truth is not None:
                windows = _writing_truth(windows, outputs, os.fspath(truth))
            return write_bam(windows, self.reference[CONTIG], stream, index_stream)

    def _windows(self) -> Iterator[Window]:
        size = len(self.reference[CONTIG])
        step = max(int(_BASES_IN_WINDOW / self._depth), 1)
        count = 0
        for start in range(0, size, step):
            rng = np.random.default_rng([self._seed, 2, start])
            window = Region(CONTIG, start, min(start + step, size))
            around = Region(CONTIG, max(start - _MARGIN, 0), min(window.stop + _MARGIN, size))
            versions = haplotypes(self.reference, around, self._variants_in(around))
            fragments = draw_fragments(versions, window, self._depth, rng)
            numbers = range(count + 1, count + len(fragments.is_reverse) + 1)
            count += len(numbers)
            if numbers:
                names = [f"read{number}" for number in numbers]
                yield Window(names, fragments, self._instrument.read(fragments, rng))

    def _variants_in(self, region: Region) -> list[PlantedVariant]:
        first = bisect_left(self.variants, region.start, key=attrgetter("position"))
        end = bisect_left(self.variants, region.stop, key=attrgetter("position"))
        return self.variants[first:end]


def _writing_truth(windows: Iterator[Window], outputs: Outputs, path: str) -> Iterator[Window]:
    import gzip

    stream = outputs.add(path)
    for window in windows:
        reads = zip(window.names, window.true_sequences(), strict=True)
        text = "".join(f">{name}\n{bases}\n" for name, bases in reads).encode()
        stream.write(gzip.compress(text, 1, mtime=0) if path.lower().endswith(".gz") else text)
        yield window


def simulate_genome(
    size: int,
    *,
    depth: float = 30,
    variants: Sequence[PlantedVariant] | None = None,
    variant_shares: Sequence[float] = (0.5, 0.5, 1),
    noise: float = 1,
    bias: float = 0,
    overconfidence: float = 1,
    binned: bool = False,
    seed: int = 0,
) -> Genome:
    """Simulate a diploid genome, and its reads on an Ultima Genomics instrument.

    Parameters
    ----------
    size : int
        The bases of the reference, at least 1,000.
    depth : float, default 30
        The mean number of reads at a position.
    variants : list of PlantedVariant, optional
        The variants, on the contig ``genome``. By default there is about one in 1,000 bases. The reference
        depends only on ``size`` and ``seed``.
    variant_shares : list of float, default (0.5, 0.5, 1)
        Each variant that is drawn takes one of these shares of the molecules: 0.5 is a heterozygote.
    noise : float, default 1
        It multiplies all noise.
    bias : float, default 0
        The instrument adds this to the log odds of each length against the one before it.
    overconfidence : float, default 1
        The instrument multiplies all its log odds by this. With the defaults its probabilities are right.
    binned : bool, default False
        Whether qualities and ``t0`` are rounded to 11 values.
    seed : int, default 0
        The same options give the same reads.

    Returns
    -------
    Genome
        Its `Genome.write` makes the files.

    Examples
    --------
    >>> genome = simulate_genome(5000, depth=10, variant_shares=[0.5], seed=1)
    >>> {variant.share for variant in genome.variants}
    {0.5}
    """
    size = whole_number(size, "the genome size", _SMALLEST, _LARGEST)
    seed = whole_number(seed, "the seed", 0, 2**63 - 1)
    check_range("the depth", depth, 0.001, _MOST_DEPTH)
    check_range("the noise", noise, 0.01, 10)
    check_range("the bias", bias, -10, 10)
    check_range("the overconfidence", overconfidence, 0.1, 10)
    bases, planted = draw_template(size, seed, variant_shares if variants is None else ())
    if variants is not None:
        planted = list(variants)
    if not all(lies_in(variant, Region(CONTIG, 0, size)) for variant in planted):
        raise UsageError(f"every variant must lie on the contig {CONTIG!r}, which has {size:,} bases")
    planted.sort(key=attrgetter("position"))
    instrument = Instrument(Caller(float(noise), float(bias), float(overconfidence)), binned, seed)
    return Genome({CONTIG: bases}, planted, depth, seed, instrument)
