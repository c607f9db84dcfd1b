"""The warnings, as words and as data."""

from __future__ import annotations

from typing import Any

from calibrator.notices import Notice
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section


def gather(findings: Findings) -> dict[str, Any]:
    warnings = list(dict.fromkeys([*findings.warnings, *findings.fit.warnings]))
    notices = [
        {"code": warning.code, "source": warning.source, "facts": warning.facts}
        for warning in warnings
        if isinstance(warning, Notice)
    ]
    return {"warnings": warnings, "notices": notices}


def view(report: Report) -> dict[str, Any] | None:
    return {} if report["warnings"] else None


SECTION = Section("notices", "", gather, view)
