"""What was run, and on what."""

from __future__ import annotations

from typing import Any

from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

PLATFORM_NAMES = {"454": "454", "ion": "Ion Torrent", "ultima": "Ultima Genomics"}


def gather(findings: Findings) -> dict[str, Any]:
    return {
        "platform": findings.instrument,
        "inputs": findings.inputs,
        "options": findings.options,
        "outputs": findings.outputs,
    }


def view(report: Report) -> dict[str, Any]:
    return {"platform_name": PLATFORM_NAMES.get(report.get("platform", ""))}


SECTION = Section("details", "Details", gather, view)
