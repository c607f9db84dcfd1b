"""report.html: one file that needs no script and no network."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path, PurePath
from statistics import median
from typing import Any

import jinja2
from markupsafe import Markup, escape

from calibrator.report import facts, plots
from calibrator.report.facts import Report, percent, probability
from calibrator.report.grading import CHECKS, Limits, status_by_limits
from calibrator.report.summary import independence_verdict

_OPTION = re.compile(r"--method [a-z]+|--[a-z-]+( \d+)?")

# A report of version 1.0 has no grade, so its colour follows its calibration.
_UNGRADED_COLOURS = {"sound": "good", "uncalled": "good", "unknown": "unsure"}
_WORST_FIRST = ("fail", "unknown", "warn", "pass")
_THIN_SAMPLE = 0.1  # A sample is marked if it has less than this share of the median sample's reads.
_MANY_ERRORS = 2  # It is also marked if it has over this many times the median sample's errors.
_NEGLIGIBLE_ERRORS = 1  # Errors per kb below this are never marked.
_NEAR_LIMIT = 0.1  # A figure within this share of a limit is repeated with more digits.
_TEST_TITLES = {
    "ffcm_counts": "Counts of positive signals",
    "transitions": "Transitions between runs",
    "run_lengths": "Run lengths",
}
# These effects sum up a test. All others are named by their bases, and are plotted.
_OVERALL_EFFECTS = {
    "mean": "Mean count of positive signals",
    "variance": "Variance of that count",
    "repeats": "Rate at which a base repeats",
    "long_runs": "Rate at which a run of two grows longer",
}
_PLATFORM_NAMES = {"454": "454", "ion": "Ion Torrent", "ultima": "Ultima Genomics"}


def render_html(report: Report, name: str | None = None) -> str:
    """Draw the page of a report, from its data alone.

    Parameters
    ----------
    report : dict
        What `calibrate`, `quality_control` or `load_report` returned.
    name : str, optional
        The title. By default it is the name that the run was given, or else that of its input.

    Returns
    -------
    str
        A whole HTML page, with its styles and plots inside.

    Examples
    --------
    >>> import calibrator
    >>> from calibrator.simulation import simulate
    >>> _ = calibrator.write(simulate(100, seed=1).reads, "run.sff")
    >>> report = calibrator.quality_control("run.sff", "out")
    >>> calibrator.render_html(report).splitlines()[0]
    '<!doctype html>'
    """
    templates = _templates()
    drawn = []
    for section, (link, view) in _SECTIONS.items():
        variables = view(report)
        if variables is not None:
            template = templates.get_template(f"sections/{section}.html")
            drawn.append((section, link, template.render(report | variables)))
    return templates.get_template("report.html").render(report, title=name or _title(report), sections=drawn)


def _title(report: Report) -> str:
    if report.get("name"):
        return report["name"]
    names = [PurePath(name).name or name for name in report["inputs"]]
    if len(names) > 2:
        return f"{names[0]} and {len(names) - 1} more"
    return ", ".join(names) or "Run"


def _mark_options(text: str) -> str:
    """Escape a sentence, and keep each option in it on one line so that it can be copied."""
    return Markup(_OPTION.sub(r"<kbd>\g<0></kbd>", str(escape(text))))


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "change": facts.change,
        "count": facts.count,
        "options": _mark_options,
        "percent": facts.percent,
        "plural": facts.plural,
        "probability": facts.probability,
        "rate": facts.rate,
        "signed": facts.signed,
    }
    return templates


def _verdict(report: Report) -> dict[str, Any]:
    """The top of the page: the conclusions and the main figures."""
    grade = report.get("quality", {}).get("grade")
    return {
        "grade": grade,
        "colour": grade or _UNGRADED_COLOURS.get(report["calibration"]["status"], "alert"),
        "errors": facts.expected_errors(report),
        "understates": report["command"] == "qc" and facts.reads_overlap(report),
        "changed": facts.changed_share(report),
        "q20_share": report.get("yield", {}).get("q20_share"),
    }


def _notices(report: Report) -> dict[str, Any] | None:
    """The warnings, as words and as data."""
    return {} if report["warnings"] else None


def _checks(report: Report) -> dict[str, Any] | None:
    """The table of checks behind the grade."""
    if "quality" not in report:
        return None
    checks = sorted(report["quality"]["checks"], key=lambda check: _WORST_FIRST.index(check["status"]))
    # The top of the page gives the leading advice. In a failed run, no other is worth following.
    given = {report["summary"]["advice"]}
    rows = []
    for check in checks:
        advice = check["advice"]
        if advice is None or report["quality"]["grade"] == "failed" or any(advice in said for said in given):
            advice = ""
        given.add(advice)
        rows.append(check | {"advice": advice, "limits": _describe_limits(check)})
    return {"rows": rows}


def _describe_limits(check: dict[str, Any]) -> str:
    """The limits, if they are what decided the status. Otherwise they would seem to contradict it."""
    known = CHECKS.get(check["name"])  # A later release may have checks that this one lacks.
    value = check["value"]
    limits = Limits(**check["limits"])
    if not known or value is None or status_by_limits(check["name"], value, limits) != check["status"]:
        return ""
    given = {status: limit for status, limit in limits._asdict().items() if limit is not None}
    side = "under" if known.higher_is_better else "over"
    text = ", ".join(f"{status}s {side} {limit:g}{known.unit}" for status, limit in given.items())
    # The figure in words is rounded, which could take it to the other side of a limit.
    is_near = any(abs(value - limit) < _NEAR_LIMIT * limit for limit in given.values())
    return f"{value:.4g}{known.unit}; {text}" if is_near else text


def _samples(report: Report) -> dict[str, Any] | None:
    """What each sample got."""
    samples = report.get("samples")
    if not samples or not samples["rows"]:
        return None
    reads = [row["reads"] for row in samples["rows"]]
    rates = [row["expected_errors_per_kb"] for row in samples["rows"] if row["reads"]]
    typical_reads = median(reads)
    typical_errors = median([rate for rate in rates if rate is not None] or [0])
    rows = [row | {"note": _sample_note(row, typical_reads, typical_errors)} for row in samples["rows"]]
    return {
        # Among hundreds of rows, those that need a look must come first. The others keep the sheet's order.
        "rows": sorted(rows, key=lambda row: not row["note"]),
        "marked": sum(bool(row["note"]) for row in rows),
        "typical_reads": typical_reads,
        "fewest_reads": min(reads),
        "most_reads": max(reads),
        "assigned": sum(reads),
        "chart": plots.reads_by_sample(reads),
    }


def _sample_note(row: dict[str, Any], typical_reads: float, typical_errors: float) -> str:
    if not row["reads"]:
        return "all too short" if row.get("left_out") else "no reads"
    if row["reads"] < _THIN_SAMPLE * typical_reads:
        return "few reads"
    errors = row["expected_errors_per_kb"] or 0
    if errors > max(_MANY_ERRORS * typical_errors, _NEGLIGIBLE_ERRORS):
        return "many errors"
    return ""


def _accuracy(report: Report) -> dict[str, Any] | None:
    """Where the errors lie: along the reads, and by homopolymer length."""
    positions = report.get("positions")
    if not positions or not report["calibration"]["readable"]:
        return None
    charts = [plots.quality_by_position(report, positions)]
    if positions["errors_after"]:
        charts.append(plots.errors_by_position(positions))
    changes = report["changes"]
    if changes and any(changes["lowered"] + changes["raised"]):
        charts.append(plots.changes_by_length(report, changes))
    return {
        "charts": charts,
        "is_preview": not facts.has_new_calls(report) and bool(positions["errors_after"]),
    }


def _reads(report: Report) -> dict[str, Any]:
    """How many reads there are, how long and how good, and where on the chip they lie."""
    charts = []
    if any(report["qualities"]):
        charts.append(plots.base_qualities(report))
    if any(report["read_lengths"]["counts"]):
        charts.append(plots.read_lengths(report["read_lengths"]))
    chip = report.get("chip")
    filters = report.get("filters") if report["calibration"].get("readable", True) else None
    return {"charts": charts, "chip_map": plots.chip_map(chip) if chip else None, "filters": filters}


def _calibration(report: Report) -> dict[str, Any]:
    """What the fit found: the method, the signals, their thresholds and the calls that changed."""
    return {
        "errors": facts.expected_errors(report),
        "has_signals": facts.has_signals(report),
        "charts": list(plots.calibration_charts(report)),
    }


def _groups(report: Report) -> dict[str, Any] | None:
    """How the files, read groups and regions of a run differ."""
    groups = report.get("groups", [])
    if len(groups) < 2:
        return None
    return {
        "own": sum(group["own_levels"] for group in groups),
        "rows": sorted(groups, key=_distance_from_run, reverse=True),
        "chart": plots.group_gains(groups),
    }


def _distance_from_run(group: dict[str, Any]) -> tuple[bool, float]:
    return group["own_levels"], abs(group["gain"] - 1)


def _sites(report: Report) -> dict[str, Any] | None:
    """The places on which a deep run's reads disagree."""
    sites = report.get("sites")
    if sites is None:
        return None
    # Reads that store only probabilities have a likely length in place of a signal.
    measure = "Signal, in bases" if facts.has_signals(report) else "Likely length"
    return {
        "charts": [
            plots.signals_by_strand(site, measure) for site in sites["worst"] if plots.used_bins(site)
        ],
        "differences": facts.differences_by_pool(report),
    }


def _drift(report: Report) -> dict[str, Any] | None:
    """The counts of positive signals along the flows, against their exact distribution."""
    drift = report.get("drift")
    if not drift:
        return None
    trends = {calls: drift[calls] for calls in plots.CALL_STYLES if drift[calls]}
    tested = {calls: trend for calls, trend in trends.items() if trend["pvalue"] is not None}
    charts = [plots.counts_along_flows(drift, trends)]
    if tested:
        charts.append(plots.departures_along_flows(drift, trends))
    elif drift["stored"]:
        charts.append(plots.stored_against_new(drift))
    return {"findings": [_describe_trend(calls, trend) for calls, trend in tested.items()], "charts": charts}


def _describe_trend(calls: str, trend: dict[str, Any]) -> str:
    pvalue = f"p {probability(trend['pvalue'])}"
    if not facts.is_sure_drift(trend):
        return f"The {calls} calls show no drift beyond chance ({pvalue})."
    direction = "rises" if trend["change"] > 0 else "falls"
    return f"In the {calls} calls the count {direction} by {percent(abs(trend['change']))} ({pvalue})."


def _independence(report: Report) -> dict[str, Any]:
    """The test of base independence: its effects, and what was counted against what was expected."""
    result = report["independence"]
    if not result["counts"]:
        return {"verdict": independence_verdict(result), "tests": [], "charts": []}
    charts = [plots.tested_counts(result), plots.homopolymer_lengths(result["run_lengths"])]
    steps = [effect for effect in result["effects"] if effect["name"] not in _OVERALL_EFFECTS]
    if steps:
        charts.insert(0, plots.transitions(steps, result["alpha"]))
    tests = [_test_rows(result, name) for name in _TEST_TITLES]
    return {"verdict": independence_verdict(result), "tests": tests, "charts": charts}


def _test_rows(result: dict[str, Any], test: str) -> dict[str, Any]:
    """A test's overall effects, and the run's largest effect if that is one of this test's."""
    effects = []
    for effect in result["effects"]:
        if effect["test"] != test:
            continue
        if effect["name"] in _OVERALL_EFFECTS:
            effects.append((_OVERALL_EFFECTS[effect["name"]], effect))
        elif effect == result["largest_effect"]:
            effects.append((f"Rate of {effect['name']}", effect))
    return {"title": _TEST_TITLES[test], "pvalue": result["tests"][test]["pvalue"], "effects": effects}


def _details(report: Report) -> dict[str, Any]:
    """What was run, and on what."""
    return {"platform_name": _PLATFORM_NAMES.get(report.get("platform", ""))}


# The sections of the page, in order. Each has the template sections/NAME.html, the text of its link, and a
# function that gives the template's variables, or None to leave the section out. A report of an earlier
# release lacks the newer keys, and these functions allow for that.
_SECTIONS: dict[str, tuple[str, Callable[[Report], dict[str, Any] | None]]] = {
    "verdict": ("", _verdict),
    "notices": ("", _notices),
    "checks": ("Checks", _checks),
    "samples": ("Samples", _samples),
    "accuracy": ("Accuracy", _accuracy),
    "reads": ("Reads", _reads),
    "calibration": ("Calibration", _calibration),
    "groups": ("Groups", _groups),
    "sites": ("Sites", _sites),
    "drift": ("Along the flows", _drift),
    "independence": ("Base independence", _independence),
    "details": ("Details", _details),
}
