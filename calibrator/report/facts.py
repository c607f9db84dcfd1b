"""What all parts of the report share: reading report.json, small questions about it, and numbers in words."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from calibrator.core.stored_json import REPORT_KIND, load_document
from calibrator.errors import InputError
from calibrator.notices import NoticeKind

Report = dict[str, Any]

KIND = REPORT_KIND
SCHEMA_VERSION = [1, 2]  # A new key raises the minor number, and any other change the major.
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

_WORTHWHILE_CHANGE = 0.1  # A smaller share of the errors is within the uncertainty of their estimate.
_DRIFT_ALPHA = 0.001  # A facility grades thousands of runs, so a drift must be this sure to count.


def load_report(path: str | os.PathLike[str]) -> Report:
    """Read a report.json of this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file, as `calibrate` or `quality_control` wrote it.

    Returns
    -------
    dict
        Its content. docs/formats.md lists the keys.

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


def differences_by_pool(report: Report) -> dict[str, float]:
    """Per kb, how often the clear bases of each deep pool differ from their places."""
    pools = report.get("pools", [])
    return {
        pool["name"]: pool["differences_per_kb"] for pool in pools if pool["differences_per_kb"] is not None
    }


def has_notice(report: Report, kind: NoticeKind) -> bool:
    return any(notice["code"] == kind.code for notice in report.get("notices", []))


def is_sure_drift(trend: dict[str, Any]) -> bool:
    """Whether the count of positive signals changes along the flows by more than chance."""
    return trend["pvalue"] is not None and trend["pvalue"] <= _DRIFT_ALPHA


def is_miscalibrated(report: Report) -> bool:
    """Only then may the report blame the instrument's scale."""
    return report["calibration"]["status"] == "miscalibrated"


def is_uncalled(report: Report) -> bool:
    """Whether the input was raw wells, which come with no calls to judge."""
    return report["calibration"]["status"] == "uncalled"


def has_signals(report: Report) -> bool:
    return report.get("platform") != "ultima"


def reads_overlap(report: Report) -> bool:
    """Whether so many reads cover the same sequence that they can correct each other."""
    return report["independence"]["library"]["kind"] in ("deep", "amplicon")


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


def count(number: float) -> str:
    return f"{number:,.0f}"


def plural(number: int, noun: str) -> str:
    """The number with its noun, as in "1 read" and "2,000 reads"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float) -> str:
    if 0 < share < 1e-4:
        return "under 0.01%"
    if share < 0.1:
        return f"{100 * share:.2g}%"
    return f"{share:.0%}"


def change(ratio: float) -> str:
    """A ratio as a signed percentage, so that 0.9 is "−10.0%"."""
    return f"{ratio - 1:+.1%}".replace("-", "−")


def signed(value: float) -> str:
    # Adding zero turns a negative zero into a plain one.
    return f"{round(value, 2) + 0.0:+.2f}".replace("-", "−")


def rate(errors: float) -> str:
    """Errors per kb."""
    if 0 < errors < 0.05:
        return "under 0.1"
    return f"{errors:,.0f}" if errors >= 10 else f"{errors:.1f}"


def length_errors(per_kb: float) -> str:
    """A rate of expected errors, with what it covers."""
    return f"{rate(per_kb)} expected errors per kb in homopolymer length"


def probability(pvalue: float) -> str:
    """With its sign, as it follows a "p". Smaller values would claim more than is known."""
    return "< 0.0001" if pvalue < 1e-4 else f"= {pvalue:.2g}"
