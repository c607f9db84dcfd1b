"""The conditions on which a command or the workflow fails a run, once everything is written."""

from __future__ import annotations

from collections.abc import Collection

from calibrator.report import facts
from calibrator.report.schema import Report

GATES = ("poor", "miscalibrated", "dependent")


def gates_met(
    report: Report, fail_on: Collection[str] = (), max_errors_per_kb: float | None = None
) -> list[str]:
    """A line for each gate that stops this run."""
    grade = report["quality"]["grade"]
    status = report["calibration"]["status"]
    met = []
    if "poor" in fail_on and grade in ("poor", "failed"):
        met.append(f"the grade is {grade}, so --fail-on poor was met")
    if "miscalibrated" in fail_on and status in ("miscalibrated", "mixed"):
        met.append(f"the calibration is {status}, so --fail-on miscalibrated was met")
    if "dependent" in fail_on and report["independence"]["verdict"] == "dependent":
        met.append("the verdict is dependent, so --fail-on dependent was met")
    if max_errors_per_kb is not None:
        gate = f"--max-errors-per-kb {max_errors_per_kb:g}"
        errors = facts.errors_in_hand(report)
        if errors is None:
            met.append(f"the reads are too poor for their errors to be estimated, so they do not pass {gate}")
        elif errors > max_errors_per_kb:
            is_fitted = report["calibration"]["expected_errors_per_kb_after"] is not None
            scope = "in homopolymer length" if is_fitted else "by the stored qualities"
            met.append(f"{errors:.4g} errors per kb are expected {scope}, which is more than {gate}")
    return met
