"""How many reads there are, how long and how good, and where on the chip they lie."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from calibrator.core.subsample import ceil_div
from calibrator.report import facts
from calibrator.report.charts import Axis, Chart, as_percentages, bin_middles
from calibrator.report.findings import Findings
from calibrator.report.schema import Report
from calibrator.report.sections.section import Section

_LENGTH_BINS = 60
_CHIP_SHADES = 5


def gather(findings: Findings) -> dict[str, Any]:
    counters = findings.counters
    return {
        "reads": {
            "input": findings.reads_input,
            "written": findings.reads_written or 0,
            "left_out": {reason: count for reason, count in findings.left_out.items() if count},
            "sampled": len(findings.sample),
            "changed": counters.reads_changed if findings.is_recalled else None,
            "empty": counters.empty_inserts,
            "bases": counters.bases,
            "mean_length": counters.mean_length,
            "flows": findings.sample.flows,
            "key": findings.sample.key,
        },
        "qualities": counters.qualities,
        "read_lengths": _length_histogram(counters.read_lengths),
        "chip": findings.chip,
    }


def _length_histogram(reads_by_length: np.ndarray) -> dict[str, Any]:
    bins_needed = len(reads_by_length)
    step = max(ceil_div(bins_needed, _LENGTH_BINS), 1)
    padded = np.pad(reads_by_length, (0, step * ceil_div(bins_needed, step) - bins_needed))
    # Empty inserts are counted elsewhere, and on a chip they would dwarf the reads.
    padded[:1] = 0
    return {"step": step, "counts": padded.reshape(-1, step).sum(axis=1)}


def view(report: Report) -> dict[str, Any]:
    charts = []
    if any(report["qualities"]):
        charts.append(_qualities(report))
    if any(report["read_lengths"]["counts"]):
        charts.append(_lengths(report["read_lengths"]))
    chip = report.get("chip")
    return {"charts": charts, "chip_map": _chip_map(chip) if chip else None}


def _qualities(report: Report) -> Chart:
    shares = as_percentages(report["qualities"])
    were_replaced = facts.has_new_calls(report) and report["method"] != "stored"
    whose = "new" if were_replaced or facts.is_uncalled(report) else "stored"
    chart = Chart(
        "Base qualities",
        f"The qualities of the {whose} calls: 20 means one error in 100 bases, and 30 one in 1,000.",
        Axis.linear("Phred quality", -0.5, max(len(shares), 42), whole=True),
        Axis.percentages("Bases", shares),
    )
    chart.bars(range(len(shares)), shares, 0.8, "blue")
    return chart


def _lengths(histogram: dict[str, Any]) -> Chart:
    counts = histogram["counts"]
    step = histogram["step"]
    chart = Chart(
        "Read lengths",
        "Inserts after clipping: a spike of very short ones often means adapter dimers.",
        Axis.linear("Bases", 0, step * len(counts), whole=True),
        Axis.linear("Reads", 0, max(counts), whole=True, widen=True),
    )
    chart.bars(bin_middles(len(counts), step), counts, 0.8 * step, "blue")
    return chart


def _chip_map(chip: dict[str, Any]) -> dict[str, Any]:
    """For each shade, its label and the path of the cells whose percentage of wells kept falls in it."""
    wells = np.array(chip["wells"])
    percentages = 100 * np.array(chip["kept"]) / np.maximum(wells, 1)
    step = max(math.ceil(percentages.max(initial=0) / _CHIP_SHADES), 1)
    shade_of_cell = np.minimum(percentages // step, _CHIP_SHADES - 1)
    shades = []
    for shade in range(_CHIP_SHADES):
        cells = np.argwhere((shade_of_cell == shade) & (wells > 0))
        path = "".join(f"M{column} {row}h1v1h-1Z" for row, column in cells)
        shades.append((f"{shade * step}–{(shade + 1) * step}%", path))
    rows, columns = wells.shape
    return {"rows": rows, "columns": columns, "shades": shades}


SECTION = Section("reads", "Reads", gather, view)
