"""The files that the jobs of a scattered run hand on to each other: its plan, and what each region found.

They are pickles, like every other temporary file of the engine, and last only until the run is gathered.
"""

from __future__ import annotations

import os
import pickle
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.engine.calibrated_run import CalibratedRun, through_front_end
from calibrator.engine.fitting import Fit
from calibrator.engine.inputs import InputRun, ReaderOptions
from calibrator.engine.read_files import AlignmentOptions, Written
from calibrator.engine.survey import survey_run
from calibrator.engine.tile_priors import SitesOfTiles, TiledPriors
from calibrator.engine.totals import RunTotals
from calibrator.errors import InputError
from calibrator.io.source import reason
from calibrator.io.streams import GzipStream, reporting
from calibrator.notices import Notice
from calibrator.places.interface import Site
from calibrator.places.learning import SamplePriors
from calibrator.report.grading import ChosenLimits
from calibrator.samples.trimming import Trimming
from calibrator.signals.groups import GroupFinding
from calibrator.signals.options import FitOptions
from calibrator.signals.summary import FitSummary
from calibrator.version import __version__

JOINED_FORMATS = ("fastq", "fasta", "bam", "sam", "cram")
FOUND_FILE = "found"
_STAMP = f"calibrator {__version__} regions\n".encode()
_COPY_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class Plan:
    """A run's fit, its regions, and all that was asked for."""

    file: str
    reader: ReaderOptions
    alignment: AlignmentOptions
    formats: list[str]
    trimming: Trimming
    name: str | None
    limits: ChosenLimits
    asked: dict[str, Any]  # The options, as the report states them.
    # Each region is a list of texts, which may be empty. None stands for a whole run that has no tiles.
    regions: Sequence[list[str] | None]
    notices: list[Notice]
    calibration: Calibration
    summary: FitSummary
    options: FitOptions
    groups: list[GroupFinding]
    mixed: bool

    def fit_of(self, run: InputRun, threads: int) -> Fit:
        """The fit as it was made. The same subsample is drawn again, but nothing is fitted to it."""
        survey = survey_run(run)
        if survey.fingerprint() != self.calibration.fitted_run:
            raise InputError(survey.source, "it has changed since it was fitted; fit it again")
        corrected = through_front_end(run, survey, self.calibration.phasing, threads)
        calibrated = CalibratedRun.of(run, survey, self.calibration, corrected, threads)
        return Fit(calibrated, self.summary, self.options, self.groups, self.mixed)


@dataclass(frozen=True, eq=False)
class Found:
    """What the report needs of one region. In its file, the sites of each deep tile follow it."""

    region: int
    fitted_run: str
    totals: RunTotals
    written: Written
    notices: list[Notice]
    priors: SamplePriors | None  # Without any that were learned, which are large.
    is_deep: bool


def save(stream: BinaryIO, items: Iterable[object]) -> None:
    stream.write(_STAMP)
    for item in items:
        stream.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
    stream.write(pickle.dumps(None))  # A file that was cut short lacks this.


def load(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The items that were saved."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_STAMP)) != _STAMP:
                raise InputError(path, "it was not made by this version of calibrator; fit the run again")
            while (item := pickle.load(file)) is not None:
                yield item
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(path, f"it is missing or damaged: {reason(error)}") from None


def sites_by_tile(priors: SamplePriors | None) -> Iterator[list[Site]]:
    for prior in priors.learned.values() if priors else ():
        yield from prior.by_tile() if isinstance(prior, SitesOfTiles) else [list(prior.sites())]


def joined_priors(found: Sequence[Found], folders: Sequence[Path]) -> SamplePriors | None:
    """What calling the whole run would have left of its priors."""
    each = [region.priors for region in found if region.priors]
    if not each:
        return None

    def by_tile() -> Iterator[list[Site]]:
        for folder in folders:
            yield from (item for item in load(folder / FOUND_FILE) if not isinstance(item, Found))

    alone = each[0].chain
    is_deep = any(region.is_deep for region in found)
    learned: dict[str, Any] = {"": SitesOfTiles(by_tile)} if is_deep else {}
    tiled = [priors for priors in each if isinstance(priors, TiledPriors)]
    if not tiled:
        return replace(each[0], learned=learned)
    reads = sum(priors.reads for priors in tiled)
    return TiledPriors.of_counts(alone, learned, reads, sum(priors.reads_in_deep_tiles for priors in tiled))


def piece_format(format: str) -> str:
    """The format in which a region writes its share of a file. BAM serves for SAM and CRAM too."""
    return "bam" if io.FORMATS[format.removesuffix(".gz")].holds_alignments else format


def join_reads(outputs: io.Outputs, path: Path, folders: Sequence[Path], plan: Plan, threads: int) -> None:
    """Write ``reads.FORMAT`` from the pieces in the regions' folders."""
    format = path.name.removeprefix("reads.")
    pieces = [folder / f"reads.{piece_format(format)}" for folder in folders]
    stream = outputs.add(path)
    if piece_format(format) != "bam":
        # Files of gzip may be laid end to end, as their text may.
        for piece in pieces:
            _copy(piece, stream)
        return
    from calibrator.io.bam.merging import merge_records  # Other runs need not load pysam.

    # The file may be too large for a node's own temporary folder, so it is made among the pieces.
    with reporting(str(path)), tempfile.TemporaryDirectory(dir=folders[0].parent) as folder:
        merged = Path(folder).absolute() / path.name.removesuffix(".gz")
        reference = plan.alignment.reference if plan.alignment.aligned else None
        suffix = merge_records(pieces, merged, format.removesuffix(".gz"), reference, threads)
        if format.endswith(".gz"):
            compressed = GzipStream(stream)
            _copy(merged, compressed)
            compressed.finish()
            compressed.release()
        else:
            _copy(merged, stream)
        if suffix:
            _copy(Path(f"{merged}{suffix}"), outputs.add(f"{path}{suffix}"))


def _copy(path: Path, stream: BinaryIO | GzipStream) -> None:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(path, f"it cannot be read: {reason(error)}") from None
    with file:
        shutil.copyfileobj(file, stream, _COPY_BYTES)
