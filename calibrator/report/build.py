"""Gathers what a command found into the plain data of report.json."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Reads
from calibrator.emission.summary import CountMatch, FitSummary
from calibrator.emission.thresholds import Thresholds
from calibrator.qc import IndependenceResult, RunCounters
from calibrator.report.schema import KIND, SCHEMA_VERSION, Report
from calibrator.report.wording import summarise
from calibrator.version import __version__

_SHOWN_THRESHOLDS = 4  # 0|1 to 3|4; calibration.json has the whole table
_HISTOGRAM_SIGNALS = 1_500_000
_SIGNAL_BINS = 110
_LENGTH_BINS = 60


def build_report(
    *,
    command: str,
    inputs: list[str],
    options: dict[str, Any],
    sample: Reads,
    fit: FitSummary,
    independence: IndependenceResult,
    counters: RunCounters,
    reads_input: int,
    reads_written: int | None,
    left_out: dict[str, int],
    outputs: list[str],
    warnings: list[str],
    phasing: dict[str, float] | None = None,
    chip: dict[str, Any] | None = None,
    raw_wells: bool = False,
    mixed: bool = False,
) -> Report:
    """The report of a ``command``, "calibrate" or "qc", ready for `json.dump`. See docs/report.md."""
    judged = fit.count_match is not None or fit.errors_before is not None
    status = "miscalibrated" if fit.miscalibrated else "sound" if judged else "unknown"
    recalled = command == "calibrate" and not raw_wells
    report = _plain(
        {
            "kind": KIND,
            "schema_version": SCHEMA_VERSION,
            "tool_version": __version__,
            "command": command,
            "inputs": inputs,
            "options": options,
            "outputs": outputs,
            "summary": {},
            "warnings": list(dict.fromkeys([*warnings, *fit.warnings])),
            "method": fit.method,
            "method_requested": fit.requested,
            "method_reason": fit.reason,
            "calibration": {
                "status": "uncalled" if raw_wells else "mixed" if mixed else status,
                "expected_errors_per_kb_before": None if raw_wells else fit.errors_before,
                "expected_errors_per_kb_after": fit.errors_after,
            },
            "reads": {
                "input": reads_input,
                "written": reads_written or 0,
                "left_out": {reason: count for reason, count in left_out.items() if count},
                "sampled": len(sample),
                "changed": counters.reads_changed if recalled else None,
                "empty": counters.empty_inserts,
                "bases": counters.bases,
                "mean_length": counters.bases / max(counters.reads - counters.empty_inserts, 1),
                "flows": sample.flows,
                "key": sample.key,
            },
            "calls": {
                "total": counters.flows,
                "changed": counters.flows_changed if recalled else None,
                "raised": counters.flows_raised if recalled else None,
                "lowered": counters.flows_lowered if recalled else None,
            },
            "ffcm": _count_match(fit.count_match),
            "independence": asdict(independence) | {"cause": independence.cause},
            "thresholds": _threshold_table(fit.thresholds, sample),
            "signals": _signal_histograms(sample, fit.thresholds),
            "qualities": counters.qualities,
            "read_lengths": _length_histogram(counters.read_lengths),
            "phasing": phasing,
            "chip": chip,
        }
    )
    report["summary"] = summarise(report)
    return report


def _count_match(match: CountMatch | None) -> dict[str, Any]:
    if match is None:
        return {"divergence_before": None, "divergence_after": None}
    return {"divergence_before": match.divergences[0], "divergence_after": match.divergences[-1]} | asdict(
        match
    )


def _threshold_table(thresholds: Thresholds, sample: Reads) -> dict[str, Any]:
    """The windows that the reads reach."""
    last = max(int(sample.inserts.end.max(initial=0)), 1)
    windows = -(-last // thresholds.window)
    cuts = thresholds.cuts[:, :windows, :_SHOWN_THRESHOLDS].astype(float).round(3)
    levels = thresholds.levels[:, :windows, :_SHOWN_THRESHOLDS].astype(float).round(3)
    return {
        "window": thresholds.window,
        "last_flow": last,
        "cuts": dict(zip(NUCLEOTIDES, cuts, strict=True)),
        "levels": dict(zip(NUCLEOTIDES, levels, strict=True)),
    }


def _signal_histograms(sample: Reads, thresholds: Thresholds) -> dict[str, Any]:
    """The first and last third of the inserts' signals: pooling them all would blur a drift."""
    rows = slice(None, None, sample.signals.size // _HISTOGRAM_SIGNALS + 1)
    signals, inside = sample.signals[rows], sample.inserts.mask(sample.flows)[rows]
    depth, cuts = inside.sum(axis=0), thresholds.by_flow(thresholds.cuts)[:, :_SHOWN_THRESHOLDS]
    if not depth.any():
        return {"step": None, "stretches": []}
    # Whole hundredths, as signals are stored, or the bins would be uneven.
    step = max(round(float(np.median(cuts[:, -1])) * 1.25 / _SIGNAL_BINS, 2), 0.01)
    first, early_end, late, last = np.searchsorted(
        np.cumsum(depth), [1, depth.sum() / 3, depth.sum() * 2 / 3, depth.sum()]
    )
    stretches = []
    for flows in (slice(first, early_end + 1), slice(late, last + 1)):
        bins = ((signals[:, flows][inside[:, flows]] + 0.005) / step).clip(0, _SIGNAL_BINS).astype(np.int64)
        stretches.append(
            {
                "first_flow": flows.start + 1,
                "last_flow": flows.stop,
                "counts": np.bincount(bins, minlength=_SIGNAL_BINS)[:_SIGNAL_BINS],
                "thresholds": (depth[flows] @ cuts[flows] / max(depth[flows].sum(), 1)).round(3),
            }
        )
    return {"step": step, "stretches": stretches}


def _length_histogram(reads_by_length: np.ndarray) -> dict[str, Any]:
    step = max(-(-len(reads_by_length) // _LENGTH_BINS), 1)
    padded = np.pad(reads_by_length, (0, -len(reads_by_length) % step))
    padded[:1] = 0  # empty inserts are counted elsewhere, and on a chip would dwarf the reads
    return {"step": step, "counts": padded.reshape(-1, step).sum(axis=1)}


def _plain(value: Any) -> Any:
    """``value`` in the types of strict JSON, with six significant digits."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case None | bool() | int():
            return value
        case float():
            return float(f"{value:.6g}") if math.isfinite(value) else None
        case Mapping():
            return {_plain(str(key)): _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    # A file name need not be valid UTF-8.
    return str(value).encode("utf-8", "backslashreplace").decode()
