"""The names and text of the files that go with a simulated run."""

from __future__ import annotations

import re
from collections.abc import Mapping

from calibrator.simulation.run import Simulated

FASTA_LINE_LENGTH = 80
SAMPLE_TABLE_HEADER = "read\tsample\ttrimmed_sequence\n"
_EXTENSION = re.compile(r"(\.sff\.txt|\.\w+)(\.gz)?$", re.IGNORECASE)


def beside(path: str, ending: str) -> str:
    """The path with ``ending`` in place of its extension."""
    return _EXTENSION.sub("", path) + ending


def fasta_text(sequences: Mapping[str, str]) -> str:
    """Named sequences as a FASTA file."""
    lines = []
    for name, bases in sequences.items():
        lines.append(f">{name}")
        for start in range(0, len(bases), FASTA_LINE_LENGTH):
            lines.append(bases[start : start + FASTA_LINE_LENGTH])
    return "\n".join(lines) + "\n"


def sample_table_rows(run: Simulated) -> str:
    """A line for each read, with the columns of ``SAMPLE_TABLE_HEADER``."""
    rows = zip(run.reads.names, run.samples, run.trimmed_sequences, strict=True)
    return "".join("\t".join(row) + "\n" for row in rows)
