import re

import edlib
import pysam
import pytest
from Bio import SeqIO

from calibrator import io
from calibrator.cli.main import main
from calibrator.errors import UsageError
from calibrator.simulation import PlantedVariant, simulate_panel
from calibrator.simulation.genomes import Region, haplotypes


def test_haplotypes_give_each_variant_its_share():
    variants = [
        PlantedVariant("c", 1, "C", "T", share=0.5),
        PlantedVariant("c", 3, "T", "TGG", share=0.1),
        PlantedVariant("c", 4, "AC", "A", share=0.5, copy=1),
    ]
    versions = haplotypes({"c": "ACGTACGT"}, Region("c", 1, 8), variants)
    shares = {version.bases: version.share for version in versions}
    assert shares == pytest.approx({"TGTGGACGT": 0.1, "TGTACGT": 0.4, "CGTAGT": 0.5})
    assert versions[0].positions.tolist() == [1, 2, 3, -1, -1, 4, 5, 6, 7]


def reads_with(variant, bam):
    """Whether each read over the variant has it, by htslib's pileup."""
    columns = bam.pileup(variant.chrom, variant.start, variant.start + 1, truncate=True, min_base_quality=0)
    reads = next(columns).pileups
    gained = len(variant.alts[0]) - len(variant.ref)
    if gained:
        return [read.indel == gained for read in reads]
    return [read.alignment.query_sequence[read.query_position] == variant.alts[0] for read in reads]


def test_a_pileup_of_exact_reads_shows_each_variant_at_its_share(tmp_path):
    options = "--panel 2 --reads 2000 --noise 0 --seed 3"
    assert main(["simulate", *options.split(), "-o", str(tmp_path / "run.bam")]) == 0
    variants = list(pysam.VariantFile(tmp_path / "run.truth.vcf"))
    assert [len(variant.alts[0]) - len(variant.ref) for variant in variants] == [0, 1, -1, 0, 1, -1]
    with pysam.AlignmentFile(tmp_path / "run.bam") as bam:
        assert sum(record.is_reverse for record in bam) == pytest.approx(1000, abs=70)
        for variant, share in zip(variants, [0.5] * 3 + [0.05] * 3, strict=True):
            carriers = reads_with(variant, bam)
            assert variant.info["AF"][0] == pytest.approx(share)
            assert sum(carriers) / len(carriers) == pytest.approx(share, abs=0.08 * share**0.5)


@pytest.mark.parametrize(
    "storage", [{"mended": 0.2, "noise": 1.5}, {"phasing": (0.005, 0.005, 0), "flows": 200, "noise": 1.1}]
)
def test_noisy_reads_are_aligned_as_samtools_and_edlib_see_them(tmp_path, storage):
    panel = simulate_panel(200, amplicons=3, flow_order="ion", adapter="ATCACC", **storage)
    bam = str(tmp_path / "run.bam")
    fasta = str(tmp_path / "run.reference.fasta")
    panel.write(bam)
    reference = str(SeqIO.read(fasta, "fasta").seq)
    recomputed = [line for line in pysam.calmd(bam, fasta).splitlines() if line[0] != "@"]
    with pysam.AlignmentFile(bam) as file:
        records = list(file.fetch("panel"))
    assert [record.to_string() for record in records] == recomputed

    stored = dict(zip(panel.run.reads.names, panel.run.reads.sequences(), strict=True))
    assert {record.query_name: record.get_forward_sequence() for record in records} == stored
    assert len(io.read(bam)) == 200
    # Torrent Suite's variant caller aborts on anything else.
    assert not any(re.search(r"I\d+D|D\d+I", record.cigarstring) for record in records)
    assert all(re.fullmatch(r"run:\d{5}:\d{5}", record.query_name) for record in records)
    assert {record.has_tag("ZP") for record in records} == {"phasing" in storage}
    least_edits = 0
    for record in records:
        target = reference[record.reference_start : record.reference_end]
        least_edits += edlib.align(record.query_alignment_sequence, target)["editDistance"]
    assert 200 < least_edits <= sum(record.get_tag("NM") for record in records) < 1.05 * least_edits


def test_indels_lie_at_the_left_of_their_homopolymer_on_both_strands():
    reference = simulate_panel(1, amplicons=1).reference["panel"]
    homopolymer = re.compile(r"(.)\1\1+").search(reference, 110)
    last = homopolymer.end() - 1
    variant = PlantedVariant("panel", last, reference[last], reference[last] * 2, share=1)
    panel = simulate_panel(20, amplicons=1, variants=[variant])
    before = homopolymer.start() - 100
    cigars = {(read.is_reverse, read.cigar) for read in panel.alignments(panel.run.lengths)}
    assert cigars == {(is_reverse, f"{before}M1I{150 - before}M") for is_reverse in (False, True)}


@pytest.mark.parametrize(
    "options",
    [
        {"amplicons": 0},
        {"variants": 5},
        {"variant_shares": [1.5]},
        {"barcodes": 3},
        {"variants": [PlantedVariant("panel", 5, "A", "C")]},
        {"variants": [PlantedVariant("panel", 120, "AAAAAAAAAA", "A")]},
    ],
)
def test_bad_options(options):
    with pytest.raises(UsageError):
        simulate_panel(5, **options)
