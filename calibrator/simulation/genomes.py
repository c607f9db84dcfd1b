"""Random DNA, variants that are planted in it, and the files that state that truth."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.jit import helper, kernel
from calibrator.errors import UsageError
from calibrator.theory import Background
from calibrator.theory.arguments import check_range, whole_number

MAX_GENOME_SIZE = 1_000_000_000  # Both strands are held in memory.
NO_BASE = 4  # This row of `cumulative_probabilities` is for a first base.
_IUPAC_PARTNERS = str.maketrans("ACGTRYKMBVDH", "TGCAYRMKVBHD")

INSERTED = -1  # This is the reference position of a base that the reference lacks.
VARIANT_KINDS = ("snv", "insertion", "deletion")

FASTA_LINE_LENGTH = 80
_EXTENSION = re.compile(r"(\.sff\.txt|\.\w+)(\.gz)?$", re.IGNORECASE)


def random_genome(size: int, seed: int = 0, background: Background | None = None) -> str:
    """Draw the genome that `simulate` reads with the same ``genome_size``, seed and background.

    Parameters
    ----------
    size : int
        The number of bases.
    seed : int, default 0
        The same seed gives the same bases.
    background : Background, optional
        The model of the bases. By default they are independent and equally likely.

    Returns
    -------
    str
        The bases of the forward strand.

    Examples
    --------
    >>> genome = random_genome(500, seed=1)
    >>> len(genome), sorted(set(genome))
    (500, ['A', 'C', 'G', 'T'])
    """
    size = whole_number(size, "the genome size", 1, MAX_GENOME_SIZE)
    cumulative = cumulative_probabilities(background or Background.iid())
    codes = np.empty(size, np.uint8)
    _draw_bases(np.random.default_rng(seed), cumulative, codes)
    return decode(codes)


def cumulative_probabilities(background: Background) -> np.ndarray:
    """5 × 4: running sums of the next base's probabilities after A, C, G and T, then for a first base."""
    probabilities = np.vstack([background.transitions, background.initial])
    return probabilities.cumsum(axis=1)


def decode(codes: np.ndarray) -> str:
    """The letters of bases that are numbered from 0 to 3."""
    letters = np.frombuffer(NUCLEOTIDES.encode(), np.uint8)
    return letters[codes].tobytes().decode()


def reverse_complement(bases: str) -> str:
    """The other strand of upper-case bases, which may hold IUPAC codes."""
    return bases[::-1].translate(_IUPAC_PARTNERS)


@helper
def draw_base(rng: np.random.Generator, cumulative: np.ndarray, previous: int) -> int:
    draw = rng.random()
    base = 0
    for candidate in range(3):
        base += draw >= cumulative[previous, candidate]
    return base


@kernel
def _draw_bases(rng: np.random.Generator, cumulative: np.ndarray, bases: np.ndarray) -> None:
    """Fill ``bases`` from a Markov chain."""
    base = NO_BASE
    for position in range(len(bases)):
        base = draw_base(rng, cumulative, base)
        bases[position] = base


@dataclass(frozen=True)
class PlantedVariant:
    """A difference from the reference in a share of the molecules, written as in a VCF file.

    Parameters
    ----------
    contig : str
        The name of the reference sequence.
    position : int
        Where ``ref`` starts, counted from 0. A VCF file counts from 1.
    ref, alt : str
        The reference's bases and the variant's. For an indel, both start with the base before it.
    share : float, default 0.5
        The share of the molecules that have it: 0.5 for a heterozygote, and 1 for a homozygote.
    copy : {0, 1}, default 0
        The chromosome copy that has it. A rarer variant is in molecules that also have its copy's commoner
        ones, as in a subclone.

    Examples
    --------
    >>> PlantedVariant("chr1", 99, "A", "AT", share=0.05).kind
    'insertion'
    """

    contig: str
    position: int
    ref: str
    alt: str
    share: float = 0.5
    copy: int = 0

    def __post_init__(self) -> None:
        encode(self.ref + self.alt)
        check_range("a variant's share", self.share, 0, 1)
        if not self.ref or not self.alt or self.ref == self.alt:
            raise UsageError("a variant needs two different alleles, each of at least one base")
        if self.copy not in (0, 1):
            raise UsageError(f"a variant's copy must be 0 or 1, not {self.copy}")

    @property
    def kind(self) -> str:
        """``snv``, ``insertion`` or ``deletion``."""
        if len(self.alt) == len(self.ref):
            return "snv"
        return "insertion" if len(self.alt) > len(self.ref) else "deletion"

    @property
    def stop(self) -> int:
        """The position after the last base of ``ref``."""
        return self.position + len(self.ref)


class Region(NamedTuple):
    """A stretch of the reference, as in a BED file."""

    contig: str
    start: int
    stop: int


class Haplotype(NamedTuple):
    """One version of a region."""

    contig: str
    bases: str
    positions: np.ndarray  # the reference position of each base, or INSERTED
    share: float  # of the region's molecules


def random_variant(
    reference: Mapping[str, str], region: Region, kind: str, share: float, rng: np.random.Generator
) -> PlantedVariant:
    """A variant of one base somewhere in ``region``, on either copy.

    An indel lengthens or shortens a homopolymer, which is what flow sequencers find hardest. It is written
    at the homopolymer's left end, as ``bcftools norm`` would, and so may start before the region.
    """
    bases = reference[region.contig]
    position = int(rng.integers(max(region.start, 1), region.stop))
    copy = int(rng.integers(2))
    base = bases[position]
    if kind == "snv":
        others = NUCLEOTIDES.replace(base, "")
        return PlantedVariant(region.contig, position, base, others[rng.integers(3)], share, copy)

    before = position - 1
    while before > 0 and bases[before] == base:
        before -= 1
    shorter = bases[before]
    longer = shorter + base
    if kind == "insertion":
        return PlantedVariant(region.contig, before, shorter, longer, share, copy)
    return PlantedVariant(region.contig, before, longer, shorter, share, copy)


def haplotypes(
    reference: Mapping[str, str], region: Region, variants: Sequence[PlantedVariant]
) -> list[Haplotype]:
    """The versions of a region, with shares that give each variant that lies wholly inside it its own.

    Think of the molecules as laid out from 0 to 1. A variant of copy 0 takes its share from the left end,
    and one of copy 1 from the right end. Between two neighbouring edges, all molecules are alike.
    """
    inside = [variant for variant in variants if lies_in(variant, region)]
    inside.sort(key=lambda variant: variant.position)
    edges = {0.0, 1.0}
    for variant in inside:
        edges.update(_molecules_with(variant))

    versions = []
    for left, right in pairwise(sorted(edges)):
        carried = [variant for variant in inside if _is_carried(variant, left)]
        bases, positions = _apply_variants(reference[region.contig], region, carried)
        versions.append(Haplotype(region.contig, bases, positions, right - left))
    return versions


def lies_in(variant: PlantedVariant, region: Region) -> bool:
    """Whether all the variant's reference bases are inside the region."""
    return variant.contig == region.contig and region.start <= variant.position <= variant.stop <= region.stop


def _molecules_with(variant: PlantedVariant) -> tuple[float, float]:
    if variant.copy == 0:
        return 0.0, variant.share
    return 1 - variant.share, 1.0


def _is_carried(variant: PlantedVariant, molecule: float) -> bool:
    left, right = _molecules_with(variant)
    return left <= molecule < right


def _apply_variants(contig: str, region: Region, variants: list[PlantedVariant]) -> tuple[str, np.ndarray]:
    """The region's bases with these sorted variants, and the reference position of each."""
    pieces = []
    positions = []
    done = region.start
    for variant in variants:
        where = f"{variant.contig}:{variant.position + 1}"
        if variant.position < done:
            raise UsageError(f"the variant at {where} overlaps another in the same molecules")
        if contig[variant.position : variant.stop] != variant.ref:
            raise UsageError(f"the reference does not have {variant.ref} at {where}")
        paired = min(len(variant.ref), len(variant.alt))
        pieces.append(contig[done : variant.position] + variant.alt)
        positions.append(np.arange(done, variant.position + paired))
        positions.append(np.full(len(variant.alt) - paired, INSERTED))
        done = variant.stop
    pieces.append(contig[done : region.stop])
    positions.append(np.arange(done, region.stop))
    return "".join(pieces), np.concatenate(positions)


def vcf_text(reference: Mapping[str, str], variants: Sequence[PlantedVariant]) -> str:
    """The variants as a sorted VCF file, with each one's share as its ``AF``."""
    lines = ["##fileformat=VCFv4.2"]
    for name, bases in reference.items():
        lines.append(f"##contig=<ID={name},length={len(bases)}>")
    lines.append('##INFO=<ID=AF,Number=A,Type=Float,Description="Share of the molecules">')
    lines.append("#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO")
    contig_order = {name: number for number, name in enumerate(reference)}
    for variant in sorted(variants, key=lambda variant: (contig_order[variant.contig], variant.position)):
        site = f"{variant.contig}\t{variant.position + 1}\t.\t{variant.ref}\t{variant.alt}"
        lines.append(f"{site}\t.\tPASS\tAF={variant.share:g}")
    return "\n".join(lines) + "\n"


def beside(path: str, ending: str) -> str:
    """The path with ``ending`` in place of its extension."""
    return _EXTENSION.sub("", path) + ending


def fasta_text(sequences: Mapping[str, str]) -> str:
    """Named sequences as a FASTA file."""
    lines = []
    for name, bases in sequences.items():
        lines.append(f">{name}")
        for start in range(0, len(bases), FASTA_LINE_LENGTH):
            lines.append(bases[start : start + FASTA_LINE_LENGTH])
    return "\n".join(lines) + "\n"
