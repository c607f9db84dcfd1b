import json
from pathlib import Path

import pytest
from helpers.both_ways import check_estimator_agrees

import calibrator
from calibrator.cli.main import main
from calibrator.core import limits


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(plain_command):
    return plain_command


@pytest.fixture
def plain_command(capsys):
    """Runs a command in this process. No warning of numpy's may be among what it says."""

    def run(*arguments, status=0):
        ended = main([str(argument) for argument in arguments])
        lines = [line for line in capsys.readouterr().err.splitlines() if "compiling" not in line]
        assert ended == status, lines
        assert not [line for line in lines if "encountered in" in line or "internal error" in line]
        return lines

    return run


@pytest.fixture
def command_and_estimator(plain_command):
    """Runs a command, and checks that the estimator comes to the same outcome."""

    def run(*arguments, status=0):
        lines = plain_command(*arguments, status=status)
        check_estimator_agrees(arguments, status, lines)
        return lines

    return run


@pytest.fixture
def calibrate(command):
    """Calibrates into a folder, and gives the report."""

    def run(*arguments, into="out"):
        command("calibrate", *arguments, "-o", into)
        return json.loads(Path(into, "report.json").read_text())

    return run


@pytest.fixture
def small_batches(monkeypatch):
    """So that a small run is several batches, and larger than the survey's sample."""
    monkeypatch.setattr(limits, "BATCH_VALUES", 14_000)
    monkeypatch.setattr("calibrator.phasing.Phasing.batch_signals", 9_000)
    monkeypatch.setattr("calibrator.engine.run._MOST_READS", 130)


@pytest.fixture(scope="session")
def deep():
    """A dim run that covers its genome many times."""
    return calibrator.simulate(400, flows=200, genome_size=1500, fragment_length=100, gain=0.8, seed=1)


@pytest.fixture(scope="session")
def sff(deep, tmp_path_factory):
    path = tmp_path_factory.mktemp("deep") / "run.sff"
    calibrator.write(deep.reads, path)
    return path


@pytest.fixture(scope="session")
def calibrated(sff):
    """The folder that the default `calibrate` makes of `sff`."""
    calibrator.calibrate(sff, sff.parent / "out")
    return sff.parent / "out"


@pytest.fixture(scope="session")
def ion(tmp_path_factory):
    """A folder with a BAM and raw wells, both with phasing."""
    folder = tmp_path_factory.mktemp("ion")
    options = "--reads=200", "--flows=160", "--flow-order=ion", "--genome-size=1000", "--phasing=.005,.005,0"
    for name in ("run.bam", "1.wells"):
        assert main(["simulate", *options, "-o", str(folder / name)]) == 0
    return folder
