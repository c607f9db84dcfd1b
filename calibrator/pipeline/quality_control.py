"""Judging a run without calling it again."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import replace
from typing import Any

from calibrator import io
from calibrator.core.threads import thread_count
from calibrator.emission.options import FitOptions
from calibrator.emission.summary import FitSummary
from calibrator.pipeline.caller import Caller
from calibrator.pipeline.cautions import barren_chip, unlike_regions
from calibrator.pipeline.report_files import ReportFiles, describe_background
from calibrator.pipeline.run import Batch, CorrectedRun, Progress, Run, RunInFiles, Runs
from calibrator.pipeline.stages import BackgroundChoice, Fit, fit_sample, resolve_background
from calibrator.pipeline.survey import survey_run
from calibrator.qc import RunCounters
from calibrator.qc.chip_map import ChipMap
from calibrator.report import build_report

_NO_METHOD = (
    "No method was chosen, as qc writes no reads. The expected errors are those of the method chain on a "
    "sample; in a deep run, calibrate goes further with context."
)


def quality_control(
    runs: Runs,
    output: str | os.PathLike[str],
    *,
    background: BackgroundChoice = "iid",
    name: str | None = None,
    threads: int | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write the QC report of one run into the folder ``output``, and return the content of report.json."""
    threads = thread_count(threads)
    options = FitOptions(background=resolve_background(background), threads=threads)
    run = RunInFiles(runs, progress=progress, dataset=dataset, flow_order=flow_order, key=key)
    references = [] if options.background is background else [background]
    with run, io.Outputs([*run.sources, *references]) as outputs:
        files = ReportFiles(outputs, output)
        survey = survey_run(run)
        run.progress("fitting", None)
        fit = fit_sample(survey.sample, options)
        run.warn(*(unlike := unlike_regions(survey, fit.calibration)))
        phasing = fit.calibration.phasing
        # Raw wells have no stored calls to count until the phasing stage has made some.
        called: Run = CorrectedRun(run, phasing, threads, keep=False) if phasing and survey.raw_wells else run
        counters, chip, rejected = RunCounters(), ChipMap(), Counter[str]()
        for batch in called.batches("counting"):
            counters += RunCounters.of(batch.reads, batch.reads)
            chip.add(batch.reads)
            rejected.update(filter(None, batch.reads.columns.get("left_out", ())))
        run.warn(*barren_chip(survey, rejected))
        report = build_report(
            command="qc",
            inputs=run.names,
            options={"background": describe_background(background)},
            sample=fit.sample,
            fit=_as_judged(fit),
            independence=fit.test_independence(mixed=bool(unlike)),
            counters=counters,
            reads_input=survey.reads.total(),
            reads_written=None,
            left_out=dict(sorted(rejected.items())),
            outputs=files.names,
            warnings=run.warnings,
            phasing=phasing.rates if phasing else None,
            chip=chip.to_dict(),
            raw_wells=survey.raw_wells,
            mixed=bool(unlike),
        )
        files.write(report, name)
    return report


def _as_judged(fit: Fit) -> FitSummary:
    summary = fit.summary
    if fit.calibration.model is None:
        why, *_ = summary.reason.partition(", so ")
        warnings = [message.partition(", so ")[0] for message in summary.warnings]
        return replace(summary, method="none", reason=f"{why}.", warnings=warnings)
    if fit.calibration.phasing:  # the fit knew only that stage's calls, and took them for surer than they are
        called = Caller(fit.calibration).call(Batch("", "", 0, fit.sample, fit.instrument))
        before, after = called.expected_errors().per_kb()
        summary = replace(summary, errors_before=before, errors_after=after)
    return replace(summary, method="none", reason=_NO_METHOD)
