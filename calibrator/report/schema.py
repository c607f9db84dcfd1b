"""What identifies a report.json, and reading one back."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from calibrator.errors import InputError

Report = dict[str, Any]

KIND = "calibrator-report"
SCHEMA_VERSION = (0, 1)  # a new key raises the minor number, and any other change the major
MAX_BYTES = 64 << 20  # hundreds of times a real report
_SECTIONS: dict[str, type] = {
    **dict.fromkeys(["tool_version", "command", "method", "method_requested", "method_reason"], str),
    **dict.fromkeys(["inputs", "outputs", "warnings", "qualities"], list),
    **dict.fromkeys(["options", "summary", "calibration", "reads", "calls", "ffcm", "independence"], dict),
    **dict.fromkeys(["thresholds", "signals", "read_lengths"], dict),
}


def load_report(path: str | os.PathLike[str]) -> Report:
    """Read a report.json of this major version."""
    try:
        with Path(path).open("rb") as file:
            text = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(path, error.strerror or "cannot be read") from None
    if len(text) > MAX_BYTES:
        raise InputError(path, f"is over {MAX_BYTES >> 20} MB, too large to be a report")
    try:
        report = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(path, "is not valid JSON: it is damaged, or not a report.json") from None
    if not isinstance(report, dict) or report.get("kind") != KIND:
        raise InputError(path, "is not a report.json from calibrator")
    match report.get("schema_version"):
        case [int(major), int(minor)] if major != SCHEMA_VERSION[0]:
            remedy = ": upgrade calibrator" if major > SCHEMA_VERSION[0] else ""
            cause = f"has report version {major}.{minor}, but this program reads version {SCHEMA_VERSION[0]}"
            raise InputError(path, cause + remedy)
        case [int(), int()]:
            pass
        case _:
            raise InputError(path, "is damaged: it states no schema version")
    for name, kind in _SECTIONS.items():
        if not isinstance(report.get(name), kind):
            raise InputError(path, f"is damaged: {name!r} is missing or of the wrong type")
    return report
