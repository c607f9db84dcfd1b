"""The whole job: fit a run, call it again, and write the reads, the calibration and the report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.core.defaults import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import ThresholdSource, method_named
from calibrator.core.threads import thread_count
from calibrator.emission.options import FitOptions
from calibrator.engine import ReaderOptions, as_run, call_run, checks, fit_run
from calibrator.engine.arguments import BackgroundChoice, Runs, resolve_background
from calibrator.engine.fitting import Fit
from calibrator.engine.names import file_stems
from calibrator.engine.read_files import ReadFiles
from calibrator.engine.run import Progress
from calibrator.engine.totals import RunTotals
from calibrator.errors import InputError, UsageError
from calibrator.jobs.report_files import ReportFiles, background_files, describe_background, report_of
from calibrator.notices.fitting import DEPENDENT_BASES
from calibrator.qc import IndependenceResult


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
    """Calibrate one run, and write its reads, calibration.json and the report into a folder.

    Parameters
    ----------
    runs : path, binary stream, Reads, or a list of them
        The inputs of one run, in any format that `open` reads. ``"-"`` is standard input.
    output : path
        The folder for the results, which is made if need be.
    method : str
        How to call the reads, as for `Calibrator`.
    formats : list of str
        Each gives a file ``reads.FORMAT``. A format that ends in ``.gz`` is compressed.
    background : "iid", "markov", the path of a FASTA file, or theory.Background
        The bases to expect, for the counts of positive signals and for the test of independence.
    split : bool
        Whether each file or read group is a sample, with its own files. Reads then inform only those of
        their own sample.
    context_limit : float
        The highest odds in favour of a signal that other reads may overrule.
    max_quality : int
        The highest Phred quality.
    name : str, optional
        What the report and MultiQC call the run. By default it comes from ``output`` and the first input.
    threads : int, optional
        By default there is one for each core. The results do not depend on it.
    dataset, flow_order, key : str, optional
        For files that do not describe themselves, as in `open`.
    progress : callable, optional
        It is called with the name of each pass and the share of it that is done, which may be None.

    Returns
    -------
    dict
        The content of report.json. Warnings are in it, and nothing is printed.

    Examples
    --------
    >>> import calibrator
    >>> run = calibrator.simulate(200, flows=200, gain=0.8, seed=1).reads
    >>> report = calibrator.calibrate(run, "out", formats=["fastq", "sff"])
    >>> report["reads"]["written"], report["calibration"]["status"]
    (200, 'miscalibrated')
    """
    formats = _checked_formats(formats)
    options = FitOptions(
        method=method_named(method),
        background=resolve_background(background),
        context_limit=context_limit,
        max_quality=max_quality,
        threads=thread_count(threads),
    )
    run = as_run(runs, ReaderOptions(dataset, flow_order, key), split=split, progress=progress)
    with run, io.Outputs([*run.files, *background_files(background)]) as outputs:
        report_files = ReportFiles(outputs, output)
        folder = report_files.folder
        calibration_file = outputs.add(folder / "calibration.json")
        read_files = ReadFiles(outputs, run.notices)
        # Without a split the names are known at once, so a file that cannot be written is found at once.
        names = [] if split else _open_files(read_files, folder, {"": "reads"}, formats)

        fit = fit_run(run, options)
        survey = fit.calibrated.survey
        if split:
            stems = {sample: f"reads.{stem}" for sample, stem in file_stems(survey.reads).items()}
            names = _open_files(read_files, folder, stems, formats)
        independence = fit.test_independence()
        totals = RunTotals()
        priors = call_run(fit.calibrated, [read_files, totals])
        _check_any_base(fit, totals)
        written = read_files.close()

        fit = _with_expected_errors(fit.settled(priors), totals)
        run.notices.add(*checks.few_wells(survey, written.left_out))
        if _counts_mislead(fit, independence):
            run.notices.add(DEPENDENT_BASES())
        asked = {
            "method": method,
            "formats": formats,
            "background": describe_background(background),
            "split": split,
            "context_limit": context_limit,
            "max_quality": max_quality,
        }
        names += ["calibration.json", *report_files.names]
        report = report_of("calibrate", fit, independence, totals, written, options=asked, outputs=names)
        calibration_file.write(fit.calibration.to_json())
        report_files.write(report, name)
    return report


def _checked_formats(formats: Sequence[str]) -> list[str]:
    """Without repeats. The first format is the one counted, so those that leave out empty reads lead."""
    chosen = [formats] if isinstance(formats, str) else list(dict.fromkeys(formats))
    for format in chosen or [""]:
        if format.removesuffix(".gz") not in io.EXTENSIONS:
            known = ", ".join(io.EXTENSIONS)
            raise UsageError(f"{format!r} is no output format; use {known}, with .gz to compress")
    return sorted(chosen, key=lambda format: io.FORMATS[format.removesuffix(".gz")].holds_signals)


def _open_files(read_files: ReadFiles, folder: Path, stems: dict[str, str], formats: list[str]) -> list[str]:
    """Start a file in each format for each sample, and return their names."""
    names = []
    for sample, stem in stems.items():
        for format in formats:
            name = f"{stem}.{format}"
            read_files.open(folder / name, sample=sample)
            names.append(name)
    return names


def _check_any_base(fit: Fit, totals: RunTotals) -> None:
    if totals.counters.bases:
        return
    survey = fit.calibrated.survey
    if survey.raw_wells:
        raise InputError(survey.source, "no well gave a read; check --key and --flow-order")
    raise InputError(survey.source, "no read has a base in its insert, so there is nothing to write")


def _with_expected_errors(fit: Fit, totals: RunTotals) -> Fit:
    """The fit knew only the subsample and the chain, but the report should speak of the calls as written."""
    if fit.calibration.model is None:
        return fit
    before, after = totals.errors.per_kb()
    return replace(fit, summary=replace(fit.summary, errors_before=before, errors_after=after))


def _counts_mislead(fit: Fit, independence: IndependenceResult) -> bool:
    """Whether the thresholds rest on independent bases that the run lacks, and nothing has said so yet."""
    rests_on_counts = fit.calibration.method.thresholds is ThresholdSource.COUNTS
    return rests_on_counts and independence.verdict == "dependent" and not fit.summary.warnings
