"""The sink that sends reads to their files, and keeps count of every one."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.notices import Notices
from calibrator.notices.jobs import ALL_LEFT_OUT

if TYPE_CHECKING:
    from calibrator.engine.called import Called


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
    """

    reads: int
    written: int
    left_out: dict[str, int]
    warnings: list[str] = field(default_factory=list)


class ReadFiles:
    """The writers of each sample. Reads are counted as the first writer of their sample takes them."""

    def __init__(self, outputs: io.Outputs, notices: Notices) -> None:
        self._outputs = outputs
        self._notices = notices
        self._writers: dict[str, list[io.Writer]] = {}
        self._rejected: Counter[str] = Counter()
        self._reads = 0
        self._holds_signals = False

    def open(self, path: str | os.PathLike[str], format: str | None = None, sample: str = "") -> str:
        """Start a file for a sample, and return its format."""
        name = os.fspath(path)
        if format is None:
            format = "fastq" if name == "-" else io.format_of(name)
        writer = io.create_writer(
            self._outputs.add(name),
            format,
            name="standard output" if name == "-" else name,
            compress=name.lower().endswith(".gz"),
            on_warning=self._notices.add,
        )
        self._writers.setdefault(sample, []).append(writer)
        self._holds_signals |= io.FORMATS[format].holds_signals
        return format

    def prepare(self, called: Called) -> tuple[Reads, str]:
        return called.as_reads(flowgrams=self._holds_signals), called.batch.sample

    def add(self, prepared: tuple[Reads, str]) -> None:
        self.write(*prepared)

    def write(self, reads: Reads, sample: str = "") -> None:
        self._reads += len(reads)
        reasons = reads.columns.get("left_out")
        if reasons is not None and (reasons != "").any():
            self._rejected.update(reasons[reasons != ""])
            reads = reads[reasons == ""]
        for writer in self._writers[sample]:
            writer.write(reads)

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
