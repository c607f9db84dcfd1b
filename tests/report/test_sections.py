"""The sections that only some runs have."""

import re

import pytest

from calibrator.notices import NoticeKind
from calibrator.report import render_html


def group(name, gain, own_levels):
    figures = {"reads": 300, "offset": 0.01, "improvement": 0.2, "threshold": gain / 2}
    return {"kind": "read group", "name": name, "own_levels": own_levels, "gain": gain, **figures}


def section(report, name):
    found = re.search(f'<section id="{name}">(.*?)</section>', render_html(report), re.DOTALL)
    return found and found[1]


def row_names(markup):
    return re.findall(r"<tr[^>]*><th>([^<]*)", markup.partition("<tbody>")[2])


@pytest.mark.parametrize("name", ["groups", "samples", "sites", "notices"])
def test_a_section_with_nothing_to_show_is_left_out(make_report, name):
    assert section(make_report(groups=[group("only", 1, False)]), name) is None


def test_the_most_different_group_comes_first(make_report):
    groups = [group("usual", 1.01, False), group("bright", 1.1, True), group("dim", 0.75, True)]
    report = make_report(groups=groups, fit={"miscalibrated": False})
    assert report["groups"] == groups
    assert report["calibration"]["status"] == "sound"
    assert row_names(section(report, "groups")) == ["dim", "bright", "usual"]
    assert "−25.0%" in section(report, "groups")


def test_notices_are_kept_as_data(make_report):
    notice = NoticeKind("few-reads", "only {reads} reads")("a.sff", reads=3)
    report = make_report(warnings=[notice, notice])
    assert report["warnings"] == ["a.sff: only 3 reads"]
    assert report["notices"] == [{"code": "few-reads", "source": "a.sff", "facts": {"reads": 3}}]


def test_samples_that_need_a_look_lead_a_long_table(make_report, plate):
    markup = section(make_report(samples=plate), "samples")
    names = row_names(markup)
    assert names[:4] == ["S100", "S200", "S300", "S0"]
    assert len(names) == 384
    assert re.findall("<small>(.*?)</small>", markup) == ["no reads", "few reads", "many errors"]
    assert "<b>20 errors</b> (2.0 per kb), and the stored calls <b>50</b> (5.0 per kb)" in markup


def test_a_sample_that_trimming_emptied_is_marked_so(make_report, plate):
    rows = [plate["rows"][100], plate["rows"][100] | {"left_out": 40}]
    markup = section(make_report(samples=plate | {"rows": rows}), "samples")
    assert re.findall("<small>(.*?)</small>", markup) == ["no reads", "all too short"]
    assert "2 samples, with 0 reads each." in markup


def test_qc_says_whose_qualities_give_the_yield(make_report):
    for command in ("qc", "calibrate"):
        assert ("by our qualities" in section(make_report(command=command), "checks")) == (command == "qc")


def test_a_site_is_drawn_by_strand(make_report, sites):
    markup = section(make_report(sites=sites), "sites")
    assert "GATC [A×2] CGTT" in markup
    assert "+ strand: 47 reads, mean 1.45" in markup
    assert "− strand: 4 reads, mean 1.98" in markup


@pytest.mark.parametrize(("means", "disagree"), [((1.4, 2), True), ((1.45, 1.55), False), ((1,), False)])
def test_strands_are_said_to_disagree_only_if_they_do(make_report, sites, means, disagree):
    [site] = sites["worst"]
    strands = [strand | {"mean_signal": mean} for strand, mean in zip(site["strands"], means, strict=False)]
    markup = section(make_report(sites=sites | {"worst": [site | {"strands": strands}]}), "sites")
    assert ("The strands disagree" in markup) == disagree


def test_a_run_without_signals_has_no_plots_of_them(make_report):
    fit = {"thresholds": None}
    report = make_report(platform="ultima", fit=fit, offsets={"A": [0.5, -0.2], "C": [0.1, 0.0]})
    markup = section(report, "calibration")
    assert re.findall("<h3>(.*?)</h3>", markup) == ["Offsets of the stored probabilities"]
    assert "thresholds alone" not in markup
