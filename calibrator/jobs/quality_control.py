"""Judging a run without calling it again."""

from __future__ import annotations

import os
from typing import Any

from calibrator import io
from calibrator.core.threads import thread_count
from calibrator.engine.call import (
    Depth,
    call_batch,
    notice_few_wells,
)
from calibrator.engine.demultiplexing import Demultiplexing
from calibrator.engine.fit import (
    BackgroundChoice,
    Fit,
    fit_run,
    judge_independence,
    resolve_background,
)
from calibrator.engine.inputs import OneOrMore, Progress, ReaderOptions, list_inputs
from calibrator.engine.run import Run, open_run
from calibrator.io.source import Openable
from calibrator.jobs.report import ReportFiles, background_files, describe_background, report_of
from calibrator.notices import issue
from calibrator.qc import IndependenceResult
from calibrator.report.grading import ChosenLimits, checked_limits
from calibrator.samples.tables import BARCODES_FILE, SAMPLES_FILE
from calibrator.signals.model import FitOptions
from calibrator.sinks.reads import SampleTable, Written, write_barcodes
from calibrator.sinks.totals import RunTotals

_NO_METHOD = (
    "No method was chosen, as qc writes no reads. The expected errors are those of the method chain on a "
    "sample; in a deep run, calibrate goes further with context."
)


def quality_control(
    runs: OneOrMore,
    output: str | os.PathLike[str],
    *,
    background: BackgroundChoice = "iid",
    split: bool = False,
    samples: Openable | None = None,
    keep_primers: bool = False,
    name: str | None = None,
    limits: ChosenLimits | None = None,
    threads: int | None = None,
    reference: str | os.PathLike[str] | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write the QC report of one run into a folder.

    Parameters
    ----------
    runs : path, binary stream, Reads, or a list of them
        The inputs of one run, in any format that `open` reads. ``"-"`` is standard input.
    output : path
        The folder for the report, which is made if need be. One that holds our reads is refused.
    background : "iid", "markov", the path of a FASTA file, or theory.Background
        The bases to expect, for the counts of positive signals and for the test of independence.
    split : bool
        Whether each sample that the files, their read groups or their barcodes show is counted by itself.
    samples : path, optional
        A sheet of barcodes and primers: a QIIME mapping file, mothur oligos, FASTA, CSV or TSV.
        The report and samples.tsv then count each sample's reads.
    keep_primers : bool
        Whether the sheet's primers stay in the reads.
    name : str, optional
        What the report and MultiQC call the run. By default it comes from ``output`` and the first input.
    limits : dict, optional
        For any check of the grade, the figures at which it warns and fails, as in
        ``{"errors_per_kb": (5, 20)}``. None stands for no limit. docs/report.md lists the checks.
    threads : int, optional
        By default there is one for each core. The results do not depend on it.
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
    >>> calibrator.quality_control(run, "qc")["calibration"]["status"]
    'miscalibrated'
    """
    limits = checked_limits(limits)
    options = FitOptions(background=resolve_background(background), threads=thread_count(threads))
    demultiplexing = Demultiplexing(samples, keep_primers, split)
    sheet = demultiplexing.sheet_name
    reader = ReaderOptions(dataset, flow_order, key, reference)
    run = open_run(runs, reader, threads=options.threads, split=split, progress=progress)
    with run, io.Outputs([*run.inputs.files, reference, samples, *background_files(background)]) as outputs:
        files = ReportFiles(outputs, output)
        outputs.refuse_to_remove(output, but=[*files.names, SAMPLES_FILE, BARCODES_FILE])
        table = SampleTable(outputs, run.notices, files.folder) if demultiplexing.has_sample_files else None
        fit = fit_run(run, options, demultiplexing, will_call=False)
        barcodes = write_barcodes(outputs, files.folder, run.samples)
        totals = _count_stored(run, table)
        notice_few_wells(run, totals.rejected)
        before, after = _expected_errors(run, fit)
        report = report_of(
            run,
            fit,
            totals,
            Written(totals.counters.reads, 0, dict(sorted(totals.rejected.items()))),
            Depth(),
            command="qc",
            method="none",
            reason=_NO_METHOD if fit.calibration.model else fit.summary.reason,
            errors_before=before,
            errors_after=after,
            options={"background": describe_background(background), "split": split, "samples": sheet},
            outputs=[*(table.names if table else []), *files.names, *barcodes],
            samples=table.summary(sheet, fit.known_bases) if table else None,
            name=name,
            limits=limits,
        )
        files.write(report)
    return report


def independence_test(
    reads: Any,
    *,
    background: BackgroundChoice = "iid",
    alpha: float = 0.05,
    flow_order: str | None = None,
    key: str | None = None,
) -> IndependenceResult:
    """Test whether a run's bases behave as independent, or as ``background`` says.

    The run is calibrated first, so that drift does not pass for dependence.

    Parameters
    ----------
    reads : object
        Anything that `Calibrator.fit` takes.
    background : "iid", "markov", the path of a FASTA file, or theory.Background
        The bases to expect, for the counts of positive signals and for the test of independence.
    alpha : float
        The level of the test.
    flow_order, key : str, optional
        For bare signals only, as in `Calibrator`.

    Returns
    -------
    IndependenceResult
        It has the ``verdict``, the ``pvalue`` and the figures behind them.

    Examples
    --------
    >>> import calibrator
    >>> run = calibrator.simulate(200, flows=200, gain=0.8, seed=1).reads
    >>> calibrator.independence_test(run).verdict
    'consistent'
    """
    options = FitOptions(background=resolve_background(background), threads=thread_count(None))
    with open_run(list_inputs(reads, flow_order, key), threads=options.threads) as run:
        result = judge_independence(run, fit_run(run, options, will_call=False), alpha)
    for notice in run.notices:
        issue(notice)
    return result


def _count_stored(run: Run, table: SampleTable | None) -> RunTotals:
    totals = RunTotals()
    if table:
        table.expect(run.samples)
        for batch in run.sample_batches("counting"):
            totals.add_stored(batch.as_given())
            table.add(batch.as_given(), batch.sample)
        table.close()
        return totals
    # Raw wells have no stored calls to count until the phasing stage has made some.
    counted = run if run.raw_wells else run.inputs
    for batch in counted.batches("counting"):
        totals.add_stored(batch.reads)
    return totals


def _expected_errors(run: Run, fit: Fit) -> tuple[float | None, float | None]:
    """Those per kb of the subsample, in its stored calls and in those of the chain."""
    if fit.calibration.model and fit.calibration.phasing:
        # The fit knew only the calls of the phasing stage, and took them for surer than they are.
        return call_batch(run.subsample, fit.calibration).expected_errors().per_kb()
    return fit.summary.errors_before, fit.summary.errors_after
