"""The report of a fitted run, and its files: JSON, the page, and MultiQC's."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.core.stored_json import to_json
from calibrator.engine.arguments import BackgroundChoice
from calibrator.engine.fitting import Fit
from calibrator.engine.names import file_label
from calibrator.engine.preview import preview_run
from calibrator.engine.read_files import Written
from calibrator.engine.totals import RunTotals
from calibrator.errors import OutputError, UsageError
from calibrator.qc import IndependenceResult
from calibrator.report import MULTIQC_FILES, build_report, multiqc_files, render_html
from calibrator.report.grading import ChosenLimits
from calibrator.theory import Background


class ReportFiles:
    """Opens its files at once, so that a folder which cannot be written stops a job before it starts."""

    def __init__(self, outputs: io.Outputs, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        if os.fspath(folder) == "-":
            raise UsageError("this command writes a folder, so its output cannot be standard output (-)")
        if os.path.isfile(self.folder):  # noqa: PTH113  Unlike the method of Path, this never raises.
            raise OutputError(folder, "it is a file, but a folder is needed")
        self.names = ["report.html", "report.json", *MULTIQC_FILES]
        self._files = {name: outputs.add(self.folder / name) for name in self.names}

    def write(self, report: dict[str, Any]) -> None:
        self._files["report.json"].write(to_json(report))
        # A name that comes from the folder stays out of report.json, which is the same wherever it is put.
        name = report["name"] or self._run_name(report["inputs"][0])
        self._files["report.html"].write(render_html(report, name).encode(errors="replace"))
        for file, content in multiqc_files(report, name).items():
            self._files[file].write(to_json(content))

    def _run_name(self, first_input: str) -> str:
        """Runs are often all called run.sff or 1.wells, so the folder's name is needed to tell them apart."""
        label = file_label(first_input)
        folder = self.folder.resolve().name
        return label if label == folder else f"{folder}-{label}"


def report_of(
    command: str,
    fit: Fit,
    independence: IndependenceResult,
    totals: RunTotals,
    written: Written,
    *,
    options: dict[str, Any],
    outputs: list[str],
    name: str | None,
    limits: ChosenLimits,
    samples: dict[str, Any] | None = None,
    sites: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The content of report.json."""
    calibrated = fit.calibrated
    return build_report(
        command=command,
        name=name,
        limits=limits,
        preview=preview_run(calibrated),
        inputs=calibrated.inputs.names,
        options=options,
        sample=calibrated.subsample.reads,
        fit=fit.summary,
        method="none" if command == "qc" else fit.calibration.method.name,
        requested_method=fit.options.method.name,
        reason=fit.summary.reason,
        thresholds=fit.calibration.thresholds,
        errors_before=fit.summary.errors_before,
        errors_after=fit.summary.errors_after,
        independence=independence,
        counters=totals.counters,
        reads_input=written.reads,
        reads_written=written.written,
        left_out=written.left_out,
        outputs=outputs,
        samples=samples,
        sites=sites,
        warnings=list(calibrated.inputs.notices),
        phasing=fit.calibration.phasing.rates if fit.calibration.phasing else None,
        chip=totals.chip.to_dict(),
        raw_wells=calibrated.survey.raw_wells,
        mixed=fit.mixed,
        groups=fit.describe_groups(),
        platform=None if calibrated.subsample.reads.has_signals else "ultima",
        offsets=fit.summary.offsets,
    )


def describe_background(choice: BackgroundChoice) -> str:
    return "given" if isinstance(choice, Background) else os.fspath(choice)


def background_files(choice: BackgroundChoice) -> list[BackgroundChoice]:
    """The file that a background is read from, if there is one. No output may replace it."""
    if isinstance(choice, Background) or choice in ("iid", "markov"):
        return []
    return [choice]
