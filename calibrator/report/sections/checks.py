"""The table of checks behind the grade."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from calibrator.report.checks import CHECKS
from calibrator.report.findings import Findings
from calibrator.report.limits import HIGHER_IS_BETTER
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_WORST_FIRST = ("fail", "warn", "pass")


def gather(findings: Findings) -> dict[str, Any]:
    """The checks themselves are made last, from all the other sections' data."""
    return {"trimming": [asdict(trial) for trial in findings.preview.trimming]}


def view(report: Report) -> dict[str, Any] | None:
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


def _describe_limits(check: dict[str, Any]) -> list[str]:
    side = "under" if check["name"] in HIGHER_IS_BETTER else "over"
    # A later release may have checks that this one lacks.
    unit = CHECKS[check["name"]].unit if check["name"] in CHECKS else ""
    limits = [(status, check["limits"][status]) for status in ("warn", "fail")]
    return [f"{status}s {side} {limit:g}{unit}" for status, limit in limits if limit is not None]


SECTION = Section("checks", "Checks", gather, view)
