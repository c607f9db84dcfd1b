"""The whole job: fit a run, call it again, and write the reads, the calibration and the report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from calibrator import io
from calibrator.core.defaults import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order, thread_count
from calibrator.decoding.qualities import ExpectedErrors
from calibrator.emission.options import FitOptions
from calibrator.errors import InputError, UsageError
from calibrator.pipeline.caller import Caller
from calibrator.pipeline.cautions import barren_chip, unlike_regions
from calibrator.pipeline.names import file_stems
from calibrator.pipeline.report_files import ReportFiles, describe_background
from calibrator.pipeline.run import Batch, Progress, Run, RunInFiles, Runs
from calibrator.pipeline.stages import (
    BackgroundChoice,
    fit_sample,
    prepare_caller,
    resolve_background,
    settle_method,
)
from calibrator.pipeline.survey import survey_run
from calibrator.pipeline.writing import SEQUENCE_FORMATS, Destinations
from calibrator.qc import RunCounters
from calibrator.qc.chip_map import ChipMap
from calibrator.report import build_report

_DEPENDENT = (
    "the bases are not independent, so thresholds that match the counts may be worse than the stored calls"
)


def calibrate(
    runs: Runs,
    output: str | os.PathLike[str],
    *,
    method: str = "auto",
    formats: Sequence[str] = ("fastq",),
    background: BackgroundChoice = "iid",
    split: bool = False,
    context_limit: float = CONTEXT_LIMIT,
    max_quality: int = MAX_QUALITY,
    name: str | None = None,
    threads: int | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Calibrate the files of one run into the folder ``output``, and return the content of report.json.

    The options are those of the command. Warnings are in the report, and nothing is printed.
    """
    threads, formats = thread_count(threads), _checked_formats(formats)
    options = FitOptions(method, resolve_background(background), context_limit, max_quality, threads)
    run = RunInFiles(runs, split=split, progress=progress, dataset=dataset, flow_order=flow_order, key=key)
    references = [] if options.background is background else [background]
    with run, io.Outputs([*run.sources, *references]) as outputs:
        files = ReportFiles(outputs, output)
        calibration_file = outputs.add(files.folder / "calibration.json")
        destinations, read_files = Destinations(outputs, run.warn), []

        def add_sample(sample: str, stem: str) -> None:
            for format in formats:
                read_files.append(f"{stem}.{format}")
                destinations.add(files.folder / read_files[-1], sample=sample)

        if not split:
            add_sample("", "reads")
        survey = survey_run(run)
        if split:
            for sample, stem in file_stems(survey.reads).items():
                add_sample(sample, f"reads.{stem}")

        run.progress("fitting", None)
        fit = fit_sample(survey.sample, options)
        run.warn(*(unlike := unlike_regions(survey, fit.calibration)))
        independence = fit.test_independence(mixed=bool(unlike))
        caller, corrected = prepare_caller(fit.calibration, run, survey, threads, fit)
        fit = settle_method(fit, caller, len(survey.reads))
        counters, errors, chip = _write_reads(caller, corrected, destinations, threads)
        if not counters.bases and survey.raw_wells:
            raise InputError(survey.source, "no well gave a read; check --key and --flow-order")
        if not counters.bases:
            raise InputError(survey.source, "no read has a base in its insert, so there is nothing to write")
        written = destinations.close(run.warnings)
        run.warn(*barren_chip(survey, written.left_out))

        summary = fit.summary
        if fit.calibration.model is not None:
            summary = replace(summary, errors_before=errors.per_kb()[0], errors_after=errors.per_kb()[1])
        if summary.method == "ffcm" and independence.verdict == "dependent" and not summary.warnings:
            run.warn(_DEPENDENT)
        report = build_report(
            command="calibrate",
            inputs=run.names,
            options={
                "method": method,
                "formats": formats,
                "background": describe_background(background),
                "split": split,
                "context_limit": context_limit,
                "max_quality": max_quality,
            },
            sample=fit.sample,
            fit=summary,
            independence=independence,
            counters=counters,
            reads_input=written.reads,
            reads_written=written.written,
            left_out=written.left_out,
            outputs=[*read_files, "calibration.json", *files.names],
            warnings=run.warnings,
            phasing=fit.calibration.phasing.rates if fit.calibration.phasing else None,
            chip=chip.to_dict(),
            raw_wells=survey.raw_wells,
            mixed=bool(unlike),
        )
        calibration_file.write(fit.calibration.to_json())
        files.write(report, name)
    return report


def _write_reads(
    caller: Caller, run: Run, destinations: Destinations, threads: int
) -> tuple[RunCounters, ExpectedErrors, ChipMap]:
    def call(batch: Batch) -> tuple[str, Reads, RunCounters, ExpectedErrors]:
        called = caller.call(batch)
        reads = called.as_reads(flowgrams=destinations.flowgrams)
        return batch.sample, reads, RunCounters.of(batch.as_given(), reads), called.expected_errors()

    counters, errors, chip = RunCounters(), ExpectedErrors(), ChipMap()
    for sample, reads, batch_counters, batch_errors in in_order(call, run.batches("calling"), threads):
        destinations.write(reads, sample)
        counters, errors = counters + batch_counters, errors.plus(batch_errors)
        chip.add(reads)
    return counters, errors, chip


def _checked_formats(formats: Sequence[str]) -> list[str]:
    """Without repeats. The first format is the one counted, so those that leave out empty reads lead."""
    chosen = list(dict.fromkeys([formats] if isinstance(formats, str) else formats))
    wrong = [format for format in chosen if format.removesuffix(".gz") not in io.EXTENSIONS]
    if wrong or not chosen:
        known = ", ".join(io.EXTENSIONS)
        raise UsageError(f"{(wrong or [''])[0]!r} is no output format; use {known}, with .gz to compress")
    return sorted(chosen, key=lambda format: format.removesuffix(".gz") not in SEQUENCE_FORMATS)
