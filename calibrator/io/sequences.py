"""FASTA and FASTQ: written for reads, and read for references, templates and reads to evaluate."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from calibrator.core.limits import MAX_SEQUENCE_LINE_LENGTH
from calibrator.core.reads import Calls, Reads
from calibrator.errors import InputError
from calibrator.io.detect import refuse_other_files
from calibrator.io.read_names import printable_names
from calibrator.io.source import Openable, Source
from calibrator.io.text.lines import head_text, line_error, numbered_lines, quoted
from calibrator.io.writer import EMPTY_INSERT, Writer

Record = tuple[str, str, np.ndarray | None]

_PHRED_OFFSET, _MAX_PHRED = 33, 93
_QUALITY_LETTERS = bytes(min(quality, _MAX_PHRED) + _PHRED_OFFSET for quality in range(256))
_SEQUENCE_START = re.compile(r"\s*([;#].*\s+)*(>|@(?!(HD|SQ|RG|PG)\t))")
_NOT_A_BASE = re.compile(r"[^ACGTURYKMSWBDHVNX.*\s-]", re.IGNORECASE | re.ASCII)
_AS_DNA = str.maketrans("UX", "TN", ".*- \t\v\f")  # gaps come from alignments


class _InsertWriter(Writer):
    one_flow_order = False

    def _inserts(self, reads: Reads, calls: Calls) -> list[tuple[bytes, int, int]]:
        starts, stops = calls.insert_bounds()
        inserts = zip(printable_names(reads.names), starts.tolist(), stops.tolist(), strict=True)
        self.leave_out(EMPTY_INSERT, int(np.count_nonzero(starts == stops)))
        return [insert for insert in inserts if insert[1] < insert[2]]


class FastaWriter(_InsertWriter):
    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        bases = calls.bases.tobytes()
        records = [b">%b\n%b\n" % (name, bases[i:j]) for name, i, j in self._inserts(reads, calls)]
        self.stream.write(b"".join(records))


class FastqWriter(_InsertWriter):
    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        bases, scores = calls.bases.tobytes(), calls.qualities.tobytes().translate(_QUALITY_LETTERS)
        records = [
            b"@%b\n%b\n+\n%b\n" % (name, bases[i:j], scores[i:j])
            for name, i, j in self._inserts(reads, calls)
        ]
        self.stream.write(b"".join(records))


def is_sequence_file(path: Openable) -> bool:
    """Whether a file starts as FASTA or FASTQ does. This uses up the start of a pipe: see `rereadable`."""
    with Source(path) as source:
        return bool(_SEQUENCE_START.match(head_text(source.head)))


def read_sequences(path: Openable) -> Iterator[Record]:
    """Each record's name (its first word), upper-case bases and, from FASTQ, Phred qualities as uint8."""
    with Source(path) as source:
        if not _SEQUENCE_START.match(head_text(source.head)):
            refuse_other_files(source)
            raise InputError(source.name, "expected FASTA or FASTQ, which start with > or @")
        lines = (pair for pair in numbered_lines(source, MAX_SEQUENCE_LINE_LENGTH) if pair[1])
        for number, line in lines:
            if line[0] in ">@":
                parse = _fasta if line[0] == ">" else _fastq
                yield from parse(source, chain([(number, line)], lines))


def _name(title: str) -> str:
    return "".join(title[1:].split(maxsplit=1)[:1])


def _bases(source: Source, number: int, line: str) -> str:
    if wrong := _NOT_A_BASE.search(line):
        raise line_error(source, number, f"{wrong[0]!r} is not a nucleotide")
    return line.upper()


def _fasta(source: Source, lines: Iterator[tuple[int, str]]) -> Iterator[Record]:
    name, parts = _name(next(lines)[1]), list[str]()
    for number, line in chain(lines, [(0, ">")]):
        if line[0] == ">":
            yield name, "".join(parts).translate(_AS_DNA), None
            name, parts = _name(line), []
        elif line[0] not in ";#":
            parts.append(_bases(source, number, line))


def _fastq(source: Source, lines: Iterator[tuple[int, str]]) -> Iterator[Record]:
    for start, title in lines:
        if title[0] != "@":
            raise line_error(source, start, f"expected a name that starts with @, not {quoted(title)}")
        parts = []
        for number, line in lines:
            if line[0] == "+":
                break
            parts.append(_bases(source, number, line))
        else:
            raise line_error(source, start, "truncated: the record has no qualities")
        bases = "".join(parts).replace("U", "T").replace(".", "N")
        letters = bytearray()
        while len(letters) < len(bases) and (pair := next(lines, None)):
            letters += pair[1].encode()
        if len(letters) != len(bases):
            cause = f"the record is truncated or damaged: {len(bases)} bases but {len(letters)} qualities"
            raise line_error(source, start, cause)
        qualities = np.frombuffer(letters, np.uint8) - np.uint8(_PHRED_OFFSET)
        if qualities.max(initial=0) > _MAX_PHRED:
            raise line_error(source, start, "the record's qualities are not all from ! to ~")
        yield _name(title), bases, qualities
