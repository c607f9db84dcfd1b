"""Odd inputs have the same outcome through the command and through the estimator."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pysam
import pytest
from support import SHARED, shared

import calibrator
from calibrator import InputError, Reads

pytestmark = pytest.mark.slow


@pytest.fixture
def command(command_and_estimator):
    return command_and_estimator


def test_awkward_files(command):
    folder = shared("samples/awkward")
    for case in csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"):
        command("calibrate", folder / case["file"], "-o", "out", status=int(case["outcome"] == "refuse"))


PROCESSED = [
    *("clean.bam", "trimmed-start.bam", "hard-clipped-end.bam", "molecular-tags.bam", "latin1-header.bam"),
    *("clean.flow", "hundredths.flow", "column-names.csv", "cp1252-name.csv", "split-keys.raw"),
]


@pytest.mark.parametrize("name", PROCESSED)
def test_processed_files(command, name):
    command("calibrate", shared(f"samples/processed/{name}"), "-o", "out")


def test_an_empty_input_is_a_warning_unless_it_is_alone(command):
    empty = shared("samples/processed/empty-barcode.bam")
    assert "no reads" in command("calibrate", empty, "-o", "out", status=1)[0]
    lines = command("calibrate", empty, SHARED / "samples/processed/latin1-header.bam", "-o", "out")
    assert lines[0] == f"calibrator: warning: {empty}: it holds no reads, and was skipped"
    assert (
        "no reads" in command("convert", empty, shutil.copy(empty, "copy.sff"), "-o", "a.fastq", status=1)[0]
    )


def test_fz_and_zm_do_not_mix(command, ion):
    calibrator.write(calibrator.simulate(20, flows=160, flow_order="ion").reads, "fz.bam")
    (line,) = command("calibrate", "fz.bam", ion / "run.bam", "-o", "out", status=1)
    assert "holds signals with phasing, and not the plain signals of fz.bam" in line
    both = [calibrator.read("fz.bam"), calibrator.read(ion / "run.bam")]
    with pytest.raises(InputError, match="and not the plain signals"):
        calibrator.independence_test(both)
    with pytest.raises(InputError, match="plain signals and signals with phasing cannot be joined"):
        Reads.concatenate(both)


def test_every_bam_keeps_its_read_group(deep):
    for name, rows in (("normal", slice(200)), ("tumour", slice(200, None))):
        group = {"ID": name, "SM": f"{name} tissue", "PL": "IONTORRENT"}
        columns = {"group": np.full(200, name, object)}
        reads = replace(deep.reads[rows], columns=columns, header={"read_groups": [group]})
        calibrator.write(reads, f"{name}.bam")
    files = ["normal.bam", "tumour.bam"]
    calibrator.write(calibrator.Calibrator().fit(files).call(files), "both.bam")
    with pysam.AlignmentFile("both.bam", check_sq=False) as file:
        groups = [(group["SM"], group["PL"]) for group in file.header.to_dict()["RG"]]
    assert groups == [("normal tissue", "IONTORRENT"), ("tumour tissue", "IONTORRENT")]


def test_bases_from_other_reads_are_kept(command, deep):
    """Each read is given the bases of the next, as a program that mixed up its records would."""
    sound = calibrator.simulate(200, flows=200, seed=3).reads
    mixed_up = sound.with_lengths(np.roll(sound.stored_lengths(), 1, axis=0))
    calibrator.write(mixed_up, "run.h5")
    warning, *_ = command("calibrate", "run.h5", "-o", "out")
    assert "which no drift explains" in warning and "stored calls are kept" in warning
    assert calibrator.load_report("out/report.json")["reads"]["changed"] == 0


def test_swapped_arguments_of_apply(command, sff, calibrated):
    (line,) = command("apply", sff, calibrated / "calibration.json", "-o", "a.fastq", status=2)
    assert "the calibration comes first" in line
