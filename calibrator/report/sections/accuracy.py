"""Where the errors lie: along the reads, and by homopolymer length."""

from __future__ import annotations

from typing import Any

import numpy as np

from calibrator.core.subsample import ceil_div
from calibrator.qc import RunCounters
from calibrator.qc.counters import AFTER, BEFORE, ERROR_UNIT, LONGER, SHORTER
from calibrator.report import facts
from calibrator.report.charts import Axis, Chart
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_GOOD_QUALITY = 20
_POSITION_BINS = 50
_LEAST_STEP = 5  # Narrower bins would show the pattern of an amplicon's bases, and little else.
_RARE_READS = 0.01  # The curves stop where only this share of the reads go on.
_LEAST_FLOWS = 20  # A length with fewer flows is not drawn, as one change would be a large share.


def gather(findings: Findings) -> dict[str, Any]:
    compared = findings.compared
    return {
        "yield": _yield(findings),
        "positions": _positions(compared, has_stored=not findings.raw_wells) if compared.bases else None,
        "changes": None if findings.raw_wells else _changes(compared),
    }


def _yield(findings: Findings) -> dict[str, Any]:
    """By our qualities wherever there are any, because an instrument's do not know that it has drifted."""
    counters = findings.compared
    is_capped = findings.options.get("max_quality", _GOOD_QUALITY) < _GOOD_QUALITY
    if is_capped or not counters.bases or not findings.fit.readable:
        return {"q20_bases": None, "q20_share": None}
    share = counters.q20_share
    return {"q20_bases": round(share * findings.counters.bases), "q20_share": share}


def _positions(counters: RunCounters, *, has_stored: bool) -> dict[str, Any]:
    depth = _depth(counters.read_lengths)
    longest = int(np.count_nonzero(depth > _RARE_READS * depth[0]))
    step = max(ceil_div(longest, _POSITION_BINS), _LEAST_STEP)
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
    return {"flows": changes.sum(axis=1), "lowered": changes[:, SHORTER], "raised": changes[:, LONGER]}


def view(report: Report) -> dict[str, Any] | None:
    positions = report.get("positions")
    if not positions or not report["calibration"]["readable"]:
        return None
    charts = [_quality_chart(report, positions)]
    if positions["errors_after"]:
        charts.append(_error_chart(positions))
    changes = report["changes"]
    if changes and any(changes["lowered"] + changes["raised"]):
        charts.append(_change_chart(changes))
    return {
        "charts": charts,
        "is_preview": not facts.has_new_calls(report) and bool(positions["errors_after"]),
    }


def _position_axis(positions: dict[str, Any]) -> Axis:
    return Axis.linear(
        "Position in the read", 0, positions["middles"][-1] + positions["middles"][0], whole=True
    )


def _draw(
    chart: Chart, middles: list[float], values: list[float | None] | None, style: str, label: str
) -> None:
    """Draw a curve through the bins that have a value."""
    points = [(x, y) for x, y in zip(middles, values or [], strict=False) if y is not None]
    if points:
        xs, ys = zip(*points, strict=True)
        chart.line(xs, ys, style, label)


def _highest(*curves: list[float | None] | None) -> float:
    return max(value or 0 for curve in curves for value in curve or [0])


def _quality_chart(report: Report, positions: dict[str, Any]) -> Chart:
    before = positions["quality_before"]
    after = positions["quality_after"]
    caption = (
        "The mean Phred quality. A fall towards the end is usual, and an early one means that the run faded."
    )
    if facts.used_other_reads(report):
        caption += (
            " Better calls may have lower qualities: ours allow for the substitutions that overlaps show."
        )
    chart = Chart(
        "Quality by position",
        caption,
        _position_axis(positions),
        Axis.linear("Mean quality", 0, max(_highest(before, after), 40), widen=True),
    )
    _draw(chart, positions["middles"], before, "amber dashed", "Stored calls")
    if positions["errors_after"] or facts.is_uncalled(report):
        _draw(chart, positions["middles"], after, "blue", "New calls")
    return chart


def _error_chart(positions: dict[str, Any]) -> Chart:
    before = positions["errors_before"]
    after = positions["errors_after"]
    chart = Chart(
        "Expected errors by position",
        "Wrong homopolymer lengths only. Where the new calls' curve climbs, trimming helps.",
        _position_axis(positions),
        Axis.linear("Errors per kb", 0, _highest(before, after), widen=True),
    )
    _draw(chart, positions["middles"], before, "amber dashed", "Stored calls")
    _draw(chart, positions["middles"], after, "blue", "New calls")
    return chart


def _change_chart(changes: dict[str, list[int]]) -> Chart:
    flows = np.array(changes["flows"])
    is_drawn = flows >= _LEAST_FLOWS
    lowered = np.where(is_drawn, 100 * np.array(changes["lowered"]) / flows.clip(min=1), 0)
    raised = np.where(is_drawn, 100 * np.array(changes["raised"]) / flows.clip(min=1), 0)
    names = [str(length) for length in range(len(flows))]
    names[-1] += "+"
    chart = Chart(
        "Changes by homopolymer length",
        "Long homopolymers change most. If nearly all changes go one way, the instrument's scale was off.",
        Axis.categories("Stored length", names),
        Axis.percentages("Calls changed", lowered.tolist(), raised.tolist()),
    )
    lengths = np.arange(len(flows))
    chart.bars(lengths - 0.2, lowered, 0.38, "amber", "Made shorter")
    chart.bars(lengths + 0.2, raised, 0.38, "blue", "Made longer")
    return chart


SECTION = Section("accuracy", "Accuracy", gather, view)
