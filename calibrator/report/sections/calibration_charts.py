"""The plots of the calibration section. A plot with no data is left out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from calibrator.report import facts
from calibrator.report.charts import BASE_STYLES, Axis, Chart, as_percentages, bin_middles, count_chart
from calibrator.report.schema import Report

_LEAST_DIVERGENCE = 1e-9  # A logarithmic axis cannot show zero.


def calibration_charts(report: Report) -> Iterator[Chart]:
    signals = report["signals"]
    for name, stretch in zip(("Early", "Late"), signals["stretches"], strict=False):
        yield _signals(name, stretch, signals["step"], has_thresholds=report["method"] != "stored")
    if report["thresholds"] and report["calibration"]["expected_errors_per_kb_after"] is not None:
        yield _thresholds(report["thresholds"])
        yield _levels(report["thresholds"])
    if report.get("offsets"):
        yield _offsets(report["offsets"])
    # Without signals there are no thresholds for the optimiser to move.
    if report["ffcm"].get("divergences") and facts.has_signals(report):
        start = "dephased calls" if report.get("phasing") else "stored calls"
        yield _counts_before_and_after(report["ffcm"], start)
        yield _convergence(report["ffcm"], start)


def _signals(name: str, stretch: dict[str, Any], step: float, *, has_thresholds: bool) -> Chart:
    counts = stretch["counts"]
    chart = Chart(
        f"{name} signals: flows {stretch['first_flow']:,} to {stretch['last_flow']:,}",
        "Each peak is one homopolymer length, and a good threshold lies in the valley between two peaks.",
        Axis.linear("Signal", 0, step * len(counts)),
        Axis.log("Flows (log scale)", 1, max(*counts, 1)),
    )
    chart.area(bin_middles(len(counts), step), counts, "pale")
    if has_thresholds:
        chart.verticals(stretch["thresholds"], "blue", "New thresholds (mean)")
    chart.verticals(bin_middles(len(stretch["thresholds"]), 1), "orange dashed", "Old: n + 0.5")
    return chart


def _thresholds(table: dict[str, Any]) -> Chart:
    caption = (
        "From the bottom, the cuts between 0, 1, 2, 3 and 4 bases: the further they stray from the "
        "grid lines, the more fixed thresholds get wrong."
    )
    return _along_flows("Thresholds along the flows", caption, table, "cuts", [0.5, 1.5, 2.5, 3.5])


def _levels(table: dict[str, Any]) -> Chart:
    caption = (
        "From the bottom, the typical signal of 0, 1, 2 and 3 bases: ideal levels follow the grid "
        "lines, and a slope is drift."
    )
    return _along_flows("Signal levels along the flows", caption, table, "levels", [0, 1, 2, 3])


def _along_flows(title: str, caption: str, table: dict[str, Any], key: str, ideal: list[float]) -> Chart:
    values = [value for windows in table[key].values() for window in windows for value in window]
    x = Axis.linear("Flow", 0, table["last_flow"], whole=True)
    chart = Chart(title, caption, x, _signal_axis(values, ideal))
    for base, windows in table[key].items():
        # Each value stands in the middle of its window, and the line runs on level to both ends.
        flows = [0, *bin_middles(len(windows), table["window"]), table["last_flow"]]
        for series in zip(*windows, strict=True):
            chart.line(flows, [series[0], *series, series[-1]], BASE_STYLES[base], base)
    return chart


def _signal_axis(values: list[float], ideal: list[float]) -> Axis:
    """Grid lines at the ideal values, unless the signals are so large that those would crowd together."""
    high = 1.06 * max(*values, *ideal)
    low = min(*values, 0) - 0.04 * high
    if high > 3 * ideal[-1]:
        return Axis.linear("Signal", low, high)
    return Axis("Signal", low, high, [(value, f"{value:g}") for value in ideal])


def _offsets(by_base: dict[str, list[float]]) -> Chart:
    reach = max(1, *(abs(offset) for offsets in by_base.values() for offset in offsets))
    boundaries = max(map(len, by_base.values()))
    chart = Chart(
        "Offsets of the stored probabilities",
        "How far the log odds between each length and the next were moved: at zero they were right.",
        Axis.linear("The shorter length", 0, boundaries - 1, whole=True),
        Axis.linear("Log odds", -reach, reach, widen=True),
    )
    chart.horizontal(0, "ink thin")
    for base, offsets in by_base.items():
        chart.line(range(len(offsets)), offsets, BASE_STYLES[base], base)
    return chart


def _counts_before_and_after(match: dict[str, Any], start: str) -> Chart:
    before = as_percentages(match["before"])
    after = as_percentages(match["after"])
    expected = as_percentages(match["expected"])
    caption = "Bars to one side of the exact curve mean that too many or too few flows are called positive."
    chart = count_chart("Counts against theory", caption, match["window"], before, after, expected)
    counts = range(len(expected))
    chart.bars([count - 0.21 for count in counts], before, 0.4, "amber", f"Before: {start}")
    chart.bars([count + 0.21 for count in counts], after, 0.4, "blue", "After matching")
    chart.line(counts, expected, "ink", "Exact (FFCM)")
    return chart


def _convergence(match: dict[str, Any], start: str) -> Chart:
    divergences = [max(divergence or 0, _LEAST_DIVERGENCE) for divergence in match["divergences"]]
    if max(divergences) > 20 * min(divergences):
        y = Axis.log("Divergence (log scale)", min(divergences), max(divergences))
    else:
        y = Axis.linear("Divergence", 0, max(divergences), widen=True)
    chart = Chart(
        "The optimiser converged" if match["converged"] else "The optimiser did not converge",
        "The distance between the counts and the exact curve should fall and level off; round 0 is the "
        f"{start}.",
        Axis.linear("Round", -0.3, len(divergences) - 0.7, whole=True),
        y,
    )
    rounds = range(len(divergences))
    chart.line(rounds, divergences, "blue")
    chart.dots(rounds, divergences, "blue")
    return chart
