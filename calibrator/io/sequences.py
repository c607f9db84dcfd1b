"""FASTA and FASTQ: reading references, templates and reads to evaluate, and writing each read's insert.

Biopython finds the records, because it also takes FASTQ whose lines are wrapped. Records are laid out by a
kernel, because in Python that would hold up the threads that call the reads.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pkgutil import resolve_name
from typing import NamedTuple, TextIO

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.limits import MAX_SEQUENCE_LINE_LENGTH
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.read_names import printable_names
from calibrator.io.reader import refuse_other_files
from calibrator.io.source import Openable, Source, reason
from calibrator.io.text.lines import Line, TextStream, head_lines
from calibrator.io.writer import EMPTY_INSERT, Writer

# Biopython is slow to import, and writing does not need it.
_FASTA_PARSER = "Bio.SeqIO.FastaIO:SimpleFastaParser"
_FASTQ_PARSER = "Bio.SeqIO.QualityIO:FastqGeneralIterator"

_COMMENT_MARKS = (";", "#")
# The header lines of SAM start with @ too.
_RECORD_START = re.compile(r">|@(?!(HD|SQ|RG|PG|CO)\t)")
_NOT_A_BASE = re.compile(r"[^ACGTURYKMSWBDHVNX.*\s-]", re.IGNORECASE | re.ASCII)
# A FASTA file may come from an alignment, whose gaps are dropped. In FASTQ, each letter has a quality.
_FASTA_AS_DNA = str.maketrans("UX", "TN", ".*- \t\v\f")
_FASTQ_AS_DNA = str.maketrans("U.", "TN")

PHRED_OFFSET = 33
MAX_PHRED = 93
_MARKUP_BYTES = 5  # A FASTQ record has so many besides its name's line, its bases and its qualities.

_NEWLINE = ord("\n")
_PLUS = ord("+")
_FASTA_MARK = ord(">")
_FASTQ_MARK = ord("@")


class SequenceRecord(NamedTuple):
    name: str  # The first word of the title.
    bases: str  # In upper case.
    qualities: np.ndarray | None  # Phred, as uint8. FASTA has none.


def is_sequence_file(path: Openable) -> bool:
    """Whether a file starts as FASTA or FASTQ does. This uses up the start of a pipe: see `rereadable`."""
    with Source(path) as source:
        return _first_title(source) is not None


def read_sequences(path: Openable) -> Iterator[SequenceRecord]:
    """Each record of a FASTA or FASTQ file."""
    with Source(path) as source:
        title = _first_title(source)
        if title is None:
            refuse_other_files(source)
            raise source.error("expected FASTA or FASTQ, which start with > or @")
        text = TextStream(source, MAX_SEQUENCE_LINE_LENGTH)
        for _ in range(title.number - 1):
            text.readline()
        yield from (_fasta_records if title.text.startswith(">") else _fastq_records)(source, text)


def _first_title(source: Source) -> Line | None:
    for number, text in head_lines(source):
        text = text.strip()
        if not text.startswith(_COMMENT_MARKS):
            return Line(number, text) if _RECORD_START.match(text) else None
    return None


def _name_of(title: str) -> str:
    words = title.split(maxsplit=1)
    return words[0] if words else ""


def _checked_bases(source: Source, text: str, read: int) -> str:
    wrong = _NOT_A_BASE.search(text)
    if wrong:
        raise source.error(f"{wrong[0]!r} is not a nucleotide", read)
    return text.upper()


def _fasta_records(source: Source, text: TextIO) -> Iterator[SequenceRecord]:
    lines = (line for line in map(str.strip, text) if line and not line.startswith(_COMMENT_MARKS))
    for read, (title, bases) in enumerate(resolve_name(_FASTA_PARSER)(lines), 1):
        bases = _checked_bases(source, bases, read)
        yield SequenceRecord(_name_of(title), bases.translate(_FASTA_AS_DNA), None)


def _fastq_records(source: Source, text: TextIO) -> Iterator[SequenceRecord]:
    read = 0
    try:
        for read, (title, bases, letters) in enumerate(resolve_name(_FASTQ_PARSER)(text), 1):
            qualities = np.frombuffer(letters.encode(), np.uint8) - np.uint8(PHRED_OFFSET)
            if qualities.max(initial=0) > MAX_PHRED:
                raise source.error("the record's qualities are not all from ! to ~", read)
            bases = _checked_bases(source, bases, read)
            yield SequenceRecord(_name_of(title), bases.translate(_FASTQ_AS_DNA), qualities)
    except InputError:
        raise
    except ValueError as error:
        raise source.error(f"the record is truncated or damaged: {reason(error)[:200]}", read + 1) from None


class SequenceWriter(Writer):
    one_flow_order = False
    needs_signals = False

    def _write(self, reads: Reads) -> None:
        calls = reads.facing_calls()
        starts, stops = calls.insert_bounds()
        self.leave_out(EMPTY_INSERT, int(np.count_nonzero(starts >= stops)))
        names = np.frombuffer(b"\n".join(printable_names(reads.names)) + b"\n", np.uint8)
        name_offsets = np.append(0, np.flatnonzero(names == ord("\n")) + 1)
        sequences = Sequences(names, name_offsets, calls.bases, calls.qualities, starts, stops)
        room = len(names) + 2 * (stops - starts).sum() + _MARKUP_BYTES * len(reads)
        text = np.empty(room, np.uint8)
        size = lay_out(sequences, self.format == "fastq", text)
        self.stream.write(text[:size].data)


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
