"""What the fit found: the method, the signals, their thresholds and the calls that changed."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div, every_nth
from calibrator.report import facts
from calibrator.report.findings import Findings
from calibrator.report.limits import is_worse
from calibrator.report.schema import Report
from calibrator.report.sections.calibration_charts import calibration_charts
from calibrator.report.sections.section import Section
from calibrator.thresholds.optimiser import CountMatch
from calibrator.thresholds.table import Thresholds

_SHOWN_THRESHOLDS = 4  # These are 0|1 to 3|4. The whole table is in calibration.json.
_HISTOGRAM_SIGNALS = 1_500_000
_SIGNAL_BINS = 110
_NO_HISTOGRAMS: dict[str, Any] = {"step": None, "stretches": []}


def gather(findings: Findings) -> dict[str, Any]:
    fit = findings.fit
    reads = findings.sample
    thresholds = findings.thresholds
    return {
        "method": findings.method,
        "method_requested": findings.requested_method,
        "method_reason": findings.reason,
        "calibration": {
            "status": _status(findings),
            "readable": fit.readable,
            "miscalibration": None if findings.raw_wells else fit.miscalibration,
            "expected_errors_per_kb_before": None if findings.raw_wells else findings.errors_before,
            "expected_errors_per_kb_after": findings.errors_after,
        },
        "calls": _calls(findings),
        "ffcm": _count_match(fit.count_match),
        "thresholds": _threshold_table(thresholds, reads) if thresholds else None,
        "signals": _signal_histograms(reads, thresholds) if thresholds else _NO_HISTOGRAMS,
        "offsets": findings.offsets,
        "phasing": findings.phasing,
    }


def _status(findings: Findings) -> str:
    fit = findings.fit
    if findings.raw_wells:
        return "uncalled"
    if findings.mixed:
        return "mixed"
    if _is_miscalibrated(findings):
        return "miscalibrated"
    if fit.count_match is None and findings.errors_before is None:
        return "unknown"
    return "sound"


def _is_miscalibrated(findings: Findings) -> bool:
    """By the fit's own judgement, unless the user has set the limit."""
    ratio = findings.fit.miscalibration
    if ratio is None or "miscalibration" not in (findings.limits or {}):
        return findings.fit.miscalibrated
    return is_worse("miscalibration", ratio, findings.all_limits["miscalibration"].fail)


def _calls(findings: Findings) -> dict[str, Any]:
    counters = findings.counters
    changes = {
        "changed": counters.flows_changed,
        "raised": counters.flows_raised,
        "lowered": counters.flows_lowered,
    }
    blurred_after = findings.independence.blurred_after
    return {
        "total": counters.flows,
        "blurred": counters.flows_from(blurred_after) if blurred_after else 0,
        **(changes if findings.is_recalled else dict.fromkeys(changes)),
    }


def _count_match(match: CountMatch | None) -> dict[str, Any]:
    if match is None:
        return {"divergence_before": None, "divergence_after": None}
    return {
        "divergence_before": match.divergences[0],
        "divergence_after": match.divergences[-1],
        **asdict(match),
    }


def _threshold_table(thresholds: Thresholds, reads: Reads) -> dict[str, Any]:
    """The windows that the reads reach."""
    last_flow = max(int(reads.inserts.end.max(initial=0)), 1)
    windows = ceil_div(last_flow, thresholds.window)

    def by_nucleotide(table: np.ndarray) -> dict[str, np.ndarray]:
        shown = table[:, :windows, :_SHOWN_THRESHOLDS].astype(float)
        return dict(zip(NUCLEOTIDES, shown.round(3), strict=True))

    return {
        "window": thresholds.window,
        "last_flow": last_flow,
        "cuts": by_nucleotide(thresholds.cuts),
        "levels": by_nucleotide(thresholds.levels),
    }


def _signal_histograms(reads: Reads, thresholds: Thresholds) -> dict[str, Any]:
    """The first and last third of the inserts' signals: pooling them all would blur a drift."""
    rows = every_nth(reads.signals.size, _HISTOGRAM_SIGNALS)
    inside = reads.inserts.take(rows).mask(reads.flows)
    depth = inside.sum(axis=0)
    if not depth.any():
        return _NO_HISTOGRAMS
    cuts = thresholds.by_flow(thresholds.cuts)[:, :_SHOWN_THRESHOLDS]
    highest = 1.25 * float(np.median(cuts[:, -1]))
    # Signals are stored in hundredths, so any other step would make the bins uneven.
    step = max(round(highest / _SIGNAL_BINS, 2), 0.01)
    stretches = []
    for flows in _first_and_last_third(depth):
        signals = reads.signals[rows, flows][inside[:, flows]]
        bins = ((signals + 0.005) / step).clip(0, _SIGNAL_BINS).astype(np.int64)
        mean_cuts = depth[flows] @ cuts[flows] / max(depth[flows].sum(), 1)
        stretch = {
            "first_flow": flows.start + 1,
            "last_flow": flows.stop,
            "counts": np.bincount(bins, minlength=_SIGNAL_BINS)[:_SIGNAL_BINS],
            "thresholds": mean_cuts.round(3),
        }
        stretches.append(stretch)
    return {"step": step, "stretches": stretches}


def _first_and_last_third(depth: np.ndarray) -> tuple[slice, slice]:
    """The flows that hold those thirds of the signals, when ``depth`` reads cover each flow."""
    total = depth.sum()
    ranks = [1, total / 3, total * 2 / 3, total]
    first, early_end, late_start, last = np.searchsorted(np.cumsum(depth), ranks)
    return slice(first, early_end + 1), slice(late_start, last + 1)


def view(report: Report) -> dict[str, Any]:
    return {
        "errors": facts.expected_errors(report),
        "has_signals": facts.has_signals(report),
        "charts": list(calibration_charts(report)),
    }


SECTION = Section("calibration", "Calibration", gather, view)
