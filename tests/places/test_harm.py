"""Samples with more than one sequence, through the whole calibration: small forms of benchmarks.harm."""

import subprocess
from collections import Counter

import numpy as np
import pysam
import pytest
from support import program, shared, tool

import calibrator
from benchmarks import harm
from benchmarks.scoring import recall
from calibrator.io.sequences import read_sequences
from calibrator.simulation import random_genome, simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::calibrator.CalibratorWarning")]

# The most wrong reads that may be left, as a share of the stored calls'.
WRONG_LEFT = {
    "Lengths 2 or 3 apart": 0.3,
    "A homopolymer that some lack": 1.0,
    "A subclone of 5%": 0.5,
    "An unstable repeat": 0.8,
    "AAAGGG and AGGGGG": 0.5,
}


@pytest.fixture
def quieter(monkeypatch):
    """At the simulator's usual noise, 20 reads beside 380 of an 8-mer are at the edge of what can be told."""
    for platform in ("454", "Ion"):
        monkeypatch.setitem(harm.SIGNALS, platform, harm.SIGNALS[platform] | {"noise": 0.8})


@pytest.mark.parametrize("platform", ["454", harm.ULTIMA])
def test_mixtures_keep_their_alleles_and_shares(platform, quieter):
    for kind, found in harm.mixtures(platform, list(WRONG_LEFT), seed=2).items():
        assert found.lost == 0, kind
        assert found.wrong[1] <= WRONG_LEFT[kind] * found.wrong[0], kind
        assert found.distance[1] <= found.distance[0], kind


def test_other_reads_mend_long_homopolymers_after_phasing():
    kinds = ["One length, 100×", "Lengths 2 or 3 apart"]
    for kind, found in harm.mixtures("Ion, phased", kinds, seed=2).items():
        assert found.lost == 0, kind
        assert found.wrong[1] < 0.4 * found.wrong[0], kind


def test_consensus_loses_no_length_with_real_support(quieter):
    for kind, found in harm.mixtures("Ion", list(WRONG_LEFT), seed=3, method="consensus").items():
        assert found.lost == 0, kind
        assert found.wrong[1] <= WRONG_LEFT[kind] * found.wrong[0], kind


@pytest.mark.parametrize("seed", range(3))
def test_no_member_of_a_community_has_fewer_right_reads(seed):
    if not harm.GENES.exists():
        pytest.skip("needs the package microbiomeutil-data")
    reads, stored, ours = harm.right_reads(*harm.community(seed)).T
    assert (ours >= stored)[reads >= harm.FEWEST_JUDGED].all()
    assert (reads - ours).sum() < 0.3 * (reads - stored).sum()


@pytest.mark.parametrize(
    ("name", "reads", "weights", "marker"),
    [("a", 1500, [90, 10], "GACTTACCCGACC"), ("b", 4000, [70, 30], "CTGGACCGTGT")],
)
def test_the_rarer_of_two_real_taxa_keeps_its_reads(name, reads, weights, marker):
    taxa = [bases for _, bases, _ in read_sequences(shared(f"samples/pipelines/taxa-{name}.fasta"))]
    run = simulate(reads, flows=200, templates=taxa, weights=weights, amplicon=True)
    true, called = (
        [marker in read for read in each] for each in (run.sequences, recall(run.reads).sequences())
    )
    assert sum(np.not_equal(true, called)) < 0.03 * sum(true)


@pytest.mark.parametrize("platform", ["Ion", harm.ULTIMA])
def test_paralogues_gain_and_a_skewed_genome_is_no_worse(platform):
    assert harm.error_ratio(harm.shotgun(platform, harm.paralogues(6, 2000, seed=1), 10, seed=1)) < 0.5
    assert harm.error_ratio(harm.shotgun(platform, harm.skewed("AT", 0.9, 100_000, seed=1), 4, seed=1)) <= 1


@pytest.mark.parametrize("shorter", [8, 9, 10, 11])
def test_a_shorter_allele_does_not_teach_the_chain_to_miscall_a_12_mer(shorter):
    flanks = random_genome(80, seed=shorter)
    alleles = [f"{flanks[:40]}C{'T' * length}G{flanks[40:]}" for length in (12, shorter)]
    run = simulate(600, flows=200, templates=alleles, amplicon=True, both_strands=True)
    stored, called = (
        (lengths[run.lengths == 12] == 12).sum()
        for lengths in (run.reads.stored_lengths(), recall(run.reads, "chain").stored_lengths())
    )
    assert called > 0.9 * stored


def indels_by_kilobase(path):
    counts = Counter()
    with pysam.AlignmentFile(path) as file:
        for record in file:
            position = record.reference_start
            for operation, length in record.cigartuples or ():
                counts[position // 1000] += length * (operation in (pysam.CINS, pysam.CDEL))
                position += length * (operation in (pysam.CMATCH, pysam.CDEL))
    return counts


@pytest.mark.programs
def test_a_real_satellite_is_not_rewritten(tmp_path):
    folder, reference = shared("data/ultima-satellite"), shared("data/ultima-human/reference.fasta")
    options = {"formats": ["bam", "fastq"], "aligned": True, "reference": reference, "threads": 1}
    calibrator.calibrate(folder / "run.bam", tmp_path, **options)
    files = folder / "run.bam", tmp_path / "reads.bam"

    before, after = map(indels_by_kilobase, files)
    assert all(after[kilobase] <= before[kilobase] for kilobase in after)
    assert tool("alleles", folder, tmp_path / "reads.fastq").endswith("\n0 of 6 sites lost an allele\n")
    script = '$0 mpileup -Ou -f "$1" "$2" | $0 call -Ou -mv | $0 query -i "QUAL>=20" -f "%POS\\n"'
    old, new = (
        set(subprocess.check_output(["bash", "-c", script, program("bcftools"), reference, file]).split())
        for file in files
    )
    assert len(old) == 7
    assert len(new - old) <= 1


def test_calls_that_know_more_than_their_signals_keep_a_minority_of_long_homopolymers():
    flanks = random_genome(80, seed=2)
    alleles = [f"{flanks[:40]}C{'T' * length}G{flanks[40:]}" for length in (9, 8)]
    options = {"amplicon": True, "both_strands": True, "flow_order": "ion", "mended": 0.8}
    run = simulate(600, flows=300, templates=alleles, weights=[85, 15], **options)
    stored, called = (
        (lengths[run.lengths == 8] == 8).sum()
        for lengths in (run.reads.stored_lengths(), recall(run.reads).stored_lengths())
    )
    assert called > 0.93 * stored
