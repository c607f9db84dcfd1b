"""Laying out FASTA and FASTQ records. In Python this would hold up the threads that call the reads."""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.io.text.sequence_writer import MAX_PHRED, PHRED_OFFSET

_NEWLINE = ord("\n")
_PLUS = ord("+")
_FASTA_MARK = ord(">")
_FASTQ_MARK = ord("@")


class Sequences(NamedTuple):
    """The reads of a batch. Read i has the bases starts[i]:stops[i]."""

    names: np.ndarray  # Each is followed by a newline.
    name_offsets: np.ndarray
    bases: np.ndarray
    qualities: np.ndarray
    starts: np.ndarray
    stops: np.ndarray


@borrowing_helper
def _copy(source: np.ndarray, text: np.ndarray) -> int:
    for index in range(len(source)):
        text[index] = source[index]
    return len(source)


@borrowing_helper
def _spell_qualities(qualities: np.ndarray, text: np.ndarray) -> int:
    for index in range(len(qualities)):
        text[index] = min(qualities[index], np.uint8(MAX_PHRED)) + np.uint8(PHRED_OFFSET)
    return len(qualities)


@kernel
def lay_out(reads: Sequences, has_qualities: bool, text: np.ndarray) -> int:
    """Fill ``text`` with a record for each read that has bases, and return the number of bytes."""
    size = 0
    for read in range(len(reads.starts)):
        insert = slice(reads.starts[read], reads.stops[read])
        if insert.stop <= insert.start:
            continue
        text[size] = _FASTQ_MARK if has_qualities else _FASTA_MARK
        size += 1
        size += _copy(reads.names[reads.name_offsets[read] : reads.name_offsets[read + 1]], text[size:])
        size += _copy(reads.bases[insert], text[size:])
        text[size] = _NEWLINE
        size += 1
        if has_qualities:
            text[size] = _PLUS
            text[size + 1] = _NEWLINE
            size += 2
            size += _spell_qualities(reads.qualities[insert], text[size:])
            text[size] = _NEWLINE
            size += 1
    return size
