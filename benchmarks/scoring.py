"""Counting errors against per-read truth, and planting variants."""

import re
from dataclasses import replace
from pathlib import Path

import edlib
import numpy as np

from calibrator import Calibrator, Reads
from calibrator.io.sequences import read_sequences

# The shortest and longest homopolymer of each class in which variants are planted.
LENGTH_CLASSES = ((1, 2), (3, 3), (4, 6))


def recall(reads: Reads, method: str = "auto") -> Reads:
    """The reads as a calibration that is fitted to them calls them."""
    return Calibrator(method, threads=1).fit(reads).call(reads)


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


def count_indels(truth: dict[str, str], reads: dict[str, str]) -> int:
    """As `count_errors`, but without substitutions. Most of those were in the molecule."""
    total = 0
    for key, bases in truth.items():
        if reads.get(key):
            cigar = edlib.align(bases, reads[key], mode="HW", task="path")["cigar"]
            total += sum(map(int, re.findall(r"(\d+)[ID]", cigar)))
        else:
            total += len(bases)
    return total


def sequences_in(path: Path) -> dict[str, str]:
    return {read_key(name.split()[0]): bases for name, bases, _ in read_sequences(path)}


def private_variants(
    eligible: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one eligible flow of each read: its row, the flow, and a step of a base. A 1-mer always grows."""
    rows = np.flatnonzero(eligible.any(axis=1))
    flows = (eligible * rng.random(eligible.shape))[rows].argmax(axis=1)
    steps = np.where(lengths[rows, flows] == 1, 1, rng.choice([-1, 1], len(rows)))
    return rows, flows, steps
