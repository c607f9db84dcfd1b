"""The job `calibrate` in three steps, for many machines: fit once, call each region, and gather.

The workflow in ``workflow/`` runs them. Together they write the reads, the calibration, the sites and the
report that `calibrate` would.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.core.methods import method_named
from calibrator.core.threads import thread_count
from calibrator.engine import ReaderOptions, as_run, call_run, fit_run, region_files
from calibrator.engine.arguments import BackgroundChoice, resolve_background
from calibrator.engine.read_files import AlignmentOptions, ReadFiles, Written, checked_formats
from calibrator.engine.region_files import FOUND_FILE, JOINED_FORMATS, Found, Plan
from calibrator.engine.sites import SITES_FILE, write_sites
from calibrator.engine.sorting import notice_barcodes
from calibrator.engine.tiles import SMALL_RUN
from calibrator.engine.totals import RunTotals
from calibrator.errors import InputError, UsageError
from calibrator.jobs.calibrate import check_any_base, with_expected_errors
from calibrator.jobs.report_files import ReportFiles, background_files, describe_background, report_of
from calibrator.notices import ALL_LEFT_OUT, NOT_SCATTERED, Notice, NoticeKind, added_up
from calibrator.report.grading import ChosenLimits, checked_limits
from calibrator.samples.trimming import Trimming
from calibrator.signals.options import FitOptions

PathLike = str | os.PathLike[str]


def fit_for_regions(
    file: PathLike,
    plan_file: PathLike,
    count: int,
    *,
    method: str = "auto",
    formats: Sequence[str] | None = None,
    background: BackgroundChoice = "iid",
    trim_quality: int = 0,
    min_length: int = 0,
    name: str | None = None,
    limits: ChosenLimits | None = None,
    threads: int | None = None,
    aligned: bool = False,
    reference: PathLike | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
) -> None:
    """Fit an indexed file, and plan ``count`` regions of similar size. The keywords are as in `calibrate`.

    No tile is divided, so the last regions may be empty.
    """
    alignment = AlignmentOptions(aligned, reference)
    formats = checked_formats(alignment.default_format if formats is None else formats)
    _check_formats(formats, alignment)
    trimming = Trimming(trim_quality, min_length)
    limits = checked_limits(limits)
    options = FitOptions(
        method=method_named(method), background=resolve_background(background), threads=thread_count(threads)
    )
    reader = ReaderOptions(dataset, flow_order, key, reference)
    run = as_run(file, reader, aligned=aligned)
    with run, io.Outputs([file, reference, *background_files(background)]) as outputs:
        stream = outputs.add(plan_file)
        fit = fit_run(run, options)
        regions: list[list[str] | None] = [None]
        if run.tiled and run.tiled.are_indexed:
            regions = list(run.tiled.even_regions(count))
        else:
            run.notices.add(NOT_SCATTERED(run.source(0), records=SMALL_RUN))
        asked = {
            "method": method,
            "formats": formats,
            "background": describe_background(background),
            "aligned": bool(aligned),
            "split": False,
            "samples": None,
            "keep_primers": False,
            "trim_quality": int(trim_quality),
            "min_length": int(min_length),
            "context_limit": options.context_limit,
            "max_quality": options.max_quality,
        }
        plan = Plan(
            file=os.fspath(file),
            reader=reader,
            alignment=alignment,
            formats=formats,
            trimming=trimming,
            name=name,
            limits=limits,
            asked=asked,
            regions=regions + [[]] * (count - len(regions)),
            notices=list(run.notices),
            calibration=fit.calibration,
            summary=fit.summary,
            options=options,
            groups=fit.groups,
            mixed=fit.mixed,
        )
        region_files.save(stream, [plan])


def call_region(plan_file: PathLike, region: int, output: PathLike, *, threads: int | None = None) -> None:
    """Call one region of a plan, counted from 1, and write its reads and its counts into a folder."""
    plan: Plan = next(region_files.load(plan_file))
    if not 1 <= region <= len(plan.regions):
        raise UsageError(f"{plan_file} has the regions 1 to {len(plan.regions)}, and not {region}")
    texts = plan.regions[region - 1]
    folder = Path(output)
    totals = RunTotals()
    written = Written(0, 0, {})
    priors = None
    run = as_run(plan.file, plan.reader, aligned=plan.alignment.aligned, regions=texts)
    with run, io.Outputs([plan.file, plan.reader.reference, plan_file]) as outputs:
        stream = outputs.add(folder / FOUND_FILE)
        if texts != []:
            read_files = ReadFiles(outputs, run.notices, plan.alignment)
            formats = dict.fromkeys(map(region_files.piece_format, plan.formats))
            read_files.open_in(folder, {"": "reads"}, list(formats))
            calibrated = plan.fit_of(run, thread_count(threads)).calibrated
            priors = call_run(calibrated, [read_files, totals], plan.trimming, [read_files.parts])
            read_files.write(calibrated.subsample.reads[:0])  # A region with no reads still gets a header.
            written = read_files.close()
        found = Found(
            region=region,
            fitted_run=plan.calibration.fitted_run,
            totals=totals,
            written=written,
            notices=_of_the_run(run.notices, folder),
            priors=priors and replace(priors, learned={}),
            is_deep=bool(priors and priors.learned),
        )
        region_files.save(stream, chain([found], region_files.sites_by_tile(priors)))


def gather_regions(
    plan_file: PathLike, regions: Sequence[PathLike], output: PathLike, *, threads: int | None = None
) -> dict[str, Any]:
    """Join the folders of all regions, in order, into what `calibrate` writes. The result is the report."""
    threads = thread_count(threads)
    plan: Plan = next(region_files.load(plan_file))
    folders = [Path(folder) for folder in regions]
    found: list[Found] = [next(region_files.load(folder / FOUND_FILE)) for folder in folders]
    expected = [(number, plan.calibration.fitted_run) for number in range(1, len(plan.regions) + 1)]
    if [(each.region, each.fitted_run) for each in found] != expected:
        raise InputError(plan_file, f"it needs the folders of its own {len(expected)} regions, in order")
    totals, written = _added_up(found)

    run = as_run(plan.file, plan.reader)
    with run, io.Outputs([plan.file, plan.reader.reference, plan_file]) as outputs:
        report_files = ReportFiles(outputs, output)
        folder = report_files.folder
        fit = plan.fit_of(run, threads)
        if not plan.trimming:
            check_any_base(fit, totals)
        priors = region_files.joined_priors(found, folders)
        run.notices.add(*plan.notices)
        run.notices.add(*added_up((notice for each in found for notice in each.notices), written.reads))
        notice_barcodes(fit.calibrated, priors)
        if not written.written:
            run.notices.add(ALL_LEFT_OUT())

        names = [f"reads.{format}" for format in plan.formats]
        with_reads = [each for each, texts in zip(folders, plan.regions, strict=True) if texts != []]
        for name in names:
            region_files.join_reads(outputs, folder / name, with_reads, plan, threads)
        sites = write_sites(outputs, folder, priors)
        fit = with_expected_errors(fit.settled(priors), totals)
        report = report_of(
            "calibrate",
            fit,
            fit.test_independence(),
            totals,
            written,
            options=plan.asked,
            outputs=[*names, "calibration.json", *report_files.names, *([SITES_FILE] if sites else [])],
            name=plan.name,
            limits=plan.limits,
            sites=sites,
        )
        outputs.add(folder / "calibration.json").write(fit.calibration.to_json())
        report_files.write(report)
    return report


def _check_formats(formats: Sequence[str], alignment: AlignmentOptions) -> None:
    """Whatever would stop the last step must stop the first."""
    alignment.check(formats)
    for format in formats:
        plain = format.removesuffix(".gz")
        if plain not in JOINED_FORMATS:
            raise UsageError(f"regions cannot be joined as {plain}; use {', '.join(JOINED_FORMATS)}")
        if plain != format and io.FORMATS[plain].is_compressed:
            raise UsageError(f"{plain.upper()} is compressed already, so leave out .gz")
        if plain == "cram" and alignment.aligned and alignment.reference is None:
            raise UsageError("aligned CRAM needs its reference: give it with --reference FASTA")


def _of_the_run(notices: Sequence[Notice], folder: Path) -> list[Notice]:
    """A region's notices as they hold for the run. Its files will be gone, so none names them."""
    kept = []
    for notice in notices:
        if notice.source.startswith(str(folder / "reads.")):
            text = notice.removeprefix(f"{notice.source}: ").replace("{", "{{").replace("}", "}}")
            kept.append(NoticeKind(notice.code, text)(**notice.facts))
        elif notice.code != ALL_LEFT_OUT.code:
            kept.append(notice)
    return kept


def _added_up(found: Sequence[Found]) -> tuple[RunTotals, Written]:
    totals = RunTotals()
    left_out: Counter[str] = Counter()
    for each in found:
        totals.counters += each.totals.counters
        totals.errors = totals.errors.plus(each.totals.errors)
        left_out.update(each.written.left_out)
    reads = sum(each.written.reads for each in found)
    return totals, Written(reads, sum(each.written.written for each in found), dict(sorted(left_out.items())))
