import json
from pathlib import Path

import numpy as np
import pytest

from calibrator.errors import InputError
from calibrator.qc import RunCounters, assess_independence
from calibrator.report import load_report, multiqc_files, render_html, summary_lines
from calibrator.simulation import simulate
from calibrator.theory import Background

NO_FIT = {"method": "stored", "count_match": None, "miscalibrated": False}
NO_FIT |= {"errors_before": None, "errors_after": None}


def test_the_keys_that_other_programs_read(make_report):
    report = make_report(warnings=["twice", "twice"], fit={"warnings": ["twice", "once"]})
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert (report["method"], report["reads"]["input"], report["reads"]["written"]) == ("chain", 122, 120)
    assert (report["ffcm"]["divergence_before"], report["ffcm"]["divergence_after"]) == (0.5, 0.002)
    assert report["independence"]["verdict"] == "consistent" and report["independence"]["pvalue"] > 0.05
    assert report["warnings"] == ["twice", "once"]


def test_the_signal_histogram_peaks_at_the_levels(make_report):
    signals = make_report()["signals"]
    assert len(signals["stretches"]) == 2
    for stretch in signals["stretches"]:
        counts, middles = np.array(stretch["counts"]), (np.arange(110) + 0.5) * signals["step"]
        assert middles[(counts * (middles > 0.3)).argmax()] == pytest.approx(0.6, abs=0.06)
        assert stretch["thresholds"] == pytest.approx([0.3, 0.9, 1.5, 2.1])


def test_odd_values_become_strict_json(make_report):
    report = make_report(
        inputs=["caf\udce9.sff"],
        options={"output": Path("out"), "threads": np.int64(2)},
        fit={"errors_before": np.nan, "errors_after": np.inf},
    )
    assert report["options"] == {"output": "out", "threads": 2}
    assert report["calibration"]["expected_errors_per_kb_before"] is None
    assert rb"<h1>caf\udce9.sff</h1>" in render_html(report).encode()


def test_an_empty_run_still_has_a_report(make_report):
    report = make_report(slice(0), NO_FIT, reads_input=0, left_out={}, counters=RunCounters())
    assert report["independence"]["pvalue"] == 1 and report["ffcm"]["divergence_after"] is None
    assert "it holds no bases" in render_html(report)
    assert summary_lines(report)[0] == "Wrote 0 of 0 reads with their stored calls."
    json.dumps(multiqc_files(report, ""), allow_nan=False)


def test_only_a_miscalibrated_run_is_called_so(make_report):
    dim, sound = make_report(), make_report(fit={"miscalibrated": False})
    assert (dim["summary"]["cause"], sound["summary"]["cause"]) == ("instrument", "none")
    assert "miscalibrated" in " ".join(summary_lines(dim))
    assert "miscalibrated" not in json.dumps(sound) + render_html(sound)


def test_a_genome_is_not_taken_for_a_failed_run(make_report):
    run = simulate(200, background=Background.markov(np.full((4, 4), 0.23) + 0.08 * np.eye(4)))
    report = make_report(
        fit={"miscalibrated": False}, independence=assess_independence(run.reads, run.lengths)
    )
    assert report["summary"]["cause"] == "sample"
    assert "normal for a real genome" in report["summary"]["sample"]
    assert "a base repeats" in render_html(report)


@pytest.mark.parametrize(
    ("command", "fit", "advice"),
    [
        ("qc", {}, "before using these reads"),
        ("qc", {"miscalibrated": False, "errors_before": 10.0}, "for better reads"),
        ("qc", {"miscalibrated": False, "errors_before": 20.0}, "would leave 8.0 expected errors"),
        ("qc", {"miscalibrated": False, "errors_before": 8.1}, "would gain little"),
        ("qc", NO_FIT, "Keep the instrument"),
        ("calibrate", {}, "Use the new reads"),
        ("calibrate", {"requested_method": "fixed", "method": "fixed"}, "calibrate again"),
        ("calibrate", {"miscalibrated": False, "method": "stored"}, "as they are"),
    ],
)
def test_the_advice_follows_the_fit(make_report, command, fit, advice):
    assert advice in make_report(command=command, fit=fit)["summary"]["advice"]


def test_a_saved_report_draws_the_same_page(make_report, tmp_path):
    (path := tmp_path / "report.json").write_text(json.dumps(report := make_report()))
    assert load_report(path) == report
    assert render_html(load_report(path)) == render_html(report)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda report: json.dumps(report)[:500], "not valid JSON"),
        (lambda report: "[" * 100_000, "not valid JSON"),
        (lambda report: "[]", "not a calibrator report"),
        (lambda report: json.dumps(report | {"kind": "calibration"}), "not a calibrator report"),
        (lambda report: json.dumps(report | {"schema_version": [7, 2]}), "version 7.2.*upgrade"),
        (lambda report: json.dumps(report | {"schema_version": "1"}), "damaged"),
        (lambda report: json.dumps(report | {"reads": 3}), "'reads'"),
        (None, "no such file"),
    ],
)
def test_a_bad_report_is_refused_in_one_line(make_report, tmp_path, change, cause):
    path = tmp_path / "old.json"
    if change:
        path.write_text(change(make_report()))
    with pytest.raises(InputError, match=f"old.json: .*{cause}") as error:
        load_report(path)
    assert "\n" not in str(error.value)
