"""The report's conclusions, in words."""

from __future__ import annotations

from typing import Any

from calibrator.qc.inference import Effect
from calibrator.report import facts
from calibrator.report.facts import Report, percent, plural, rate
from calibrator.report.grading import UNGRADED, faults, is_worse
from calibrator.samples.tables import BARCODES_FILE

# In most genomes every effect lies between these ratios to expectation, but for the lack of CG.
_LEAST_USUAL, _MOST_USUAL = 1 / 3, 1.9
_OWN_REFERENCE = 0.1  # Uneven coverage moves the rate of a pair of bases by a few per cent.
_MODEL_NAMES = {"iid": "independence", "markov": "a first-order Markov chain", "reference": "the reference"}
_MOST_ADVICE = 2  # The table of checks has the rest.
_ULTIMA_METHODS = (
    "The default method suits germline work. For rare variants, as in a tumour, use --method chain."
)


def summarise(report: Report) -> dict[str, str]:
    """A headline, what is to blame for any departure, and three lines: instrument, sample and advice."""
    return {
        "headline": _headline(report),
        "cause": _cause(report),
        "instrument": _instrument(report),
        "sample": _sample(report),
        "advice": _advice(report),
    }


def summary_lines(report: Report) -> list[str]:
    """The closing lines of a command."""
    summary = report["summary"]
    verdict = f"{summary['headline']}. {summary['advice']}"
    return [_reads_line(report), summary["instrument"], summary["sample"] + _sites_hint(report), verdict]


def _sites_hint(report: Report) -> str:
    sites = report.get("sites")
    if not sites or not sites["total"]:
        return ""
    return f" sites.tsv lists {plural(sites['total'], 'homopolymer')} whose length the reads disagree on."


def _reads_line(report: Report) -> str:
    reads = report["reads"]
    total = plural(reads["input"], "read")
    if report["command"] == "qc":
        return f"Examined {total}."
    calls = f"method {report['method']}"
    if report["method"] == "stored":
        calls = "uncalibrated calls" if facts.is_uncalled(report) else "their stored calls"
    line = f"Wrote {reads['written']:,} of {total} with {calls}"
    if reads["left_out"]:
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in reads["left_out"].items())
        line += f" (left out: {reasons})"
    return f"{line}."


def _is_made_worse(report: Report) -> bool:
    is_comparable = report["calibration"]["status"] != "mixed"
    return report["command"] == "calibrate" and is_comparable and facts.loses(report)


def _headline(report: Report) -> str:
    grade = report["quality"]["grade"]
    if grade != "failed" and _is_made_worse(report):
        return f"Method {report['method']} has made these reads worse"
    if grade != "good":
        lead = "Not graded" if grade == UNGRADED else f"A {grade} run"
        return f"{lead}: {faults(report['quality'])[0]['fault']}"
    if facts.is_corrected(report) and facts.gains(report):
        return "A good run, now with fewer errors"
    return "A good run"


def _cause(report: Report) -> str:
    is_instrument = facts.is_miscalibrated(report)
    is_sample = report["independence"]["verdict"] == "dependent"
    if is_instrument:
        return "both" if is_sample else "instrument"
    return "sample" if is_sample else "none"


def _instrument(report: Report) -> str:
    sentences = [_stored_calls(report)]
    blurred = report["independence"]["blurred_after"]
    if blurred:
        sentences.append(f"The signal blurs after flow {blurred:,}.")
    changed = facts.changed_share(report)
    if changed is not None and report["calibration"]["status"] != "mixed" and report["reads"]["bases"]:
        sentences.append(_changes(report, changed))
    if report["method"] == "consensus":
        sentences.append("Method consensus erases private variants.")
    return " ".join(sentences)


def _stored_calls(report: Report) -> str:
    status = report["calibration"]["status"]
    if status == "uncalled":
        errors = report["calibration"]["expected_errors_per_kb_after"]
        ours = report["method_reason"]
        if errors is not None:
            ours = f"Expected errors in homopolymer length, once called: {rate(errors)} per kb."
        return f"Raw wells hold no calls to compare with. {ours}"
    if status == "unknown":
        return report["method_reason"]
    if status == "mixed":
        return "The inputs differ in their signal levels, so one calibration cannot suit them all."
    if not facts.has_signals(report):
        if status == "miscalibrated":
            return "The stored probabilities are miscalibrated: they favour the wrong lengths."
        return "The run stores the probabilities of lengths, and no signals."
    if status == "miscalibrated":
        return "The stored calls are miscalibrated: they were cut far from the signal's valleys."
    if report["phasing"]:
        return "The signals held phasing, which was removed before the stored calls were judged."
    if report["quality"]["grade"] == "failed":
        return "No thresholds can call these signals well."
    drift = _stored_drift(report)
    if drift:
        side = "gain false" if drift > 0 else "lose true"
        return (
            f"The stored calls {side} bases along the flows: their count of positive signals "
            f"{'rises' if drift > 0 else 'falls'} by {percent(abs(drift))}."
        )
    return "The stored calls were cut near the signal's valleys, as they should be."


def _stored_drift(report: Report) -> float | None:
    """The change along the flows in the stored calls, if their check would warn of it."""
    if not report["drift"] or not facts.is_sure_drift(report["drift"]["stored"]):
        return None
    change = report["drift"]["stored"]["change"]
    for check in report["quality"]["checks"]:
        if check["name"] == "drift_percent":
            limits = check["limits"].values()
            return (
                change if any(is_worse(check["name"], 100 * abs(change), each) for each in limits) else None
            )
    return None


def _changes(report: Report, changed: float) -> str:
    if not changed:
        return "No call changed."
    actor = "Rounding" if report["method"] == "fixed" else "Calibration"
    sentence = f"{actor} changed {percent(changed)} of calls"
    errors = facts.expected_errors(report)
    if errors:
        sentence += (
            f"; expected errors in homopolymer length went from {rate(errors.before)} to "
            f"{rate(errors.after)} per kb"
        )
    return f"{sentence}."


def _sample(report: Report) -> str:
    sentences = []
    if report["samples"] and report["samples"]["rows"]:
        sentences.append(_reads_by_sample(report["samples"]))
    files = len(report["samples"]["rows"]) if report["samples"] else 1
    if len(report["pools"]) > max(files, 1):
        sentences.append(
            f"The run holds {len(report['pools']):,} samples, which do not inform each other: "
            "in calibrate, --split gives each its own file, and --pool takes them for one."
        )
    if BARCODES_FILE in report["outputs"]:
        sentences.append(f"Its barcodes are in {BARCODES_FILE}, with which --samples cuts them off.")
    return " ".join([*sentences, independence_verdict(report["independence"])])


def _reads_by_sample(samples: dict[str, Any]) -> str:
    reads = [row["reads"] for row in samples["rows"]]
    each = plural(max(reads), "read")
    if min(reads) < max(reads):
        each = f"{min(reads):,} to {each}"
    if len(reads) > 1:
        each += " each"
    if samples["unassigned"]:
        each += f", and {plural(samples['unassigned'], 'read')} went to none"
    return f"{plural(len(reads), 'sample')} got {each}."


def independence_verdict(test: dict[str, Any]) -> str:
    """The verdict on the bases. An effect is named only if it is one that the user should look into."""
    if test["verdict"] == "inconclusive":
        return f"Base independence was not tested. {test['explanation']}"
    model = _MODEL_NAMES[test["background"]]
    if test["verdict"] == "consistent":
        return f"The bases are consistent with {model}: no departure is larger than chance would give."
    verdict = "The bases are dependent" + ("" if test["background"] == "iid" else f" even against {model}")
    if test["background"] == "reference" and _is_foreign(test["effects"]):
        return f"{verdict}. Their pairs differ so much from its own that it may be the wrong reference."
    unusual = [effect for effect in test["effects"] if _is_unusual(effect)]
    if not unusual:
        return f"{verdict}, which is normal for a real genome and no fault of the run."
    # The effect that is surely furthest from expectation.
    effect = Effect(**max(unusual, key=lambda effect: max(effect["low"] - 1, 1 - effect["high"])))
    return (
        f"{verdict}, and more than in most genomes: {effect.in_words}. Look for repeats, adapters or primers."
    )


def _is_unusual(effect: dict[str, Any]) -> bool:
    if effect["ratio"] > _MOST_USUAL:
        return effect["low"] > 1
    return effect["ratio"] < _LEAST_USUAL and effect["high"] < 1 and effect["name"] != "CG"


def _is_foreign(effects: list[dict[str, Any]]) -> bool:
    """Whether some pair of bases is surely further from the reference than its own reads would be."""
    pairs = [effect for effect in effects if effect["test"] == "transitions"]
    return any(max(pair["low"] - 1, 1 - pair["high"]) > _OWN_REFERENCE for pair in pairs)


def _advice(report: Report) -> str:
    quality = report["quality"]
    if quality["grade"] != "failed" and _is_made_worse(report):
        return (
            "These reads are expected to be worse than the instrument's: calibrate again with --method auto."
        )
    deciding = faults(quality)
    advice = list(dict.fromkeys(check["advice"] for check in deciding))
    if deciding and deciding[0]["name"] == "miscalibration":
        # Thresholds that are off cause the other faults, so their advice would only repeat this.
        advice = advice[:1]
    is_usable = quality["grade"] in ("good", "fair")
    if is_usable and (report["command"] == "calibrate" or not advice):
        advice.insert(0, _which_reads(report))
    advice = advice[:_MOST_ADVICE]
    if (
        is_usable
        and not facts.has_signals(report)
        and report["options"].get("method") not in ("consensus", "chain")
    ):
        advice.append(_ULTIMA_METHODS)
    return " ".join(advice)


def _which_reads(report: Report) -> str:
    """Whether a usable run's stored reads or its new ones are the better."""
    if report["command"] == "qc":
        return _whether_to_calibrate(report)
    if facts.is_uncalled(report):
        return "Use these reads. If you have the instrument's, “calibrator evaluate” compares the two."
    if report["method"] == "stored":
        return "Use the reads as they are: nothing better than the instrument's calls could be shown."
    if report["method"] == "consensus":
        return "Use the new reads for assembly or a consensus, but not to look for rare variants."
    if facts.gains(report) or facts.is_miscalibrated(report):
        return "Use the new reads in place of the instrument's."
    if report["method_requested"] != "auto":
        return f"Method {report['method']} shows no clear gain here: try the default, --method auto."
    return "Use either set of reads: the new calls are about as good as the instrument's."


def _whether_to_calibrate(report: Report) -> str:
    if facts.is_uncalled(report):
        return "Run “calibrator calibrate” to call these wells."
    errors = facts.expected_errors(report)
    # The estimate is for reads that are called one by one, so it understates what a deep run gains.
    if errors and facts.gains(report):
        further = (
            ", and further as overlapping reads correct each other" if facts.reads_overlap(report) else ""
        )
        return (
            "Run “calibrator calibrate” for better reads: expected errors in homopolymer length would go "
            f"from {rate(errors.before)} to {rate(errors.after)} per kb{further}."
        )
    if errors and facts.reads_overlap(report):
        return "Run “calibrator calibrate” for better reads: these overlap, so they will correct each other."
    return "Use the reads as they are: “calibrator calibrate” would gain little."
