"""Small questions that several parts of the report ask of its data."""

from __future__ import annotations

from typing import Any, NamedTuple

from calibrator.notices import RUN_SEEMS_BARCODED
from calibrator.report.schema import Report

_WORTHWHILE_CHANGE = 0.1  # A smaller share of the errors is within the uncertainty of their estimate.
_DRIFT_ALPHA = 0.001  # A facility grades thousands of runs, so a drift must be this sure to count.


class ErrorRates(NamedTuple):
    """Expected errors per kb, in the stored calls and in the new ones."""

    before: float
    after: float


def expected_errors(report: Report) -> ErrorRates | None:
    """None unless both rates are known."""
    before = report["calibration"]["expected_errors_per_kb_before"]
    after = report["calibration"]["expected_errors_per_kb_after"]
    if before is None or after is None:
        return None
    return ErrorRates(before, after)


def changed_share(report: Report) -> float | None:
    """The share of calls that changed, or None if no stored calls were replaced."""
    calls = report["calls"]
    if calls["changed"] is None:
        return None
    return calls["changed"] / max(calls["total"], 1)


def gains(report: Report) -> bool:
    """Whether the new calls are clearly better than the stored ones."""
    errors = expected_errors(report)
    if errors is None or report["method"] == "stored":
        return False
    return errors.after < errors.before * (1 - _WORTHWHILE_CHANGE)


def loses(report: Report) -> bool:
    """Whether the new calls are clearly worse than the stored ones."""
    errors = expected_errors(report)
    return errors is not None and errors.after > errors.before * (1 + _WORTHWHILE_CHANGE)


def is_corrected(report: Report) -> bool:
    """Whether reads were written whose calls are free of any fault in the instrument's thresholds."""
    if report["command"] != "calibrate" or report["method"] in ("stored", "fixed"):
        return False
    return not loses(report)


def is_trimmed(report: Report) -> bool:
    """Whether the user asked for reads to be cut or left out by their qualities or lengths."""
    return bool(report["options"].get("trim_quality") or report["options"].get("min_length"))


def seems_barcoded(report: Report) -> bool:
    """Whether several samples were taken for one, for want of a sheet."""
    return any(notice["code"] == RUN_SEEMS_BARCODED.code for notice in report.get("notices", []))


def is_sure_drift(trend: dict[str, Any]) -> bool:
    """Whether the count of positive signals changes along the flows by more than chance."""
    return trend["pvalue"] is not None and trend["pvalue"] <= _DRIFT_ALPHA


def is_uncalled(report: Report) -> bool:
    """Whether the input was raw wells, which come with no calls to judge."""
    return report["calibration"]["status"] == "uncalled"


def has_signals(report: Report) -> bool:
    return report.get("platform") != "ultima"


def reads_overlap(report: Report) -> bool:
    """Whether so many reads cover the same sequence that they can correct each other."""
    return report["independence"]["library"]["kind"] in ("deep", "amplicon")


def used_other_reads(report: Report) -> bool:
    """Whether the reads that were written have corrected each other."""
    return report["method"] in ("context", "consensus")


def has_new_calls(report: Report) -> bool:
    """Whether the report's totals are those of calls that we made."""
    return report["command"] == "calibrate" or is_uncalled(report)


def errors_in_hand(report: Report) -> float | None:
    """The expected errors per kb of the reads that the user has after the command."""
    calibration = report["calibration"]
    when = "after" if has_new_calls(report) else "before"
    errors = calibration[f"expected_errors_per_kb_{when}"]
    if errors is not None:
        return errors
    # A run that is too small to calibrate has only its own qualities to go by.
    return errors_by_qualities(report)


def errors_by_qualities(report: Report) -> float | None:
    """The errors per kb that the base qualities imply, or None for noise, whose qualities mean nothing."""
    # A report of version 1.0 does not say whether its signals were readable.
    if not report["calibration"].get("readable", True) or not report["reads"]["bases"]:
        return None
    expected = sum(bases * 10 ** (-quality / 10) for quality, bases in enumerate(report["qualities"]))
    return 1000 * expected / report["reads"]["bases"]
