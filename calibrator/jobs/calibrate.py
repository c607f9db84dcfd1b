"""The whole job: fit a run, call it again, and write the reads, the calibration and the report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from calibrator import io
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import method_named
from calibrator.core.threads import thread_count
from calibrator.engine import ReaderOptions, as_run, call_run, fit_run
from calibrator.engine.arguments import BackgroundChoice, Runs, resolve_background
from calibrator.engine.changes import CHANGES_FILE, ChangesFile
from calibrator.engine.fitting import Fit
from calibrator.engine.names import file_stems
from calibrator.engine.read_files import AlignmentOptions, ReadFiles, checked_formats
from calibrator.engine.run import Progress
from calibrator.engine.sample_files import SampleFiles
from calibrator.engine.sites import SITES_FILE, write_sites
from calibrator.engine.sorting import notice_barcodes, sorter_for
from calibrator.engine.totals import RunTotals
from calibrator.errors import InputError
from calibrator.io.source import Openable
from calibrator.jobs.report_files import ReportFiles, background_files, describe_background, report_of
from calibrator.report.grading import ChosenLimits, checked_limits
from calibrator.samples.trimming import Trimming
from calibrator.signals.options import FitOptions


def calibrate(
    runs: Runs,
    output: str | os.PathLike[str],
    *,
    method: str = "auto",
    formats: Sequence[str] | None = None,
    background: BackgroundChoice = "iid",
    split: bool = False,
    samples: Openable | None = None,
    keep_primers: bool = False,
    trim_quality: int = 0,
    min_length: int = 0,
    context_limit: float = CONTEXT_LIMIT,
    max_quality: int = MAX_QUALITY,
    changes: bool = False,
    name: str | None = None,
    limits: ChosenLimits | None = None,
    threads: int | None = None,
    aligned: bool = False,
    reference: str | os.PathLike[str] | None = None,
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
    formats : list of str, optional
        Each gives a file ``reads.FORMAT``. A format that ends in ``.gz`` is compressed. The default is
        FASTQ, or BAM with ``aligned``.
    background : "iid", "markov", the path of a FASTA file, or theory.Background
        The bases to expect, for the counts of positive signals and for the test of independence.
    split : bool
        Whether each file or read group is a sample, with its own files. Reads then inform only those of
        their own sample.
    samples : path, optional
        A sheet of barcodes and primers: a QIIME mapping file, mothur oligos, FASTA, CSV or TSV.
        Each sample then gets its own cut reads, and reads inform only those of their own sample.
    keep_primers : bool
        Whether the sheet's primers stay in the reads.
    trim_quality : int
        Cut each 3′ end where the qualities fall below this, as ``cutadapt -q`` does.
    min_length : int
        Leave out the reads that end up with fewer bases.
    context_limit : float
        The highest odds in favour of a signal that other reads may overrule.
    max_quality : int
        The highest Phred quality.
    changes : bool
        Whether to write changes.tsv.gz, which lists every changed length with its reason.
    name : str, optional
        What the report and MultiQC call the run. By default it comes from ``output`` and the first input.
    limits : dict, optional
        For any check of the grade, the figures at which it warns and fails, as in
        ``{"errors_per_kb": (5, 20)}``. None stands for no limit. docs/report.md lists the checks.
    threads : int, optional
        By default there is one for each core. The results do not depend on it.
    aligned : bool
        Whether BAM, SAM and CRAM keep the input's alignments, made right for the new bases.
    reference : path, optional
        The FASTA file that the reads were aligned to. CRAM needs it, and so does realignment where records
        have no ``MD`` tag. It never influences a call.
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
    alignment = AlignmentOptions(aligned, reference)
    formats = checked_formats(alignment.default_format if formats is None else formats)
    alignment.check(formats)
    trimming = Trimming(trim_quality, min_length)
    sorter = sorter_for(samples, keep_primers, split=split)
    limits = checked_limits(limits)
    options = FitOptions(
        method=method_named(method),
        background=resolve_background(background),
        context_limit=context_limit,
        max_quality=max_quality,
        threads=thread_count(threads),
    )
    reader = ReaderOptions(dataset, flow_order, key, reference)
    run = as_run(runs, reader, split=split, aligned=aligned, progress=progress)
    with run, io.Outputs([*run.files, reference, samples, *background_files(background)]) as outputs:
        report_files = ReportFiles(outputs, output)
        folder = report_files.folder
        calibration_file = outputs.add(folder / "calibration.json")
        change_files = [ChangesFile(outputs, folder)] if changes else []
        sample_files = (
            SampleFiles(outputs, run.notices, sorter.sheet, folder, formats, alignment) if sorter else None
        )
        read_files = sample_files or ReadFiles(outputs, run.notices, alignment)
        # Without a split the names are known at once, so a file that cannot be written is found at once.
        if not (split or sorter):
            read_files.open_in(folder, {"": "reads"}, formats)

        fit = fit_run(run, options)
        survey = fit.calibrated.survey
        if split:
            stems = {sample: f"reads.{stem}" for sample, stem in file_stems(survey.reads).items()}
            read_files.open_in(folder, stems, formats)
        if sorter:
            fit = replace(fit, calibrated=sorter.sort(fit.calibrated))
        independence = fit.test_independence()
        totals = RunTotals()
        priors = call_run(fit.calibrated, [read_files, totals, *change_files], trimming, [read_files.parts])
        notice_barcodes(fit.calibrated, priors)
        if not (sorter or trimming):
            check_any_base(fit, totals)
        written = read_files.close()
        for change_file in change_files:
            change_file.close()
        sites = write_sites(outputs, folder, priors)

        fit = with_expected_errors(fit.settled(priors), totals)
        asked = {
            "method": method,
            "formats": formats,
            "background": describe_background(background),
            "aligned": bool(aligned),
            "split": split,
            "samples": sorter and sorter.sheet.name,
            "keep_primers": bool(keep_primers),
            "trim_quality": int(trim_quality),
            "min_length": int(min_length),
            "context_limit": context_limit,
            "max_quality": max_quality,
        }
        names = [*read_files.names, "calibration.json", *report_files.names]
        if changes:
            names.append(CHANGES_FILE)
        if sites:
            names.append(SITES_FILE)
        by_sample = sample_files.table.summary(sorter.known_bases()) if sample_files and sorter else None
        report = report_of(
            "calibrate",
            fit,
            independence,
            totals,
            written,
            options=asked,
            outputs=names,
            name=name,
            limits=limits,
            samples=by_sample,
            sites=sites,
        )
        calibration_file.write(fit.calibration.to_json())
        report_files.write(report)
    return report


def check_any_base(fit: Fit, totals: RunTotals) -> None:
    if totals.counters.bases:
        return
    survey = fit.calibrated.survey
    if survey.raw_wells:
        raise InputError(survey.source, "no well gave a read; check --key and --flow-order")
    raise InputError(survey.source, "no read has a base in its insert, so there is nothing to write")


def with_expected_errors(fit: Fit, totals: RunTotals) -> Fit:
    """The fit knew only the subsample and the chain, but the report should speak of the calls as written."""
    if fit.calibration.model is None:
        return fit
    before, after = totals.errors.per_kb()
    return replace(fit, summary=replace(fit.summary, errors_before=before, errors_after=after))
