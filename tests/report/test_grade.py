"""The grade, its limits and the gates."""

import re
from itertools import chain

import numpy as np
import pytest
from support import shared, tool

import calibrator
from calibrator.cli.main import main
from calibrator.errors import UsageError
from calibrator.report.grading import Limits, grade_run, limits_for, parse_limits
from calibrator.report.summary import summarise

SOUND = {"miscalibrated": False, "errors_before": 8.0, "errors_after": 6.0}


def statuses(report):
    return {check["name"]: check["status"] for check in report["quality"]["checks"]}


def judge(command, run, folder, *options):
    status = main([command, str(run), "-o", str(folder), "--threads", "1", *options])
    return status, calibrator.load_report(folder / "report.json")


@pytest.fixture
def simulated(tmp_path):
    def write(**options):
        calibrator.write(calibrator.simulate(200, seed=1, **options).reads, tmp_path / "run.sff")
        return tmp_path / "run.sff"

    return write


@pytest.mark.parametrize(
    ("command", "fit", "grade"),
    [
        ("calibrate", {}, "good"),
        ("calibrate", {"errors_before": 50.0, "errors_after": 10.0}, "good"),
        ("calibrate", {"errors_before": 50.0, "errors_after": 11.0}, "fair"),
        ("calibrate", {"errors_before": 50.0, "errors_after": 31.0}, "poor"),
        ("calibrate", {"errors_before": 200.0, "errors_after": 151.0}, "failed"),
        ("calibrate", {"readable": False}, "failed"),
        ("calibrate", {"miscalibrated": True}, "fair"),
        ("qc", {"miscalibrated": True}, "poor"),
        ("qc", {"errors_before": 200.0}, "poor"),
    ],
)
def test_the_grade_is_of_the_reads_in_hand(make_report, command, fit, grade):
    report = make_report(command=command, fit=SOUND | fit)
    assert report["quality"]["grade"] == grade
    assert report["summary"]["headline"].startswith(f"A {grade} run")
    assert f'<div class="card {grade}">' in calibrator.render_html(report)
    for check in report["quality"]["checks"]:
        assert bool(check["advice"]) == (check["status"] != "pass")


def test_limits_suit_the_platform_and_can_be_set(make_report):
    assert make_report(fit=SOUND)["quality"]["grade"] == "good"
    for platform, limit in (("454", 100), ("ion", 50)):
        checks = make_report(platform=platform)["quality"]["checks"]
        assert [check["limits"]["warn"] for check in checks if check["name"] == "read_length"] == [limit]
    assert statuses(make_report(fit=SOUND, limits={"read_length": (900, 500)}))["read_length"] == "fail"
    strict = make_report(fit=SOUND | {"miscalibration": 1.5}, limits={"miscalibration": (None, 1.2)})
    assert strict["calibration"]["status"] == "miscalibrated"


def test_checks_apply_only_where_they_can(make_report, plate):
    assert not {"unassigned_percent", "group_gain_percent", "lost_wells_percent"} & set(
        statuses(make_report())
    )
    assert statuses(make_report(samples=plate | {"unassigned": 60_000}))["unassigned_percent"] == "warn"
    group = {"kind": "file", "name": "a", "own_levels": True, "gain": 0.8}
    assert statuses(make_report(groups=[group, group | {"gain": 1.0}]))["group_gain_percent"] == "warn"
    assert statuses(make_report(raw_wells=True))["lost_wells_percent"] == "pass"


def test_wells_that_gave_no_read_do_not_hide_unassigned_ones(make_report, plate):
    samples = plate | {"rows": [plate["rows"][0] | {"reads": 30}], "unassigned": 90}
    report = make_report(samples=samples, reads_input=1000, left_out={"empty well": 880})
    assert report["summary"]["headline"] == "A poor run: 75% of reads are unassigned"
    assert report["summary"]["sample"].startswith("1 sample got 30 reads, and 90 reads went to none.")


@pytest.mark.parametrize(
    ("change", "pvalue", "words"),
    [(0.4, 1e-9, "rises by 40%"), (-0.05, 1e-9, "lose true"), (0.01, 1e-9, "valleys"), (0.4, 0.1, "valleys")],
)
def test_stored_calls_that_drift_are_not_praised(make_report, change, pvalue, words):
    report = make_report(fit=SOUND)
    report["drift"] = {"stored": {"change": change, "pvalue": pvalue}, "new": {"change": 0, "pvalue": 0.5}}
    report["quality"] = grade_run(report, limits_for("454", None))
    assert words in summarise(report)["instrument"]


@pytest.mark.parametrize(
    ("option", "value", "grade"),
    [("--min-length", "9000", "poor"), ("--trim-quality", "60", "poor"), ("--min-length", "268", "fair")],
)
def test_too_much_trimming_is_not_blamed_on_the_run(simulated, tmp_path, option, value, grade):
    _, report = judge("calibrate", simulated(), tmp_path / "out", option, value)
    assert report["summary"]["headline"].startswith(f"A {grade} run: trimming left")
    assert report["summary"]["advice"].endswith(f"Calibrate again with less than {option} {value}.")
    assert "as they should be" in report["summary"]["instrument"]


@pytest.mark.parametrize("command", ["qc", "calibrate"])
def test_ultima_is_told_which_method_suits_which_work(make_report, command):
    advice = make_report(command=command, platform="ultima", fit=SOUND)["summary"]["advice"]
    assert re.search("default method suits germline.*rare variants.*--method chain", advice)
    assert "germline" not in make_report(command=command, fit=SOUND)["summary"]["advice"]


def test_qc_knows_that_a_deep_run_gains_from_its_overlaps(make_report):
    report = make_report(command="qc", fit=SOUND | {"errors_before": 6.0})
    assert "would gain little" in report["summary"]["advice"]
    report["independence"]["library"]["kind"] = "deep"
    assert "will correct each other" in summarise(report)["advice"]


def test_every_rate_of_errors_in_the_summary_says_what_it_covers(make_report):
    for command, before, after in (("calibrate", 60.0, 40.0), ("qc", 20.0, 6.0), ("qc", 9.0, 6.0)):
        report = make_report(command=command, fit=SOUND | {"errors_before": before, "errors_after": after})
        rates = [line for line in report["summary"].values() if "per kb" in line]
        assert rates and all("in homopolymer length" in line for line in rates)


def test_limits_are_read_from_text():
    assert parse_limits(["errors-per-kb=5,20", "noise=,80"]) == {
        "errors_per_kb": Limits(5, 20),
        "noise": Limits(None, 80),
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("errors=1,2", "no check 'errors'"),
        ("errors_per_kb=5", "must be like"),
        ("errors_per_kb=a,b", "must be like"),
        ("errors_per_kb=nan,5", "two limits from 0"),
        ("errors_per_kb=20,5", "before it warns"),
        ("read_length=50,100", "before it warns"),
    ],
)
def test_a_wrong_limit_is_named(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse_limits([text])


@pytest.mark.parametrize(
    ("run", "options", "status"),
    [
        ({}, ["--fail-on", "poor", "--fail-on", "miscalibrated", "--max-errors-per-kb", "15"], 0),
        ({}, ["--max-errors-per-kb", "3"], 3),
        ({}, ["--fail-on", "poor", "--limit", "errors_per_kb=1,3"], 3),
        ({"gain": 0.7}, ["--fail-on", "miscalibrated", "--fail-on", "poor"], 3),
        ({"gain": 0.7}, ["--fail-on", "poor"], 0),
        ({"noise": 3}, ["--fail-on", "poor"], 3),
        ({"noise": 3}, ["--max-errors-per-kb", "50"], 3),
    ],
)
def test_gates_act_after_everything_is_written(simulated, tmp_path, run, options, status):
    found, report = judge("calibrate", simulated(**run), tmp_path / "out", *options)
    assert found == status
    assert all((tmp_path / "out" / name).stat().st_size for name in report["outputs"])


def test_noise_is_called_failed(tmp_path):
    signals = np.random.default_rng(0).uniform(0, 2, (200, 300))
    noise = calibrator.Reads.from_signals(signals, "TACG", ends=np.full(200, 300))
    report = calibrator.quality_control(noise, tmp_path)
    assert report["quality"]["grade"] == "failed"
    assert report["summary"]["advice"].startswith("Do not use these reads")


def test_errors_by_position_are_the_true_ones(tmp_path):
    run = calibrator.simulate(600, noise=1.3, seed=1)
    positions = calibrator.quality_control(run.reads, tmp_path)["positions"]
    inside = run.reads.inserts.mask(run.reads.flows)
    wrong = np.abs(run.reads.stored_lengths().astype(int) - run.lengths) * inside
    base = np.cumsum(run.lengths * inside, axis=1)
    middles = np.array(positions["middles"])
    for low, high in ((0, 80), (160, 240)):
        flows = (base > low) & (base <= high) & inside
        true_rate = 1000 * wrong[flows].sum() / run.lengths[flows].sum()
        drawn = np.array(positions["errors_before"])[(middles > low) & (middles <= high)]
        assert drawn.mean() == pytest.approx(true_rate, rel=0.25)


def test_the_page_is_titled_as_in_multiqc(simulated, tmp_path):
    _, report = judge("qc", simulated(), tmp_path / "tuesday")
    assert "<h1>tuesday-run</h1>" in (tmp_path / "tuesday/report.html").read_text(encoding="utf-8")
    assert report["name"] is None
    _, report = judge("qc", simulated(), tmp_path / "tuesday", "--name", "Soil 7")
    assert "<h1>Soil 7</h1>" in calibrator.render_html(report)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", ["454-dengue-pattern-b/run.sff", "ion-ecoli-wrong-header/run.sff", "ion-human-zm/run.bam"]
)
def test_a_sound_real_run_passes_the_gates(tmp_path, run):
    gates = ["--fail-on", "poor", "--fail-on", "miscalibrated"]
    assert judge("qc", shared(f"data/{run}"), tmp_path, *gates)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("run", ["454-dengue-pattern-b", "454-16s-amplicon"])
def test_a_drifted_real_run_is_stopped(tmp_path, run):
    tool("perturb", "drift", shared(f"data/{run}/run.sff"), tmp_path / "drifted.sff")
    assert judge("qc", tmp_path / "drifted.sff", tmp_path, "--fail-on", "miscalibrated")[0] == 3


@pytest.mark.slow
def test_a_poor_run_is_fair_once_its_advice_is_followed(tmp_path):
    run = shared("data/454-ecoli-long/run.sff")
    status, report = judge("qc", run, tmp_path, "--fail-on", "poor")
    assert (status, report["quality"]["grade"]) == (3, "poor")
    options = re.findall(r"(--[a-z-]+) (\d+)", report["summary"]["advice"])
    status, trimmed = judge("calibrate", run, tmp_path, "--fail-on", "poor", *chain(*options))
    assert (status, trimmed["quality"]["grade"]) == (0, "fair")
    promised = report["quality"]["trim"]
    assert trimmed["reads"]["mean_length"] == pytest.approx(promised["mean_length"], rel=0.05)
    errors = trimmed["calibration"]["expected_errors_per_kb_after"]
    assert errors == pytest.approx(promised["expected_errors_per_kb"], rel=0.15)
