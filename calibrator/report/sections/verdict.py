"""The top of the page: the conclusions and the main figures."""

from __future__ import annotations

from typing import Any

from calibrator.report import facts
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

# A report of version 1.0 has no grade, so its colour follows its calibration.
_UNGRADED_COLOURS = {"sound": "good", "uncalled": "good", "unknown": "unsure"}


def gather(findings: Findings) -> dict[str, Any]:
    return {"name": findings.name, "command": findings.command}


def view(report: Report) -> dict[str, Any]:
    grade = report.get("quality", {}).get("grade")
    return {
        "grade": grade,
        "colour": grade or _UNGRADED_COLOURS.get(report["calibration"]["status"], "alert"),
        "errors": facts.expected_errors(report),
        "understates": report["command"] == "qc" and facts.reads_overlap(report),
        "changed": facts.changed_share(report),
        "q20_share": report.get("yield", {}).get("q20_share"),
    }


SECTION = Section("verdict", "", gather, view)
