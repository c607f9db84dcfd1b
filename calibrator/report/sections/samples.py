"""What each sample of a barcoded run got."""

from __future__ import annotations

from statistics import median
from typing import Any

from calibrator.report.charts import Axis, Chart
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_FEW_READS = 0.1  # A sample is marked if it has less than this share of the median sample's reads.
_MANY_ERRORS = 2  # It is also marked if it has over so many times the median sample's errors.
_NEGLIGIBLE_ERRORS = 1  # Errors per kb below this are never marked.


def gather(findings: Findings) -> dict[str, Any]:
    return {"samples": findings.samples}


def view(report: Report) -> dict[str, Any] | None:
    samples = report.get("samples")
    if not samples or not samples["rows"]:
        return None
    reads = [row["reads"] for row in samples["rows"]]
    rates = [row["expected_errors_per_kb"] for row in samples["rows"] if row["reads"]]
    typical_reads = median(reads)
    typical_errors = median([rate for rate in rates if rate is not None] or [0])
    rows = [row | {"note": _note(row, typical_reads, typical_errors)} for row in samples["rows"]]
    return {
        # Among hundreds of rows, those that need a look must come first. The others keep the sheet's order.
        "rows": sorted(rows, key=lambda row: not row["note"]),
        "marked": sum(bool(row["note"]) for row in rows),
        "typical_reads": typical_reads,
        "fewest_reads": min(reads),
        "most_reads": max(reads),
        "assigned": sum(reads),
        "chart": _reads_by_rank(reads),
    }


def _note(row: dict[str, Any], typical_reads: float, typical_errors: float) -> str:
    if not row["reads"]:
        return "all too short" if row.get("left_out") else "no reads"
    if row["reads"] < _FEW_READS * typical_reads:
        return "few reads"
    errors = row["expected_errors_per_kb"] or 0
    if errors > max(_MANY_ERRORS * typical_errors, _NEGLIGIBLE_ERRORS):
        return "many errors"
    return ""


def _reads_by_rank(reads: list[int]) -> Chart:
    chart = Chart(
        "Reads by sample",
        "An even pool is flat, and a drop at the right shows samples that were lost or pooled too thinly.",
        Axis.linear("Samples, from the largest", 0.5, len(reads) + 0.5, whole=True),
        Axis.linear("Reads", 0, max(reads), whole=True, widen=True),
    )
    # Gaps between hundreds of bars would be narrower than a pixel.
    width = 0.8 if len(reads) <= 48 else 1
    chart.bars(range(1, len(reads) + 1), sorted(reads, reverse=True), width, "blue")
    return chart


SECTION = Section("samples", "Samples", gather, view)
