"""Custom content for MultiQC, which lines up many runs."""

from __future__ import annotations

import re
from statistics import fmean
from typing import Any

from calibrator.report import facts
from calibrator.report.facts import Report

_PARTS = ("stats", "thresholds", "errors", "samples")
MULTIQC_FILES = tuple(f"calibrator_{part}_mqc.json" for part in _PARTS)
# MultiQC puts names into its markup as they are, and keeps only what follows a slash.
_UNSAFE = re.compile(r"""[/<>&"'`\\\x00-\x1f\ud800-\udfff]""")
_COVERAGE = "They cover homopolymer lengths, and not substitutions."
_GREEN = "#2e8b57"
_AMBER = "#b97d00"
_RED = "#d55e00"
_DARK_RED = "#a01020"
_GREY = "#6c7680"


def _coloured(colours: dict[str, str]) -> dict[str, Any]:
    """The settings of a column that show each of these words on its colour."""
    return {
        "cond_formatting_rules": {word: [{"s_eq": word}] for word in colours},
        "cond_formatting_colours": [{word: colour} for word, colour in colours.items()],
    }


_WHOLE = {"format": "{:,.0f}", "min": 0}
_ERROR_COLUMN = {"min": 0, "scale": "OrRd", "shared_key": "errors_per_kb", "suffix": " /kb"}
_RUN_COLUMNS: dict[str, dict[str, Any]] = {
    "reads": {"title": "Reads", "description": "Reads in the input", **_WHOLE},
    "grade": {
        "title": "Grade",
        "description": "By the checks in the run's own report",
        **_coloured({"good": _GREEN, "fair": _AMBER, "poor": _RED, "failed": _DARK_RED, "ungraded": _GREY}),
    },
    "calibration": {
        "title": "Calibration",
        "description": "Whether the stored calls were cut in the valleys",
        **_coloured(
            {"sound": _GREEN, "miscalibrated": _RED, "mixed": _RED, "unknown": _GREY, "uncalled": _GREY}
        ),
    },
    "q20_megabases": {"title": "Q20 Mb", "description": "Yield at Q20", "min": 0, "format": "{:,.2f}"},
    "q20": {"title": "Q20", "description": "Bases at Q20 or more", "suffix": "%", "min": 0, "max": 100},
    "errors_before": {
        "title": "Length errors before",
        "description": f"Expected per kb in the stored calls. {_COVERAGE}",
        **_ERROR_COLUMN,
    },
    "errors_after": {
        "title": "Length errors after",
        "description": f"Expected per kb after calibration. {_COVERAGE}",
        **_ERROR_COLUMN,
    },
    "changed": {"title": "Calls changed", "suffix": "%", "min": 0, "format": "{:,.2f}", "hidden": True},
    "method": {"title": "Method", "description": "The method of calibration"},
    "library": {"title": "Library", "description": "Shotgun, deep, duplicated or amplicon"},
    "verdict": {"title": "Independence", "description": "Real genomes are dependent", "hidden": True},
    "pvalue": {
        "title": "p",
        "description": "Of base independence",
        "format": "{:.2g}",
        "scale": False,
        "hidden": True,
    },
}
_SAMPLE_HEADERS: dict[str, dict[str, Any]] = {
    "reads": {"title": "Reads", **_WHOLE},
    "bases": {"title": "Bases", **_WHOLE},
    "mean_length": {"title": "Mean length", **_WHOLE},
    "expected_errors_per_kb": {
        "title": "Errors",
        "description": "As the base qualities imply",
        **_ERROR_COLUMN,
    },
    "differences_per_kb": {
        "title": "Differences",
        "description": "Clear bases that differ from the sample's other reads, as from PCR or rare variants",
        "min": 0,
        "suffix": " /kb",
    },
}


def multiqc_files(report: Report, sample_name: str) -> dict[str, dict[str, Any]]:
    """File names, and the JSON to write in each. MultiQC merges those of all the runs that it finds."""
    name = _safe(sample_name) or "run"
    contents = [
        _stats(report, name),
        _thresholds(report, name),
        _errors(report, name),
        _samples(report, name),
    ]
    return dict(zip(MULTIQC_FILES, contents, strict=True))


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", name)


def _known(row: dict[str, Any]) -> dict[str, Any]:
    return {column: value for column, value in row.items() if value is not None}


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor


def _stats(report: Report, name: str) -> dict[str, Any]:
    calibration = report["calibration"]
    test = report["independence"]
    row = {
        "grade": report.get("quality", {}).get("grade"),
        "calibration": calibration["status"],
        "reads": report["reads"]["input"],
        "q20_megabases": _scaled(report.get("yield", {}).get("q20_bases"), 1e-6),
        "q20": _scaled(report.get("yield", {}).get("q20_share"), 100),
        "errors_before": calibration["expected_errors_per_kb_before"],
        "errors_after": calibration["expected_errors_per_kb_after"],
        "changed": _scaled(facts.changed_share(report), 100),
        "method": report["method"],
        # Noise repeats nothing, and would pass for a shotgun library.
        "library": test["library"]["kind"] if calibration.get("readable", True) else None,
        "verdict": test["verdict"],
        "pvalue": None if test["verdict"] == "inconclusive" else test["pvalue"],
    }
    data = {name: _known(row)}
    return {"id": "calibrator_stats", "plot_type": "generalstats", "headers": _RUN_COLUMNS, "data": data}


def _section(part: str, title: str, description: str, plot_type: str, **settings: Any) -> dict[str, Any]:
    return {
        "id": f"calibrator_{part}",
        "parent_id": "calibrator",
        "parent_name": "calibrator",
        "parent_description": "The calibration and accuracy of flow sequencing runs.",
        "section_name": title,
        "description": description,
        "plot_type": plot_type,
        "pconfig": {"id": f"calibrator_{part}_plot", "title": f"calibrator: {title}", **settings},
    }


def _curve(name: str, points: list[list[float]]) -> dict[str, Any]:
    """Points are pairs, because the keys of a JSON object are text, which MultiQC would sort as text."""
    # MultiQC fails on a curve with no points.
    return {"data": {name: points} if points else {}}


def _thresholds(report: Report, name: str) -> dict[str, Any]:
    is_fitted = report["calibration"]["expected_errors_per_kb_after"] is not None
    table = report["thresholds"] if is_fitted and report["thresholds"] else {"cuts": {}}
    points = []
    for window, by_base in enumerate(zip(*table["cuts"].values(), strict=True)):
        first_cut = fmean(cuts[0] for cuts in by_base)
        points.append([window * table["window"] + 1, round(first_cut, 3)])
    description = "The threshold between no base and one. Instruments use 0.5 throughout."
    section = _section(
        "thresholds", "Calibrated thresholds", description, "linegraph", xlab="Flow", ylab="Signal"
    )
    return section | _curve(name, points)


def _errors(report: Report, name: str) -> dict[str, Any]:
    profile = report.get("positions")
    points = []
    if profile and profile["errors_after"]:
        errors = profile["errors_after" if facts.has_new_calls(report) else "errors_before"]
        points = [list(point) for point in zip(profile["middles"], errors, strict=True)]
    description = f"In the new calls after calibrate, and in the stored ones after qc. {_COVERAGE}"
    axes = {"xlab": "Position in the read", "ylab": "Expected errors per kb", "ymin": 0}
    section = _section("errors", "Expected errors by position", description, "linegraph", **axes)
    return section | _curve(name, points)


def _samples(report: Report, name: str) -> dict[str, Any]:
    rows = {}
    differences = facts.differences_by_pool(report)
    if report.get("samples"):
        for sample in report["samples"]["rows"]:
            label = f"{name}: {_safe(sample['name'])}"
            # Two names may differ only in characters that were replaced.
            while label in rows:
                label += "_"
            figures = sample | {"differences_per_kb": differences.get(sample["name"])}
            rows[label] = _known({column: figures[column] for column in _SAMPLE_HEADERS})
    else:
        reads = report["reads"]
        row = {
            "reads": reads["written"]
            if report["command"] == "calibrate"
            else reads["input"] - reads["empty"],
            "bases": reads["bases"],
            "mean_length": reads["mean_length"],
            "expected_errors_per_kb": facts.errors_by_qualities(report),
            "differences_per_kb": differences.get(""),
        }
        rows[name] = _known(row)
    description = "A run that was not split is one sample. Errors are those that the base qualities imply."
    section = _section("samples", "Samples", description, "table", no_violin=True)
    return section | {"headers": _SAMPLE_HEADERS, "data": rows}
