"""What the commands say must be true of what they did."""

import json
import os
import pty
import re
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import calibrator
from calibrator.cli.arguments import COMMANDS
from calibrator.cli.main import main


def test_the_report_has_its_fixed_keys(calibrated):
    report = json.loads((calibrated / "report.json").read_text())
    assert (report["schema_version"], report["method"], report["warnings"]) == ([1, 2], "context", [])
    assert report["reads"]["input"] == report["reads"]["written"] == 400
    assert report["ffcm"]["divergence_after"] < report["ffcm"]["divergence_before"]
    assert {"pvalue", "verdict"} <= set(report["independence"])


def test_the_summary_says_what_changed_and_where_the_files_are(command, sff):
    lines = command("calibrate", sff, "-o", "new/out", "--method", "chain")
    assert lines[0] == "Wrote 400 of 400 reads with method chain."
    assert "miscalibrated" in lines[1] and re.search(r"changed [\d.]+% of calls", lines[1])
    assert lines[3].startswith("A fair run: it was miscalibrated")
    assert lines[4:] == ["In new/out/: reads.fastq, calibration.json, report.html, report.json"]


@pytest.mark.parametrize("method", ["fixed", "ffcm", "chain"])
def test_expected_errors_are_near_the_true_ones(calibrate, deep, sff, method):
    expected = calibrate(sff, "--method", method, "--format", "sff")["calibration"]
    inside = deep.reads.inserts.mask(deep.reads.flows)
    for when, reads in (("before", deep.reads), ("after", calibrator.read("out/reads.sff"))):
        errors = np.abs(reads.stored_lengths().astype(int) - deep.lengths)[inside].sum()
        per_kb = 1000 * errors / deep.lengths[inside].sum()
        assert expected[f"expected_errors_per_kb_{when}"] == pytest.approx(per_kb, rel=0.1, abs=3)


def test_calls_that_are_worse_are_not_recommended(calibrate):
    calibrator.write(
        calibrator.simulate(400, flows=200, amplicon=True, genome_size=300, seed=2).reads, "a.sff"
    )
    report = calibrate("a.sff", "--method", "ffcm")
    assert report["summary"]["headline"] == "Method ffcm has made these reads worse"
    assert "expected to be worse" in report["summary"]["advice"]
    assert "outside the valley" in "".join(report["warnings"])


def test_rounding_does_not_claim_to_mend(calibrate, sff):
    summary = calibrate(sff, "--method", "fixed")["summary"]
    assert summary["headline"] == "A poor run: it is miscalibrated"
    assert "keep that fault" in summary["advice"]


def test_qc_claims_no_method(sff, deep):
    report = calibrator.quality_control(sff, "out")
    assert report["method"] == "none" and "No method was chosen" in report["method_reason"]
    calibrator.write(deep.reads[:5], "small.sff")
    (warning,) = calibrator.quality_control("small.sff", "out")["warnings"]
    assert "too small" in warning and "kept" not in warning


def test_qc_judges_the_instruments_calls_of_a_phased_run():
    # The reads do not overlap, so `calibrate` knows no more than `qc`.
    reads = calibrator.simulate(200, flows=160, flow_order="ion", phasing=(0.005, 0.005, 0), gain=0.9).reads
    before = [
        job(reads, "out")["calibration"]["expected_errors_per_kb_before"]
        for job in (calibrator.quality_control, calibrator.calibrate)
    ]
    assert before[0] == before[1]


@pytest.mark.parametrize("name", ["calibrate", "qc"])
@pytest.mark.parametrize("wells", [200, 20])
def test_raw_wells_have_no_stored_calls(command, name, wells):
    command("simulate", "--reads", wells, "--flows", 160, "--flow-order", "ion", "-o", "1.wells")
    said = "\n".join(command(name, "1.wells", "-o", "out"))
    report = calibrator.load_report("out/report.json")
    assert report["calibration"]["status"] == "uncalled"
    assert report["calibration"]["expected_errors_per_kb_before"] is report["calls"]["changed"] is None
    assert "stored call" not in said + Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"example: calibrator {name}" in capsys.readouterr().out


def test_a_terminal_shows_progress_and_is_left_with_the_summary(sff):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with subprocess.Popen([sys.executable, "-m", "calibrator", "calibrate", sff, "-o", "out"], stderr=theirs):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # the end of a terminal's output
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert re.search(r"sampling +\d+%.*fitting\.\.\..*calling +\d+%", shown.decode(), re.S)
    left = [line.rpartition("\x1b[K")[2] for line in shown.decode().split("\r\n") if "compiling" not in line]
    assert left[0].startswith("Wrote 400 of 400") and len(left) == 6
