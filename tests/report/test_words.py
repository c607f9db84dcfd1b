"""The terminal and the page give verdicts that a user can act on, and do not contradict themselves."""

import re

import pytest

import calibrator
from calibrator.qc import assess_independence
from calibrator.report import render_html, summary_lines
from calibrator.report.grading import gates_met, grade_run, limits_for
from calibrator.report.summary import summarise
from calibrator.theory import Background

SOUND = {"miscalibrated": False, "errors_before": 8.0, "errors_after": 6.0}
RARE_CG = Background.markov([[0.25] * 4, [0.32, 0.31, 0.05, 0.32], [0.25] * 4, [0.25] * 4])


def independence_of(**options):
    run = calibrator.simulate(200, flows=300, seed=1, **options)
    return assess_independence(run.reads, run.lengths)


def row_of(report, title):
    """The status, figure and limits that the page shows for a check."""
    pattern = rf'"badge \w+">(\w+)</span>\n<b>{title}</b>\n<span>(.*)</span>\n<small>(.*)</small>'
    return re.search(pattern, render_html(report)).groups()


@pytest.mark.parametrize(("kind", "options"), [("amplicon", {"amplicon": True}), ("deep", {})])
def test_a_library_of_few_sequences_is_called_normal(make_report, kind, options):
    result = independence_of(genome_size=600, **options)
    report = make_report(fit=SOUND, independence=result)
    assert result.library.kind == kind
    for text in (summary_lines(report)[2], render_html(report)):
        assert "Base independence was not tested" in text and "That is normal" in text
        assert "worth" not in text


def test_the_usual_lack_of_cg_gets_a_verdict_and_no_remark(make_report):
    report = make_report(fit=SOUND, independence=independence_of(background=RARE_CG))
    line = summary_lines(report)[2]
    assert line.startswith("The bases are dependent, which is normal") and "CG" not in line
    assert "(CG) is" in render_html(report)


@pytest.mark.parametrize(
    ("name", "ratio", "margin", "words"),
    [
        ("variance", 2.36, 0.6, "136% above"),
        ("TA", 0.2, 0.05, "80% below"),
        ("AA", 2.1, 0.1, "110% above"),
        ("variance", 1.5, 0.2, None),  # Human DNA has about this.
        ("variance", 2.36, 1.5, None),
    ],
)
def test_an_effect_beyond_any_genomes_is_named_even_beside_a_larger_one(
    make_report, name, ratio, margin, words
):
    report = make_report(fit=SOUND, independence=independence_of(background=RARE_CG))
    (effect,) = (effect for effect in report["independence"]["effects"] if effect["name"] == name)
    effect |= {"ratio": ratio, "low": ratio - margin, "high": ratio + margin}
    said = summarise(report)["sample"]
    assert ("normal" in said) == (words is None)
    assert words is None or (words in said and "Look for repeats" in said)


def test_a_drift_within_chance_shows_no_figure_beyond_its_limit(make_report):
    drift = {"window": 32, "starts": [0, 32], "reads": [90, 90], "expected": [16, 16], "deviations": [2, 2]}
    trend = {"change": 0.025, "pvalue": 0.02, "means": [16, 16.4]}
    report = make_report(fit=SOUND) | {"drift": drift | {"stored": trend, "new": trend}}
    report["quality"] = grade_run(report, limits_for("454", None))
    assert row_of(report, "Drift along the flows") == ("pass", "none beyond chance", "")
    assert "count rises" not in render_html(report)


def test_limits_are_shown_only_where_they_decided(make_report):
    status, figure, limits = row_of(make_report(fit={"miscalibration": 12.0}), "Miscalibration")
    assert (status, limits) == ("warn", "") and figure.endswith("now corrected")
    unmended = make_report(command="qc", fit={"miscalibration": 12.0})
    assert row_of(unmended, "Miscalibration")[::2] == ("fail", "fails over 2 times")


def test_rounding_does_not_hide_why_a_check_warns(make_report):
    report = make_report(fit=SOUND | {"errors_before": 20.0, "errors_after": 10.3})
    assert row_of(report, "Expected errors")[::2] == ("warn", "10.3; warns over 10, fails over 30")


@pytest.mark.parametrize("is_off", [False, True])
def test_captions_blame_the_instrument_only_if_the_headline_does(make_report, is_off):
    page = render_html(make_report(fit=SOUND | {"miscalibrated": is_off}))
    assert "Changes by homopolymer length" in page and "Counts against theory" in page
    assert ("scale was off" in page) == ("flows are called positive" in page) == is_off


@pytest.mark.parametrize("job", [calibrator.calibrate, calibrator.quality_control])
def test_a_control_of_a_few_reads_is_not_graded(job, tmp_path):
    report = job(calibrator.simulate(12, seed=1).reads, tmp_path)
    assert report["quality"]["grade"] == "ungraded" and gates_met(report, ["poor"]) == []
    assert summary_lines(report)[3].startswith("Not graded: with 12 reads, the run is too small to judge.")
    assert "this run has 12." in summary_lines(report)[2]
    assert row_of(report, "Miscalibration") == ("unknown", "could not be checked", "")


@pytest.mark.parametrize("kind", [{"platform": "ultima"}, {"raw_wells": True}])
def test_nor_is_one_that_could_be_called_all_the_same(make_report, kind):
    report = make_report(slice(12), SOUND, reads_input=12, **kind)
    assert report["summary"]["headline"].startswith("Not graded: with 12 reads")


def test_a_small_run_that_fails_a_check_is_still_poor(tmp_path):
    report = calibrator.quality_control(calibrator.simulate(12, fragment_length=20).reads, tmp_path)
    assert report["summary"]["headline"].startswith("A poor run: its reads average")
