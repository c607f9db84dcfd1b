"""The page's plots, each drawn from the report's data. A plot with no data is left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from calibrator.report.charts import Axis, Chart
from calibrator.report.schema import Report
from calibrator.report.wording import is_uncalled

_BASE_STYLES = {"A": "green", "C": "blue dashed", "G": "ink dotted", "T": "orange dash-dot"}
_CHIP_SHADES = 5


def calibration_plots(report: Report) -> Iterator[Chart]:
    for name, stretch in zip(("Early", "Late"), report["signals"]["stretches"], strict=False):
        yield _signals(name, stretch, report["signals"]["step"])
    if report["ffcm"].get("divergences"):
        start = "dephased calls" if report.get("phasing") else "stored calls"
        yield _counts_before_and_after(report["ffcm"], start)
        yield _convergence(report["ffcm"], start)
    if report["calibration"]["expected_errors_per_kb_after"] is not None:
        yield _along_flows(
            report["thresholds"],
            "cuts",
            "Thresholds along the flows",
            "From the bottom, the cuts between 0, 1, 2, 3 and 4 bases: the further they stray from the "
            "grid lines, the more fixed thresholds get wrong.",
        )
        yield _along_flows(
            report["thresholds"],
            "levels",
            "Signal levels along the flows",
            "From the bottom, the typical signal of 0, 1, 2 and 3 bases: ideal levels follow the grid "
            "lines, and a slope is drift.",
        )


def independence_plots(report: Report) -> Iterator[Chart]:
    test = report["independence"]
    if test["counts"]:
        yield _tested_counts(test)
        if steps := [effect for effect in test["effects"] if effect["name"].isupper()]:
            yield _transitions(sorted(steps, key=lambda effect: effect["name"], reverse=True), test["alpha"])
        yield _run_lengths(test["run_lengths"])


def read_plots(report: Report) -> Iterator[Chart]:
    if any(qualities := report["qualities"]):
        whose = "new" if report["command"] == "calibrate" or is_uncalled(report) else "stored"
        chart = Chart(
            "Base qualities",
            f"The qualities of the {whose} calls: 20 means one error in 100 bases, and 30 one in 1,000.",
            Axis.linear("Phred quality", -0.5, max(len(qualities), 42), whole=True),
            _share_axis("Bases", _shares(qualities)),
        )
        chart.bars(range(len(qualities)), _shares(qualities), 0.8, "blue")
        yield chart
    if any(counts := report["read_lengths"]["counts"]):
        step = report["read_lengths"]["step"]
        chart = Chart(
            "Read lengths",
            "Inserts after clipping: a spike of very short ones often means adapter dimers.",
            Axis.linear("Bases", 0, step * len(counts), whole=True),
            Axis.linear("Reads", 0, max(counts), whole=True, widen=True),
        )
        chart.bars([(n + 0.5) * step for n in range(len(counts))], counts, 0.8 * step, "blue")
        yield chart


def chip_map(chip: dict[str, Any]) -> dict[str, Any]:
    """For each shade, its label and the path of the cells whose share of wells kept falls in it."""
    shares = {
        (column, row): kept / wells
        for row, cells in enumerate(zip(chip["wells"], chip["kept"], strict=True))
        for column, (wells, kept) in enumerate(zip(*cells, strict=True))
        if wells
    }
    paths = [""] * _CHIP_SHADES
    step = max(-(-100 * max(shares.values(), default=0) // _CHIP_SHADES), 1)
    for (column, row), share in shares.items():
        paths[min(int(100 * share / step), _CHIP_SHADES - 1)] += f"M{column} {row}h1v1h-1Z"
    return {
        "columns": max(map(len, chip["wells"]), default=1),
        "rows": max(len(chip["wells"]), 1),
        "shades": [(f"{n * step:g}–{(n + 1) * step:g}%", path) for n, path in enumerate(paths)],
    }


def _shares(counts: Sequence[float]) -> list[float]:
    total = sum(counts) or 1
    return [100 * count / total for count in counts]


def _share_axis(title: str, *series: Sequence[float]) -> Axis:
    return Axis.linear(title, 0, max(map(max, series)), widen=True, unit="%")


def _count_chart(title: str, caption: str, window: int, *series: Sequence[float]) -> Chart:
    seen = [count for count, shares in enumerate(zip(*series, strict=True)) if max(shares) > 0.2] or [0]
    x = Axis.linear(f"Positive signals in {window} flows", seen[0] - 0.5, seen[-1] + 0.5, whole=True)
    return Chart(title, caption, x, _share_axis("Windows", *series))


def _counts_before_and_after(match: dict[str, Any], start: str) -> Chart:
    before, after, expected = (_shares(match[name]) for name in ("before", "after", "expected"))
    caption = "Bars to one side of the exact curve mean that too many or too few flows are called positive."
    chart = _count_chart("Counts against theory", caption, match["window"], before, after, expected)
    counts = range(len(expected))
    chart.bars([count - 0.21 for count in counts], before, 0.4, "amber", f"Before: {start}")
    chart.bars([count + 0.21 for count in counts], after, 0.4, "blue", "After matching")
    chart.line(counts, expected, "ink", "Exact (FFCM)")
    return chart


def _convergence(match: dict[str, Any], start: str) -> Chart:
    divergences = [max(divergence or 0, 1e-9) for divergence in match["divergences"]]
    rounds, low, high = range(len(divergences)), min(divergences), max(divergences)
    chart = Chart(
        "The optimiser " + ("converged" if match["converged"] else "did not converge"),
        "The distance between the counts and the exact curve should fall and level off; round 0 is the "
        f"{start}.",
        Axis.linear("Round", -0.3, len(divergences) - 0.7, whole=True),
        Axis.log("Divergence (log scale)", low, high)
        if high > 20 * low
        else Axis.linear("Divergence", 0, high, widen=True),
    )
    chart.line(rounds, divergences, "blue")
    chart.dots(rounds, divergences, "blue")
    return chart


def _signals(name: str, stretch: dict[str, Any], step: float) -> Chart:
    counts = stretch["counts"]
    chart = Chart(
        f"{name} signals: flows {stretch['first_flow']:,} to {stretch['last_flow']:,}",
        "Each peak is one homopolymer length, and a good threshold lies in the valley between two peaks.",
        Axis.linear("Signal", 0, step * len(counts)),
        Axis.log("Flows (log scale)", 1, max(*counts, 1)),
    )
    chart.area([(n + 0.5) * step for n in range(len(counts))], counts, "pale")
    chart.verticals(stretch["thresholds"], "blue", "New thresholds (mean)")
    chart.verticals([n + 0.5 for n in range(len(stretch["thresholds"]))], "orange dashed", "Old: n + 0.5")
    return chart


def _along_flows(table: dict[str, Any], kind: str, title: str, caption: str) -> Chart:
    values = [value for windows in table[kind].values() for window in windows for value in window]
    ideal = [length + 0.5 * (kind == "cuts") for length in range(len(table[kind]["A"][0]))]
    high = max(*values, *ideal) * 1.06
    y = Axis("Signal", min(*values, 0) - 0.04 * high, high, [(value, f"{value:g}") for value in ideal])
    if high > 3 * ideal[-1]:  # the ideal values would crowd together
        y = Axis.linear("Signal", y.low, high)
    chart = Chart(title, caption, Axis.linear("Flow", 0, table["last_flow"], whole=True), y)
    for base, windows in table[kind].items():
        flows = [0, *((n + 0.5) * table["window"] for n in range(len(windows))), table["last_flow"]]
        for series in zip(*windows, strict=True):
            chart.line(flows, [series[0], *series, series[-1]], _BASE_STYLES[base], base)
    return chart


def _tested_counts(test: dict[str, Any]) -> Chart:
    observed, expected = _shares(test["counts"]["observed"]), _shares(test["counts"]["expected"])
    caption = (
        "With thresholds in the valleys, any gap between the bars and the curve is what the count test sees."
    )
    chart = _count_chart("Counts as tested", caption, test["window"], observed, expected)
    chart.bars(test["counts"]["values"], observed, 0.8, "sky", "Observed")
    chart.line(test["counts"]["values"], expected, "ink", "Exact (FFCM)")
    return chart


def _transitions(effects: list[dict[str, Any]], alpha: float) -> Chart:
    reach = 105 * max(max(effect["high"] - 1, 1 - effect["low"], 0.05) for effect in effects)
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
        style, label = (
            ("grey hollow", "Interval holds zero") if low <= 0 <= high else ("blue", "Clear of zero")
        )
        chart.line([low, high], [row, row], style)
        chart.dots([ratio], [row], style, label)
    return chart


def _run_lengths(histogram: dict[str, Any]) -> Chart:
    observed, expected, lengths = histogram["observed"], histogram["expected"], histogram["values"]
    names = [*map(str, lengths[:-1]), f"{lengths[-1]}+"]
    chart = Chart(
        "Homopolymer lengths",
        "Bars above the line are lengths that occur more often than the geometric law expects.",
        Axis.categories("Length", names),
        Axis.log("Runs (log scale)", max(min(*observed, *expected) / 2, 1), max(*observed, *expected, 1)),
        height=250,
    )
    chart.bars(range(len(names)), observed, 0.7, "sky", "Observed")
    chart.line(range(len(names)), expected, "ink", "Geometric law")
    chart.dots(range(len(names)), expected, "ink")
    return chart
