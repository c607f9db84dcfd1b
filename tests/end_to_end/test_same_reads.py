"""Every way to the same run gives the same reads."""

import csv
import io
import sys
from pathlib import Path

import h5py
import numpy as np
import pysam
import pytest
from support import shared

import calibrator
from calibrator.core.methods import METHODS

pytestmark = pytest.mark.slow


def content(path):
    return Path(path).read_bytes()


def sequences(path):
    return content(path).decode().split("\n")[1::4]


@pytest.mark.parametrize(
    ("name", "output", "reads"), [("calibrate", "out", "out/reads.fastq"), ("convert", "a.fastq", "a.fastq")]
)
def test_awkward_files_have_their_outcomes(command, name, output, reads):
    folder = shared("samples/awkward")
    command(name, folder / "clean.sff", "-o", output)
    clean = content(reads)
    for case in csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"):
        before, refused = content(reads), case["outcome"] == "refuse"
        lines = command(name, folder / case["file"], "-o", output, status=int(refused))
        if refused:
            (line,) = lines
            assert case["word"] in line.split(case["file"])[1].lower()
            assert content(reads) == before
        elif case["outcome"] == "same":
            assert content(reads) == clean, case
        else:
            left_out = case["file"] == "crossed-clips.sff"
            assert len(sequences(reads)) == int(case["reads"]) - left_out, case
            assert ("left out" in "".join(lines)) == left_out


@pytest.mark.parametrize("method", METHODS)
def test_apply_repeats_calibrate(command, calibrate, sff, small_batches, method):
    report = calibrate(sff, "--method", method, "--format", "sff", "--format", "fastq")
    assert report["reads"]["sampled"] < report["reads"]["input"]
    assert report["method"] == method.replace("auto", "context")
    for name in ("reads.fastq", "reads.sff"):
        command("apply", "out/calibration.json", sff, "-o", name)
        assert content(name) == content(f"out/{name}")


@pytest.mark.parametrize("name", ["run.bam", "1.wells"])
def test_apply_repeats_calibrate_on_phased_signals(command, calibrate, ion, small_batches, name):
    assert calibrate(ion / name, "--format", "bam", "--format", "fastq", "--threads", 3)["phasing"]
    for name_out in ("reads.fastq", "reads.bam"):
        command("apply", "out/calibration.json", ion / name, "-o", name_out, "--threads", 1)
    assert content("reads.fastq") == content("out/reads.fastq")
    # The headers differ, as each names its own command.
    assert pysam.view("reads.bam") == pysam.view("out/reads.bam")


@pytest.mark.parametrize("given", ["regions", "pipe", "hdf5"])
def test_the_form_of_the_input_does_not_matter(
    command, calibrate, deep, sff, small_batches, monkeypatch, given
):
    calibrator.write(deep.reads[:111], "1.sff")
    calibrator.write(deep.reads[111:], "2.sff.gz")
    command("convert", sff, "-o", "run.h5")
    runs = {"regions": ["1.sff", "2.sff.gz", "--pool"], "pipe": ["-"], "hdf5": ["run.h5"]}[given]
    calibrate(sff, into="whole")
    for arguments in (
        ["calibrate", *runs, "-o", "out"],
        ["apply", "out/calibration.json", *runs, "-o", "a.fq"],
    ):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content(sff))))
        command(*arguments)
    assert content("a.fq") == content("out/reads.fastq") == content("whole/reads.fastq")
    assert content("out/calibration.json") == content("whole/calibration.json")


@pytest.mark.parametrize("kind", ["sff", "bam", "wells"])
def test_threads_change_no_byte(calibrate, sff, ion, small_batches, kind):
    run = {"sff": sff, "bam": ion / "run.bam", "wells": ion / "1.wells"}[kind]
    formats = [
        f"--format={format}" for format in ("fastq.gz", "fasta", "sff", "h5", "flow", "dat", "sff.txt", "bam")
    ]
    for threads in ("1", "5"):
        names = calibrate(run, *formats, "--name", "run", "--threads", threads)["outputs"]
        Path("out").rename(threads)
    assert sorted(names) == sorted(path.name for path in Path("1").iterdir())
    assert [name for name in names if content(f"1/{name}") != content(f"5/{name}")] == []


def test_the_estimator_agrees_with_the_command(sff, calibrated):
    run = calibrator.read(sff)
    model = calibrator.Calibrator().fit(run)
    assert run.with_lengths(model.predict(run)).sequences() == sequences(calibrated / "reads.fastq")
    model.save("calibration.json")
    assert content("calibration.json") == content(calibrated / "calibration.json")


def test_a_small_run_keeps_its_calls(command, deep):
    calibrator.write(deep.reads[:12], "small.sff")
    warning, *_ = command("calibrate", "small.sff", "-o", "out")
    assert "warning: the run is too small" in warning and "stored calls are kept" in warning
    assert sequences("out/reads.fastq") == deep.reads[:12].sequences()
    (warning,) = command("apply", "out/calibration.json", "small.sff", "-o", "a.fastq", "-q")
    assert "stored calls are kept" in warning
    assert content("a.fastq") == content("out/reads.fastq")


def test_someone_elses_dataset(command, calibrate, deep, capsys):
    with h5py.File("lab.h5", "w") as file:
        file["run/flows"], file["run/other"] = deep.reads.signals, np.ones((400, 200))
    Path("truth.fa").write_text("".join(f">read{n}\n{bases}\n" for n, bases in enumerate(deep.sequences, 1)))
    options = ["--dataset", "run/flows", "--flow-order", "TACG", "--key", "TCAG"]
    calibrate("lab.h5", *options)
    exact = sum(map(str.__eq__, sequences("out/reads.fastq"), deep.sequences))
    assert exact > 300 > 3 * sum(map(str.__eq__, deep.reads.sequences(), deep.sequences))
    pytest.importorskip("edlib")
    evaluate = ["evaluate", "lab.h5", "out/reads.fastq", "--reference", "truth.fa"]
    assert "--dataset" in command(*evaluate, status=1)[0]
    assert command(*evaluate, *options) == []
