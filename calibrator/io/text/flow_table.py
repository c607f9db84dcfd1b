"""mothur's `.flow` and AmpliconNoise's `.dat`: a line of sizes, then a name, a length and signals a line."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from calibrator.core import limits
from calibrator.core.flow_order import spell_out
from calibrator.core.reads import Reads
from calibrator.io.bare_signals import checked_signals, infer_cycle, settle_key
from calibrator.io.flow_orders import CYCLE_454
from calibrator.io.read_names import printable_names
from calibrator.io.source import Source
from calibrator.io.text.lines import line_error, numbered_lines, numbers, quoted, table_sizes
from calibrator.io.text.signals import signal_texts
from calibrator.io.writer import EMPTY_INSERT, Writer
from calibrator.notices import reading, writing

_SEPARATORS = (None, "\t", ";", ",", "|")  # None is any white space
_BLANK = re.compile(r"""[\s,;|"]*""")  # spreadsheets fill an empty row with separators
_LENGTH = re.compile(r"\s*\+?(\d{1,9})([.,]0*)?\s*")
_DAT_LINE_BYTES = 65_536


class _Row(NamedTuple):
    name: str
    length: int
    values: np.ndarray


def read_batches(source: Source) -> Iterator[Reads]:
    lines = (pair for pair in numbered_lines(source) if not _BLANK.fullmatch(pair[1]))
    *counted, flows = next(filter(None, (table_sizes(line) for _, line in lines)), [0])
    limits.check_flows(source.name, flows)
    rows = _rows(source, lines, flows, ragged=bool(counted))
    cycle, key, done = "", "", 0
    while batch := list(islice(rows, limits.batch_size(flows))):
        values = np.zeros((len(batch), flows))
        for target, row in zip(values, batch, strict=True):
            target[: len(row.values)] = row.values
        signals = checked_signals(source, values, done)
        names, ends = [row.name for row in batch], np.array([row.length for row in batch])
        limits.check_names(source.name, names, done)
        if not cycle:
            cycle = infer_cycle(source, signals, ends)
            key = settle_key(source, signals, cycle)
        done += len(batch)
        yield Reads.from_signals(signals, cycle, key, names, ends)
    if counted and done < counted[0]:
        raise source.error(f"truncated: the file ends after {done:,} of its {counted[0]:,} reads")
    if counted and done > counted[0]:
        source.warn(reading.FIRST_LINE_COUNTS_TOO_FEW, stated=counted[0], found=done)


def _rows(source: Source, lines: Iterable[tuple[int, str]], flows: int, ragged: bool) -> Iterator[_Row]:
    separators = list(_SEPARATORS)
    for number, line in lines:
        row = None
        for separator in separators:
            if row := _parse(_split(line, separator)):
                separators.sort(key=lambda other: other != separator)
                break
        if row is None:
            if line.startswith("#"):
                continue
            raise line_error(source, number, _diagnose(line))
        # PyroNoise reads whole cycles up to the length, so a .dat line need hold no more.
        least = min(row.length // len(CYCLE_454) * len(CYCLE_454), flows) if ragged else flows
        if not least <= len(row.values) <= flows:
            problem = "truncated: it has" if len(row.values) < least else "it has"
            raise line_error(source, number, f"{problem} {len(row.values)} signals, for {flows} flows")
        if row.length > flows:
            source.warn(reading.LENGTHS_BEYOND_FLOWS)
        yield row


def _split(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True, strict=True))
        except csv.Error:
            pass  # the quote is part of a name
    return line.rstrip(separator).split(separator)


def _parse(fields: list[str]) -> _Row | None:
    if len(fields) < 2 or not (length := _LENGTH.fullmatch(fields[1])):
        return None
    values = numbers(fields[2:])
    return None if values is None else _Row(fields[0].strip(), int(length[1]), values)


def _diagnose(line: str) -> str:
    if table_sizes(line):
        return "several files were concatenated: give them as separate inputs"
    fields = max((_split(line, separator) for separator in _SEPARATORS), key=len)
    wrong = next((field for field in fields[1:] if numbers([field]) is None), None)
    found = quoted(line) if wrong is None else f"{quoted(wrong)} among the numbers"
    return f"expected a name, a length in flows and signals, but found {found}"


class _TableWriter(Writer):
    holds_phased = False

    def _lines(self, reads: Reads) -> list[bytes]:
        inserts = reads.calls.inserts() if reads.calls else reads.inserts
        # Both denoisers work in whole cycles, and fail on a read that has none.
        kept = (inserts.end > inserts.first) & (inserts.end >= len(CYCLE_454))
        self.leave_out(EMPTY_INSERT, len(reads) - int(kept.sum()))
        names = printable_names(reads.names, one_word=True)
        rows = zip(names, inserts.end.tolist(), signal_texts(reads.signals, " "), strict=True)
        return [b"%b %d%b\n" % row for row in compress(rows, kept)]


class FlowWriter(_TableWriter):
    def _start(self, reads: Reads) -> None:
        self.stream.write(b"%d\n" % reads.flows)

    def _write(self, reads: Reads) -> None:
        self.stream.write(b"".join(self._lines(reads)))


class DatWriter(_TableWriter):
    header_last = True

    def _start(self, reads: Reads) -> None:
        if reads.flow_order != spell_out(CYCLE_454, reads.flows):
            self.warn(writing.AMPLICONNOISE_FLOW_ORDER)

    def _write(self, reads: Reads) -> None:
        lines = self._lines(reads)
        if max(map(len, lines), default=0) >= _DAT_LINE_BYTES:
            self.warn(writing.AMPLICONNOISE_LONG_LINES, limit=_DAT_LINE_BYTES)
        self.stream.write(b"".join(lines))

    def _header(self) -> bytes:
        return b"%d %d\n" % (self.written, len(self.flow_order))
