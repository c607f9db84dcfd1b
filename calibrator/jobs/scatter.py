"""The steps of `calibrate` for many machines: fit once, call each region, and gather.

The workflow in ``workflow/`` runs them. They hand on pickles, like every other temporary file of the engine,
which last only until the run is gathered.
"""

from __future__ import annotations

import os
import pickle
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Any, BinaryIO

from calibrator import io
from calibrator.core.threads import thread_count
from calibrator.engine import tiles
from calibrator.engine.call import Depth
from calibrator.engine.fit import Fit, fit_run, resume_fit
from calibrator.engine.run import Run
from calibrator.errors import InputError, UsageError
from calibrator.io.source import reason
from calibrator.io.streams import GzipStream, reporting
from calibrator.jobs.calibrate import CALIBRATION_FILE, Options, call, finish, open_read_files
from calibrator.jobs.report import ReportFiles
from calibrator.notices import (
    ALL_LEFT_OUT,
    EARLIER_SAMPLE_FILES,
    NOT_SCATTERED,
    SAMPLES_TRIMMED_AWAY,
    SAMPLES_WITHOUT_READS,
    Notice,
    NoticeKind,
    added_up,
)
from calibrator.samples.tables import SampleCounts
from calibrator.sinks.changes import CHANGES_FILE, ChangesFile
from calibrator.sinks.reads import SampleTable, Written
from calibrator.sinks.sites import Sites
from calibrator.sinks.totals import RunTotals
from calibrator.version import __version__

PathLike = str | os.PathLike[str]

_JOINED_FORMATS = ("fastq", "fasta", "bam", "sam", "cram")
_FOUND_FILE = "found"
_STAMP = f"calibrator {__version__} regions\n".encode()
_COPY_BYTES = 1 << 20
# Only the whole run can tell whether these hold.
_NOT_OF_REGIONS = {
    kind.code for kind in (ALL_LEFT_OUT, EARLIER_SAMPLE_FILES, SAMPLES_TRIMMED_AWAY, SAMPLES_WITHOUT_READS)
}


@dataclass(frozen=True, eq=False)
class _Plan:
    """What the first step hands on to all others."""

    file: str
    options: Options
    fit: Fit
    notices: list[Notice]
    # Each region is a list of texts, which may be empty. None stands for a whole run that has no tiles.
    regions: Sequence[list[str] | None]


@dataclass(frozen=True, eq=False)
class _Found:
    """What a region hands on beside its reads. In its file, a sample's sites follow for each deep tile."""

    region: int
    fitted_run: str
    totals: RunTotals = field(default_factory=RunTotals)
    depth: Depth = field(default_factory=Depth)
    written: Written = field(default_factory=lambda: Written(0, 0, {}))
    notices: list[Notice] = field(default_factory=list)
    by_sample: tuple[dict[str, SampleCounts], Counter[str]] | None = None  # What `SampleTable.merge` takes.


def fit_for_regions(file: PathLike, plan_file: PathLike, count: int, **keywords: Any) -> None:
    """Fit an indexed file, and plan ``count`` regions of similar size. The keywords are those of `calibrate`.

    No tile is divided, so the last regions may be empty.
    """
    options = Options(**keywords)
    _check_options(options)
    with options.open(file) as run, options.outputs(run) as outputs:
        stream = outputs.add(plan_file)
        fit = fit_run(run, options.fit, options.demultiplexing)
        regions: list[list[str] | None] = [None]
        if run.inputs.tiled and run.inputs.tiled.are_indexed:
            regions = list(run.inputs.tiled.even_regions(count))
        else:
            run.notices.add(NOT_SCATTERED(run.name, records=tiles.SMALL_RUN))
        regions += [[]] * (count - len(regions))
        _save(stream, [_Plan(os.fspath(file), options, fit, list(run.notices), regions)])


def call_region(plan_file: PathLike, region: int, output: PathLike, *, threads: int | None = None) -> None:
    """Call one region of a plan, counted from 1, and write its reads and its counts into a folder."""
    plan: _Plan = next(_load(plan_file))
    if not 1 <= region <= len(plan.regions):
        raise UsageError(f"{plan_file} has the regions 1 to {len(plan.regions)}, and not {region}")
    options = plan.options
    texts = plan.regions[region - 1]
    fitted_run = plan.fit.calibration.fitted_run
    folder = Path(output)
    run = options.open(plan.file, threads=thread_count(threads), regions=texts)
    with run, options.outputs(run, plan_file) as outputs:
        stream = outputs.add(folder / _FOUND_FILE)
        if texts == []:
            _save(stream, [_Found(region, fitted_run)])
            return
        formats = list(dict.fromkeys(map(_piece_format, options.checked_formats)))
        changes = ChangesFile(outputs, folder, header=region == 1) if options.changes else None
        files = open_read_files(run, options, outputs, folder, formats)
        resume_fit(run, plan.fit, options.demultiplexing)
        totals, depth, sites = call(run, options, plan.fit, files, changes)
        files.write_headers(run.subsample.reads)
        found = _Found(
            region,
            fitted_run,
            totals,
            depth,
            files.close(),
            _of_the_run(run.notices, folder),
            (files.table.counts, files.table.reasons) if files.table else None,
        )
        _save(stream, chain([found], sites.tiles()))


def gather_regions(
    plan_file: PathLike, regions: Sequence[PathLike], output: PathLike, *, threads: int | None = None
) -> dict[str, Any]:
    """Join the folders of all regions, in order, into what `calibrate` writes. The result is the report."""
    threads = thread_count(threads)
    plan: _Plan = next(_load(plan_file))
    options = plan.options
    found: list[_Found] = [next(_load(Path(folder, _FOUND_FILE))) for folder in regions]
    expected = [(number, plan.fit.calibration.fitted_run) for number in range(1, len(plan.regions) + 1)]
    if [(each.region, each.fitted_run) for each in found] != expected:
        raise InputError(plan_file, f"it needs the folders of its own {len(expected)} regions, in order")
    folders = [Path(folder) for folder, texts in zip(regions, plan.regions, strict=True) if texts != []]

    with options.open(plan.file, threads=threads) as run, options.outputs(run, plan_file) as outputs:
        results = ReportFiles(outputs, output, [CALIBRATION_FILE])
        run.notices.add(*plan.notices)
        resume_fit(run, plan.fit, options.demultiplexing)
        pieces = _Pieces(run, options, outputs, results.folder, folders, found)
        reads = sum(each.written.reads for each in found)
        run.notices.add(*added_up((notice for each in found for notice in each.notices), reads))
        totals = RunTotals()
        depth = Depth(reason=found[0].depth.reason)
        for each in found:
            totals.counters += each.totals.counters
            totals.errors = totals.errors.plus(each.totals.errors)
            depth.is_deep |= each.depth.is_deep
            depth.reads += each.depth.reads
            depth.reads_in_deep_tiles += each.depth.reads_in_deep_tiles
            depth.deep_bases += each.depth.deep_bases
            depth.differences += each.depth.differences
        sites = Sites(run)
        for folder in folders:
            for listed in islice(_load(folder / _FOUND_FILE), 1, None):
                sites.add_tile(listed)
        return finish(run, options, plan.fit, totals, depth, sites, pieces, outputs, results)


class _Pieces:
    """The files that the regions have written into their ``folders``. Closing joins them in ``output``."""

    def __init__(
        self,
        run: Run,
        options: Options,
        outputs: io.Outputs,
        output: Path,
        folders: list[Path],
        found: list[_Found],
    ) -> None:
        self._run = run
        self._options = options
        self._outputs = outputs
        self._output = output
        self._folders = folders
        self._found = found
        formats = options.checked_formats
        self.table = None
        self.names = [f"reads.{format}" for format in formats]
        if options.demultiplexing.has_sample_files:
            self.table = SampleTable(outputs, run.notices, output, formats)
            self.table.expect(run.samples)
            self.names = self.table.read_names

    def close(self) -> Written:
        # Each sample has a file in each format, in the order of the formats.
        for name, format in zip(self.names, cycle(self._options.checked_formats), strict=False):
            self._join_reads(name, format)
        if self._options.changes:
            self._join_end_to_end(CHANGES_FILE)
        left_out: Counter[str] = Counter()
        for each in self._found:
            left_out.update(each.written.left_out)
            if self.table and each.by_sample:
                self.table.merge(*each.by_sample)
        if self.table:
            self.table.close()
        written = sum(each.written.written for each in self._found)
        if not written:
            self._run.notices.add(ALL_LEFT_OUT())
        return Written(
            sum(each.written.reads for each in self._found), written, dict(sorted(left_out.items()))
        )

    def _join_end_to_end(self, name: str) -> None:
        """Files of gzip may be laid end to end, as their text may."""
        stream = self._outputs.add(self._output / name)
        for folder in self._folders:
            _copy(folder / name, stream)

    def _join_reads(self, name: str, format: str) -> None:
        if _piece_format(format) != "bam":
            self._join_end_to_end(name)
            return
        path = self._output / name
        pieces = [folder / f"{name.removesuffix(format)}bam" for folder in self._folders]
        stream = self._outputs.add(path)
        # The file may be too large for a node's own temporary folder, so it is made among the pieces.
        with reporting(str(path)), tempfile.TemporaryDirectory(dir=self._folders[0].parent) as folder:
            merged = Path(folder).absolute() / path.name.removesuffix(".gz")
            reference = self._options.alignment.reference if self._options.alignment.aligned else None
            suffix = io.merge_records(
                pieces, merged, format.removesuffix(".gz"), reference, self._run.threads
            )
            if format.endswith(".gz"):
                compressed = GzipStream(stream)
                _copy(merged, compressed)
                compressed.finish()
                compressed.release()
            else:
                _copy(merged, stream)
            if suffix:
                _copy(Path(f"{merged}{suffix}"), self._outputs.add(f"{path}{suffix}"))


def _copy(path: Path, stream: BinaryIO | GzipStream) -> None:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(path, f"it cannot be read: {reason(error)}") from None
    with file:
        shutil.copyfileobj(file, stream, _COPY_BYTES)


def _piece_format(format: str) -> str:
    """The format in which a region writes its share of a file. BAM serves for SAM and CRAM too."""
    return "bam" if io.FORMATS[format.removesuffix(".gz")].holds_alignments else format


def _save(stream: BinaryIO, items: Iterable[object]) -> None:
    stream.write(_STAMP)
    for item in items:
        stream.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
    stream.write(pickle.dumps(None))  # A file that was cut short lacks this.


def _load(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The items that were saved."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_STAMP)) != _STAMP:
                raise InputError(path, "it was not made by this version of calibrator; fit the run again")
            while (item := pickle.load(file)) is not None:
                yield item
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(path, f"it is missing or damaged: {reason(error)}") from None


def _check_options(options: Options) -> None:
    """Whatever would stop the last step must stop the first."""
    if options.split:
        raise UsageError(
            "--split needs a pass over the whole run to find its samples, so it cannot be scattered"
        )
    for format in options.checked_formats:
        plain = format.removesuffix(".gz")
        if plain not in _JOINED_FORMATS:
            raise UsageError(f"regions cannot be joined as {plain}; use {', '.join(_JOINED_FORMATS)}")
        if plain != format and io.FORMATS[plain].is_compressed:
            raise UsageError(f"{plain.upper()} is compressed already, so leave out .gz")
        if plain == "cram" and options.aligned and options.reference is None:
            raise UsageError("aligned CRAM needs its reference: give it with --reference FASTA")


def _of_the_run(notices: Sequence[Notice], folder: Path) -> list[Notice]:
    """A region's notices as they hold for the run. Its files will be gone, so none names them."""
    kept = []
    for notice in notices:
        if notice.code in _NOT_OF_REGIONS:
            continue
        if notice.source.startswith(str(folder / "reads.")):
            text = notice.removeprefix(f"{notice.source}: ").replace("{", "{{").replace("}", "}}")
            kept.append(NoticeKind(notice.code, text)(**notice.facts))
        else:
            kept.append(notice)
    return kept
