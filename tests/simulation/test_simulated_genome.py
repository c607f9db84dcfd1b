"""The simulated Ultima run is a sound BAM file, whose probabilities mean what they say."""

import subprocess

import edlib
import numpy as np
import pysam
import pytest
from helpers.ultima_files import plainly_decoded, records_of
from support import program

from calibrator.cli.main import main
from calibrator.simulation import PlantedVariant, simulate_genome


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    genome = simulate_genome(25_000, depth=25, seed=2)  # This takes two windows.
    path = tmp_path_factory.mktemp("genome") / "run.bam"
    genome.write(path)
    return genome, path


def true_lengths(bases):
    lengths = []
    while bases:
        rest = bases.lstrip("TGCA"[len(lengths) % 4])
        lengths.append(len(bases) - len(rest))
        bases = rest
    return lengths


def stated_and_true_errors(genome, path, step):
    """How many flows are really ``step`` longer than their calls: by the tags, and by the truth."""
    stated = 0
    true = 0
    for read, (_, bases) in zip(records_of(path)[:700], genome.true_reads(), strict=False):
        for (call, others), length in zip(plainly_decoded(read), true_lengths(bases), strict=True):
            # Only from three bases on has a homopolymer room for both neighbouring lengths.
            if call >= 3:
                stated += others.get(call + step, 0)
                true += length == call + step
    return stated, true


def test_it_is_sorted_indexed_and_as_deep_as_asked(run):
    _, path = run
    starts = [read.reference_start for read in records_of(path)]
    assert starts == sorted(starts)
    with pysam.AlignmentFile(path) as file:
        depth = np.sum(file.count_coverage("genome", 1000, 24_000, quality_threshold=0), axis=0)
    assert depth.mean() == pytest.approx(25, rel=0.1)


@pytest.mark.programs
def test_samtools_agrees_with_nm_and_md(run):
    _, path = run
    command = [program("samtools"), "calmd", path, path.with_name("run.reference.fasta")]
    assert subprocess.run(command, check=True, capture_output=True, text=True).stderr == ""


def test_true_reads_have_the_errors_that_the_alignments_show(tmp_path):
    genome = simulate_genome(3000, depth=20, variants=[])
    genome.write(tmp_path / "run.bam")
    distances = []
    for read, (name, bases) in zip(records_of(tmp_path / "run.bam"), genome.true_reads(), strict=True):
        assert read.query_name == name
        distances.append(edlib.align(bases, read.get_forward_sequence())["editDistance"])
        assert distances[-1] <= read.get_tag("NM") <= 2 * distances[-1]
    assert 0.5 < np.mean(distances) < 3


@pytest.mark.parametrize("step", [-1, 1])
def test_the_stored_probabilities_are_right(run, step):
    stated, true = stated_and_true_errors(*run, step)
    assert true > 40
    assert stated == pytest.approx(true, rel=0.3)


def test_a_bias_makes_them_wrong(tmp_path):
    genome = simulate_genome(10_000, depth=20, bias=2)
    genome.write(tmp_path / "run.bam")
    stated, true = stated_and_true_errors(genome, tmp_path / "run.bam", -1)
    assert true > 2 * stated


@pytest.mark.parametrize("share", [0.1, 0.5, 1])
def test_a_variant_is_in_its_share_of_the_reads(share):
    bases = simulate_genome(1000).reference["genome"]
    variant = PlantedVariant("genome", 500, bases[500], bases[500] + "GATTACA", share)
    reads = [read for _, read in simulate_genome(1000, depth=600, variants=[variant]).true_reads()]
    left = bases[488:501]
    alleles = [left + bases[501:513], left + "GATTACA" + bases[501:513]]
    without, having = (sum(allele in read for read in reads) for allele in alleles)
    assert having / (having + without) == pytest.approx(share, abs=0.08)


def test_the_command(tmp_path, capsys):
    arguments = ["simulate", "--ultima", "--genome-size", "2000", "--binned", "-o", str(tmp_path / "run.bam")]
    assert main(arguments) == 0
    names = {"run.bam", "run.bam.bai", "run.reference.fasta", "run.truth.fasta", "run.truth.vcf"}
    assert {file.name for file in tmp_path.iterdir()} == names
    assert max(max(read.query_qualities) for read in records_of(tmp_path / "run.bam")) == 35
    assert main([*arguments, "--gain", "0.5"]) == 2
    assert "--gain cannot be combined with --ultima" in capsys.readouterr().err
