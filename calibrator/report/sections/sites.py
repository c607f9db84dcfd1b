"""The places on which a deep run's reads disagree."""

from __future__ import annotations

from typing import Any

from calibrator.report import facts
from calibrator.report.charts import Axis, Chart, bin_middles
from calibrator.report.findings import Findings
from calibrator.report.formatting import plural
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_STEP = 0.1  # The histograms' bins are so many bases wide.
_FLANK = 8  # So many bases on either side fit in a plot's title.
_APART = 0.3  # Strands whose mean signals differ by so much disagree.
_STRAND_STYLES = {"+": "blue", "-": "amber"}


def gather(findings: Findings) -> dict[str, Any]:
    return {"sites": findings.sites}


def view(report: Report) -> dict[str, Any] | None:
    sites = report.get("sites")
    if sites is None:
        return None
    # Reads that store only probabilities have a likely length in place of a signal.
    measure = "Signal, in bases" if facts.has_signals(report) else "Likely length"
    return {"charts": [_signals_by_strand(site, measure) for site in sites["worst"] if _used_bins(site)]}


def _used_bins(site: dict[str, Any]) -> list[int]:
    return [number for strand in site["strands"] for number, reads in enumerate(strand["histogram"]) if reads]


def _title(site: dict[str, Any]) -> str:
    sequence = f"{site['left'][-_FLANK:]} [{site['base']}×{site['length']}] {site['right'][:_FLANK]}"
    return f"{site['sample']}: {sequence}" if site.get("sample") else sequence


def _caption(site: dict[str, Any]) -> str:
    if site["kind"] == "two lengths":
        return "Two peaks on one strand mean that the sample holds both lengths."
    means = [strand["mean_signal"] for strand in site["strands"]]
    if max(means) - min(means) >= _APART:
        return "The strands disagree: usually the wider peak is shifted, and the narrower one is right."
    return "Many reads lie off the dashed line: the sample holds other lengths, or the signal is shifted."


def _signals_by_strand(site: dict[str, Any], measure: str) -> Chart:
    used = _used_bins(site)
    low = max(min(_STEP * min(used), site["length"]) - 0.5, 0)
    high = max(_STEP * max(used), site["length"]) + 0.6
    tallest = max(max(strand["histogram"], default=0) for strand in site["strands"])
    chart = Chart(
        _title(site),
        _caption(site),
        Axis.linear(measure, low, high),
        Axis.linear("Reads", 0, tallest, whole=True, widen=True),
        height=130,
    )
    for strand in site["strands"]:
        # The two strands' bars stand side by side within each bin.
        shift = -_STEP / 4 if strand["strand"] == "+" else _STEP / 4
        signals = [middle + shift for middle in bin_middles(len(strand["histogram"]), _STEP)]
        name = strand["strand"].replace("-", "−")
        label = f"{name} strand: {plural(strand['reads'], 'read')}, mean {strand['mean_signal']:.2f}"
        chart.bars(signals, strand["histogram"], _STEP / 2, _STRAND_STYLES[strand["strand"]], label)
    chart.verticals([site["length"]], "ink dashed thin", "The place's length")
    return chart


SECTION = Section("sites", "Sites", gather, view)
