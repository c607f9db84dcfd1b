"""Torrent Suite's variant caller takes a simulated panel, and our calls of it."""

import pysam
import pytest

import calibrator
from calibrator.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.programs]


def variants_in(path):
    rows = [line.split("\t") for line in path.read_text().splitlines() if not line.startswith("#")]
    return {(row[1], row[3], row[4]) for row in rows}


def test_tvc_makes_the_same_calls_from_fewer_false_candidates(execute, tmp_path):
    options = "--panel 3 --reads 450 --variant-shares 0.5 --flow-order ion"
    assert main(["simulate", *options.split(), "-o", str(tmp_path / "run.bam")]) == 0
    pysam.faidx(str(tmp_path / "run.reference.fasta"))
    calibrator.calibrate(tmp_path / "run.bam", tmp_path, aligned=True, threads=1)

    for name in ("run", "reads"):
        low_threshold = ["--gen-min-indel-alt-allele-freq", "0.05"]
        files = ["-r", "run.reference.fasta", "-b", f"{name}.bam", "-o", f"{name}.vcf"]
        execute("tvc", "-n", "1", *low_threshold, *files)

    planted = variants_in(tmp_path / "run.truth.vcf")
    assert len(planted) == 9
    assert variants_in(tmp_path / "reads.vcf") == variants_in(tmp_path / "run.vcf") == planted
    before, after = (len(variants_in(tmp_path / f"{name}_filtered.vcf")) for name in ("run", "reads"))
    assert after < before / 2
