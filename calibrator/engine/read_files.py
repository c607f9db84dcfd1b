"""The sink that sends reads to their files, and keeps count of every one."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from calibrator import io
from calibrator.core.headers import lines_of
from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.notices import ALL_LEFT_OUT, Notice, Notices

if TYPE_CHECKING:
    from calibrator.engine.called import Called

logger = logging.getLogger(__name__)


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
        With a sheet, the number written for each of its samples. The rest of ``written`` are unassigned.
    """

    reads: int
    written: int
    left_out: dict[str, int]
    warnings: list[str] = field(default_factory=list)
    samples: dict[str, int] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle from version 0.1 has no samples.
        self.__dict__.update({"samples": {}} | state)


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
    """Whether BAM, SAM and CRAM keep their alignments. These are keywords of `io.create_writer`."""

    aligned: bool = False
    reference: str | os.PathLike[str] | None = None

    @property
    def default_format(self) -> str:
        return "bam" if self.aligned else "fastq"

    def check(self, formats: Sequence[str]) -> None:
        chosen = [io.output_format(format.removesuffix(".gz")) for format in formats]
        if self.aligned and not any(format.holds_alignments for format in chosen):
            raise UsageError("--aligned needs an output in the format bam, sam or cram")


class _Parts:
    """The sink for records that travel apart from their reads. Only aligned files take them."""

    def __init__(self) -> None:
        self.writers: dict[str, list[io.Writer]] = {}

    def prepare(self, called: Called) -> tuple[Reads, str]:
        reads = called.as_reads(flowgrams=True)
        reasons = reads.columns.get("left_out")
        return reads if reasons is None else reads[reasons == ""], called.batch.sample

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
        self._outputs = outputs
        self._notices = notices
        self._alignment = alignment
        self._writers: dict[str, list[io.Writer]] = {}
        self._rejected: Counter[str] = Counter()
        self._warned: set[tuple[str, str]] = set()
        self._reads = 0
        self._holds_signals = False
        self._holds_records = False
        self.parts = _Parts()  # This is a sink too.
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
            on_warning=self._warn_once,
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

    def _warn_once(self, notice: Notice) -> None:
        """What is true of one sample's file is mostly true of all, and there may be thousands."""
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

    def prepare(self, called: Called) -> tuple[Reads, str]:
        return called.as_reads(flowgrams=self._holds_signals), called.batch.sample

    def add(self, prepared: tuple[Reads, str]) -> None:
        self.write(*prepared)

    def write(self, reads: Reads, sample: str = "") -> None:
        if not self._reads and len(reads) and self._drops_alignments_unasked(reads):
            logger.info("the input is aligned; --aligned would write it as BAM, with its alignments")
        self._reads += len(reads)
        reasons = reads.columns.get("left_out")
        if reasons is not None and (reasons != "").any():
            self._rejected.update(reasons[reasons != ""])
            reads = reads[reasons == ""]
        for writer in self._writers[sample]:
            writer.write(reads)

    def _drops_alignments_unasked(self, reads: Reads) -> bool:
        """A writer that could have kept the alignments has a warning of its own."""
        return bool(lines_of(reads.header, "SQ")) and not self._holds_records

    def close(self) -> Written:
        written = 0
        left_out = self._rejected.copy()
        for writers in self._writers.values():
            for writer in writers:
                writer.close()
            written += writers[0].written
            left_out += writers[0].left_out
        if self._reads and not written:
            self._notices.add(ALL_LEFT_OUT())
        return Written(self._reads, written, dict(sorted(left_out.items())), list(self._notices))
