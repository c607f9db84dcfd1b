"""A run's grade: its checks held against their limits."""

from __future__ import annotations

import logging
from typing import Any

from calibrator.report.checks import CHECKS, Reading
from calibrator.report.limits import Limits, is_worse
from calibrator.report.schema import Report
from calibrator.report.trimming_advice import choose_trimming

logger = logging.getLogger(__name__)

GRADES = ("good", "fair", "poor", "failed")


def grade_run(report: Report, limits: dict[str, Limits]) -> dict[str, Any]:
    """The key ``quality`` of report.json."""
    checks = []
    for name, check in CHECKS.items():
        reading = check.read(report, limits)
        if reading is None:
            continue
        status = _status(name, reading, limits[name])
        logger.debug("check %s: %s against %s, so %s", name, reading.value, limits[name], status)
        checks.append(
            {
                "name": name,
                "title": check.title,
                "value": reading.value,
                "figure": reading.figure,
                "limits": limits[name]._asdict(),
                "status": status,
                "fault": None if status == "pass" else reading.fault,
                "advice": None if status == "pass" else reading.advice,
            }
        )
    grade = _grade(checks)
    has_many_errors = any(check["name"] == "errors_per_kb" and check["status"] != "pass" for check in checks)
    can_trim = has_many_errors and grade != "failed"
    return {"grade": grade, "checks": checks, "trim": choose_trimming(report, limits) if can_trim else None}


def _status(name: str, reading: Reading, limits: Limits) -> str:
    if reading.status:
        return reading.status
    if reading.value is None:
        return "pass"
    if is_worse(name, reading.value, limits.fail):
        return "fail"
    if is_worse(name, reading.value, limits.warn):
        return "warn"
    return "pass"


def _grade(checks: list[dict[str, Any]]) -> str:
    statuses = {check["name"]: check["status"] for check in checks}
    # Nothing that a user can do to the reads takes the noise out of them.
    if statuses.get("noise") == "fail":
        return "failed"
    if "fail" in statuses.values():
        return "poor"
    if "warn" in statuses.values():
        return "fair"
    return "good"


def faults(quality: dict[str, Any]) -> list[dict[str, Any]]:
    """The checks that decided the grade, the most telling first."""
    status = "warn" if quality["grade"] == "fair" else "fail"
    deciding = [check for check in quality["checks"] if check["status"] == status]
    return deciding[:1] if quality["grade"] == "failed" else deciding
