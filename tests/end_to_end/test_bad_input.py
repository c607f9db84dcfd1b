"""Each fault ends in one line and the right status, and earlier outputs stay as they were."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import calibrator
from calibrator.core.reads import Inserts, Reads

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def command(command_and_estimator):
    return command_and_estimator


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def refusal(command, calibrated):
    shutil.copytree(calibrated, "out")

    def run(*arguments, status=1):
        before = files()
        (line,) = command(*arguments, status=status)
        assert files() == before
        return line

    return run


def test_an_input_that_ends_early(refusal, sff, small_batches):
    Path("cut.sff").write_bytes(sff.read_bytes()[:-5000])
    assert "cut.sff: truncated" in refusal("calibrate", sff, "cut.sff", "-o", "out")
    assert "cut.sff: truncated" in refusal("convert", "cut.sff", "-o", "out/reads.fastq")
    assert "cut.sff: truncated" in refusal("qc", "cut.sff", "-o", "new/folder")


def test_an_input_that_is_also_the_output(refusal, sff):
    shutil.copy(sff, "out/reads.sff")
    Path("link.sff").symlink_to("out/reads.sff")
    saved = "out/calibration.json"
    assert "also an input" in refusal("calibrate", "link.sff", "-o", "out", "--format", "sff")
    assert "also an input" in refusal("convert", "out/reads.sff", "-o", "link.sff")
    assert "also an input" in refusal("apply", saved, sff, "-o", saved, "--format", "fastq")


@pytest.mark.parametrize("stage", ["fitting", "calling"])
def test_an_input_that_changes(deep, sff, small_batches, stage):
    shutil.copy(sff, "run.sff")
    calibrator.write(deep.reads[::-1], "other.sff")

    def progress(now, share):
        if now == stage and Path("other.sff").exists():
            Path("other.sff").replace("run.sff")

    with pytest.raises(calibrator.InputError, match=r"run\.sff: it changed while"):
        calibrator.calibrate("run.sff", "out", progress=progress)
    assert not Path("out").exists()


def test_an_input_given_twice_is_refused(command, sff):
    assert "given twice" in command("convert", sff, sff, "-o", "a.fastq", status=2)[0]


@pytest.mark.parametrize("options", [{"flows": 200, "flow_order": "ion"}, {"flows": 204}])
def test_another_flow_order(refusal, sff, options):
    calibrator.write(calibrator.simulate(5, **options).reads, "other.sff")
    assert "other.sff: its flow order" in refusal("calibrate", sff, "other.sff", "-o", "out")
    assert "flow order" in refusal("convert", sff, "other.sff", "-o", "both.sff")
    assert "flow order" in refusal("apply", "out/calibration.json", "other.sff", "-o", "out/reads.fastq")


def test_a_calibration_without_phasing_refuses_signals_with_it(refusal):
    calibrator.write(calibrator.simulate(5, flows=200, phasing=(0.01, 0.01, 0)).reads, "zm.bam")
    assert "hold phasing" in refusal("apply", "out/calibration.json", "zm.bam", "-o", "a.fastq")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda saved: json.dumps(saved)[:-500], "damaged"),
        (lambda saved: json.dumps(saved | {"schema_version": [2, 0]}), "newer"),
        (lambda saved: json.dumps(saved | {"transitions": [[float("nan")] * 4] * 4}), "damaged"),
        (lambda saved: json.dumps(saved | {"signal_model": {}}), "damaged"),
        (lambda saved: Path("out/report.json").read_text(), "not a calibration.json"),
    ],
)
def test_a_bad_calibration(refusal, sff, change, cause):
    Path("bad.json").write_text(change(json.loads(Path("out/calibration.json").read_text())))
    line = refusal("apply", "bad.json", sff, "-o", "out/reads.fastq")
    assert "bad.json: " in line and cause in line


def test_a_nan(refusal, deep):
    with h5py.File("nan.h5", "w") as file:
        file["flows"] = deep.reads.signals
        file["flows"][30, 9] = np.nan
    assert "flow 10 is NaN or infinite (read 31)" in refusal(
        "calibrate", "nan.h5", "--flow-order", "TACG", "-o", "out"
    )


@pytest.mark.parametrize(("order", "flows"), [("TAC", 200), ("T", 200), ("TACG", 2)])
def test_a_flow_order_that_lacks_a_nucleotide(refusal, deep, order, flows):
    calibrator.write(Reads.from_signals(deep.reads.signals[:, :flows], order), "run.h5")
    assert "run.h5: its flow order has no " in refusal("calibrate", "run.h5", "-o", "out")


@pytest.mark.parametrize("empty", ["flows", "inserts"])
def test_a_run_with_no_base(refusal, command, deep, empty):
    reads = deep.reads
    if empty == "flows":
        reads = Reads.from_signals(0 * reads.signals, "TACG")
    else:
        reads = replace(reads, inserts=Inserts(*np.zeros((4, 400), np.int32))).with_lengths(deep.lengths)
    calibrator.write(reads, "run.h5")
    assert "run.h5: no read has a base" in refusal("calibrate", "run.h5", "-o", "out")
    assert "every read was left out" in command("convert", "run.h5", "-o", "a.fastq")[0]
    assert calibrator.quality_control("run.h5", "qc")["reads"]["empty"] == 400


@pytest.mark.parametrize("method", ["auto", "ffcm"])
@pytest.mark.parametrize("kind", ["equal", "few flows", "noise", "negative", "exact", "one read"])
def test_strange_signals_are_called_without_numeric_trouble(calibrate, deep, kind, method):
    signals = deep.reads.signals[:100, :120]
    signals = {
        "equal": np.ones_like(signals),
        "few flows": np.tile(signals[:, :8], (10, 1)),
        "noise": np.random.default_rng(0).uniform(0, 2, signals.shape),
        "negative": signals - 0.3,
        "exact": deep.lengths[:100, :120],
        "one read": signals[:1],
    }[kind]
    calibrator.write(Reads.from_signals(signals, "TACG", ends=[signals.shape[1]] * len(signals)), "run.h5")
    report = calibrate("run.h5", "--method", method)
    assert report["reads"]["written"] == len(signals)
    if kind in ("equal", "few flows", "one read"):
        assert report["method"] == "stored" and report["warnings"][0].endswith(
            "the reads are called by rounding"
        )


@pytest.mark.parametrize(
    "options",
    [
        "--format fastx",
        "--format bam.gz",
        "--threads 0",
        "--context-limit nan",
        "--max-quality 99",
        "--key TCAX",
        "--method best",
        "-o -",
    ],
)
def test_wrong_usage(refusal, sff, options):
    assert refusal("calibrate", sff, "-o", "out", *options.split(), status=2).startswith(
        "calibrator: error: "
    )


def test_outputs_are_checked_before_the_input_is_read(refusal):
    Path("taken/calibrator_stats_mqc.json").mkdir(parents=True)
    assert "it is a folder" in refusal("calibrate", "missing.sff", "-o", "taken")
    assert "it is a file" in refusal("calibrate", "missing.sff", "-o", "out/reads.fastq")
