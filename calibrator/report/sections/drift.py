"""The counts of positive signals along the flows, against their exact distribution."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from calibrator.report.charts import Axis, Chart
from calibrator.report.findings import Findings
from calibrator.report.formatting import percent, probability
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_ALPHA = 0.05
_CALLS = {"stored": ("Stored calls", "amber dashed"), "new": ("New calls", "blue")}
_LEAST_RANGE = 5  # The departure's axis reaches at least so many per cent, so that no trifle looks large.


def gather(findings: Findings) -> dict[str, Any]:
    drift = findings.preview.drift
    return {"drift": drift and asdict(drift)}


def view(report: Report) -> dict[str, Any] | None:
    drift = report.get("drift")
    if not drift:
        return None
    trends = {calls: drift[calls] for calls in _CALLS if drift[calls]}
    tested = {calls: trend for calls, trend in trends.items() if trend["pvalue"] is not None}
    charts = [_counts(drift, trends)]
    if tested:
        charts.append(_departures(drift, trends))
    elif drift["stored"]:
        charts.append(_gap(drift))
    return {"findings": [_describe(calls, trend) for calls, trend in tested.items()], "charts": charts}


def _describe(calls: str, trend: dict[str, Any]) -> str:
    pvalue = f"p {probability(trend['pvalue'])}"
    if trend["pvalue"] >= _ALPHA:
        return f"The {calls} calls show no drift ({pvalue})."
    direction = "rises" if trend["change"] > 0 else "falls"
    return f"In the {calls} calls the count {direction} by {percent(abs(trend['change']))} ({pvalue})."


def _middles(drift: dict[str, Any]) -> np.ndarray:
    return np.array(drift["starts"]) + drift["window"] / 2


def _flow_axis(drift: dict[str, Any]) -> Axis:
    return Axis.linear("Flow", 0, drift["starts"][-1] + drift["window"], whole=True)


def _counts(drift: dict[str, Any], trends: dict[str, Any]) -> Chart:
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
        label, style = _CALLS[calls]
        chart.line(_middles(drift), trend["means"], style, label)
    return chart


def _departures(drift: dict[str, Any], trends: dict[str, Any]) -> Chart:
    expected = np.maximum(drift["expected"], 1)
    departures = {calls: 100 * (trend["means"] / expected - 1) for calls, trend in trends.items()}
    chance = 100 * 2 * np.array(drift["deviations"]) / np.sqrt(drift["reads"]) / expected
    reach = max(_LEAST_RANGE, chance.max(), *(np.abs(values).max() for values in departures.values()))
    chart = Chart(
        "Departure from the exact mean",
        "A level line is sound at any height. One that climbs has gained false bases, and one that sinks has "
        "lost true ones.",
        _flow_axis(drift),
        Axis.linear("Above or below the exact mean", -reach, reach, widen=True, unit="%"),
    )
    chart.band(_middles(drift), -chance, chance, "faint", "Chance, for independent reads")
    for calls, values in departures.items():
        label, style = _CALLS[calls]
        chart.line(_middles(drift), values, style, label)
    return chart


def _gap(drift: dict[str, Any]) -> Chart:
    """Both sets of calls share the sample's own ups and downs, so their ratio is free of them."""
    gap = 100 * (drift["stored"]["means"] / np.maximum(drift["new"]["means"], 1) - 1)
    reach = max(_LEAST_RANGE, np.abs(gap).max())
    chart = Chart(
        "Stored calls against new ones",
        "Above zero the stored calls have more positive signals, and below it they have fewer.",
        _flow_axis(drift),
        Axis.linear("Above or below the new calls' count", -reach, reach, widen=True, unit="%"),
    )
    chart.horizontal(0, "ink thin")
    chart.line(_middles(drift), gap, "amber")
    return chart


SECTION = Section("drift", "Along the flows", gather, view)
