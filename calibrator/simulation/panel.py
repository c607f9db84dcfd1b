"""A diploid amplicon panel with planted variants, read on both strands."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import cycle, pairwise, product
from typing import Any, BinaryIO

import numpy as np

from calibrator.errors import UsageError
from calibrator.simulation.alignments import ReadAlignment, align, called_positions
from calibrator.simulation.bases import random_genome, reverse_complement
from calibrator.simulation.run import Simulated, simulate
from calibrator.simulation.variants import (
    VARIANT_KINDS,
    Haplotype,
    PlantedVariant,
    Region,
    haplotypes,
    lies_in,
    random_variant,
    vcf_text,
)
from calibrator.theory.arguments import whole_number

CONTIG = "panel"
SPACING = 100  # This many bases of the reference lie between two amplicons.
MARGIN = 15  # Drawn variants lie about this far from an amplicon's ends, and twice as far from each other.
MAX_AMPLICONS = 10_000
MAX_AMPLICON_LENGTH = 10_000

# A panel has its own templates, and its reads are of one sample with the primers already trimmed.
_FOREIGN_OPTIONS = (
    "templates",
    "weights",
    "genome_size",
    "samples",
    "barcodes",
    "linker",
    "primer",
    "reverse_primer",
)


@dataclass(frozen=True, eq=False)
class Panel:
    """The reads of an amplicon panel, with the reference and the true variants.

    Attributes
    ----------
    run : Simulated
        The reads and their truth. Its templates are the `haplotypes`.
    reference : dict of str to str
        The bases of the one contig, ``panel``.
    amplicons : list of Region
        Each amplicon's ``contig``, ``start`` and ``stop``.
    variants : list of PlantedVariant
        The true variants.
    haplotypes : list of Haplotype
        Each version of each amplicon.

    Examples
    --------
    >>> panel = simulate_panel(100, amplicons=2)
    >>> panel.amplicons[0]
    Region(contig='panel', start=100, stop=250)
    """

    run: Simulated
    reference: dict[str, str] = field(repr=False)
    amplicons: list[Region]
    variants: list[PlantedVariant]
    haplotypes: list[Haplotype] = field(repr=False)

    def alignments(self, lengths: np.ndarray | None = None) -> list[ReadAlignment | None]:
        """Align each read to where it came from.

        Parameters
        ----------
        lengths : ndarray, shape (reads, flows), optional
            The calls to align. By default they are the stored calls. ``run.lengths`` gives the true bases.

        Returns
        -------
        list of ReadAlignment or None
            Each read's ``contig``, ``position``, ``is_reverse``, ``cigar``, ``bases``, ``edit_distance``
            and ``mismatches``, as in SAM. A read with no true base left has None.

        Examples
        --------
        >>> panel = simulate_panel(10, amplicons=1, variants=[])
        >>> panel.alignments(panel.run.lengths)[0].cigar
        '150M'
        """
        if lengths is None:
            lengths = self.run.reads.stored_lengths()
        sequences = self.run.reads.with_lengths(lengths).sequences()
        return [self._align(read, bases, lengths[read]) for read, bases in enumerate(sequences)]

    def write(self, bam: str | os.PathLike[str]) -> None:
        """Write the stored calls as a sorted, aligned BAM file, with the reference and the true variants.

        Parameters
        ----------
        bam : path
            The BAM file. Beside ``NAME.bam`` go ``NAME.bam.bai``, ``NAME.reference.fasta`` and
            ``NAME.truth.vcf``.

        Examples
        --------
        >>> simulate_panel(100, flow_order="ion", mended=0.5).write("panel.bam")
        >>> os.path.exists("panel.truth.vcf")
        True
        """
        from calibrator.io import Outputs
        from calibrator.simulation.truth_files import beside, fasta_text

        path = os.fspath(bam)
        with Outputs() as outputs:
            outputs.add(beside(path, ".reference.fasta")).write(fasta_text(self.reference).encode())
            outputs.add(beside(path, ".truth.vcf")).write(vcf_text(self.reference, self.variants).encode())
            write_panel_bam(self, outputs.add(path), outputs.add(f"{path}.bai"))

    def _align(self, read: int, bases: str, calls: np.ndarray) -> ReadAlignment | None:
        origins = self.run.origins
        assert origins is not None
        haplotype = self.haplotypes[origins.template[read]]
        is_reverse = bool(origins.is_reverse[read])
        true_positions = haplotype.positions[origins.start[read] : origins.stop[read]]
        if is_reverse:
            true_positions = true_positions[::-1]

        true_lengths = self._insert_lengths(read, self.run.lengths[read])
        positions = called_positions(true_positions, true_lengths, self._insert_lengths(read, calls))
        if is_reverse:
            positions = positions[::-1]
            bases = reverse_complement(bases)
        return align(bases, positions, haplotype.contig, self.reference[haplotype.contig], is_reverse)

    def _insert_lengths(self, read: int, lengths: np.ndarray) -> np.ndarray:
        """The bases on each flow of a read's insert, without those of the key and the adapter."""
        inserts = self.run.reads.inserts
        inside = lengths[inserts.first[read] : inserts.end[read]].astype(np.int64)
        inside[0] -= inserts.lead[read]
        inside[-1] -= inserts.tail[read]
        return inside.clip(min=0)


def write_panel_bam(panel: Panel, stream: BinaryIO, index_stream: BinaryIO) -> None:
    """Write the panel's stored calls as an aligned BAM file and its index."""
    from calibrator.simulation.aligned_bam import write_aligned_bam

    write_aligned_bam(panel.run.reads, panel.alignments(), panel.reference, stream, index_stream)


def simulate_panel(
    reads: int,
    *,
    amplicons: int = 10,
    amplicon_length: int = 150,
    variants: int | Sequence[PlantedVariant] = 3,
    variant_shares: Sequence[float] = (0.5, 0.05),
    **options: Any,
) -> Panel:
    """Simulate a diploid amplicon panel with planted SNVs and indels, read on both strands.

    Parameters
    ----------
    reads : int
        The number of reads, which are shared evenly among the amplicons.
    amplicons : int, default 10
        The number of amplicons. They lie 100 bases apart on one random contig.
    amplicon_length : int, default 150
        The reference bases in each.
    variants : int or sequence of PlantedVariant, default 3
        How many variants to draw for each amplicon, or the variants themselves. Drawn ones are SNVs,
        insertions and deletions of one base in turn. The reference does not depend on the variants.
    variant_shares : sequence of float, default (0.5, 0.05)
        The shares of the molecules that drawn variants have, in turn.
    **options
        Any parameter of `Experiment`, except those for templates, barcodes and primers.

    Returns
    -------
    Panel
        The reads, the reference, the variants and the alignments.

    Examples
    --------
    >>> panel = simulate_panel(200, amplicons=2, flow_order="ion", mended=0.5)
    >>> [(variant.kind, variant.share) for variant in panel.variants[2:4]]
    [('deletion', 0.5), ('snv', 0.05)]
    """
    for name in _FOREIGN_OPTIONS:
        if options.get(name) is not None:
            raise UsageError(f"a panel cannot be combined with the option {name}")
    seed = whole_number(options.get("seed", 0), "the seed", most=2**64 - 1)
    regions = _lay_out_amplicons(amplicons, amplicon_length)
    background = options.pop("background", None)
    reference = {CONTIG: random_genome(regions[-1].stop + SPACING, seed, background)}

    if isinstance(variants, Sequence):
        planted = list(variants)
        _check_inside(planted, regions)
    else:
        planted = _draw_variants(reference, regions, variants, variant_shares, seed)

    versions = [version for region in regions for version in haplotypes(reference, region, planted)]
    options["templates"] = [version.bases for version in versions]
    options["weights"] = [version.share for version in versions]
    options["amplicon"] = True
    options["both_strands"] = True
    return Panel(simulate(reads, **options), reference, regions, planted, versions)


def _lay_out_amplicons(count: int, length: int) -> list[Region]:
    count = whole_number(count, "the number of amplicons", 1, MAX_AMPLICONS)
    length = whole_number(length, "the amplicon length", 1, MAX_AMPLICON_LENGTH)
    starts = [SPACING + number * (length + SPACING) for number in range(count)]
    return [Region(CONTIG, start, start + length) for start in starts]


def _check_inside(variants: list[PlantedVariant], amplicons: list[Region]) -> None:
    for variant in variants:
        if not any(lies_in(variant, amplicon) for amplicon in amplicons):
            raise UsageError(f"the variant at {variant.contig}:{variant.position + 1} lies in no amplicon")


def _draw_variants(
    reference: dict[str, str], amplicons: list[Region], count: int, shares: Sequence[float], seed: int
) -> list[PlantedVariant]:
    """Cut each amplicon into ``count`` equal parts, and draw a variant in the middle of each."""
    length = amplicons[0].stop - amplicons[0].start
    name = f"the number of variants in an amplicon of {length} bases"
    count = whole_number(count, name, 0, length // (2 * MARGIN + 1))
    if len(shares) == 0:
        raise UsageError("variants need at least one share")
    # The reference was drawn with the bare seed, so this stream is independent of it.
    rng = np.random.default_rng([seed, 1])
    designs = cycle(product(shares, VARIANT_KINDS))
    variants = []
    for amplicon in amplicons:
        edges = np.linspace(amplicon.start, amplicon.stop, count + 1).astype(int)
        for start, stop in pairwise(edges.tolist()):
            share, kind = next(designs)
            middle = Region(amplicon.contig, start + MARGIN, stop - MARGIN)
            variants.append(random_variant(reference, middle, kind, share, rng))
    _check_inside(variants, amplicons)
    return variants
