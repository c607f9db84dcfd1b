"""A run's samples, and their tables: samples.tsv, barcodes.tsv, and the manifest for QIIME 2."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calibrator.core.jit import kernel
from calibrator.core.reads import Reads
from calibrator.io.text.sheet import as_text, tab_separated

_ERROR_PROBABILITIES = 10 ** (np.arange(256) / -10)
BARCODES_FILE = "barcodes.tsv"
SAMPLES_FILE = "samples.tsv"
# QIIME 2 makes file names of its IDs, takes # for the start of a comment, divides rows at commas, and
# reserves some words. Some others are empty cells to pandas, which it reads with.
_NOT_A_QIIME_ID = re.compile(
    r'^[=+\-@]|[#,/\\"\x00-\x1f]|^\.*$|^(?i:((sample|feature)[ _-]?)?(id|name))$'
    r"|^(NA|<NA>|NULL|null|NaN|nan|None)$"
)
_FIGURES = (
    "reads",
    "left_out",
    "bases",
    "min_length",
    "mean_length",
    "max_length",
    "expected_errors_per_read",
    "expected_errors_per_kb",
)


@dataclass(frozen=True)
class SampleList:
    """How a run is divided."""

    # The samples that get files of their own, each with its barcodes. A run that is written whole has none.
    barcodes: dict[str, list[str]] = field(default_factory=dict)
    source: str = ""  # What messages say that they come from: the sheet, or else the run.
    are_read: bool = False  # Whether samples are told by the reads' bases, so that some reads may have none.
    pools: Sequence[str] = ("",)
    discovered: Sequence[str] = ()  # The barcodes that were found with no sheet.


@dataclass
class SampleCounts:
    """Whole numbers only, so that the sums do not depend on how the reads were divided into batches."""

    lengths: Counter[int] = field(default_factory=Counter)  # Of the reads that were written.
    qualities: np.ndarray = field(default_factory=lambda: np.zeros(256, np.int64))  # Their bases, by quality.
    left_out: int = 0

    @classmethod
    def of(cls, reads: Reads) -> SampleCounts:
        calls = reads.stored_calls()
        starts, stops = calls.insert_bounds()
        is_kept = reads.columns.left_out == ""
        counts = cls(Counter((stops - starts)[is_kept].tolist()), left_out=int((~is_kept).sum()))
        _count_qualities(calls.qualities, starts[is_kept], stops[is_kept], counts.qualities)
        return counts

    def add(self, other: SampleCounts) -> None:
        self.lengths.update(other.lengths)
        self.qualities += other.qualities
        self.left_out += other.left_out

    def to_dict(self) -> dict[str, Any]:
        reads = self.lengths.total()
        bases = int(self.qualities.sum())
        errors = float(self.qualities @ _ERROR_PROBABILITIES)
        return {
            "reads": reads,
            "left_out": self.left_out,
            "bases": bases,
            "min_length": min(self.lengths, default=0),
            "mean_length": round(bases / max(reads, 1), 1),
            "max_length": max(self.lengths, default=0),
            "expected_errors_per_read": round(errors / reads, 4) if reads else None,
            "expected_errors_per_kb": round(1000 * errors / bases, 4) if bases else None,
        }


def samples_table(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """samples.tsv. Each row has a ``name``, ``barcodes`` and a ``file`` beside its counts."""
    lines: list[Sequence[Any]] = [("sample", *_FIGURES, "barcodes", "file")]
    for row in rows:
        figures = [row[column] for column in _FIGURES]
        lines.append([as_text(row["name"]), *figures, ",".join(row["barcodes"]), row["file"]])
    return tab_separated(lines)


def barcodes_sheet(barcodes: Iterable[str]) -> bytes:
    """A sheet in which each barcode names its own sample."""
    return tab_separated([("sample", "barcode"), *((barcode, barcode) for barcode in barcodes)])


def manifest(files: Mapping[str, Path]) -> bytes:
    """QIIME 2's SingleEndFastqManifestPhred33V2, for FASTQ files by their IDs."""
    lines = [(name, str(path.absolute())) for name, path in files.items()]
    return tab_separated([("sample-id", "absolute-filepath"), *lines])


def qiime_id(name: str, stem: str) -> str:
    """The sample's name, so that it joins the user's metadata, or else what stands for it in file names."""
    for choice in (name, stem):
        if not _NOT_A_QIIME_ID.search(choice):
            return choice
    return f"sample_{stem}"


@kernel
def _count_qualities(
    qualities: np.ndarray, starts: np.ndarray, stops: np.ndarray, counts: np.ndarray
) -> None:
    for read in range(len(starts)):
        for quality in qualities[starts[read] : stops[read]]:
            counts[quality] += 1
