"""The verdicts that a user sees, from a file to its report."""

import pytest
from support import shared

from calibrator.cli.main import main
from calibrator.report import load_report

pytestmark = pytest.mark.slow


def check(run, folder, *options, status=0):
    assert main(["qc", str(run), "-o", str(folder), *options]) == status
    return load_report(folder / "report.json")


def simulated(path, *options):
    assert main(["simulate", "--reads", "400", "-o", str(path), *options]) == 0
    return path


@pytest.mark.parametrize(
    ("gain", "status", "cause"), [("1", "sound", "none"), ("0.7", "miscalibrated", "instrument")]
)
def test_drift_is_blamed_on_the_instrument_and_not_the_sample(tmp_path, gain, status, cause):
    report = check(simulated(tmp_path / "run.sff", "--gain", gain), tmp_path, "--fail-on", "dependent")
    assert (report["calibration"]["status"], report["summary"]["cause"]) == (status, cause)
    assert report["independence"]["verdict"] == "consistent"


def test_a_run_looks_like_its_own_reference_alone(tmp_path):
    for name, shares in (("own", "0.35,0.15,0.15,0.35"), ("other", "0.25,0.25,0.25,0.25")):
        genome = ["--genome-size", "1000000", "--save-genome", str(tmp_path / f"{name}.fasta")]
        simulated(tmp_path / f"{name}.sff", "--probabilities", shares, *genome)
    for name, status in (("own", 0), ("other", 3)):
        options = ["--background", str(tmp_path / f"{name}.fasta"), "--fail-on", "dependent"]
        report = check(tmp_path / "own.sff", tmp_path / name, *options, status=status)
        assert "the reference" in report["summary"]["sample"]
        assert ("wrong reference" in report["summary"]["sample"]) == (name == "other")


def test_real_amplicons_are_inconclusive(tmp_path):
    report = check(shared("data/454-16s-amplicon/run.sff"), tmp_path)
    assert report["independence"]["verdict"] == "inconclusive"
    assert "amplicon library" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_real_genome_is_dependent_and_normal(tmp_path):
    report = check(shared("data/454-ecoli-long/run.sff"), tmp_path)
    assert (report["independence"]["verdict"], report["summary"]["cause"]) == ("dependent", "sample")
    assert "normal for a real genome" in report["summary"]["sample"]
