"""The test of base independence: its effects, and what was counted against what was expected."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from calibrator.report.charts import Axis, Chart, as_percentages, count_chart
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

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


def gather(findings: Findings) -> dict[str, Any]:
    result = findings.independence
    return {"independence": asdict(result) | {"cause": result.cause}}


def view(report: Report) -> dict[str, Any]:
    result = report["independence"]
    if not result["counts"]:
        return {"tests": [], "charts": []}
    charts = [_tested_counts(result), _run_lengths(result["run_lengths"])]
    steps = [effect for effect in result["effects"] if effect["name"] not in _OVERALL_EFFECTS]
    if steps:
        charts.insert(0, _transitions(steps, result["alpha"]))
    return {"tests": [_test_rows(result, name) for name in _TEST_TITLES], "charts": charts}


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


def _tested_counts(result: dict[str, Any]) -> Chart:
    histogram = result["counts"]
    observed = as_percentages(histogram["observed"])
    expected = as_percentages(histogram["expected"])
    caption = "Any gap between the bars and the curve is what the test of the counts sees."
    chart = count_chart("Counts as tested", caption, result["window"], observed, expected)
    chart.bars(histogram["values"], observed, 0.8, "sky", "Observed")
    chart.line(histogram["values"], expected, "ink", "Exact (FFCM)")
    return chart


def _transitions(effects: list[dict[str, Any]], alpha: float) -> Chart:
    # Rows are drawn from the bottom.
    effects = sorted(effects, key=lambda effect: effect["name"], reverse=True)
    furthest = max(max(effect["high"] - 1, 1 - effect["low"]) for effect in effects)
    reach = 105 * max(furthest, 0.05)
    chart = Chart(
        "Which base follows which",
        f"Each step's rate against expectation, with its {100 - 100 * alpha:g}% interval: an interval "
        "far from zero marks a step that the sample favours or avoids.",
        Axis.linear("Above or below expectation", -min(reach, 105), reach, unit="%"),
        Axis.categories("", [effect["name"] for effect in effects]),
        height=17 * max(len(effects), 12),
    )
    chart.verticals([0], "ink thin")
    for row, effect in enumerate(effects):
        ratio, low, high = (100 * (effect[name] - 1) for name in ("ratio", "low", "high"))
        holds_zero = low <= 0 <= high
        style = "grey hollow" if holds_zero else "blue"
        chart.line([low, high], [row, row], style)
        chart.dots([ratio], [row], style, "Interval holds zero" if holds_zero else "Clear of zero")
    return chart


def _run_lengths(histogram: dict[str, Any]) -> Chart:
    observed = histogram["observed"]
    expected = histogram["expected"]
    names = [str(length) for length in histogram["values"]]
    names[-1] += "+"
    lowest = max(min(*observed, *expected) / 2, 1)
    chart = Chart(
        "Homopolymer lengths",
        "Bars above the line are lengths that occur more often than the geometric law expects.",
        Axis.categories("Length", names),
        Axis.log("Runs (log scale)", lowest, max(*observed, *expected, 1)),
    )
    classes = range(len(names))
    chart.bars(classes, observed, 0.7, "sky", "Observed")
    chart.line(classes, expected, "ink", "Geometric law")
    chart.dots(classes, expected, "ink")
    return chart


SECTION = Section("independence", "Base independence", gather, view)
