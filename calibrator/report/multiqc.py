"""Custom content for MultiQC, which lines up many runs."""

from __future__ import annotations

import re
from typing import Any

from calibrator.report.facts import changed_share
from calibrator.report.schema import Report

MULTIQC_FILES = ("calibrator_stats_mqc.json", "calibrator_thresholds_mqc.json")
_COLUMNS: dict[str, dict[str, Any]] = {
    "reads": {"title": "Reads", "description": "Reads in the input", "format": "{:,.0f}"},
    "calibration": {
        "title": "Calibration",
        "description": "Whether the stored calls were cut in the valleys",
    },
    "method": {"title": "Method", "description": "The method of calibration"},
    "changed": {"title": "Calls changed", "suffix": "%", "min": 0, "format": "{:,.2f}"},
    "errors_before": {
        "title": "Errors before",
        "description": "Expected per kb in the stored calls",
        "min": 0,
    },
    "errors_after": {"title": "Errors after", "description": "Expected per kb after calibration", "min": 0},
    "verdict": {"title": "Independence", "description": "Real genomes are dependent"},
    "pvalue": {"title": "p", "description": "Of base independence", "format": "{:.2g}", "scale": False},
    "library": {"title": "Library", "description": "Shotgun, deep, duplicated or amplicon"},
}


def multiqc_files(report: Report, sample_name: str) -> dict[str, dict[str, Any]]:
    """File names, and the JSON to write in each. MultiQC merges those of all the runs that it finds."""
    # MultiQC puts sample names into its markup as they are, and keeps only what follows a slash.
    name = re.sub(r"""[/<>&"'`\\\x00-\x1f\ud800-\udfff]""", "_", sample_name) or "run"
    calibration, test, changed = report["calibration"], report["independence"], changed_share(report)
    row = {
        "reads": report["reads"]["input"],
        "calibration": calibration["status"],
        "method": report["method"],
        "changed": None if changed is None else 100 * changed,
        "errors_before": calibration["expected_errors_per_kb_before"],
        "errors_after": calibration["expected_errors_per_kb_after"],
        "verdict": test["verdict"],
        "pvalue": None if test["verdict"] == "inconclusive" else test["pvalue"],
        "library": test["library"]["kind"],
    }
    row = {column: value for column, value in row.items() if value is not None}
    table = report["thresholds"] or {"cuts": {}}
    first_cuts = {
        str(window * table["window"] + 1): round(sum(cuts[0] for cuts in by_base) / len(by_base), 3)
        for window, by_base in enumerate(zip(*table["cuts"].values(), strict=True))
    }
    contents = [
        {"id": "calibrator_stats", "plot_type": "generalstats", "headers": _COLUMNS, "data": {name: row}},
        {
            "id": "calibrator_thresholds",
            "section_name": "Calibrated thresholds",
            "description": "The threshold between no base and one. Instruments use 0.5 throughout.",
            "plot_type": "linegraph",
            "pconfig": {
                "id": "calibrator_thresholds_plot",
                "title": "calibrator: threshold between 0-mers and 1-mers",
                "xlab": "Flow",
                "ylab": "Signal",
            },
            "data": {name: first_cuts},
        },
    ]
    return dict(zip(MULTIQC_FILES, contents, strict=True))
