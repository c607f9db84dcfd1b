"""The top of the page: the conclusions and the main figures."""

from __future__ import annotations

from typing import Any

from calibrator.report import facts
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_COLOURS = {"sound": "good", "uncalled": "good", "unknown": "unsure"}


def gather(findings: Findings) -> dict[str, Any]:
    return {"name": findings.name, "command": findings.command}


def view(report: Report) -> dict[str, Any]:
    return {
        "colour": _COLOURS.get(report["calibration"]["status"], "alert"),
        "errors": facts.expected_errors(report),
        "changed": facts.changed_share(report),
    }


SECTION = Section("verdict", "", gather, view)
