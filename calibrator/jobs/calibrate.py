"""The job `calibrate`: its options, and its three steps of fitting, calling and finishing.

A whole run is one region, and takes all three steps here. `scatter` gives each step a process.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from calibrator import io
from calibrator.core.headers import as_options
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import method_named
from calibrator.core.threads import thread_count
from calibrator.engine.call import Depth, Sink, call_run
from calibrator.engine.demultiplexing import Demultiplexing
from calibrator.engine.fit import BackgroundChoice, Fit, fit_run, resolve_background
from calibrator.engine.inputs import OneOrMore, Progress, ReaderOptions
from calibrator.engine.run import Run, open_run
from calibrator.errors import InputError
from calibrator.io.source import Openable
from calibrator.jobs.report import ReportFiles, background_files, describe_background, report_of
from calibrator.report.grading import ChosenLimits, checked_limits
from calibrator.samples.trimming import Trimming
from calibrator.signals.model import FitOptions
from calibrator.sinks.changes import CHANGES_FILE, ChangesFile
from calibrator.sinks.reads import (
    AlignmentOptions,
    ReadFiles,
    SampleFiles,
    SampleTable,
    Written,
    checked_formats,
    write_barcodes,
)
from calibrator.sinks.sites import Sites
from calibrator.sinks.totals import RunTotals

CALIBRATION_FILE = "calibration.json"
# The options that a BAM file's header states.
_SHAPE_CALLS = (
    *("method", "background", "context_limit", "max_quality", "split", "pool", "samples", "keep_primers"),
    *("trim_quality", "min_length", "aligned", "dataset", "flow_order", "key"),
)


def calibrate(
    runs: OneOrMore,
    output: str | os.PathLike[str],
    *,
    method: str = "auto",
    formats: Sequence[str] | None = None,
    background: BackgroundChoice = "iid",
    split: bool = False,
    pool: bool = False,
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
        Whether each sample that the files, their read groups or their barcodes show gets files of its own.
    pool : bool
        Whether all files, read groups and discovered barcodes are one sample, whose reads inform each other.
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
    options = Options(
        method=method,
        formats=formats,
        background=background,
        split=split,
        pool=pool,
        samples=samples,
        keep_primers=keep_primers,
        trim_quality=trim_quality,
        min_length=min_length,
        context_limit=context_limit,
        max_quality=max_quality,
        changes=changes,
        name=name,
        limits=limits,
        threads=threads,
        aligned=aligned,
        reference=reference,
        dataset=dataset,
        flow_order=flow_order,
        key=key,
    )
    with options.open(runs, progress=progress) as run, options.outputs(run) as outputs:
        # The files are opened first, so that one which cannot be written is found at once.
        results = ReportFiles(outputs, output, [CALIBRATION_FILE])
        changes_file = ChangesFile(outputs, results.folder) if changes else None
        files = open_read_files(run, options, outputs, results.folder, options.checked_formats)
        fit = fit_run(run, options.fit, options.demultiplexing)
        totals, depth, sites = call(run, options, fit, files, changes_file)
        return finish(run, options, fit, totals, depth, sites, files, outputs, results)


@dataclass(kw_only=True, eq=False)
class Options:
    """The keywords of `calibrate`, and the objects that they stand for. Making one checks them all."""

    method: str = "auto"
    formats: Sequence[str] | None = None
    background: BackgroundChoice = "iid"
    split: bool = False
    pool: bool = False
    samples: Openable | None = None
    keep_primers: bool = False
    trim_quality: int = 0
    min_length: int = 0
    context_limit: float = CONTEXT_LIMIT
    max_quality: int = MAX_QUALITY
    changes: bool = False
    name: str | None = None
    limits: ChosenLimits | None = None
    threads: int | None = None
    aligned: bool = False
    reference: str | os.PathLike[str] | None = None
    dataset: str | None = None
    flow_order: str | None = None
    key: str | None = None

    def __post_init__(self) -> None:
        stated = as_options(**{name: getattr(self, name) for name in _SHAPE_CALLS})
        self.alignment = AlignmentOptions(self.aligned, self.reference, f"calibrator calibrate {stated}")
        formats = self.alignment.default_format if self.formats is None else self.formats
        self.checked_formats = checked_formats(formats)
        self.alignment.check(self.checked_formats)
        self.trimming = Trimming(self.trim_quality, self.min_length)
        self.demultiplexing = Demultiplexing(self.samples, self.keep_primers, self.split, self.pool)
        self.limits = checked_limits(self.limits)
        self.fit = FitOptions(
            method=method_named(self.method),
            background=resolve_background(self.background),
            context_limit=self.context_limit,
            max_quality=self.max_quality,
            threads=thread_count(self.threads),
        )

    def open(
        self,
        given: OneOrMore,
        *,
        threads: int | None = None,
        regions: Sequence[str] | None = None,
        progress: Progress | None = None,
    ) -> Run:
        """The run, on the fit's number of threads unless another is given."""
        return open_run(
            given,
            ReaderOptions(self.dataset, self.flow_order, self.key, self.reference),
            threads=threads or self.fit.threads,
            split=self.split,
            aligned=self.aligned,
            regions=regions,
            progress=progress,
        )

    def outputs(self, run: Run, *more_inputs: str | os.PathLike[str]) -> io.Outputs:
        """Outputs that will replace none of the files that the job reads."""
        others = [self.reference, self.samples, *background_files(self.background), *more_inputs]
        return io.Outputs([*run.inputs.files, *others])

    def describe(self) -> dict[str, Any]:
        """The options that shape the result, as the report states them."""
        return {
            "method": self.method,
            "formats": self.checked_formats,
            "background": describe_background(self.background),
            "aligned": bool(self.aligned),
            "split": self.split,
            "pool": bool(self.pool),
            "samples": self.demultiplexing.sheet_name,
            "keep_primers": bool(self.keep_primers),
            "trim_quality": int(self.trim_quality),
            "min_length": int(self.min_length),
            "context_limit": self.context_limit,
            "max_quality": self.max_quality,
        }


class UnfinishedFiles(Protocol):
    """The files of a run's reads: those that `call` has written, or the pieces of its regions."""

    @property
    def names(self) -> list[str]: ...

    @property
    def table(self) -> SampleTable | None: ...

    def close(self) -> Written: ...


def open_read_files(
    run: Run, options: Options, outputs: io.Outputs, folder: Path, formats: Sequence[str]
) -> ReadFiles:
    """The files of samples are opened only once those are known."""
    if options.demultiplexing.has_sample_files:
        return SampleFiles(outputs, run.notices, folder, formats, options.alignment)
    files = ReadFiles(outputs, run.notices, options.alignment)
    files.open_in(folder, {"": "reads"}, formats)
    return files


def call(
    run: Run, options: Options, fit: Fit, files: ReadFiles, changes: ChangesFile | None
) -> tuple[RunTotals, Depth, Sites]:
    """Call a run, or the region that it was opened for."""
    files.expect(run.samples)
    totals = RunTotals()
    sites = Sites(run)
    sinks: list[Sink] = [files, totals, sites]
    if changes:
        changes.start(run.is_aligned)
        sinks.append(changes)
    depth = call_run(run, fit.calibration, sinks, options.trimming, [files.parts])
    if changes:
        changes.close()
    return totals, depth, sites


def finish(
    run: Run,
    options: Options,
    fit: Fit,
    totals: RunTotals,
    depth: Depth,
    sites: Sites,
    files: UnfinishedFiles,
    outputs: io.Outputs,
    results: ReportFiles,
) -> dict[str, Any]:
    """Complete the files of reads, and write the sites, the calibration and the report of the whole run."""
    if not (totals.counters.bases or options.demultiplexing.sheet or options.trimming):
        if run.raw_wells:
            raise InputError(run.name, "no well gave a read; check --key and --flow-order")
        raise InputError(run.name, "no read has a base in its insert, so there is nothing to write")
    written = files.close()
    site_files, shown_sites = sites.write(outputs, results.folder) if depth.is_deep else ([], None)

    names = [*files.names, *(files.table.names if files.table else []), *results.names]
    names += write_barcodes(outputs, results.folder, run.samples)
    if options.changes:
        names.append(CHANGES_FILE)
    names += site_files
    method, reason = fit.method_used(depth)
    # The fit knew only the subsample and the chain, but the report should speak of the calls as written.
    before, after = totals.errors.per_kb() if fit.calibration.model else (None, None)
    report = report_of(
        run,
        fit,
        totals,
        written,
        depth,
        command="calibrate",
        method=method.name,
        reason=reason,
        errors_before=before,
        errors_after=after,
        options=options.describe(),
        outputs=names,
        name=options.name,
        limits=options.limits,
        samples=files.table.summary(options.demultiplexing.sheet_name, fit.known_bases)
        if files.table
        else None,
        sites=shown_sites,
    )
    results.streams[CALIBRATION_FILE].write(replace(fit.calibration, method=method).to_json())
    results.write(report)
    return report
