"""A run's grade: its checks, their limits, what to do about a fault, and the gates that stop a run.

Each check reads one figure off the report. The figures are those of the reads that the user has after the
command: the new ones after calibrate, and the stored ones after qc.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from calibrator.errors import UsageError
from calibrator.io.writer import EMPTY_INSERT
from calibrator.notices import ALREADY_CALIBRATED, TOO_SMALL, TOO_SMALL_FOR_PHASING
from calibrator.qc.library import LEAST_READS
from calibrator.report import facts
from calibrator.report.facts import Report, count, length_errors, percent, plural, rate
from calibrator.samples.trimming import TOO_SHORT

logger = logging.getLogger(__name__)


GATES = ("poor", "miscalibrated", "dependent")
UNGRADED = "ungraded"  # The grade of a run whose calibration could not be checked, if no other check fails.

# A trial must meet the limit on errors with this much to spare, because it was made on a subsample.
_TRIAL_MARGIN = 1.25


class Limits(NamedTuple):
    """A check warns or fails if its figure is worse than these. With None, it never does."""

    warn: float | None
    fail: float | None


AllLimits = dict[str, Limits]
# Users give a check's name with its two limits.
ChosenLimits = Mapping[str, Sequence[float | None]]


def limits_for(platform: str, chosen: ChosenLimits | None) -> dict[str, Limits]:
    """The limits of every check: the platform's, but for those that the user chose."""
    defaults = {name: check.limits for name, check in CHECKS.items()}
    return defaults | _BY_PLATFORM[platform] | checked_limits(chosen)


def checked_limits(chosen: ChosenLimits | None) -> dict[str, Limits]:
    """A user's limits, or a `UsageError` that says what is wrong with them."""
    if chosen is None:
        return {}
    if not isinstance(chosen, Mapping):
        raise UsageError(f"the limits must be a dict such as {{'errors_per_kb': (5, 20)}}, not {chosen!r}")
    return {name: _checked(name, pair) for name, pair in chosen.items()}


def parse_limits(texts: Sequence[str]) -> dict[str, Limits]:
    """Limits from texts such as "errors_per_kb=5,20", in which a limit may be left empty."""
    chosen = {}
    for text in texts:
        name, _, numbers = text.partition("=")
        try:
            warn, fail = (float(number) if number.strip() else None for number in numbers.split(","))
        except ValueError:
            raise UsageError(f"a limit must be like errors_per_kb=5,20 (warn, fail), not {text!r}") from None
        chosen[name.strip().replace("-", "_")] = (warn, fail)
    return checked_limits(chosen)


def _checked(name: str, pair: Sequence[float | None]) -> Limits:
    if name not in CHECKS:
        raise UsageError(f"there is no check {name!r}; use {', '.join(CHECKS)}")
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not all(map(_is_limit, pair)):
        raise UsageError(f"{name} needs two limits from 0, to warn and to fail at, not {pair!r}")
    limits = Limits(*pair)
    if limits.warn is not None and limits.fail is not None and is_worse(name, limits.warn, limits.fail):
        raise UsageError(f"{name} would fail at {limits.fail:g} before it warns at {limits.warn:g}")
    return limits


def _is_limit(value: object) -> bool:
    return value is None or (isinstance(value, Real) and 0 <= float(value) < math.inf)


def is_worse(name: str, figure: float, limit: float | None) -> bool:
    """Whether a figure of the check ``name`` lies beyond a limit."""
    if limit is None:
        return False
    return figure < limit if CHECKS[name].higher_is_better else figure > limit


def grade_run(report: Report, limits: AllLimits) -> dict[str, Any]:
    """The key ``quality`` of report.json."""
    checks = []
    for name, check in CHECKS.items():
        reading = check.read(report, limits)
        if reading is None:
            continue
        status = reading.status or status_by_limits(name, reading.value, limits[name])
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
    return {"grade": grade, "checks": checks, "trim": _choose_trimming(report, limits) if can_trim else None}


def status_by_limits(name: str, value: float | None, limits: Limits) -> str:
    if value is not None and is_worse(name, value, limits.fail):
        return "fail"
    if value is not None and is_worse(name, value, limits.warn):
        return "warn"
    return "pass"


def _grade(checks: list[dict[str, Any]]) -> str:
    statuses = {check["name"]: check["status"] for check in checks}
    # Nothing that a user can do to the reads takes the noise out of them.
    if statuses.get("noise") == "fail":
        return "failed"
    if "fail" in statuses.values():
        return "poor"
    if "unknown" in statuses.values():
        return UNGRADED
    if "warn" in statuses.values():
        return "fair"
    return "good"


def faults(quality: dict[str, Any]) -> list[dict[str, Any]]:
    """The checks that decided the grade, the most telling first."""
    status = {"fair": "warn", UNGRADED: "unknown"}.get(quality["grade"], "fail")
    deciding = [check for check in quality["checks"] if check["status"] == status]
    return deciding[:1] if quality["grade"] == "failed" else deciding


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


@dataclass(frozen=True)
class Reading:
    """What one check found.

    Attributes
    ----------
    value : float or None
        The figure that the limits apply to.
    figure : str
        The same in words.
    fault : str
        What is wrong if the check does not pass, in a few words for the headline.
    advice : str
        What to do then.
    status : str or None
        "warn", "fail" or "unknown", where the limits do not decide that.
    """

    value: float | None
    figure: str
    fault: str
    advice: str
    status: str | None = None


def _noise(report: Report, limits: AllLimits) -> Reading | None:
    fault = "its signals are mostly noise"
    advice = "Do not use these reads. Check the run's reagents, loading and key signals, and sequence again."
    if not report["calibration"]["readable"]:
        fault = "its signals cannot be read as bases"
        advice = (
            "Do not use these reads. Check the flow order and the key; if they are right, sequence again."
        )
        return Reading(None, "not readable as bases", fault, advice, "fail")
    if not report["reads"]["bases"]:
        # What the user's trimming took away is no fault of the run.
        if facts.is_trimmed(report):
            return None
        return Reading(None, "no bases", "it holds no bases", advice, "fail")
    errors = report["calibration"]["expected_errors_per_kb_after"]
    # A table of thresholds that the user asked for says nothing about what the signals allow.
    if errors is None or report["method"] in ("fixed", "ffcm"):
        return None
    return Reading(errors, f"{rate(errors)} length errors per kb once calibrated", fault, advice)


def _trimmed_away(report: Report, limits: AllLimits) -> Reading | None:
    if not facts.is_trimmed(report):
        return None
    if report["samples"]:
        # Unassigned reads are longer by their barcodes and primers, and would hide what the samples lost.
        lost = sum(row["left_out"] for row in report["samples"]["rows"])
        kept = sum(row["reads"] for row in report["samples"]["rows"])
    else:
        lost = sum(report["reads"]["left_out"].get(reason, 0) for reason in (TOO_SHORT, EMPTY_INSERT))
        kept = report["reads"]["written"]
    share = lost / max(lost + kept, 1)
    figure = f"{percent(share)} of reads"
    # With nothing written and no read in any sample, the sheet's own check has no reads to judge by.
    status = None if report["reads"]["bases"] else "fail"
    fault = "trimming left no reads" if status else f"trimming left out {figure}"
    return Reading(100 * share, figure, fault, _trim_less(report), status)


def _trim_less(report: Report) -> str:
    options = report["options"]
    used = [name for name in ("trim_quality", "min_length") if options.get(name)]
    given = " or ".join(f"--{name.replace('_', '-')} {options[name]}" for name in used)
    return f"Calibrate again with less than {given}."


def _errors(report: Report, limits: AllLimits) -> Reading | None:
    errors = facts.errors_in_hand(report)
    if errors is None or not report["reads"]["bases"]:
        return None
    if report["calibration"]["expected_errors_per_kb_after"] is None:
        figure = f"{rate(errors)} per kb of any kind, by the stored qualities"
        fault = f"{rate(errors)} expected errors per kb, by the stored qualities"
    else:
        figure = f"{rate(errors)} per kb, in homopolymer length"
        fault = length_errors(errors)
    return Reading(errors, figure, fault, _reduce_errors(report, limits))


def _reduce_errors(report: Report, limits: AllLimits) -> str:
    """Calibrate if that is enough, and else trim as well."""
    after = report["calibration"]["expected_errors_per_kb_after"]
    if facts.loses(report) or report["method"] in ("fixed", "ffcm"):
        return "Calibrate again with --method auto."
    if report["command"] == "qc" and facts.gains(report) and after <= (limits["errors_per_kb"].warn or after):
        return f"Run “calibrator calibrate”, which would leave {length_errors(after)}."
    is_poor = after is None or is_worse("errors_per_kb", after, limits["errors_per_kb"].fail)
    if report["command"] == "qc" and facts.reads_overlap(report) and not is_poor:
        return "Run “calibrator calibrate”: these reads overlap, so they will correct each other."
    return _advise_trimming(report, limits)


def _miscalibration(report: Report, limits: AllLimits) -> Reading | None:
    status = report["calibration"]["status"]
    ratio = report["calibration"]["miscalibration"]
    if status == "unknown" or _is_too_small(report):
        return _unchecked(report)
    if status == "uncalled":
        return _unchecked(report) if report["calibration"]["expected_errors_per_kb_after"] is None else None
    has_uneven_groups = any(group["own_levels"] for group in report["groups"] or [])
    if status == "mixed" and report["method"] == "fixed" and has_uneven_groups:
        advice = "Calibrate again with --method auto, which gives each group thresholds of its own."
        return Reading(
            None, "the groups differ", "fixed thresholds cannot suit all its groups", advice, "fail"
        )
    if status == "mixed":
        advice = f"Run “calibrator {report['command']}” on each file by itself, or without those warned of."
        return Reading(None, "the inputs differ", "these files do not belong together", advice, "fail")
    figure = status
    best = "the best thresholds" if facts.has_signals(report) else "calibrated probabilities"
    if ratio is not None and ratio > 1:
        figure = f"stored calls have {ratio:.1f} times the errors of {best}"
    elif ratio is not None:
        figure = f"stored calls are as good as {best}"
    # The status of the calibration was settled with the check's own limits.
    if status == "sound":
        return Reading(ratio, figure, "its thresholds are a little off", "Use calibrated reads.")
    if facts.is_corrected(report):
        advice = "Tell whoever runs the instrument that its thresholds are off."
        return Reading(
            ratio,
            f"{figure}, now corrected",
            "it was miscalibrated, and has been called again",
            advice,
            "warn",
        )
    if report["command"] == "qc":
        advice = (
            "Run “calibrator calibrate” before using these reads: it moves the thresholds to the valleys."
        )
    else:
        advice = "These reads keep that fault: calibrate again with --method auto."
    return Reading(ratio, figure, "it is miscalibrated", advice, "fail")


def _is_too_small(report: Report) -> bool:
    """Stored probabilities can be called however few the reads are, so no warning tells of those."""
    if report["calibration"]["expected_errors_per_kb_after"] is not None:
        return report["reads"]["input"] < LEAST_READS
    return facts.has_notice(report, TOO_SMALL) or facts.has_notice(report, TOO_SMALL_FOR_PHASING)


def _unchecked(report: Report) -> Reading:
    """Why nothing is known of a run's calibration."""
    if facts.has_notice(report, ALREADY_CALIBRATED):
        fault = "its reads have been calibrated before"
        advice = "Use these reads as they are. To judge the run itself, give the instrument's own file."
    elif _is_too_small(report):
        reads = report["reads"]["input"] - report["reads"]["empty"]
        fault = f"with {plural(reads, 'read')}, the run is too small to judge"
        advice = (
            "That is to be expected of a blank or a control. "
            "To calibrate a small sample, give its file together with the others of its run."
        )
    else:
        fault = "its calibration could not be checked"
        advice = "Keep the instrument's calls. Check the input and its options, and give the whole run."
    return Reading(None, "could not be checked", fault, advice, "unknown")


def _drift(report: Report, limits: AllLimits) -> Reading | None:
    drift = report["drift"]
    if drift is None:
        return None
    trend = drift["new"] if facts.has_new_calls(report) else drift["stored"]
    if trend["pvalue"] is None:
        return None
    if not facts.is_sure_drift(trend):
        return Reading(None, "none beyond chance", "", "")
    size = abs(trend["change"])
    fault = "its calls drift along the flows"
    if facts.has_new_calls(report):
        advice = "Even the new calls gain or lose bases late: use --trim-quality if indels matter."
    else:
        advice = "Run “calibrator calibrate”, whose thresholds follow the signal along the flows."
    direction = "rises" if trend["change"] > 0 else "falls"
    return Reading(100 * size, f"the count {direction} by {percent(size)}", fault, advice)


def _blur(report: Report, limits: AllLimits) -> Reading | None:
    if not facts.has_signals(report) or report["calibration"]["status"] == "unknown":
        return None
    flow = report["independence"]["blurred_after"]
    if not flow:
        return Reading(0, "clear to the end", "", "")
    share = report["calls"]["blurred"] / max(report["calls"]["total"], 1)
    return Reading(
        100 * share,
        f"{percent(share)} of calls, after flow {flow:,}",
        f"its signal blurs after flow {flow:,}",
        "The ends of long reads are uncertain: go by their qualities, or cut them with --trim-quality.",
    )


def _q20(report: Report, limits: AllLimits) -> Reading | None:
    share = report["yield"]["q20_share"]
    if share is None:
        return None
    figure = f"{percent(share)} of bases"
    return Reading(100 * share, figure, f"{figure} reach Q20", _advise_trimming(report, limits))


def _read_length(report: Report, limits: AllLimits) -> Reading | None:
    if not report["reads"]["bases"]:
        return None
    length = report["reads"]["mean_length"]
    advice = "Unless the fragments are meant to be so short, look for adapter dimers or degraded DNA."
    if report["options"].get("trim_quality"):
        advice = f"If trimming made them so short, lower --trim-quality. {advice}"
    return Reading(length, f"{count(length)} bases", f"its reads average {count(length)} bases", advice)


def _lost_wells(report: Report, limits: AllLimits) -> Reading | None:
    if not facts.is_uncalled(report):
        return None
    share = report["reads"]["empty"] / max(report["reads"]["input"], 1)
    advice = "See the reasons under Reads: empty wells mean poor loading, mixed ones too much DNA."
    return Reading(
        100 * share, f"{percent(share)} of wells", f"{percent(share)} of wells gave no read", advice
    )


def _unassigned(report: Report, limits: AllLimits) -> Reading | None:
    if not report["samples"] or (report["options"].get("split") and not report["samples"]["unassigned"]):
        return None
    # Wells that gave no read and reads that the sheet ignores count on neither side.
    unassigned = report["samples"]["unassigned"]
    assigned = sum(row["reads"] + row["left_out"] for row in report["samples"]["rows"])
    share = unassigned / max(assigned + unassigned, 1)
    advice = "Check that the sheet is this run's, and that it lists every barcode and primer."
    return Reading(
        100 * share, f"{percent(share)} of reads", f"{percent(share)} of reads are unassigned", advice
    )


def _groups(report: Report, limits: AllLimits) -> Reading | None:
    if len(report["groups"]) < 2:
        return None
    own = [group for group in report["groups"] if group["own_levels"]]
    if not own:
        return Reading(0, "all alike", "", "")
    furthest = max(own, key=lambda group: abs(group["gain"] - 1))
    share = abs(furthest["gain"] - 1)
    side = "brighter" if furthest["gain"] > 1 else "dimmer"
    return Reading(
        100 * share,
        f"{furthest['kind']} {furthest['name']} is {percent(share)} {side} than the run",
        "its groups differ in their signal levels",
        "Calibration gives such groups levels of their own. Check that they are one run, and evenly loaded.",
    )


@dataclass(frozen=True)
class Check:
    """``read`` gives None for a run that the check does not apply to. ``unit`` follows a limit."""

    title: str
    unit: str
    limits: Limits  # The default ones.
    read: Callable[[Report, AllLimits], Reading | None]
    higher_is_better: bool = False


# Users name these in --limit. Of two checks with one status, the earlier leads the advice.
CHECKS = {
    "noise": Check("Noise", " per kb", Limits(None, 150), _noise),
    "miscalibration": Check("Miscalibration", " times", Limits(None, 2), _miscalibration),
    "trimmed_away_percent": Check("Reads trimmed away", "%", Limits(50, 90), _trimmed_away),
    # Errors of 10 and 30 per kb are mean qualities of 20 and 15.
    "errors_per_kb": Check("Expected errors", "", Limits(10, 30), _errors),
    "q20_percent": Check("Yield at Q20", "%", Limits(80, 50), _q20, higher_is_better=True),
    "read_length": Check("Mean read length", "", Limits(100, 40), _read_length, higher_is_better=True),
    "blurred_percent": Check("Blurred signal", "%", Limits(10, None), _blur),
    "drift_percent": Check("Drift along the flows", "%", Limits(2, None), _drift),
    "lost_wells_percent": Check("Lost wells", "%", Limits(70, 90), _lost_wells),
    "unassigned_percent": Check("Unassigned reads", "%", Limits(15, 50), _unassigned),
    "group_gain_percent": Check("Groups that differ", "%", Limits(10, None), _groups),
}
_BY_PLATFORM = {
    "454": {},
    # Ion Torrent's shortest kits read 100 bases, and many panels less.
    "ion": {"read_length": Limits(50, 25)},
    # Ultima's reads end before their qualities fall as far as the others' do.
    "ultima": {"q20_percent": Limits(85, 60)},
}


def _choose_trimming(report: Report, limits: AllLimits) -> dict[str, Any] | None:
    """The mildest trial that lifts the errors out of their present status, or None if none does."""
    errors = limits["errors_per_kb"]
    after = report["calibration"]["expected_errors_per_kb_after"]
    if after is None:
        return None
    goal = errors.fail if is_worse("errors_per_kb", after, errors.fail) else errors.warn
    used_quality = report["options"].get("trim_quality") or 0
    for trial in report["trimming"]:
        fails = (
            is_worse("errors_per_kb", _TRIAL_MARGIN * trial["expected_errors_per_kb"], goal)
            or is_worse("q20_percent", 100 * trial["q20_share"], limits["q20_percent"].fail)
            or is_worse("read_length", trial["mean_length"], limits["read_length"].fail)
        )
        if trial["quality"] > used_quality and not fails:
            return trial
    return None


def _advise_trimming(report: Report, limits: AllLimits) -> str:
    """The options to use and what they would keep, or else that trimming is no cure."""
    trial = _choose_trimming(report, limits)
    if trial is None:
        return (
            "Trimming would not remove enough errors, so use these reads only where errors can be borne. "
            "If other libraries are no better, have the instrument checked."
        )
    options = f"--trim-quality {trial['quality']} --min-length {trial['min_length']}"
    return (
        f"Trim the ends: run “calibrator calibrate” with {options}. That would keep "
        f"{percent(trial['reads_kept'])} of the reads and {percent(trial['bases_kept'])} of the bases, end "
        f"the mean read at base {count(trial['mean_length'])}, and leave "
        f"{length_errors(trial['expected_errors_per_kb'])}."
    )
