"""Each plot of the page, drawn from the data of report.json."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from calibrator.report import facts
from calibrator.report.charts import BASE_STYLES, Axis, Chart, as_percentages, bin_middles, count_chart
from calibrator.report.facts import Report, plural

_LEAST_FLOWS = 20  # A length with fewer flows is not drawn, as one change would be a large share.
_CHIP_SHADES = 5
_LOWEST_DRAWN = 1e-9  # A logarithmic axis cannot show zero.
_LEAST_GAIN_RANGE = 10  # The gain's axis reaches at least this many per cent, so no trifle looks large.
_SITE_STEP = 0.1  # The histograms' bins are this many bases wide.
_TITLE_FLANK = 8  # This many bases on either side fit in a plot's title.
_APART = 0.3  # Strands whose mean signals differ by so much disagree.
_STRAND_STYLES = {"+": "blue", "-": "amber"}
CALL_STYLES = {"stored": ("Stored calls", "amber dashed"), "new": ("New calls", "blue")}
_LEAST_DRIFT_RANGE = 5  # This is as `_LEAST_GAIN_RANGE`, for the axis of a departure.


def reads_by_sample(reads: list[int]) -> Chart:
    chart = Chart(
        "Reads by sample",
        "An even pool is flat, and a drop at the right shows samples that were lost or pooled too thinly.",
        Axis.linear("Samples, from the largest", 0.5, len(reads) + 0.5, whole=True),
        Axis.linear("Reads", 0, max(reads), whole=True, widen=True),
    )
    # Gaps between hundreds of bars would be narrower than a pixel.
    width = 0.8 if len(reads) <= 48 else 1
    chart.bars(range(1, len(reads) + 1), sorted(reads, reverse=True), width, "blue")
    return chart


def _position_axis(positions: dict[str, Any]) -> Axis:
    return Axis.linear(
        "Position in the read", 0, positions["middles"][-1] + positions["middles"][0], whole=True
    )


def _draw_known(
    chart: Chart, middles: list[float], values: list[float | None] | None, style: str, label: str
) -> None:
    """Draw a curve through the bins that have a value."""
    points = [(x, y) for x, y in zip(middles, values or [], strict=False) if y is not None]
    if points:
        xs, ys = zip(*points, strict=True)
        chart.line(xs, ys, style, label)


def _highest(*curves: list[float | None] | None) -> float:
    return max(value or 0 for curve in curves for value in curve or [0])


def quality_by_position(report: Report, positions: dict[str, Any]) -> Chart:
    before = positions["quality_before"]
    after = positions["quality_after"]
    caption = (
        "The mean Phred quality. A fall towards the end is usual, and an early one means that the run faded."
    )
    chart = Chart(
        "Quality by position",
        caption,
        _position_axis(positions),
        Axis.linear("Mean quality", 0, max(_highest(before, after), 40), widen=True),
    )
    _draw_known(chart, positions["middles"], before, "amber dashed", "Stored calls")
    if positions["errors_after"] or facts.is_uncalled(report):
        _draw_known(chart, positions["middles"], after, "blue", "New calls")
    return chart


def errors_by_position(positions: dict[str, Any]) -> Chart:
    before = positions["errors_before"]
    after = positions["errors_after"]
    chart = Chart(
        "Expected errors by position",
        "Wrong homopolymer lengths only. Where the new calls' curve climbs, trimming helps.",
        _position_axis(positions),
        Axis.linear("Errors per kb", 0, _highest(before, after), widen=True),
    )
    _draw_known(chart, positions["middles"], before, "amber dashed", "Stored calls")
    _draw_known(chart, positions["middles"], after, "blue", "New calls")
    return chart


def changes_by_length(report: Report, changes: dict[str, list[int]]) -> Chart:
    flows = np.array(changes["flows"])
    is_drawn = flows >= _LEAST_FLOWS
    lowered = np.where(is_drawn, 100 * np.array(changes["lowered"]) / flows.clip(min=1), 0)
    raised = np.where(is_drawn, 100 * np.array(changes["raised"]) / flows.clip(min=1), 0)
    names = [str(length) for length in range(len(flows))]
    names[-1] += "+"
    lean = "Even in a sound run, more of them may go one way than the other."
    if facts.is_miscalibrated(report):
        lean = "Where nearly all changes go one way, the instrument's scale was off."
    chart = Chart(
        "Changes by homopolymer length",
        f"Long homopolymers change most. {lean}",
        Axis.categories("Stored length", names),
        Axis.percentages("Calls changed", lowered.tolist(), raised.tolist()),
    )
    lengths = np.arange(len(flows))
    chart.bars(lengths - 0.2, lowered, 0.38, "amber", "Made shorter")
    chart.bars(lengths + 0.2, raised, 0.38, "blue", "Made longer")
    return chart


def base_qualities(report: Report) -> Chart:
    shares = as_percentages(report["qualities"])
    were_replaced = facts.has_new_calls(report) and report["method"] != "stored"
    whose = "new" if were_replaced or facts.is_uncalled(report) else "stored"
    chart = Chart(
        "Base qualities",
        f"The qualities of the {whose} calls: 20 means one error in 100 bases, and 30 one in 1,000.",
        Axis.linear("Phred quality", -0.5, max(len(shares), 42), whole=True),
        Axis.percentages("Bases", shares),
    )
    chart.bars(range(len(shares)), shares, 0.8, "blue")
    return chart


def read_lengths(histogram: dict[str, Any]) -> Chart:
    counts = histogram["counts"]
    step = histogram["step"]
    chart = Chart(
        "Read lengths",
        "Inserts after clipping: a spike of very short ones often means adapter dimers.",
        Axis.linear("Bases", 0, step * len(counts), whole=True),
        Axis.linear("Reads", 0, max(counts), whole=True, widen=True),
    )
    chart.bars(bin_middles(len(counts), step), counts, 0.8 * step, "blue")
    return chart


def chip_map(chip: dict[str, Any]) -> dict[str, Any]:
    """For each shade, its label and the path of the cells whose percentage of wells kept falls in it."""
    wells = np.array(chip["wells"])
    percentages = 100 * np.array(chip["kept"]) / np.maximum(wells, 1)
    step = max(math.ceil(percentages.max(initial=0) / _CHIP_SHADES), 1)
    shade_of_cell = np.minimum(percentages // step, _CHIP_SHADES - 1)
    shades = []
    for shade in range(_CHIP_SHADES):
        cells = np.argwhere((shade_of_cell == shade) & (wells > 0))
        path = "".join(f"M{column} {row}h1v1h-1Z" for row, column in cells)
        shades.append((f"{shade * step}–{(shade + 1) * step}%", path))
    rows, columns = wells.shape
    return {"rows": rows, "columns": columns, "shades": shades}


def calibration_charts(report: Report) -> Iterator[Chart]:
    signals = report["signals"]
    for name, stretch in zip(("Early", "Late"), signals["stretches"], strict=False):
        yield _signal_histogram(name, stretch, signals["step"], has_thresholds=report["method"] != "stored")
    if report["thresholds"] and report["calibration"]["expected_errors_per_kb_after"] is not None:
        yield _thresholds(report["thresholds"])
        yield _levels(report["thresholds"])
    if report.get("offsets"):
        yield _offsets(report["offsets"])
    # Without signals there are no thresholds for the optimiser to move.
    if report["ffcm"].get("divergences") and facts.has_signals(report):
        start = "dephased calls" if report.get("phasing") else "stored calls"
        yield _counts_before_and_after(report, start)
        yield _convergence(report["ffcm"], start)


def _signal_histogram(name: str, stretch: dict[str, Any], step: float, *, has_thresholds: bool) -> Chart:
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


def _counts_before_and_after(report: Report, start: str) -> Chart:
    match = report["ffcm"]
    before = as_percentages(match["before"])
    after = as_percentages(match["after"])
    expected = as_percentages(match["expected"])
    caption = "The exact curve is for independent bases, so a sample's own sequence can move the bars off it."
    if facts.is_miscalibrated(report):
        caption = "Bars to one side of the curve mean that too many or too few flows are called positive."
    chart = count_chart("Counts against theory", caption, match["window"], before, after, expected)
    counts = range(len(expected))
    chart.bars([count - 0.21 for count in counts], before, 0.4, "amber", f"Before: {start}")
    chart.bars([count + 0.21 for count in counts], after, 0.4, "blue", "After matching")
    chart.line(counts, expected, "ink", "Exact (FFCM)")
    return chart


def _convergence(match: dict[str, Any], start: str) -> Chart:
    divergences = [max(divergence or 0, _LOWEST_DRAWN) for divergence in match["divergences"]]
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


def group_gains(groups: list[dict[str, Any]]) -> Chart:
    changes = [100 * (group["gain"] - 1) for group in groups]
    reach = max(_LEAST_GAIN_RANGE, *map(abs, changes))
    chart = Chart(
        "Gain of each group",
        "A group far from zero was brighter or dimmer than the run, so the run's thresholds do not suit it.",
        Axis.linear("Group, in the order of the input", 0.5, len(groups) + 0.5, whole=True),
        Axis.linear("Gain against the run's", -reach, reach, widen=True, unit="%"),
    )
    chart.horizontal(0, "ink thin")
    for number, group in enumerate(groups):
        if group["own_levels"]:
            chart.dots([number + 1], [changes[number]], "orange", "Own levels")
        else:
            chart.dots([number + 1], [changes[number]], "grey hollow", "The run's levels")
    return chart


def used_bins(site: dict[str, Any]) -> list[int]:
    return [number for strand in site["strands"] for number, reads in enumerate(strand["histogram"]) if reads]


def _site_title(site: dict[str, Any]) -> str:
    sequence = (
        f"{site['left'][-_TITLE_FLANK:]} [{site['base']}×{site['length']}] {site['right'][:_TITLE_FLANK]}"
    )
    return f"{site['sample']}: {sequence}" if site.get("sample") else sequence


def _site_caption(site: dict[str, Any]) -> str:
    if site["kind"] == "two lengths":
        return "Two peaks on one strand mean that the sample holds both lengths."
    means = [strand["mean_signal"] for strand in site["strands"]]
    if max(means) - min(means) >= _APART:
        return "The strands disagree: usually the wider peak is shifted, and the narrower one is right."
    return "Many reads lie off the dashed line: the sample holds other lengths, or the signal is shifted."


def signals_by_strand(site: dict[str, Any], measure: str) -> Chart:
    used = used_bins(site)
    low = max(min(_SITE_STEP * min(used), site["length"]) - 0.5, 0)
    high = max(_SITE_STEP * max(used), site["length"]) + 0.6
    tallest = max(max(strand["histogram"], default=0) for strand in site["strands"])
    where = f"At {site['contig']}:{site['position']}. " if "contig" in site else ""
    chart = Chart(
        _site_title(site),
        f"{where}{_site_caption(site)}",
        Axis.linear(measure, low, high),
        Axis.linear("Reads", 0, tallest, whole=True, widen=True),
        height=130,
    )
    for strand in site["strands"]:
        # The two strands' bars stand side by side within each bin.
        shift = -_SITE_STEP / 4 if strand["strand"] == "+" else _SITE_STEP / 4
        signals = [middle + shift for middle in bin_middles(len(strand["histogram"]), _SITE_STEP)]
        name = strand["strand"].replace("-", "−")
        label = f"{name} strand: {plural(strand['reads'], 'read')}, mean {strand['mean_signal']:.2f}"
        chart.bars(signals, strand["histogram"], _SITE_STEP / 2, _STRAND_STYLES[strand["strand"]], label)
    chart.verticals([site["length"]], "ink dashed thin", "The place's length")
    return chart


def _middles(drift: dict[str, Any]) -> np.ndarray:
    return np.array(drift["starts"]) + drift["window"] / 2


def _flow_axis(drift: dict[str, Any]) -> Axis:
    return Axis.linear("Flow", 0, drift["starts"][-1] + drift["window"], whole=True)


def counts_along_flows(drift: dict[str, Any], trends: dict[str, Any]) -> Chart:
    expected = np.array(drift["expected"])
    low = expected - drift["deviations"]
    high = expected + drift["deviations"]
    drawn = np.concatenate([low, high, *(trend["means"] for trend in trends.values())])
    chart = Chart(
        "Positive signals along the flows",
        "In a shotgun library, the mean count in each window follows the exact mean. About two thirds of "
        "single reads lie in the band.",
        _flow_axis(drift),
        Axis.linear(f"Positive signals in {drift['window']} flows", drawn.min(), drawn.max(), widen=True),
    )
    chart.band(_middles(drift), low, high, "faint", "Exact mean ± SD")
    chart.line(_middles(drift), expected, "ink thin")
    for calls, trend in trends.items():
        label, style = CALL_STYLES[calls]
        chart.line(_middles(drift), trend["means"], style, label)
    return chart


def departures_along_flows(drift: dict[str, Any], trends: dict[str, Any]) -> Chart:
    expected = np.maximum(drift["expected"], 1)
    departures = {calls: 100 * (trend["means"] / expected - 1) for calls, trend in trends.items()}
    chance = 100 * 2 * np.array(drift["deviations"]) / np.sqrt(drift["reads"]) / expected
    reach = max(_LEAST_DRIFT_RANGE, chance.max(), *(np.abs(values).max() for values in departures.values()))
    chart = Chart(
        "Departure from the exact mean",
        "A level line is sound at any height. One that climbs has gained false bases, and one that sinks has "
        "lost true ones.",
        _flow_axis(drift),
        Axis.linear("Above or below the exact mean", -reach, reach, widen=True, unit="%"),
    )
    chart.band(_middles(drift), -chance, chance, "faint", "Chance, for independent reads")
    for calls, values in departures.items():
        label, style = CALL_STYLES[calls]
        chart.line(_middles(drift), values, style, label)
    return chart


def stored_against_new(drift: dict[str, Any]) -> Chart:
    """Both sets of calls share the sample's own ups and downs, so their ratio is free of them."""
    gap = 100 * (drift["stored"]["means"] / np.maximum(drift["new"]["means"], 1) - 1)
    reach = max(_LEAST_DRIFT_RANGE, np.abs(gap).max())
    chart = Chart(
        "Stored calls against new ones",
        "Above zero the stored calls have more positive signals, and below it they have fewer.",
        _flow_axis(drift),
        Axis.linear("Above or below the new calls' count", -reach, reach, widen=True, unit="%"),
    )
    chart.horizontal(0, "ink thin")
    chart.line(_middles(drift), gap, "amber")
    return chart


def tested_counts(result: dict[str, Any]) -> Chart:
    histogram = result["counts"]
    observed = as_percentages(histogram["observed"])
    expected = as_percentages(histogram["expected"])
    caption = "Any gap between the bars and the curve is what the test of the counts sees."
    chart = count_chart("Counts as tested", caption, result["window"], observed, expected)
    chart.bars(histogram["values"], observed, 0.8, "sky", "Observed")
    chart.line(histogram["values"], expected, "ink", "Exact (FFCM)")
    return chart


def transitions(effects: list[dict[str, Any]], alpha: float) -> Chart:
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


def homopolymer_lengths(histogram: dict[str, Any]) -> Chart:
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
