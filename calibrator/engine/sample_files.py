"""The sinks of a run that a sheet divides: each sample's files, samples.tsv and the manifest."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.engine.names import distinct, file_safe
from calibrator.engine.read_files import AlignmentOptions, ReadFiles, Written, checked_formats
from calibrator.engine.sorting import Sorter
from calibrator.errors import OutputError, UsageError
from calibrator.io.text.lines import listed
from calibrator.io.writer import EMPTY_INSERT
from calibrator.notices import EARLIER_SAMPLE_FILES, SAMPLES_TRIMMED_AWAY, SAMPLES_WITHOUT_READS, Notices
from calibrator.samples import tables
from calibrator.samples.sheet import UNASSIGNED, SampleSheet
from calibrator.samples.trimming import leave_out

_TABLE = "samples.tsv"
_MANIFEST = "manifest.tsv"
_LISTED = 5


class SampleTable:
    """Counts what each sample got, for samples.tsv and the report."""

    def __init__(self, outputs: io.Outputs, notices: Notices, sheet: SampleSheet, folder: Path) -> None:
        self.names = [_TABLE]
        self.files: dict[str, str] = {}  # The name of each sample's first file, if reads are written.
        self._stream = outputs.add(folder / _TABLE)
        self._notices = notices
        self._sheet = sheet
        self._counts = {sample: tables.SampleCounts() for sample in [*sheet.samples, UNASSIGNED]}
        self._reasons: Counter[str] = Counter()

    def add(self, reads: Reads, sample: str) -> Reads:
        """Count some reads. Those with nothing left are marked as left out, so that all formats agree."""
        starts, stops = reads.stored_calls().insert_bounds()
        reads = leave_out(reads, starts == stops, EMPTY_INSERT)
        self._counts[sample].add(tables.SampleCounts.of(reads))
        if sample == UNASSIGNED:
            self._reasons.update(reads.columns["unassigned"][reads.columns["left_out"] == ""].tolist())
        return reads

    def reads(self) -> dict[str, int]:
        """The number of reads in each sample of the sheet."""
        return {sample: self._counts[sample].lengths.total() for sample in self._sheet.samples}

    def summary(self, known_bases: dict[str, Any] | None) -> dict[str, Any]:
        """What report.json has under ``samples``."""
        return {
            "sheet": self._sheet.name,
            "rows": self._rows()[:-1],
            "unassigned": self._reasons.total(),
            "unassigned_by_reason": dict(sorted(self._reasons.items())),
            "known_bases": known_bases,
        }

    def close(self) -> None:
        self._stream.write(tables.samples_table(self._rows()))
        empty = [sample for sample, reads in self.reads().items() if not reads]
        absent = [sample for sample in empty if not self._counts[sample].left_out]
        trimmed = [sample for sample in empty if self._counts[sample].left_out]
        total = len(self._sheet.samples)
        for kind, samples in ((SAMPLES_WITHOUT_READS, absent), (SAMPLES_TRIMMED_AWAY, trimmed)):
            if samples:
                names = listed(samples, _LISTED)
                self._notices.add(kind(self._sheet.name, count=len(samples), total=total, names=names))

    def _rows(self) -> list[dict[str, Any]]:
        barcodes = self._sheet.barcodes()
        rows = []
        for sample, counts in self._counts.items():
            labels = {"barcodes": barcodes.get(sample, []), "file": self.files.get(sample, "")}
            rows.append({"name": sample or "unassigned"} | counts.to_dict() | labels)
        return rows


class SampleFiles(ReadFiles):
    """A file in each format for each sample of a sheet, even one with no reads, and for unassigned reads."""

    def __init__(
        self,
        outputs: io.Outputs,
        notices: Notices,
        sheet: SampleSheet,
        folder: str | os.PathLike[str],
        formats: Sequence[str],
        alignment: AlignmentOptions,
    ) -> None:
        super().__init__(outputs, notices, alignment)
        self._folder = _checked_folder(folder)
        # The unassigned reads go first, so that they keep their name even if a sample has it too.
        stems = distinct(["unassigned", *map(file_safe, sheet.samples)])
        self._stems = dict(zip(sheet.samples, stems[1:], strict=True)) | {UNASSIGNED: stems[0]}
        self.open_in(self._folder, {sample: f"reads.{stem}" for sample, stem in self._stems.items()}, formats)
        self.table = SampleTable(outputs, notices, sheet, self._folder)
        self.table.files = {sample: f"reads.{stem}.{formats[0]}" for sample, stem in self._stems.items()}
        self.names += self.table.names
        self._notice_earlier_files(formats)

        self._fastq = next((format for format in ("fastq.gz", "fastq") if format in formats), None)
        if self._fastq:
            self._manifest = outputs.add(self._folder / _MANIFEST)
            self.names.append(_MANIFEST)
        self._no_reads: Reads | None = None

    def write(self, reads: Reads, sample: str = "") -> None:
        if self._no_reads is None:
            self._no_reads = reads[:0]
        reads = self.table.add(reads, sample)
        super().write(reads if sample == UNASSIGNED else _labelled(reads, sample), sample)

    def close(self) -> Written:
        # Even an empty SFF file has a header, which needs the run's flow order.
        if self._no_reads is not None:
            for writers in self._writers.values():
                for writer in writers:
                    if not writer.flow_order:
                        writer.write(self._no_reads)
        self.table.close()
        if self._fastq:
            self._write_manifest()
        return replace(super().close(), samples=self.table.reads())

    def _notice_earlier_files(self, formats: Sequence[str]) -> None:
        """After a sample is renamed, whoever takes every file in the folder would count its reads twice."""
        found = {path.name for format in formats for path in self._folder.glob(f"reads.*.{format}")}
        earlier = sorted(found.difference(self.names))
        if earlier:
            self._notices.add(EARLIER_SAMPLE_FILES(names=listed(earlier, _LISTED)))

    def _write_manifest(self) -> None:
        """QIIME 2 refuses an empty file, so samples with no reads are not listed."""
        samples = [sample for sample, reads in self.table.reads().items() if reads]
        names = distinct([tables.qiime_id(sample, self._stems[sample]) for sample in samples])
        paths = [self._folder / f"reads.{self._stems[sample]}.{self._fastq}" for sample in samples]
        self._manifest.write(tables.manifest(dict(zip(names, paths, strict=True))))


def open_output(
    outputs: io.Outputs,
    notices: Notices,
    output: str | os.PathLike[str],
    format: str | Sequence[str] | None,
    sorter: Sorter | None,
    alignment: AlignmentOptions,
) -> ReadFiles:
    """The output of `apply` and `convert`: one file, or with a sheet a folder in any number of formats."""
    if sorter:
        formats = checked_formats(format or alignment.default_format)
        alignment.check(formats)
        return SampleFiles(outputs, notices, sorter.sheet, output, formats, alignment)
    if format is not None and not isinstance(format, str):
        raise UsageError("one file has one format; several need --samples")
    read_files = ReadFiles(outputs, notices, alignment)
    alignment.check([format or read_files.format_for(output)])
    read_files.open(output, format)
    return read_files


def _checked_folder(folder: str | os.PathLike[str]) -> Path:
    name = os.fspath(folder)
    is_like_file = name.lower().removesuffix(".gz").endswith(tuple(f".{each}" for each in io.EXTENSIONS))
    if name == "-" or (is_like_file and not os.path.isdir(name)):  # noqa: PTH112  This one never raises.
        raise UsageError(f"with --samples the output is a folder, not {name!r}; --format sets the format")
    if os.path.isfile(name):  # noqa: PTH113  Nor does this one.
        raise OutputError(folder, "it is a file, but a folder is needed")
    return Path(name)


def _labelled(reads: Reads, sample: str) -> Reads:
    """The reads as their own sample's files hold them. Variant callers take a sample's name from SM."""
    groups = reads.header.get("read_groups") or [{"ID": ""}]
    header = reads.header | {"read_groups": [group | {"SM": sample} for group in groups]}
    return replace(reads, header=header)
