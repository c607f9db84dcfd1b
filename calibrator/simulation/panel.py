"""A diploid amplicon panel with planted variants, read on both strands, and its aligned Ion Torrent BAM."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, pairwise, product
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pysam

from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.io import Outputs, create_writer
from calibrator.io.bam.htslib import scratch_folder
from calibrator.simulation.genomes import (
    INSERTED,
    VARIANT_KINDS,
    Haplotype,
    PlantedVariant,
    Region,
    beside,
    fasta_text,
    haplotypes,
    lies_in,
    random_genome,
    random_variant,
    reverse_complement,
    vcf_text,
)
from calibrator.simulation.run import Simulated, simulate
from calibrator.theory.arguments import whole_number

_PANEL_CONTIG = "panel"
SPACING = 100  # This many bases of the reference lie between two amplicons.
_VARIANT_MARGIN = (
    15  # Drawn variants lie about this far from an amplicon's ends, and twice as far from each other.
)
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

MAPPING_QUALITY = 60
_CHIP_SHAPE = (10_656, 15_456)  # The rows and columns of an Ion Proton chip.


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
        positions = _called_positions(true_positions, true_lengths, self._insert_lengths(read, calls))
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
    reads, experiment = panel.run.reads, panel.run.experiment
    if experiment and (rates := experiment.phasing) is not None:
        reads = reads.with_columns(phasing=np.full((len(reads), len(rates)), rates, np.float32))
    _write_aligned_bam(reads, panel.alignments(), panel.reference, stream, index_stream)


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
        Any parameter of `Experiment`, except those for templates, barcodes and primers. The reads always
        lie on a chip. With ``phasing``, their BAM file has the tags of today's Torrent Suite.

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
    reference = {_PANEL_CONTIG: random_genome(regions[-1].stop + SPACING, seed, background)}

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
    # Torrent Suite's programs need each read's well, which they take from its name.
    options["chip_shape"] = options.get("chip_shape") or _CHIP_SHAPE
    return Panel(simulate(reads, **options), reference, regions, planted, versions)


def _lay_out_amplicons(count: int, length: int) -> list[Region]:
    count = whole_number(count, "the number of amplicons", 1, MAX_AMPLICONS)
    length = whole_number(length, "the amplicon length", 1, MAX_AMPLICON_LENGTH)
    starts = [SPACING + number * (length + SPACING) for number in range(count)]
    return [Region(_PANEL_CONTIG, start, start + length) for start in starts]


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
    count = whole_number(count, name, 0, length // (2 * _VARIANT_MARGIN + 1))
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
            middle = Region(amplicon.contig, start + _VARIANT_MARGIN, stop - _VARIANT_MARGIN)
            variants.append(random_variant(reference, middle, kind, share, rng))
    _check_inside(variants, amplicons)
    return variants


# The alignments follow from the truth, with no search.


class ReadAlignment(NamedTuple):
    """A read on the reference, in the terms of a SAM record."""

    contig: str
    position: int  # of the first aligned base, counted from 0
    is_reverse: bool
    cigar: str  # with indels to the left
    bases: str  # on the reference's strand
    edit_distance: int  # the NM tag
    mismatches: str  # the MD tag


@dataclass
class _Operation:
    code: str
    size: int


def _called_positions(positions: np.ndarray, true_lengths: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """The reference position of each called base of a read, given that of each true base.

    Both ``true_lengths`` and ``calls`` count the insert's bases on each flow. Where a homopolymer is called
    too long the spare bases are inserted, and where it is called too short it loses its last ones.
    """
    flows = np.repeat(np.arange(len(calls)), calls)
    true_starts = np.cumsum(true_lengths) - true_lengths
    called_starts = np.cumsum(calls) - calls
    within_flow = np.arange(len(flows)) - called_starts[flows]
    is_true = within_flow < true_lengths[flows]
    true_bases = true_starts[flows] + within_flow
    called = np.full(len(flows), INSERTED)
    called[is_true] = positions[true_bases[is_true]]
    return called


def align(
    bases: str, positions: np.ndarray, contig: str, reference: str, is_reverse: bool
) -> ReadAlignment | None:
    """The alignment of bases on the reference's strand whose positions are known. None if none has one."""
    aligned = np.flatnonzero(positions != INSERTED)
    if len(aligned) == 0:
        return None
    first = int(aligned[0])
    stop = int(aligned[-1]) + 1
    start = int(positions[first])
    query = bases[first:stop]
    target = reference[start : positions[stop - 1] + 1]

    operations = _shift_indels_left(_operations(positions[first:stop]), query, target)
    edit_distance, mismatches = _describe_edits(operations, query, target)
    clipped = [_Operation("S", first), *operations, _Operation("S", len(bases) - stop)]
    cigar = "".join(f"{operation.size}{operation.code}" for operation in clipped if operation.size)
    return ReadAlignment(contig, start, is_reverse, cigar, bases, edit_distance, mismatches)


def _append(operations: list[_Operation], code: str, size: int) -> None:
    if size == 0:
        return
    if operations and operations[-1].code == code:
        operations[-1].size += size
    else:
        operations.append(_Operation(code, size))


def _operations(positions: np.ndarray) -> list[_Operation]:
    """Inserted bases beside deleted ones are paired with them, as aligners do."""
    operations: list[_Operation] = []
    expected = int(positions[0])
    inserted = 0
    for position in positions.tolist():
        if position == INSERTED:
            inserted += 1
            continue
        paired = min(inserted, position - expected)
        _append(operations, "I", inserted - paired)
        _append(operations, "D", position - expected - paired)
        _append(operations, "M", paired + 1)
        expected = position + 1
        inserted = 0
    return operations


def _shift_indels_left(operations: list[_Operation], query: str, target: str) -> list[_Operation]:
    """Move each indel to the left as far as the same bases stay paired, as aligners do."""
    shifted: list[_Operation] = []
    in_query = 0
    in_target = 0
    for operation in operations:
        steps = 0
        if operation.code != "M" and shifted[-1].code == "M":
            # A paired base starts the alignment, and stays between an insertion and a deletion.
            may_join = len(shifted) > 1 and shifted[-2].code == operation.code
            room = shifted[-1].size if may_join else shifted[-1].size - 1
            if operation.code == "I":
                steps = _steps_left(query, in_query, operation.size, room)
            else:
                steps = _steps_left(target, in_target, operation.size, room)
            shifted[-1].size -= steps
            if shifted[-1].size == 0:
                shifted.pop()
        _append(shifted, operation.code, operation.size)
        _append(shifted, "M", steps)
        if operation.code != "D":
            in_query += operation.size
        if operation.code != "I":
            in_target += operation.size
    return shifted


def _steps_left(bases: str, start: int, size: int, room: int) -> int:
    """How far a gap opposite ``bases[start : start + size]`` can move left and leave the same bases."""
    steps = 0
    while steps < room and bases[start - steps - 1] == bases[start + size - steps - 1]:
        steps += 1
    return steps


def _describe_edits(operations: list[_Operation], query: str, target: str) -> tuple[int, str]:
    """The values of the tags NM and MD."""
    edits = 0
    description = ""
    matches = 0
    for operation in operations:
        size = operation.size
        if operation.code == "M":
            for read_base, reference_base in zip(query[:size], target[:size], strict=True):
                if read_base == reference_base:
                    matches += 1
                    continue
                description += f"{matches}{reference_base}"
                matches = 0
                edits += 1
        else:
            edits += size
        if operation.code == "D":
            description += f"{matches}^{target[:size]}"
            matches = 0
        else:
            query = query[size:]
        if operation.code != "I":
            target = target[size:]
    return edits, f"{description}{matches}"


def _write_aligned_bam(
    reads: Reads,
    alignments: Sequence[ReadAlignment | None],
    reference: Mapping[str, str],
    stream: BinaryIO,
    index_stream: BinaryIO,
) -> None:
    """Write the reads with their flow tags and alignments to ``stream``, and the index beside it."""
    # pysam needs files with names, which the streams may not have yet.
    with scratch_folder() as folder:
        unaligned = Path(folder, "unaligned.bam")
        aligned = Path(folder, "aligned.bam")
        with unaligned.open("w+b") as file, create_writer(file, "bam", name=str(unaligned)) as writer:
            writer.write(reads)
        _add_alignments(unaligned, aligned, dict(zip(reads.names, alignments, strict=True)), reference)
        copy_with_index(aligned, stream, index_stream)


def copy_with_index(bam: Path, stream: BinaryIO, index_stream: BinaryIO) -> None:
    """Index a sorted BAM file, and copy both files to the streams."""
    pysam.index(str(bam))
    for path, destination in [(bam, stream), (Path(f"{bam}.bai"), index_stream)]:
        with path.open("rb") as source:
            shutil.copyfileobj(source, destination)


def _add_alignments(
    unaligned: Path,
    aligned: Path,
    alignments: Mapping[str, ReadAlignment | None],
    reference: Mapping[str, str],
) -> None:
    with pysam.AlignmentFile(str(unaligned), check_sq=False) as source:
        header = _aligned_header(source.header, reference)
        records = [pysam.AlignedSegment.fromstring(record.to_string(), header) for record in source]
    for record in records:
        alignment = alignments[str(record.query_name)]
        if alignment is not None:
            _set_alignment(record, alignment)
    records.sort(key=lambda record: (record.is_unmapped, record.reference_id, record.reference_start))
    with pysam.AlignmentFile(str(aligned), "wb", header=header) as destination:
        for record in records:
            destination.write(record)


def _aligned_header(unaligned: pysam.AlignmentHeader, reference: Mapping[str, str]) -> pysam.AlignmentHeader:
    lines = unaligned.to_dict()
    lines["HD"] = {"VN": "1.6", "SO": "coordinate"}
    lines["SQ"] = [{"SN": name, "LN": len(bases)} for name, bases in reference.items()]
    for group in lines["RG"]:
        group["PL"] = "IONTORRENT"
    # The file stands for an instrument's output, so it must not say that calibrator has been over it.
    lines.pop("PG", None)
    return pysam.AlignmentHeader.from_dict(lines)


def _set_alignment(record: pysam.AlignedSegment, alignment: ReadAlignment) -> None:
    """Place the record on the reference. Its flow tags stay in the order of sequencing."""
    # Setting the bases erases the qualities.
    qualities = record.query_qualities
    if alignment.is_reverse and qualities is not None:
        qualities = qualities[::-1]
    record.query_sequence = alignment.bases
    record.query_qualities = qualities
    record.is_unmapped = False
    record.is_reverse = alignment.is_reverse
    record.reference_name = alignment.contig
    record.reference_start = alignment.position
    record.mapping_quality = MAPPING_QUALITY
    record.cigarstring = alignment.cigar
    record.set_tag("NM", alignment.edit_distance)
    record.set_tag("MD", alignment.mismatches)
