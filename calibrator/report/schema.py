"""What identifies a report.json, and reading one back."""

from __future__ import annotations

import os
from typing import Any

from calibrator.core.stored_json import load_document
from calibrator.errors import InputError

Report = dict[str, Any]

KIND = "calibrator report"
SCHEMA_VERSION = [1, 1]  # A new key raises the minor number, and any other change the major.
# Every version has these keys. Code that reads any other key must allow for its absence.
_REQUIRED: dict[str, Any] = {
    "tool_version": str,
    "command": str,
    "method": str,
    "method_requested": str,
    "method_reason": str,
    "inputs": list,
    "outputs": list,
    "warnings": list,
    "qualities": list,
    "options": dict,
    "summary": dict,
    "calibration": dict,
    "reads": dict,
    "calls": dict,
    "ffcm": dict,
    "independence": dict,
    "thresholds": dict | None,
    "signals": dict,
    "read_lengths": dict,
}


def load_report(path: str | os.PathLike[str]) -> Report:
    """Read a report.json of this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file, as `calibrate` or `quality_control` wrote it.

    Returns
    -------
    dict
        Its content. docs/report.md lists the keys.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, or needs a newer release.

    Examples
    --------
    >>> import calibrator
    >>> from calibrator.simulation import simulate
    >>> _ = calibrator.write(simulate(100, seed=1).reads, "run.sff")
    >>> _ = calibrator.quality_control("run.sff", "out")
    >>> calibrator.load_report("out/report.json")["reads"]["input"]
    100
    """
    report = load_document(path, KIND, SCHEMA_VERSION)
    for name, kind in _REQUIRED.items():
        if name not in report or not isinstance(report[name], kind):
            raise InputError(path, f"it is damaged: {name!r} is missing or of the wrong type")
    return report
