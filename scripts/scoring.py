"""Counting errors against per-read truth, for the accuracy benchmarks."""

import re
from dataclasses import replace

import edlib
import numpy as np

from calibrator import Reads


def read_key(name: str) -> str:
    """Ion reads are named run:row:column, and a wells file does not know its run."""
    well = re.search(r":(\d+):(\d+)$", name)
    return f"{int(well[1])}:{int(well[2])}" if well else name


def by_key(reads: Reads) -> dict[str, str]:
    return dict(zip(map(read_key, reads.names), reads.sequences(), strict=True))


def count_errors(truth: dict[str, str], reads: dict[str, str]) -> int:
    """The edits between each true stretch and the best part of its read. A lost read is all errors."""
    return sum(
        edlib.align(bases, reads[key], mode="HW")["editDistance"] if reads.get(key) else len(bases)
        for key, bases in truth.items()
    )


def with_signals(reads: Reads, signals: np.ndarray, lengths: np.ndarray) -> Reads:
    """As a file would hold them."""
    return replace(reads, signals=signals.clip(min=0).round(2).astype(np.float32)).with_lengths(lengths)


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *(f"| {' | '.join(cells)} |" for cells in lines), sep="\n", flush=True)
