"""Reading AmpliconNoise's `.raw`, in which its SplitKeys.pl puts the flowgrams of one barcode.

A read is a line with ``>`` and its name, and a line with its length in flows and all its signals. Above the
reads stand a number, the barcode and the file's name. Newer versions put the key and the flow order first.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.io.flow_orders import cycle_of
from calibrator.io.source import Source
from calibrator.io.text.cells import is_blank, is_comment
from calibrator.io.text.flow_rows import FlowRow, diagnose, parse_row
from calibrator.io.text.lines import Line, first_lines, read_lines
from calibrator.io.text.table_reader import CONCATENATED, batches_of_rows, check_row
from calibrator.io.text.table_start import Sizes, has_many_numbers

logger = logging.getLogger(__name__)

_NAMELESS = "a read has no line with > and its name"
_PADDING = ' \t,;|"'
_BARCODE_LINE = re.compile(r"\d+[\s,;|]+[ACGT]*[\s,;|]*\S.*\.raw", re.IGNORECASE)
_KEY_LINE = re.compile(r"(?P<key>[ACGT]+)[\s,;|]+(?P<flow_order>[ACGT]{4,})")
_FIRST_SEPARATOR = re.compile(r'[\s"]*\d+(\.0+)?"?(?P<separator>[\t,;|])')


class _Start(NamedTuple):
    titles: list[str]
    name_line: Line
    signal_line: Line


def is_raw(source: Source) -> bool:
    start = _find_start(source)
    if start is None:
        return False
    # A file of qualities has the same shape, but only whole numbers and nothing above its first read.
    has_decimals = "." in start.signal_line.text
    return has_decimals or any(map(_BARCODE_LINE.fullmatch, start.titles))


def _find_start(source: Source) -> _Start | None:
    titles: list[str] = []
    for line, following in pairwise(first_lines(source)):
        if _name_on(line) is not None and has_many_numbers(following.text):
            # A line that has a name as well as numbers belongs to a table, and the one above is its title.
            starts_with_number = following.text.lstrip(_PADDING)[0].isdigit()
            return _Start(titles, line, following) if starts_with_number else None
        titles.append(line.text.strip(_PADDING))
    return None


def read_batches(source: Source) -> Iterator[Reads]:
    start = _find_start(source)
    assert start is not None
    _check_titles(source, start)
    _take_stated_order(source, start.titles)
    flows = len(_row_on(source, start.signal_line, "").signals)
    return batches_of_rows(source, _rows(source, start.name_line.number, flows), flows)


def _check_titles(source: Source, start: _Start) -> None:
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


def _rows(source: Source, first_line: int, flows: int) -> Iterator[FlowRow]:
    lines = _lines_from(source, first_line)
    for line in lines:
        name = _name_on(line)
        if name is None:
            text = line.text.strip(_PADDING)
            is_header = _BARCODE_LINE.fullmatch(text) or _KEY_LINE.fullmatch(text)
            cause = CONCATENATED if is_header else _NAMELESS
            raise source.line_error(line.number, cause)
        signal_line = next(lines, None)
        if signal_line is None or _name_on(signal_line) is not None:
            raise source.line_error(line.number, "truncated or damaged: no line of signals follows")
        row = _row_on(source, signal_line, name)
        check_row(source, signal_line, row, Sizes(None, flows))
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
