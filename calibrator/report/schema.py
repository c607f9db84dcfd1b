"""What identifies a report.json, and reading one back."""

from __future__ import annotations

import os
from typing import Any

from calibrator.core.stored_json import load_document
from calibrator.errors import InputError

Report = dict[str, Any]

KIND = "calibrator report"
SCHEMA_VERSION = [1, 0]  # a new key raises the minor number, and any other change the major
_SECTIONS: dict[str, type] = {
    **dict.fromkeys(["tool_version", "command", "method", "method_requested", "method_reason"], str),
    **dict.fromkeys(["inputs", "outputs", "warnings", "qualities"], list),
    **dict.fromkeys(["options", "summary", "calibration", "reads", "calls", "ffcm", "independence"], dict),
    **dict.fromkeys(["thresholds", "signals", "read_lengths"], dict),
}


def load_report(path: str | os.PathLike[str]) -> Report:
    """Read a report.json that this version can draw."""
    report = load_document(path, KIND, SCHEMA_VERSION)
    for name, kind in _SECTIONS.items():
        if not isinstance(report.get(name), kind):
            raise InputError(path, f"it is damaged: {name!r} is missing or of the wrong type")
    return report
