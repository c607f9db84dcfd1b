"""How the files, read groups and regions of a run differ."""

from __future__ import annotations

from typing import Any

from calibrator.report.charts import Axis, Chart
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_LEAST_RANGE = 10  # The gain's axis reaches at least so many per cent, so that no trifle looks large.


def gather(findings: Findings) -> dict[str, Any]:
    return {"groups": findings.groups or []}


def view(report: Report) -> dict[str, Any] | None:
    groups = report.get("groups", [])
    if len(groups) < 2:
        return None
    return {
        "own": sum(group["own_levels"] for group in groups),
        "rows": sorted(groups, key=_distance_from_run, reverse=True),
        "chart": _gains(groups),
    }


def _distance_from_run(group: dict[str, Any]) -> tuple[bool, float]:
    return group["own_levels"], abs(group["gain"] - 1)


def _gains(groups: list[dict[str, Any]]) -> Chart:
    changes = [100 * (group["gain"] - 1) for group in groups]
    reach = max(_LEAST_RANGE, *map(abs, changes))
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


SECTION = Section("groups", "Groups", gather, view)
