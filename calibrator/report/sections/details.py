"""What was run, and on what."""

from __future__ import annotations

import re
from typing import Any

from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section
from calibrator.theory.arguments import ION_CYCLE

PLATFORM_NAMES = {"454": "454", "ion": "Ion Torrent", "ultima": "Ultima Genomics"}
_ION_READ_NAME = re.compile(r"(\w+:)?\d+:\d+")  # Ion Torrent names a read by its run, row and column.


def gather(findings: Findings) -> dict[str, Any]:
    return {
        "platform": findings.platform or _guess_platform(findings),
        "inputs": findings.inputs,
        "options": findings.options,
        "outputs": findings.outputs,
    }


def _guess_platform(findings: Findings) -> str:
    """Both platforms that store signals write SFF, so the format does not tell them apart."""
    reads = findings.sample
    if findings.phasing or reads.flow_order.startswith(ION_CYCLE):
        return "ion"
    if len(reads) and _ION_READ_NAME.fullmatch(reads.names[0]):
        return "ion"
    return "454"


def view(report: Report) -> dict[str, Any]:
    return {"platform_name": PLATFORM_NAMES.get(report.get("platform", ""))}


SECTION = Section("details", "Details", gather, view)
