"""Gathers what a command found into the plain data of report.json."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div, every_nth
from calibrator.notices import Notice
from calibrator.qc import Drift, IndependenceResult, RunCounters
from calibrator.qc.counters import AFTER, BEFORE, ERROR_UNIT, LOWERED, MAX_EXPECTED_ERRORS, RAISED
from calibrator.report.facts import KIND, SCHEMA_VERSION, Report
from calibrator.report.grading import (
    ChosenLimits,
    Limits,
    grade_run,
    is_worse,
    limits_for,
)
from calibrator.report.summary import summarise
from calibrator.signals.model import FitSummary
from calibrator.theory.arguments import ION_CYCLE
from calibrator.thresholds.optimiser import CountMatch
from calibrator.thresholds.table import Thresholds
from calibrator.version import __version__

_ION_READ_NAME = re.compile(r"(\w+:)?\d+:\d+")  # Ion Torrent names a read by its run, row and column.

_GOOD_QUALITY = 20
_POSITION_BINS = 50
_LEAST_POSITION_STEP = 5  # Narrower bins would show the pattern of an amplicon's bases, and little else.
_RARE_READS = 0.01  # The curves stop where only this share of the reads go on.
_LENGTH_BINS = 60
_SHOWN_THRESHOLDS = 4  # These are 0|1 to 3|4. The whole table is in calibration.json.
_HISTOGRAM_SIGNALS = 1_500_000
_HISTOGRAM_BINS = 110
_NO_HISTOGRAMS: dict[str, Any] = {"step": None, "stretches": []}


@dataclass(frozen=True)
class TrimmingTrial:
    """What ``--trim-quality`` and ``--min-length`` would leave. The shares are of the untrimmed reads'."""

    quality: int
    min_length: int
    reads_kept: float
    bases_kept: float
    mean_length: float
    expected_errors_per_kb: float
    q20_share: float


@dataclass(frozen=True)
class Preview:
    """The subsample with each read called by itself. A run with no calibration has the empty one."""

    counters: RunCounters = field(default_factory=RunCounters)
    drift: Drift | None = None
    trimming: list[TrimmingTrial] = field(default_factory=list)


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a command found out about a run. docs/formats.md gives the keys of the dicts.

    Attributes
    ----------
    command : str
        "calibrate" or "qc".
    inputs, outputs : list of str
        The names of the files.
    options : dict
        The options that shaped the result.
    name : str or None
        The run's name, which titles the page.
    platform : str or None
        "454", "ion" or "ultima". By default it is told from the reads.
    subsample : Reads
        The reads that the fit used.
    fit, independence
        What the fit and the test of independence made of that subsample.
    method, requested_method, reason : str
        The method that was used, the one that was asked for, and why the first was chosen.
    thresholds : Thresholds or None
        The table that calibration.json holds. It is None if there are no signals.
    errors_before, errors_after : float or None
        The expected errors per kb in the stored calls and in the new ones, or None without a model.
    counters : RunCounters
        Totals over all reads.
    preview : Preview
        What calling and trimming the subsample gave.
    limits : dict or None
        The limits that the user chose for some checks.
    reads_input, reads_written : int
        The second is None if the command writes no reads.
    left_out : dict
        The reads that were not written, by reason.
    warnings : list of Notice
        They may be repeated.
    phasing, chip : dict or None
        The rates of phasing that were removed, and `ChipMap.to_dict`.
    raw_wells : bool
        The input has no stored calls.
    mixed : bool
        Some inputs suit neither the run's levels nor any of their own.
    groups : list of dict
        How each file, read group or region differs from the run.
    samples : dict or None
        What each sample got, and the reads that went to none.
    pools : list of dict
        The reads that were called apart from the others, and how often each lot differs from its places.
    sites : dict or None
        The places that are disputed or have two lengths.
    offsets : dict or None
        For stored probabilities, the offsets of the log odds between lengths, by nucleotide.
    """

    command: str
    inputs: list[str]
    outputs: list[str]
    options: dict[str, Any]
    name: str | None = None
    platform: str | None = None
    subsample: Reads
    fit: FitSummary
    method: str
    requested_method: str
    reason: str
    thresholds: Thresholds | None
    errors_before: float | None
    errors_after: float | None
    independence: IndependenceResult
    counters: RunCounters
    preview: Preview = field(default_factory=Preview)
    limits: ChosenLimits | None = None
    reads_input: int
    reads_written: int | None
    left_out: dict[str, int]
    warnings: Sequence[str]
    phasing: dict[str, float] | None = None
    chip: dict[str, Any] | None = None
    raw_wells: bool = False
    mixed: bool = False
    groups: Sequence[dict[str, Any]] | None = None
    samples: dict[str, Any] | None = None
    pools: Sequence[dict[str, Any]] = ()
    sites: dict[str, Any] | None = None
    offsets: dict[str, Any] | None = None

    @property
    def instrument(self) -> str:
        """The platform. Both of those that store signals write SFF, so the format does not tell."""
        if self.platform:
            return self.platform
        if self.phasing or self.subsample.flow_order.startswith(ION_CYCLE):
            return "ion"
        if len(self.subsample) and _ION_READ_NAME.fullmatch(self.subsample.names[0]):
            return "ion"
        return "454"

    @property
    def all_limits(self) -> dict[str, Limits]:
        return limits_for(self.instrument, self.limits)

    @property
    def compared(self) -> RunCounters:
        """Counters that set new calls beside stored ones: of all reads if they were called, else of some."""
        if self.command == "qc" and self.preview.counters.reads:
            return self.preview.counters
        return self.counters

    @property
    def is_recalled(self) -> bool:
        """Whether the counters compare new calls with stored ones."""
        return self.command == "calibrate" and not self.raw_wells


def build_report(**found: Any) -> Report:
    """The content of report.json, ready for `json.dump`. The keywords are the attributes of `Findings`."""
    findings = Findings(**found)
    report = _plain(_measurements(findings))
    # The conclusions are drawn from the stored figures, as they would be from a file.
    report["quality"] = _plain(grade_run(report, findings.all_limits))
    report["summary"] = summarise(report)
    return report


def _measurements(findings: Findings) -> Report:
    """Every key of report.json, in order."""
    fit = findings.fit
    compared = findings.compared
    thresholds = findings.thresholds
    preview = findings.preview
    warnings = list(dict.fromkeys([*findings.warnings, *fit.warnings]))
    notices = [warning for warning in warnings if isinstance(warning, Notice)]
    return {
        "kind": KIND,
        "schema_version": SCHEMA_VERSION,
        "tool_version": __version__,
        # The conclusions come last, but belong at the top of the file.
        "summary": None,
        "quality": None,
        "name": findings.name,
        "command": findings.command,
        "warnings": warnings,
        "notices": [{"code": each.code, "source": each.source, "facts": each.facts} for each in notices],
        "trimming": [asdict(trial) for trial in preview.trimming],
        "samples": findings.samples,
        "pools": findings.pools,
        "yield": _yield(findings),
        "filters": _filters(findings),
        "positions": _positions(compared, has_stored=not findings.raw_wells) if compared.bases else None,
        "changes": None if findings.raw_wells else _changes(compared),
        "reads": _reads(findings),
        "qualities": findings.counters.qualities,
        "read_lengths": _length_histogram(findings.counters.read_lengths),
        "chip": findings.chip,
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
        "thresholds": _threshold_table(thresholds, findings.subsample) if thresholds else None,
        "signals": _signal_histograms(findings.subsample, thresholds) if thresholds else _NO_HISTOGRAMS,
        "offsets": findings.offsets,
        "phasing": findings.phasing,
        "groups": findings.groups or [],
        "sites": findings.sites,
        "drift": preview.drift and asdict(preview.drift),
        "independence": asdict(findings.independence) | {"cause": findings.independence.cause},
        "platform": findings.instrument,
        "inputs": findings.inputs,
        "options": findings.options,
        "outputs": findings.outputs,
    }


def _reads(findings: Findings) -> dict[str, Any]:
    counters = findings.counters
    return {
        "input": findings.reads_input,
        "written": findings.reads_written or 0,
        "left_out": {reason: count for reason, count in findings.left_out.items() if count},
        "sampled": len(findings.subsample),
        "changed": counters.reads_changed if findings.is_recalled else None,
        "empty": counters.empty_inserts,
        "bases": counters.bases,
        "mean_length": counters.mean_length,
        "flows": findings.subsample.flows,
        "key": findings.subsample.key,
    }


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


def _yield(findings: Findings) -> dict[str, Any]:
    """By our qualities wherever there are any, because an instrument's do not know that it has drifted."""
    counters = findings.compared
    is_capped = findings.options.get("max_quality", _GOOD_QUALITY) < _GOOD_QUALITY
    if is_capped or not counters.bases or not findings.fit.readable:
        return {"q20_bases": None, "q20_share": None}
    share = counters.q20_share
    return {"q20_bases": round(share * findings.counters.bases), "q20_share": share}


def _filters(findings: Findings) -> list[dict[str, Any]]:
    """The reads that each limit on expected errors keeps. Only calls that were made for all reads count."""
    counters = findings.counters
    has_new = findings.command == "calibrate" or findings.raw_wells
    return [
        {
            "max_ee": limit,
            "before": None if findings.raw_wells else before,
            "after": after if has_new else None,
        }
        for limit, before, after in zip(
            MAX_EXPECTED_ERRORS, counters.stored_passing, counters.passing, strict=False
        )
    ]


def _positions(counters: RunCounters, *, has_stored: bool) -> dict[str, Any]:
    depth = _depth(counters.read_lengths)
    longest = int(np.count_nonzero(depth > _RARE_READS * depth[0]))
    step = max(ceil_div(longest, _POSITION_BINS), _LEAST_POSITION_STEP)
    starts = np.arange(0, longest, step)
    stops = np.minimum(starts + step, longest)

    def ratios(sums: np.ndarray, bases: np.ndarray) -> list[float]:
        """Each bin's sum over its bases, or NaN where it has none."""
        spans = [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]
        return [sums[span].sum() / bases[span].sum() if bases[span].any() else np.nan for span in spans]

    stored_quality = ratios(counters.stored_quality_sums, _depth(counters.stored_read_lengths))
    errors_per_kb = 1000 * ERROR_UNIT * counters.errors
    has_errors = len(errors_per_kb) > 0
    return {
        "middles": (starts + stops + 1) / 2,
        "quality_before": stored_quality if has_stored else None,
        "quality_after": ratios(counters.quality_sums, depth),
        "errors_before": ratios(errors_per_kb[:, BEFORE], depth) if has_errors and has_stored else None,
        "errors_after": ratios(errors_per_kb[:, AFTER], depth) if has_errors else None,
    }


def _depth(reads_by_length: np.ndarray) -> np.ndarray:
    """The number of reads that have a base at each position, from 0."""
    return reads_by_length.sum() - np.cumsum(reads_by_length)[:-1]


def _changes(counters: RunCounters) -> dict[str, Any]:
    changes = counters.changes
    return {"flows": changes.sum(axis=1), "lowered": changes[:, LOWERED], "raised": changes[:, RAISED]}


def _length_histogram(reads_by_length: np.ndarray) -> dict[str, Any]:
    bins_needed = len(reads_by_length)
    step = max(ceil_div(bins_needed, _LENGTH_BINS), 1)
    padded = np.pad(reads_by_length, (0, step * ceil_div(bins_needed, step) - bins_needed))
    # Empty inserts are counted elsewhere, and on a chip they would dwarf the reads.
    padded[:1] = 0
    return {"step": step, "counts": padded.reshape(-1, step).sum(axis=1)}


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
    step = max(round(highest / _HISTOGRAM_BINS, 2), 0.01)
    stretches = []
    for flows in _first_and_last_third(depth):
        signals = reads.signals[rows, flows][inside[:, flows]]
        bins = ((signals + 0.005) / step).clip(0, _HISTOGRAM_BINS).astype(np.int64)
        mean_cuts = depth[flows] @ cuts[flows] / max(depth[flows].sum(), 1)
        stretch = {
            "first_flow": flows.start + 1,
            "last_flow": flows.stop,
            "counts": np.bincount(bins, minlength=_HISTOGRAM_BINS)[:_HISTOGRAM_BINS],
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
