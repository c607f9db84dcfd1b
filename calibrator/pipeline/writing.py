"""Sending called batches to their files, and keeping count of every read."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, field

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.io.source import OnWarning

SEQUENCE_FORMATS = ("fastq", "fasta")  # the others hold signals too


@dataclass(frozen=True)
class Written:
    """What became of a run's reads."""

    reads: int  # in the input
    written: int
    left_out: dict[str, int]  # by reason
    warnings: list[str] = field(default_factory=list)


class Destinations:
    """The writers of each sample. Reads are counted as the first writer of their sample takes them."""

    def __init__(self, outputs: io.Outputs, on_warning: OnWarning) -> None:
        self._outputs, self._on_warning = outputs, on_warning
        self._writers: dict[str, list[io.Writer]] = {}
        self._rejected: Counter[str] = Counter()
        self._reads = 0
        self.flowgrams = False  # whether any file holds signals

    def add(self, path: str | os.PathLike[str], format: str | None = None, sample: str = "") -> None:
        name = os.fspath(path)
        format = format or ("fastq" if name == "-" else io.format_of(name))
        writer = io.create_writer(
            self._outputs.add(name),
            format,
            name="standard output" if name == "-" else name,
            compress=name.lower().endswith(".gz"),
            on_warning=self._on_warning,
        )
        self._writers.setdefault(sample, []).append(writer)
        self.flowgrams |= format not in SEQUENCE_FORMATS

    def write(self, reads: Reads, sample: str = "") -> None:
        self._reads += len(reads)
        reasons = reads.columns.get("left_out")
        if reasons is not None and (rejected := reasons != "").any():
            self._rejected.update(reasons[rejected])
            reads = reads[~rejected]
        for writer in self._writers[sample]:
            writer.write(reads)

    def close(self, warnings: list[str]) -> Written:
        for writers in self._writers.values():
            for writer in writers:
                writer.close()
        firsts = [writers[0] for writers in self._writers.values()]
        left_out = sum((writer.left_out for writer in firsts), self._rejected)
        if self._reads and not any(writer.written for writer in firsts):
            self._on_warning("every read was left out, so the output is empty")
        return Written(
            self._reads, sum(writer.written for writer in firsts), dict(sorted(left_out.items())), warnings
        )
