"""Choosing where to trim a run with too many errors, from trials on its subsample."""

from __future__ import annotations

from typing import Any

from calibrator.report import facts
from calibrator.report.formatting import count, length_errors, percent
from calibrator.report.limits import Limits, is_worse
from calibrator.report.schema import Report

# A trial must meet the limit on errors with this much to spare, because it was made on a subsample.
_MARGIN = 1.25
_NEARLY_ALL = 0.98  # A trial that keeps this share of the bases has found next to nothing to cut.
_LEAST_ABOVE = 0.5  # Trimming keeps a stretch only if about this share of its bases reach the limit.


def choose_trimming(report: Report, limits: dict[str, Limits]) -> dict[str, Any] | None:
    """The mildest trial that lifts the errors out of their present status, or None if none does."""
    errors = limits["errors_per_kb"]
    after = report["calibration"]["expected_errors_per_kb_after"]
    if after is None:
        return None
    goal = errors.fail if is_worse("errors_per_kb", after, errors.fail) else errors.warn
    used_quality = report["options"].get("trim_quality") or 0
    for trial in report["trimming"]:
        fails = (
            is_worse("errors_per_kb", _MARGIN * trial["expected_errors_per_kb"], goal)
            or is_worse("q20_percent", 100 * trial["q20_share"], limits["q20_percent"].fail)
            or is_worse("read_length", trial["mean_length"], limits["read_length"].fail)
            or _is_above_ceiling(report, trial)
        )
        if trial["quality"] > used_quality and not fails:
            return trial
    return None


def _is_above_ceiling(report: Report, trial: dict[str, Any]) -> bool:
    """A trial calls each read by itself. In a deep run, the real qualities may all lie below its limit."""
    if not facts.used_other_reads(report):
        return False
    qualities = report["qualities"]
    return sum(qualities[trial["quality"] :]) < _LEAST_ABOVE * trial["bases_kept"] * sum(qualities)


def is_clear_untrimmed(report: Report, limits: dict[str, Limits]) -> bool:
    """Whether the reads would pass at Q20 with next to no trimming, if each were called by itself."""
    return any(
        trial["bases_kept"] >= _NEARLY_ALL
        and not is_worse("q20_percent", 100 * trial["q20_share"], limits["q20_percent"].warn)
        for trial in report["trimming"]
    )


def advise_trimming(report: Report, limits: dict[str, Limits]) -> str:
    """The options to use and what they would keep, or else that trimming is no cure."""
    trial = choose_trimming(report, limits)
    if trial is None:
        return (
            "Trimming would not cure this. Use these reads only where errors can be borne, "
            "and have the instrument checked."
        )
    options = f"--trim-quality {trial['quality']} --min-length {trial['min_length']}"
    return (
        f"Trim the ends: run “calibrator calibrate” with {options}. That would keep "
        f"{percent(trial['reads_kept'])} of the reads and {percent(trial['bases_kept'])} of the bases, end "
        f"the mean read at base {count(trial['mean_length'])}, and leave "
        f"{length_errors(trial['expected_errors_per_kb'])}."
    )
