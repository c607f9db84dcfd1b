"""The checks behind a run's grade. Each reads one figure off the report, and knows what to do about it.

The figures are those of the reads that the user has after the command: the new ones after calibrate, and the
stored ones after qc.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from calibrator.io.writer import EMPTY_INSERT
from calibrator.report import facts
from calibrator.report.formatting import count, length_errors, percent, rate
from calibrator.report.limits import Limits, is_worse
from calibrator.report.schema import Report
from calibrator.report.trimming_advice import advise_trimming, is_clear_untrimmed
from calibrator.samples.trimming import TOO_SHORT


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
        "pass", "warn" or "fail", where the limits do not decide that.
    """

    value: float | None
    figure: str
    fault: str
    advice: str
    status: str | None = None


AllLimits = dict[str, Limits]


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
    advice = "Calibrate again with less than " + " or ".join(
        f"--{name.replace('_', '-')} {options[name]}" for name in used
    )
    if "trim_quality" in used and facts.used_other_reads(report):
        return (
            f"{advice}. Where overlapping reads differ, as in a community, every quality is lowered, "
            "so a high limit cuts whole reads."
        )
    return f"{advice}."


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
    return advise_trimming(report, limits)


def _miscalibration(report: Report, limits: AllLimits) -> Reading | None:
    status = report["calibration"]["status"]
    ratio = report["calibration"]["miscalibration"]
    if status == "uncalled":
        return None
    has_uneven_groups = any(group["own_levels"] for group in report["groups"] or [])
    if status == "mixed" and report["method"] == "fixed" and has_uneven_groups:
        advice = "Calibrate again with --method auto, which gives each group thresholds of its own."
        return Reading(
            None, "the groups differ", "fixed thresholds cannot suit all its groups", advice, "fail"
        )
    if status == "mixed":
        advice = f"Run “calibrator {report['command']}” on each file by itself, or without those warned of."
        return Reading(None, "the inputs differ", "these files do not belong together", advice, "fail")
    if status == "unknown":
        advice = "Keep the instrument's calls. Check the input and its options, and give the whole run."
        return Reading(None, "could not be checked", "its calibration could not be checked", advice, "warn")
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


def _drift(report: Report, limits: AllLimits) -> Reading | None:
    drift = report["drift"]
    if drift is None:
        return None
    trend = drift["new"] if facts.has_new_calls(report) else drift["stored"]
    if trend["pvalue"] is None:
        return None
    size = abs(trend["change"])
    fault = "its calls drift along the flows"
    if facts.has_new_calls(report):
        advice = "Even the new calls gain or lose bases late: use --trim-quality if indels matter."
    else:
        advice = "Run “calibrator calibrate”, whose thresholds follow the signal along the flows."
    if not facts.is_sure_drift(trend):
        return Reading(100 * size, f"{percent(size)}, within chance", fault, advice, "pass")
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
    advice = advise_trimming(report, limits)
    if facts.used_other_reads(report) and is_clear_untrimmed(report, limits):
        advice = (
            "The signals are clear, but overlapping reads often differ, which lowers every quality. "
            "Suspect errors from PCR. If the sample is just very diverse, use --method chain."
        )
    return Reading(100 * share, figure, f"{figure} reach Q20", advice)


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
    if not report["samples"]:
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
    read: Callable[[Report, AllLimits], Reading | None]


# The names are those of limits.py. Of two checks with one status, the earlier leads the advice.
CHECKS = {
    "noise": Check("Noise", " per kb", _noise),
    "miscalibration": Check("Miscalibration", " times", _miscalibration),
    "trimmed_away_percent": Check("Reads trimmed away", "%", _trimmed_away),
    "errors_per_kb": Check("Expected errors", "", _errors),
    "q20_percent": Check("Yield at Q20", "%", _q20),
    "read_length": Check("Mean read length", "", _read_length),
    "blurred_percent": Check("Blurred signal", "%", _blur),
    "drift_percent": Check("Drift along the flows", "%", _drift),
    "lost_wells_percent": Check("Lost wells", "%", _lost_wells),
    "unassigned_percent": Check("Unassigned reads", "%", _unassigned),
    "group_gain_percent": Check("Groups that differ", "%", _groups),
}
