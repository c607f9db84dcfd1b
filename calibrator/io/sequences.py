"""Reading FASTA and FASTQ: references, templates and reads to evaluate.

Biopython finds the records, because it also takes FASTQ whose lines are wrapped. It is given lines that have
been decoded, tidied and checked here, because it takes only clean files and knows no line numbers.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.limits import MAX_SEQUENCE_LINE_LENGTH
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.read_names import printable_names
from calibrator.io.reader import refuse_other_files
from calibrator.io.source import Openable, Source
from calibrator.io.text.lines import Line, head_lines, read_lines
from calibrator.io.writer import EMPTY_INSERT, Writer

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
        lines = _filled_lines(source, title.number)
        if title.text.startswith(">"):
            yield from _fasta_records(source, lines)
        else:
            yield from _fastq_records(source, lines)


def _first_title(source: Source) -> Line | None:
    for number, text in head_lines(source):
        text = text.strip()
        if not text.startswith(_COMMENT_MARKS):
            return Line(number, text) if _RECORD_START.match(text) else None
    return None


def _filled_lines(source: Source, first_line: int) -> Iterator[Line]:
    for number, text in read_lines(source, MAX_SEQUENCE_LINE_LENGTH):
        text = text.strip()
        if text and number >= first_line:
            yield Line(number, text)


def _checked_bases(source: Source, line: Line) -> str:
    wrong = _NOT_A_BASE.search(line.text)
    if wrong:
        raise source.line_error(line.number, f"{wrong[0]!r} is not a nucleotide")
    return line.text.upper()


def _name_of(title: str) -> str:
    words = title.split(maxsplit=1)
    return words[0] if words else ""


def _fasta_records(source: Source, lines: Iterator[Line]) -> Iterator[SequenceRecord]:
    from Bio.SeqIO.FastaIO import SimpleFastaParser

    for title, bases in SimpleFastaParser(_fasta_texts(source, lines)):
        yield SequenceRecord(_name_of(title), bases.translate(_FASTA_AS_DNA), None)


def _fasta_texts(source: Source, lines: Iterator[Line]) -> Iterator[str]:
    for line in lines:
        if line.text.startswith(">"):
            yield line.text
        elif not line.text.startswith(_COMMENT_MARKS):
            yield _checked_bases(source, line)


def _fastq_records(source: Source, lines: Iterator[Line]) -> Iterator[SequenceRecord]:
    from Bio.SeqIO.QualityIO import FastqGeneralIterator

    feed = _FastqFeed(source, lines)
    try:
        for title, bases, letters in FastqGeneralIterator(feed):
            qualities = np.frombuffer(letters.encode(), np.uint8) - np.uint8(PHRED_OFFSET)
            if qualities.max(initial=0) > MAX_PHRED:
                raise source.line_error(feed.title_line, "the record's qualities are not all from ! to ~")
            yield SequenceRecord(_name_of(title), bases.translate(_FASTQ_AS_DNA), qualities)
            feed.start_record()
    except InputError:
        raise
    except ValueError:
        cause = "the record is truncated or damaged: it needs a quality for each base"
        raise source.line_error(feed.title_line, cause) from None


class _FastqFeed(io.TextIOBase):
    """Lines for Biopython's FASTQ parser, which has read the next record's title when it gives a record."""

    def __init__(self, source: Source, lines: Iterator[Line]) -> None:
        self._source = source
        self._lines = lines
        self._latest_line = 0
        self._is_at_bases = False
        self._has_ended = False
        self.title_line = 0

    def start_record(self) -> None:
        """Take the latest line for a title."""
        self.title_line = self._latest_line
        self._is_at_bases = True

    def read(self, size: int | None = -1) -> str:
        """The parser reads nothing in this way, but asks in order to see that it has text."""
        return ""

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        line = next(self._lines, None)
        if line is None:
            # If the last read is empty, the parser needs the blank line of its qualities.
            text = "" if self._has_ended else "\n"
            self._has_ended = True
            return text
        self._latest_line = line.number
        if self.title_line == 0:
            self.start_record()
        elif self._is_at_bases and line.text.startswith("+"):
            # This line may repeat a title that the read no longer has, which the parser would refuse.
            self._is_at_bases = False
            return "+"
        elif self._is_at_bases:
            return _checked_bases(self._source, line)
        return line.text


class FastaWriter(Writer):
    one_flow_order = False
    needs_signals = False
    has_qualities: ClassVar[bool] = False

    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        starts, stops = calls.insert_bounds()
        self.leave_out(EMPTY_INSERT, int(np.count_nonzero(starts >= stops)))
        names = np.frombuffer(b"\n".join(printable_names(reads.names)) + b"\n", np.uint8)
        name_offsets = np.append(0, np.flatnonzero(names == ord("\n")) + 1)
        sequences = Sequences(names, name_offsets, calls.bases, calls.qualities, starts, stops)
        room = len(names) + 2 * (stops - starts).sum() + _MARKUP_BYTES * len(reads)
        text = np.empty(room, np.uint8)
        size = lay_out(sequences, self.has_qualities, text)
        self.stream.write(text[:size].data)


class FastqWriter(FastaWriter):
    has_qualities = True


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
