"""The sink that sends reads to their files and counts every one, and the tables of a run's samples."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.core.headers import lines_of
from calibrator.core.reads import Reads
from calibrator.engine.call import Called
from calibrator.engine.inputs import distinct
from calibrator.errors import OutputError, UsageError
from calibrator.io.text.lines import listed
from calibrator.io.writer import EMPTY_INSERT
from calibrator.notices import (
    ALL_LEFT_OUT,
    EARLIER_SAMPLE_FILES,
    NOT_TURNED,
    SAMPLES_TRIMMED_AWAY,
    SAMPLES_WITHOUT_READS,
    TAGS_DROPPED,
    Notice,
    Notices,
    Tally,
)
from calibrator.samples import tables
from calibrator.samples.privacy import with_bare_header, with_own_header
from calibrator.samples.sheet import UNASSIGNED
from calibrator.samples.tables import SampleList
from calibrator.samples.trimming import leave_out

logger = logging.getLogger(__name__)

_MANIFEST = "manifest.tsv"
_STEM = "reads."
_DETOUR = ".for,qiime"
_DETOUR_NOTE = (
    b"QIIME 2 takes a # in a path for the start of a comment, unless the path also has a comma.\n"
    b"So the paths in manifest.tsv lead through this folder.\n"
)
_LISTED = 5
_LONGEST_STEM = 100  # This counts bytes, as file systems do.


@dataclass(frozen=True)
class Written:
    """What became of a run's reads.

    Attributes
    ----------
    reads : int
        The number in the input.
    written : int
        The number in the output.
    left_out : dict of str to int
        The others, by reason.
    warnings : list of Notice
        What was repaired or assumed. Each is a string.
    samples : dict of str to int
        With a sheet or a split, the number written for each sample. The rest of ``written`` are unassigned.
    pools : list of str
        The samples that were called apart, if there were several.
    """

    reads: int
    written: int
    left_out: dict[str, int]
    warnings: list[str] = field(default_factory=list)
    samples: dict[str, int] = field(default_factory=dict)
    pools: list[str] = field(default_factory=list)


def checked_formats(formats: str | Sequence[str]) -> list[str]:
    """Without repeats. The first format is the one counted, so those that leave out empty reads lead."""
    chosen = [formats] if isinstance(formats, str) else list(dict.fromkeys(formats))
    for format in chosen or [""]:
        if format.removesuffix(".gz") not in io.EXTENSIONS:
            known = ", ".join(io.EXTENSIONS)
            raise UsageError(f"{format!r} is no output format; use {known}, with .gz to compress")
    return sorted(chosen, key=lambda format: io.FORMATS[format.removesuffix(".gz")].holds_signals)


@dataclass(frozen=True)
class AlignmentOptions:
    """How BAM, SAM and CRAM are written. These are keywords of `io.create_writer`."""

    aligned: bool = False
    reference: str | os.PathLike[str] | None = None
    command: str = ""  # For our line of the header.

    @property
    def default_format(self) -> str:
        return "bam" if self.aligned else "fastq"

    def check(self, formats: Sequence[str]) -> None:
        chosen = [io.output_format(format.removesuffix(".gz")) for format in formats]
        if self.aligned and not any(format.holds_alignments for format in chosen):
            raise UsageError("--aligned needs an output in the format bam, sam or cram")


class _Parts:
    """The sink for records that travel apart from their reads. Only aligned files take them."""

    def __init__(self, labelled: Callable[[Reads, str], Reads]) -> None:
        self.writers: dict[str, list[io.Writer]] = {}
        self._labelled = labelled

    def prepare(self, called: Called) -> tuple[Reads, str]:
        reads = self._labelled(called.as_reads(flowgrams=True), called.batch.sample)
        return reads[reads.columns.left_out == ""], called.batch.sample

    def add(self, prepared: tuple[Reads, str]) -> None:
        reads, sample = prepared
        for writer in self.writers.get(sample, []):
            written = writer.written
            writer.write(reads)
            writer.written = written  # Their reads are counted where those are written.


class ReadFiles:
    """The writers of each sample. Reads are counted as the first writer of their sample takes them."""

    def __init__(self, outputs: io.Outputs, notices: Notices, alignment: AlignmentOptions) -> None:
        self.names: list[str] = []  # Of the files that were opened in a folder.
        self.table: SampleTable | None = None  # Only the files of samples have one.
        self._outputs = outputs
        self._notices = notices
        self._alignment = alignment
        self._writers: dict[str, list[io.Writer]] = {}
        self._rejected: Counter[str] = Counter()
        self._warned: set[tuple[str, str]] = set()
        self._lost_tags: dict[str, Tally] = {}  # By format, for all samples together.
        self._reads = 0
        self._holds_signals = False
        self._holds_records = False
        self.parts = _Parts(self._labelled)  # This is a sink too.
        self.holds_raw_wells = True  # Whether every file can.

    def open(self, path: str | os.PathLike[str], format: str | None = None, sample: str = "") -> None:
        """Start a file for a sample."""
        name = os.fspath(path)
        if format is None:
            format = self.format_for(name)
        writer = io.create_writer(
            self._outputs.add(name),
            format,
            name="standard output" if name == "-" else name,
            compress=name.lower().endswith(".gz"),
            companion=self._outputs.companion_of(name),
            on_warning=partial(self._warn_once, format),
            **vars(self._alignment),
        )
        self._writers.setdefault(sample, []).append(writer)
        if self._alignment.aligned and io.FORMATS[format].holds_alignments:
            self.parts.writers.setdefault(sample, []).append(writer)
        self._holds_signals |= io.FORMATS[format].holds_signals
        self._holds_records |= io.FORMATS[format].holds_alignments or format == "h5"
        self.holds_raw_wells &= io.FORMATS[format].holds_raw_wells

    def format_for(self, path: str | os.PathLike[str]) -> str:
        return self._alignment.default_format if os.fspath(path) == "-" else io.format_of(path)

    def _warn_once(self, format: str, notice: Notice) -> None:
        """What is true of one sample's file is mostly true of all, and there may be thousands."""
        if notice.code == TAGS_DROPPED.code:
            self._lost_tags[format] = self._lost_tags.get(format, Tally()) + notice.facts["tags"]
            return
        kind = (notice.code, Path(notice.source.removesuffix(".gz")).suffix)
        if kind not in self._warned:
            self._warned.add(kind)
            self._notices.add(notice)

    def open_in(self, folder: Path, stems: Mapping[str, str], formats: Sequence[str]) -> None:
        """Start a file in each format for each sample. ``stems`` has their names without the extension."""
        for sample, stem in stems.items():
            for format in formats:
                name = f"{stem}.{format}"
                self.open(folder / name, sample=sample)
                self.names.append(name)

    def expect(self, samples: SampleList) -> None:
        """Be told the run's samples, before any read is written."""

    def prepare(self, called: Called) -> tuple[Reads, str]:
        return called.as_reads(flowgrams=self._holds_signals), called.batch.sample

    def add(self, prepared: tuple[Reads, str]) -> None:
        self.write(*prepared)

    def write(self, reads: Reads, sample: str = "") -> None:
        if not self._reads and len(reads) and self._drops_alignments_unasked(reads):
            logger.info("the input is aligned; --aligned would write it as BAM, with its alignments")
        self._reads += len(reads)
        reads = self._labelled(reads, sample)
        reasons = reads.columns.left_out
        if (reasons != "").any():
            self._rejected.update(reasons[reasons != ""])
            if self._holds_records:
                for writer in self._writers[sample]:
                    writer.pass_over(reads[reasons != ""])
            reads = reads[reasons == ""]
        if self._holds_signals and reads.columns.is_turned.any():
            self._notices.add(NOT_TURNED())
        for writer in self._writers[sample]:
            writer.write(reads)

    def _labelled(self, reads: Reads, sample: str) -> Reads:
        """The reads with the header that their sample's files have."""
        return reads

    def write_headers(self, reads: Reads) -> None:
        """Give every file the header of ``reads``, so that even an empty one can be joined to others."""
        for sample in self._writers:
            self.write(reads[:0], sample)

    def _drops_alignments_unasked(self, reads: Reads) -> bool:
        """A writer that could have kept the alignments has a warning of its own."""
        return bool(lines_of(reads.header, "SQ")) and not self._holds_records

    def _close_writers(self) -> None:
        """Doing this twice does no harm."""
        for writers in self._writers.values():
            for writer in writers:
                writer.close()
        self._notices.add(*(TAGS_DROPPED(tags=tags) for tags in self._lost_tags.values()))

    def close(self) -> Written:
        self._close_writers()
        written = 0
        left_out = self._rejected.copy()
        for writers in self._writers.values():
            written += writers[0].written
            left_out += writers[0].left_out
        if self._reads and not written:
            self._notices.add(ALL_LEFT_OUT())
        warnings: list[str] = [notice.for_python() for notice in self._notices]
        return Written(self._reads, written, dict(sorted(left_out.items())), warnings)


class SampleFiles(ReadFiles):
    """A file in each format for each sample, even one with no reads, and for any that are unassigned."""

    table: SampleTable

    def __init__(
        self,
        outputs: io.Outputs,
        notices: Notices,
        folder: str | os.PathLike[str],
        formats: Sequence[str],
        alignment: AlignmentOptions,
    ) -> None:
        super().__init__(outputs, notices, alignment)
        self._folder = _checked_folder(folder)
        outputs.claim(self._folder)
        self._formats = formats
        self.table = SampleTable(outputs, notices, self._folder, formats)
        self._no_reads: Reads | None = None

    def expect(self, samples: SampleList) -> None:
        self.table.expect(samples)
        self.open_in(self._folder, self.table.stems, self._formats)

    def write(self, reads: Reads, sample: str = "") -> None:
        if self._no_reads is None:
            self._no_reads = with_bare_header(reads)
        super().write(self.table.add(reads, sample), sample)

    def _labelled(self, reads: Reads, sample: str) -> Reads:
        if sample == UNASSIGNED:
            return reads
        return with_own_header(reads, sample, are_read=self.table.samples.are_read)

    def close(self) -> Written:
        # Even an empty SFF file has a header, which needs the run's flow order.
        if self._no_reads is not None:
            for writers in self._writers.values():
                for writer in writers:
                    if not writer.flow_order:
                        writer.write(self._no_reads)
        self._close_writers()  # Their notices come first, as they do when regions are gathered.
        self.table.close()
        return replace(super().close(), samples=self.table.reads())


class SampleTable:
    """Counts what each sample got, for samples.tsv, the manifest and the report.

    ``formats`` are those of the samples' files in ``folder``, if reads are written.
    """

    def __init__(
        self, outputs: io.Outputs, notices: Notices, folder: Path, formats: Sequence[str] = ()
    ) -> None:
        self.samples = SampleList()
        self.counts: dict[str, tables.SampleCounts] = {}
        self.stems: dict[str, str] = {}  # The names of each sample's files, without their extensions.
        self.reasons: Counter[str] = Counter()  # Why reads are unassigned.
        self._outputs = outputs
        self._notices = notices
        self._folder = folder
        self._formats = formats
        self._fastq = next((format for format in ("fastq.gz", "fastq") if format in formats), None)
        self.names = [tables.SAMPLES_FILE, _MANIFEST] if self._fastq else [tables.SAMPLES_FILE]
        self._files = {name: outputs.add(folder / name) for name in self.names}

    def expect(self, samples: SampleList) -> None:
        self.samples = samples
        # The unassigned reads go first, so that they keep their name even if a sample has it too.
        unassigned, *stems = distinct(["unassigned", *map(file_safe, samples.barcodes)])
        by_sample = dict(zip(samples.barcodes, stems, strict=True))
        if samples.are_read:
            by_sample[UNASSIGNED] = unassigned
        self.stems = {sample: f"{_STEM}{stem}" for sample, stem in by_sample.items()}
        self.counts = {sample: tables.SampleCounts() for sample in self.stems}
        self._notice_other_files()

    @property
    def read_names(self) -> list[str]:
        return [f"{stem}.{format}" for stem in self.stems.values() for format in self._formats]

    def add(self, reads: Reads, sample: str) -> Reads:
        """Count some reads. Those with nothing left are marked as left out, so that all formats agree."""
        starts, stops = reads.stored_calls().insert_bounds()
        reads = leave_out(reads, starts == stops, EMPTY_INSERT)
        self.counts[sample].add(tables.SampleCounts.of(reads))
        if sample == UNASSIGNED:
            self.reasons.update(reads.columns.unassigned[reads.columns.left_out == ""].tolist())
        return reads

    def merge(self, counts: Mapping[str, tables.SampleCounts], reasons: Counter[str]) -> None:
        """Add what another table of the same samples has counted."""
        for sample, own in self.counts.items():
            own.add(counts[sample])
        self.reasons += reasons

    def reads(self) -> dict[str, int]:
        """The number of reads in each sample."""
        return {sample: self.counts[sample].lengths.total() for sample in self.samples.barcodes}

    def summary(self, sheet: str | None, known_bases: dict[str, Any] | None) -> dict[str, Any]:
        """What report.json has under ``samples``."""
        return {
            "sheet": sheet,
            "rows": self._rows()[: len(self.samples.barcodes)],
            "unassigned": self.reasons.total(),
            "unassigned_by_reason": dict(sorted(self.reasons.items())),
            "known_bases": known_bases,
        }

    def close(self) -> None:
        self._files[tables.SAMPLES_FILE].write(tables.samples_table(self._rows()))
        if self._fastq:
            self._write_manifest()
        empty = [sample for sample, reads in self.reads().items() if not reads]
        absent = [sample for sample in empty if not self.counts[sample].left_out]
        trimmed = [sample for sample in empty if self.counts[sample].left_out]
        total = len(self.samples.barcodes)
        for kind, samples in ((SAMPLES_WITHOUT_READS, absent), (SAMPLES_TRIMMED_AWAY, trimmed)):
            if samples:
                names = listed(samples, _LISTED)
                self._notices.add(kind(self.samples.source, count=len(samples), total=total, names=names))

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for sample, counts in self.counts.items():
            file = f"{self.stems[sample]}.{self._formats[0]}" if self._formats else ""
            labels = {"barcodes": self.samples.barcodes.get(sample, []), "file": file}
            rows.append({"name": sample or "unassigned"} | counts.to_dict() | labels)
        return rows

    def _notice_other_files(self) -> None:
        """Files that we do not know for our own stay, and whoever takes all in the folder would take them."""
        found = {path.name for format in self._formats for path in self._folder.glob(f"reads.*.{format}")}
        earlier = sorted(found.difference(self.read_names, (path.name for path in self._outputs.earlier)))
        if earlier:
            self._notices.add(EARLIER_SAMPLE_FILES(names=listed(earlier, _LISTED)))

    def _write_manifest(self) -> None:
        """QIIME 2 refuses an empty file, so samples with no reads are not listed."""
        samples = [sample for sample, reads in self.reads().items() if reads]
        names = distinct([tables.qiime_id(each, self.stems[each].removeprefix(_STEM)) for each in samples])
        folder = self._folder.absolute()
        if "#" in str(folder):
            self._outputs.add(folder / _DETOUR / "README").write(_DETOUR_NOTE)
            folder = folder / _DETOUR / ".."
        paths = [folder / f"{self.stems[sample]}.{self._fastq}" for sample in samples]
        self._files[_MANIFEST].write(tables.manifest(dict(zip(names, paths, strict=True))))


def open_output(
    outputs: io.Outputs,
    notices: Notices,
    output: str | os.PathLike[str],
    format: str | Sequence[str] | None,
    by_sample: bool,
    alignment: AlignmentOptions,
) -> ReadFiles:
    """The output of `apply` and `convert`: one file, or ``by_sample`` a folder in any number of formats."""
    if by_sample:
        formats = checked_formats(format or alignment.default_format)
        alignment.check(formats)
        return SampleFiles(outputs, notices, output, formats, alignment)
    if format is not None and not isinstance(format, str):
        raise UsageError("one file has one format; several need --samples or --split")
    read_files = ReadFiles(outputs, notices, alignment)
    alignment.check([format or read_files.format_for(output)])
    read_files.open(output, format)
    return read_files


def _checked_folder(folder: str | os.PathLike[str]) -> Path:
    name = os.fspath(folder)
    is_like_file = name.lower().removesuffix(".gz").endswith(tuple(f".{each}" for each in io.EXTENSIONS))
    if name == "-" or (is_like_file and not os.path.isdir(name)):  # noqa: PTH112  This one never raises.
        raise UsageError(
            f"with a file for each sample the output is a folder, not {name!r}; --format sets the format"
        )
    if os.path.isfile(name):  # noqa: PTH113  Nor does this one.
        raise OutputError(folder, "it is a file, but a folder is needed")
    return Path(name)


def write_barcodes(outputs: io.Outputs, folder: Path, samples: SampleList) -> list[str]:
    """Write the barcodes that were discovered, if any were. The result has the name of their file."""
    if not samples.discovered:
        return []
    outputs.add(folder / tables.BARCODES_FILE).write(tables.barcodes_sheet(samples.discovered))
    return [tables.BARCODES_FILE]


def file_safe(name: str) -> str:
    """A name that can be part of a file's name, and that leads to no other folder."""
    safe = re.sub(r"[^\w.-]+", "_", name)
    shortened = safe.encode()[:_LONGEST_STEM].decode(errors="ignore")
    return shortened.strip(".") or "sample"
