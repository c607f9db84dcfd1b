"""Small tables that people keep by hand or open in a spreadsheet, such as sheets of samples."""

from __future__ import annotations

import csv
import io
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from calibrator.core.limits import MAX_SHEET_LENGTH
from calibrator.io.source import Messenger, Openable, Source
from calibrator.io.text.lines import (
    MAX_TITLE_LINES,
    SEPARATORS,
    WHITE_SPACE,
    Line,
    has_summary_label,
    head_text,
    is_blank,
    is_comment,
    is_number,
    quoted_cells,
    read_lines,
    split_cells,
)

logger = logging.getLogger(__name__)

_MAX_LINES_IN_CELL = 20
_SPREADSHEET_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # These start .xlsx or .ods, and .xls.

_STARTS_FORMULA = re.compile(r"\s*[=+\-@]")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class Row(NamedTuple):
    """A line as cells."""

    line: int
    cells: list[str]


class NamedRow(NamedTuple):
    """A line below a header, with a cell for each known column of that header. A cell may be empty."""

    line: int
    cells: dict[str, str]


class _Header(NamedTuple):
    position: int  # Its index among the lines of the sheet.
    separator: str
    columns: list[str | None]  # The name of each column, or None for one that is not known.

    @property
    def known(self) -> list[str]:
        return [column for column in self.columns if column]

    def rank(self) -> tuple[bool, bool, int, int]:
        """Higher for a line that is more likely the header than a title that has the same words in it."""
        may_be_prose = self.separator == WHITE_SPACE and None in self.columns
        count = len(set(self.known))
        # Titles stand above the header, but a header that is repeated counts from its first line.
        order = self.position if may_be_prose else -self.position
        return count > 1, not may_be_prose, count, order


class Sheet(Messenger):
    """A text file in memory. Its errors and warnings carry its name.

    Attributes
    ----------
    lines : list of Line
        The lines that are not blank, comments included.
    """

    def __init__(self, path: Openable) -> None:
        with Source(path) as source:
            super().__init__(source.name)
            self.lines = _filled_lines(source)

    def rows(self) -> list[Row]:
        """The cells of a sheet that has no header, without comments. Any separator divides them."""
        rows = []
        for line in self.lines:
            if not is_comment(line.text):
                rows.append(Row(line.number, _filled_cells(line.text)))
        return rows

    def named_rows(
        self,
        spellings: Mapping[str, str],
        is_header: Callable[[set[str]], bool],
        *,
        skips_unknown: bool = True,
    ) -> list[NamedRow] | None:
        """The rows below the header, without titles, comments and unknown columns. None without a header.

        ``spellings`` maps each spelling of a column to its name. Only the letters and digits of a spelling
        count, in either case, so "sample id" also stands for "#SampleID". ``is_header`` says whether the
        names that were found in a line are enough. Without ``skips_unknown``, a column that has none of
        the spellings is refused, since it is likely a misspelled one.
        """
        names = {_letters_of(spelling): name for spelling, name in spellings.items()}
        candidates = [header for header in self._possible_headers(names) if is_header(set(header.known))]
        if not candidates:
            return None
        header = max(candidates, key=_Header.rank)
        number = self.lines[header.position].number
        logger.debug("%s: line %d names the columns, divided by %r", self.name, number, header.separator)
        for name in header.known:
            if header.known.count(name) > 1:
                raise self.line_error(number, f"there are two columns for {name!r}")
        if not skips_unknown and None in header.columns:
            column = header.columns.index(None) + 1
            raise self.line_error(number, f"column {column} is none of {', '.join(spellings)}")
        rows = _without_row_numbers(list(self._rows_below(header)), len(header.columns))
        while rows and _is_summary(rows[-1]):
            logger.debug("%s: line %d is left out as a row of totals", self.name, rows[-1].line)
            rows.pop()
        return [self._named(row, header) for row in rows]

    def _possible_headers(self, names: Mapping[str, str]) -> Iterator[_Header]:
        for position, line in enumerate(self.lines[:MAX_TITLE_LINES]):
            for separator in SEPARATORS:
                cells = split_cells(line.text.lstrip("# "), separator)
                columns = [names.get(_letters_of(cell)) for cell in cells]
                # After QIIME's #SampleID, a further column of that name is free text.
                if line.text.lstrip('" ').startswith("#"):
                    columns[1:] = [None if name == columns[0] else name for name in columns[1:]]
                yield _Header(position, separator, columns)

    def _rows_below(self, header: _Header) -> Iterator[Row]:
        header_text = self.lines[header.position].text
        position = header.position + 1
        while position < len(self.lines):
            line = self.lines[position]
            position += 1
            # Sheets that were joined repeat their header.
            if is_comment(line.text) or line.text == header_text:
                continue
            following = self.lines[position : position + _MAX_LINES_IN_CELL]
            texts = _whole_row(line, following, header.separator, len(header.columns))
            position += len(texts) - 1
            yield Row(line.number, split_cells(" ".join(texts), header.separator))

    def _named(self, row: Row, header: _Header) -> NamedRow:
        if len(row.cells) > len(header.columns):
            cause = f"it has more cells than the header; quote any {header.separator!r}"
            raise self.line_error(row.line, cause)
        cells = dict.fromkeys(header.known, "")
        for column, cell in zip(header.columns, row.cells, strict=False):
            if column:
                cells[column] = cell
        return NamedRow(row.line, cells)


def _filled_lines(source: Source) -> list[Line]:
    if source.head.startswith(_SPREADSHEET_MAGICS):
        raise source.error("this is a spreadsheet or a zip archive: save the sheet as CSV or as text")
    if "\0" in head_text(source.head):
        raise source.error("it is not a text file, as a sheet must be")
    lines = []
    length = 0
    for line in read_lines(source):
        length += len(line.text) + 1
        if length > MAX_SHEET_LENGTH:
            raise source.error(f"it is longer than the limit for a sheet, {MAX_SHEET_LENGTH:,} characters")
        if not is_blank(line.text):
            lines.append(line)
    return lines


def _letters_of(spelling: str) -> str:
    return re.sub(r"[\W_]+", "", spelling.lower())


def _filled_cells(text: str) -> list[str]:
    """The filled cells of a line, by the first separator that sets its first two words apart."""
    for separator in SEPARATORS:
        filled = [cell for cell in split_cells(text, separator) if cell]
        # In "barcode<tab>ACGT<tab>Soil 1" the space is part of a name, but in "barcode ACGT<tab>x" it is not.
        if len(filled) > 1 and len(" ".join(filled[:2]).split()) == 2:
            return filled
    return split_cells(text, WHITE_SPACE)


def _whole_row(first: Line, following: list[Line], separator: str, columns: int) -> list[str]:
    """The text of the lines that make one row. There are several if a quoted cell has line breaks in it."""
    texts = [first.text]
    if quoted_cells(first.text, separator) is not None:
        return texts
    for line in following:
        if min(len(split_cells(each.text, separator)) for each in (first, line)) >= columns:
            break  # Both lines are whole rows, so the quote is text, such as a ditto mark.
        texts.append(line.text)
        if quoted_cells(" ".join(texts), separator) is not None:
            return texts
    return [first.text]


def _is_summary(row: Row) -> bool:
    """A sample may be called "Total", but then its row has more than numbers in it."""
    filled = [cell for cell in row.cells if cell]
    return bool(filled) and has_summary_label(filled[0]) and all(map(is_number, filled[1:]))


def _without_row_numbers(rows: list[Row], width: int) -> list[Row]:
    """R's ``write.table`` starts each row with its number, for which the header has no cell."""
    for number, row in enumerate(rows, 1):
        if len(row.cells) != width + 1 or row.cells[0] != str(number):
            return rows
    return [Row(row.line, row.cells[1:]) for row in rows]


def as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    name = _CONTROL_CHARACTER.sub(" ", name)
    return f"'{name}" if _STARTS_FORMULA.match(name) else name


def tab_separated(lines: Iterable[Sequence[Any]]) -> bytes:
    """A table as the bytes of a file. A cell that is None stays empty."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return text.getvalue().encode(errors="surrogateescape")
