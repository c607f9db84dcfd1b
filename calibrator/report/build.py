"""Gathers what a command found into the plain data of report.json."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from calibrator.report.findings import Findings
from calibrator.report.grading import grade_run
from calibrator.report.schema import KIND, SCHEMA_VERSION, Report
from calibrator.report.sections import SECTIONS
from calibrator.report.summary import summarise
from calibrator.version import __version__


def build_report(**found: Any) -> Report:
    """The content of report.json, ready for `json.dump`. The keywords are the attributes of `Findings`."""
    findings = Findings(**found)
    report: Report = {
        "kind": KIND,
        "schema_version": list(SCHEMA_VERSION),
        "tool_version": __version__,
        # The conclusions come last, but belong at the top of the file.
        "summary": None,
        "quality": None,
    }
    for section in SECTIONS:
        report |= _plain(section.gather(findings))
    report["quality"] = _plain(grade_run(report, findings.all_limits))
    report["summary"] = summarise(report)
    return report


def _plain(value: Any) -> Any:
    """``value`` in the types of strict JSON, with six significant digits."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case None | bool() | int():
            return value
        case float():
            return float(f"{value:.6g}") if math.isfinite(value) else None
        case Mapping():
            return {_plain(str(key)): _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    # A file name need not be valid UTF-8.
    return str(value).encode("utf-8", "backslashreplace").decode()
