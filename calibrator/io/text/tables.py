"""Tables of flowgrams: mothur's `.flow`, and AmpliconNoise's `.dat` and `.raw`.

The first two have a line of sizes, and then a line for each read.

SplitKeys.pl puts the flowgrams of one barcode in a `.raw`, which is only read here. A read is a line with
``>`` and its name, and a line with its length in flows and all its signals. Above the reads stand a number,
the barcode and the file's name. Newer versions put the key and the flow order first.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from calibrator import notices
from calibrator.core import limits
from calibrator.core.flow_order import spell_out
from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.io.inference import (
    CYCLE_454,
    HUNDREDTHS,
    checked_signals,
    cycle_of,
    infer_cycle,
    is_in_hundredths,
    settle_key,
)
from calibrator.io.read_names import printable_names
from calibrator.io.sff.writer import to_hundredths
from calibrator.io.source import Source
from calibrator.io.text.lines import Line, first_lines, has_summary_label, is_blank, is_comment, read_lines
from calibrator.io.text.table_layout import (
    FlowRow,
    Sizes,
    TableStart,
    diagnose,
    empty_cell,
    find_start,
    has_many_numbers,
    parse_row,
    sizes_of,
)
from calibrator.io.writer import EMPTY_INSERT, Writer

logger = logging.getLogger(__name__)

_CONCATENATED = "several files were concatenated: give them as separate inputs"

_NO_LABEL = re.compile(r'("")?[\t,;|][\s,;|"]*\d')
_MOST_SUMMARY_ROWS = 10

_NAMELESS = "a read has no line with > and its name"
_PADDING = ' \t,;|"'
_BARCODE_LINE = re.compile(r"\d+[\s,;|]+[ACGT]*[\s,;|]*\S.*\.raw", re.IGNORECASE)
_KEY_LINE = re.compile(r"(?P<key>[ACGT]+)[\s,;|]+(?P<flow_order>[ACGT]{4,})")
_FIRST_SEPARATOR = re.compile(r'[\s"]*\d+(\.0+)?"?(?P<separator>[\t,;|])')

_DAT_LINE_BYTES = 65_536


def read_batches(source: Source) -> Iterator[Reads]:
    start = find_start(source)
    assert start is not None
    stated_reads, flows = start.sizes
    logger.debug("%s: reads of %d flows follow line %d", source.name, flows, start.last_header_line)
    lines = _without_summary(source, _lines_of_reads(source, start))
    done = 0
    for batch in _batches_of_rows(source, _rows(source, lines, start), flows):
        done += len(batch)
        yield batch
    if stated_reads is None:
        return
    if done < stated_reads:
        raise source.error(f"truncated: the file ends after {done:,} of its {stated_reads:,} reads")
    if done > stated_reads:
        source.warn(notices.FIRST_LINE_COUNTS_TOO_FEW, stated=stated_reads, found=done)


def _batches_of_rows(source: Source, rows: Iterator[FlowRow], flows: int) -> Iterator[Reads]:
    """Gather rows into batches. The first decides the scale, flow order and key for the whole file."""
    limits.check_flows(source.name, flows)
    needs_scaling = False
    cycle = ""
    key = ""
    done = 0
    while batch := list(islice(rows, limits.batch_size(flows))):
        signals = checked_signals(source, _padded_signals(batch, flows), done)
        names = [row.name for row in batch]
        limits.check_names(source.name, names, done)
        ends = np.array([row.length for row in batch])
        if ends.max() > flows:
            source.warn(notices.LENGTHS_BEYOND_FLOWS)
        if done == 0:
            needs_scaling = is_in_hundredths(signals)
        if needs_scaling:
            source.warn(notices.SIGNALS_IN_HUNDREDTHS)
            signals /= HUNDREDTHS
        if done == 0:
            cycle = infer_cycle(source, signals, ends)
            key = settle_key(source, signals, cycle)
        done += len(batch)
        yield Reads.from_signals(signals, cycle, key, names, ends)


def _padded_signals(rows: list[FlowRow], flows: int) -> np.ndarray:
    signals = np.zeros((len(rows), flows))
    for number, row in enumerate(rows):
        signals[number, : len(row.signals)] = row.signals
    return signals


def _lines_of_reads(source: Source, start: TableStart) -> Iterator[Line]:
    for line in read_lines(source):
        # Tables that were joined repeat their column names.
        is_header = line.number <= start.last_header_line or line.text == start.header_text
        if not is_header and not is_blank(line.text):
            yield line


def _without_summary(source: Source, lines: Iterable[Line]) -> Iterator[Line]:
    """Leave out a spreadsheet's totals at the end. Higher up, such a label can only be the name of a read."""
    held: list[Line] = []
    has_names = False
    for line in lines:
        is_nameless = _NO_LABEL.match(line.text) is not None
        if not is_nameless:
            has_names = True
        may_be_summary = has_summary_label(line.text) or (is_nameless and has_names)
        if may_be_summary and len(held) < _MOST_SUMMARY_ROWS:
            held.append(line)
        else:
            yield from held
            held = []
            yield line
    for line in held:
        source.warn(notices.SUMMARY_ROW_IGNORED, line=line.number)


def _rows(source: Source, lines: Iterable[Line], start: TableStart) -> Iterator[FlowRow]:
    parse = start.layout.parse_row if start.layout else parse_row
    explain = start.layout.diagnose if start.layout else diagnose
    for line in lines:
        row = parse(line.text)
        # A read's name may start with #, so a comment is known by not being a read.
        if line.text.lstrip(' \t"').startswith("#") and (row is None or len(row.signals) == 0):
            continue
        if sizes_of(line.text) and not (row and row.length == 0):
            raise source.line_error(line.number, _CONCATENATED)
        if row is None:
            raise source.line_error(line.number, explain(line.text))
        _check_row(source, line, row, start.sizes)
        yield row


def _check_row(source: Source, line: Line, row: FlowRow, sizes: Sizes) -> None:
    """Refuse a row that lacks signals or has too many."""
    count = len(row.signals)
    if count == sizes.flows:
        return
    mismatch = f"it has {count} signals, for {sizes.flows} flows"
    if count > sizes.flows:
        raise source.line_error(line.number, mismatch)
    column = empty_cell(line.text, sizes.flows)
    if column:
        raise source.line_error(line.number, f"column {column} is empty")
    # PyroNoise reads whole cycles up to the length, so a line of a .dat need hold no more.
    whole_cycles = row.length - row.length % len(CYCLE_454)
    if sizes.reads is None or count < whole_cycles:
        raise source.line_error(line.number, f"truncated: {mismatch}")


class _RawStart(NamedTuple):
    titles: list[str]
    name_line: Line
    signal_line: Line


def is_raw(source: Source) -> bool:
    start = _find_raw_start(source)
    if start is None:
        return False
    # A file of qualities has the same shape, but only whole numbers and nothing above its first read.
    has_decimals = "." in start.signal_line.text
    return has_decimals or any(map(_BARCODE_LINE.fullmatch, start.titles))


def _find_raw_start(source: Source) -> _RawStart | None:
    titles: list[str] = []
    for line, following in pairwise(first_lines(source)):
        if _name_on(line) is not None and has_many_numbers(following.text):
            # A line that has a name as well as numbers belongs to a table, and the one above is its title.
            starts_with_number = following.text.lstrip(_PADDING)[0].isdigit()
            return _RawStart(titles, line, following) if starts_with_number else None
        titles.append(line.text.strip(_PADDING))
    return None


def read_raw_batches(source: Source) -> Iterator[Reads]:
    start = _find_raw_start(source)
    assert start is not None
    _check_titles(source, start)
    _take_stated_order(source, start.titles)
    flows = len(_row_on(source, start.signal_line, "").signals)
    return _batches_of_rows(source, _raw_rows(source, start.name_line.number, flows), flows)


def _check_titles(source: Source, start: _RawStart) -> None:
    """Refuse signals above the first name, or a read that has lost its name would be skipped as a title."""
    for line in first_lines(source):
        is_above = line.number < start.name_line.number
        if is_above and has_many_numbers(line.text) and not is_comment(line.text):
            raise source.line_error(line.number, _NAMELESS)


def _take_stated_order(source: Source, titles: list[str]) -> None:
    """The file's own key and flow order stand in for options that the user has not given."""
    for title in titles:
        stated = _KEY_LINE.fullmatch(title)
        if stated is None:
            continue
        logger.debug("%s: it states its flow order, and the key %s", source.name, stated["key"])
        if source.key is None:
            source.key = stated["key"]
        try:
            source.flow_order = source.flow_order or cycle_of(stated["flow_order"])
        except UsageError as error:
            raise source.error(f"its flow order cannot be used: {error}") from None


def _raw_rows(source: Source, first_line: int, flows: int) -> Iterator[FlowRow]:
    lines = _lines_from(source, first_line)
    for line in lines:
        name = _name_on(line)
        if name is None:
            text = line.text.strip(_PADDING)
            is_header = _BARCODE_LINE.fullmatch(text) or _KEY_LINE.fullmatch(text)
            cause = _CONCATENATED if is_header else _NAMELESS
            raise source.line_error(line.number, cause)
        signal_line = next(lines, None)
        if signal_line is None or _name_on(signal_line) is not None:
            raise source.line_error(line.number, "truncated or damaged: no line of signals follows")
        row = _row_on(source, signal_line, name)
        _check_row(source, signal_line, row, Sizes(None, flows))
        yield row


def _lines_from(source: Source, first_line: int) -> Iterator[Line]:
    for line in read_lines(source):
        if line.number >= first_line and not is_blank(line.text) and not is_comment(line.text):
            yield line


def _name_on(line: Line) -> str | None:
    text = line.text.strip(_PADDING)
    return text[1:].strip() if text.startswith(">") else None


def _row_on(source: Source, line: Line, name: str) -> FlowRow:
    # With a name before it, the line is a row of a table.
    first_cell = _FIRST_SEPARATOR.match(line.text)
    separator = first_cell["separator"] if first_cell else " "
    text = f"name{separator}{line.text.lstrip()}"
    row = parse_row(text)
    if row is None:
        raise source.line_error(line.number, diagnose(text, first_column=0))
    return row._replace(name=name)


class _TableWriter(Writer):
    holds_phased = False

    def _lines(self, reads: Reads) -> list[bytes]:
        inserts = reads.calls.inserts() if reads.calls else reads.inserts
        # Both denoisers work in whole cycles, and fail on a read that has none.
        has_cycle = inserts.end >= len(CYCLE_454)
        has_insert = inserts.end > inserts.first
        kept_rows = np.flatnonzero(has_cycle & has_insert).tolist()
        self.leave_out(EMPTY_INSERT, len(reads) - len(kept_rows))
        names = printable_names(reads.names, one_word=True)
        lengths = inserts.end.tolist()
        signals = signal_texts(reads.signals, " ")
        return [b"%b %d%b\n" % (names[row], lengths[row], signals[row]) for row in kept_rows]


class FlowWriter(_TableWriter):
    def _start(self, reads: Reads) -> None:
        self.stream.write(b"%d\n" % reads.flows)

    def _write(self, reads: Reads) -> None:
        self.stream.write(b"".join(self._lines(reads)))


class DatWriter(_TableWriter):
    header_last = True

    def _start(self, reads: Reads) -> None:
        if reads.flow_order != spell_out(CYCLE_454, reads.flows):
            self.warn(notices.AMPLICONNOISE_FLOW_ORDER)

    def _write(self, reads: Reads) -> None:
        lines = self._lines(reads)
        if any(len(line) >= _DAT_LINE_BYTES for line in lines):
            self.warn(notices.AMPLICONNOISE_LONG_LINES, limit=_DAT_LINE_BYTES)
        self.stream.write(b"".join(lines))

    def _header(self) -> bytes:
        return b"%d %d\n" % (self.written, len(self.flow_order))


def signal_texts(signals: np.ndarray, separator: str) -> list[bytes]:
    """Each read's signals to two decimals, with ``separator`` before every one."""
    padded_texts = _padded_numerals(separator)[to_hundredths(signals)]
    return [row.tobytes().translate(None, b"\0") for row in padded_texts]


@cache
def _padded_numerals(separator: str) -> np.ndarray:
    """The text of every value in hundredths, filled up with zeros to a uint64, which numpy copies fast."""
    texts = [f"{separator}{value / 100:.2f}" for value in range(1 << 16)]
    return np.array(texts, "S8").view(np.uint64)
