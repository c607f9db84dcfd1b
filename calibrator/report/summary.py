"""The report's conclusions, in words."""

from __future__ import annotations

from calibrator.report.facts import changed_share, expected_errors, gains, is_corrected, loses
from calibrator.report.formatting import percent, plural, probability, rate
from calibrator.report.schema import Report

_GENOME_SIZED = 0.9  # genomes depart from independence by less than this, even in their lack of CG
_OWN_REFERENCE = 0.1  # uneven coverage moves the rate of a pair of bases by a few per cent


def summarise(report: Report) -> dict[str, str]:
    """A headline, what is to blame for any departure, and three lines: instrument, sample and advice."""
    status, verdict = report["calibration"]["status"], report["independence"]["verdict"]
    blamed = ["instrument"] * (status == "miscalibrated") + ["sample"] * (verdict == "dependent")
    return {
        "headline": _headline(report),
        "cause": "both" if len(blamed) == 2 else blamed[0] if blamed else "none",
        "instrument": _instrument(report),
        "sample": _sample(report),
        "advice": _advice(report),
    }


def summary_lines(report: Report) -> list[str]:
    """The closing lines of a command."""
    reads, summary = report["reads"], report["summary"]
    if report["command"] == "qc":
        return [
            f"Examined {plural(reads['input'], 'read')}.",
            summary["instrument"],
            summary["sample"],
            summary["advice"],
        ]
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in reads["left_out"].items())
    written = f"Wrote {reads['written']:,} of {plural(reads['input'], 'read')} with method {report['method']}"
    return [
        written + (f" (left out: {left_out})." if left_out else "."),
        summary["instrument"],
        summary["sample"],
    ]


def _headline(report: Report) -> str:
    status = report["calibration"]["status"]
    if report["command"] == "calibrate" and status not in ("uncalled", "mixed") and loses(report):
        return f"Method {report['method']} has made these reads worse"
    match status:
        case "mixed":
            return "These files do not belong in one calibration"
        case "uncalled":
            return (
                "Raw wells, now called" if report["command"] == "calibrate" else "Raw wells, not yet called"
            )
        case "miscalibrated" if is_corrected(report):
            return "This run was miscalibrated, and has been called again"
        case "miscalibrated":
            return "This run is miscalibrated"
        case "sound" if is_corrected(report) and gains(report):
            return "A sound run, now with fewer errors"
        case "sound":
            return "The calibration of this run is sound"
    return "The calibration of this run could not be checked"


def _stored_calls(report: Report) -> str:
    status, after = report["calibration"]["status"], report["calibration"]["expected_errors_per_kb_after"]
    if status == "uncalled":
        ours = (
            report["method_reason"]
            if after is None
            else f"Expected errors per kb once called: {rate(after)}."
        )
        return f"Raw wells hold no calls to compare with. {ours}"
    if status == "unknown":
        return report["method_reason"]
    if status == "mixed":
        return "The inputs differ in their signal levels, so one calibration cannot suit them all."
    if report.get("phasing"):
        return "The signals held phasing, which was removed before the stored calls were judged."
    if status == "miscalibrated":
        return "The stored calls are miscalibrated: they were cut far from the signal's valleys."
    return "The stored calls were cut near the signal's valleys, as they should be."


def _instrument(report: Report) -> str:
    line = _stored_calls(report)
    if blurred := report["independence"]["blurred_after"]:
        line += f" The signal blurs after flow {blurred:,}."
    errors, changed = expected_errors(report), changed_share(report)
    if changed is None or report["calibration"]["status"] == "mixed":
        return line
    if not changed:
        return f"{line} No call changed."
    line += (
        f" {'Rounding' if report['method'] == 'fixed' else 'Calibration'} changed {percent(changed)} of calls"
    )
    return line + (
        f"; expected errors per kb went from {rate(errors[0])} to {rate(errors[1])}." if errors else "."
    )


def _is_foreign(effects: list[Report]) -> bool:
    """Whether some pair of bases is surely further from the reference than its own reads would be."""
    pairs = (effect for effect in effects if effect["test"] == "transitions")
    return any(max(effect["low"] - 1, 1 - effect["high"]) > _OWN_REFERENCE for effect in pairs)


def _sample(report: Report) -> str:
    test = report["independence"]
    if test["verdict"] == "inconclusive":
        return f"The test of base independence is inconclusive. {test['explanation']}"
    pvalue, effect = f"p {probability(test['pvalue'])}", test["largest_effect"]
    model = {
        "iid": "independence",
        "markov": "a first-order Markov chain",
        "reference": "the reference",
    }[test["background"]]
    if test["verdict"] == "consistent":
        return f"The bases are consistent with {model} ({pvalue})."
    cause = f"Largest effect: {test['cause']}." if effect else ""
    if test["background"] == "reference" and _is_foreign(test["effects"]):
        cause += " Pairs of bases differ so much that this may be another sample, or the wrong reference."
    if test["background"] != "iid":
        return f"The bases are dependent in ways that {model} does not explain ({pvalue}). {cause}".strip()
    if effect and effect["ratio"] - 1 > _GENOME_SIZED and effect["test"] != "ffcm_counts":
        return f"The bases are dependent ({pvalue}), more strongly than in most genomes. {cause}"
    normal = "which is normal for a real genome and no fault of the run"
    return f"The bases are dependent ({pvalue}), {normal}. {cause}".strip()


def _advice(report: Report) -> str:
    status, errors = report["calibration"]["status"], expected_errors(report)
    if status == "uncalled":
        if report["command"] == "qc":
            return "Run “calibrator calibrate” to call these wells."
        return "Use these reads. If you have the instrument's, “calibrator evaluate” compares the two."
    if status == "unknown":
        return "Keep the instrument's calls. Check the input and its options, and give the whole run."
    if status == "mixed":
        return f"Run “calibrator {report['command']}” on each file by itself, or without those warned of."
    if report["command"] == "qc":
        if errors and gains(report):
            gain = f"expected errors per kb would go from {rate(errors[0])} to {rate(errors[1])}"
            when = "before using these reads" if status == "miscalibrated" else "for better reads"
            return f"Run “calibrator calibrate” {when}: {gain}."
        if status == "miscalibrated":
            return (
                "Run “calibrator calibrate” before using these reads: it moves the thresholds to the valleys."
            )
        return "Use the reads as they are: “calibrator calibrate” would gain little."
    if loses(report):
        return (
            "These reads are expected to be worse than the instrument's: calibrate again with --method auto."
        )
    if status == "miscalibrated":
        if is_corrected(report):
            return "Use the new reads in place of the instrument's, and tell whoever runs the instrument."
        return "These reads keep that fault: calibrate again with --method auto."
    if report["method"] == "stored":
        return "Use the reads as they are: nothing better than the instrument's calls could be shown."
    if gains(report):
        return "Use the new reads in place of the instrument's."
    if report["method_requested"] != "auto":
        return f"Method {report['method']} shows no clear gain here: try the default, --method auto."
    return "Use either set of reads: the new calls are about as good as the instrument's."
