"""Text as people save it: numbered lines in any usual encoding, their cells, and the numbers in those."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, starmap
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from calibrator.core.limits import MAX_LINE_LENGTH
from calibrator.io.source import Source

# Joined files have a byte order mark in the middle, and DOS ended a file with Ctrl-Z.
_FILE_MARKS = "\ufeff\x1a"
_LONGEST_QUOTATION = 30
# So many titles, comments and other lines may stand above the start of a table or a dump.
MAX_TITLE_LINES = 200

# Bytes that are no UTF-8 are read as Windows-1252. This is decided byte by byte and not for the whole file,
# because a stream may have its only accent in its last line.
_ERRORS = "calibrator.windows-1252"
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


WHITE_SPACE = " "  # As a separator, it stands for any run of white space.
SEPARATORS = ("\t", ";", ",", "|", WHITE_SPACE)

# Spreadsheets fill an empty row with separators.
_BLANK = re.compile(r'[\s,;|"]*')
# "#1" is a likely name for a sample, and so is no comment.
_COMMENT = re.compile(r"\s*#(?!\d)")
# A spreadsheet quotes a comment that has a separator in it, and fills up its row.
_QUOTED_COMMENT = re.compile(r'\s*"#(?!\d)([^"]|"")*"[\s,;|"]*')
_OPENING_QUOTE = re.compile(r'(^|[\s,;|])"')
_SUMMARY_LABEL = re.compile(
    r'[\s,;|"]*((grand |sub)?totals?|sum|summe|gesamt|totaal|mean|average|median):?(["\s,;|]|$)',
    re.IGNORECASE,
)
# How R, pandas, spreadsheets and YAML write a value that is not there.
_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"])


class Line(NamedTuple):
    number: int  # Lines count from 1, as in an editor.
    text: str  # It has no line ending, but keeps other white space: a tab at the start is an empty cell.


def head_text(head: bytes) -> str:
    """The first bytes of a file as text."""
    return head.decode(_encoding_of(head), _ERRORS)


def head_lines(source: Source) -> Iterator[Line]:
    """The lines of the first bytes that are not blank, without reading on. The last may be cut short."""
    stream = io.StringIO(head_text(source.head), newline=None)
    for number, text in enumerate(stream, 1):
        line = _line(number, text)
        if not is_blank(line.text):
            yield line


def first_lines(source: Source) -> list[Line]:
    """Those of `head_lines` among which a table or a dump must start."""
    return list(islice(head_lines(source), MAX_TITLE_LINES))


class TextStream(io.TextIOWrapper):
    """The text of ``source``. A line of more than ``limit`` characters is refused before it fills memory."""

    def __init__(self, source: Source, limit: int) -> None:
        super().__init__(source.stream, _encoding_of(source.head), _ERRORS)
        self._source = source
        self._limit = limit
        self._number = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        text = super().readline(self._limit + 1)
        self._number += 1
        if len(text) > self._limit:
            cause = f"it is longer than the limit of {self._limit:,} characters"
            raise self._source.line_error(self._number, cause)
        return text.lstrip(_FILE_MARKS)


def read_lines(source: Source, limit: int = MAX_LINE_LENGTH) -> Iterator[Line]:
    """Every line of ``source``."""
    return starmap(_line, enumerate(TextStream(source, limit), 1))


def _line(number: int, text: str) -> Line:
    return Line(number, text.removesuffix("\n").strip(_FILE_MARKS))


def quoted(text: str) -> str:
    """A piece of a file, short and harmless enough for a message."""
    if len(text) > _LONGEST_QUOTATION:
        text = text[:_LONGEST_QUOTATION] + "…"
    return repr(text)


def listed(names: Sequence[str], most: int) -> str:
    """The first few of the user's names, quoted for a message."""
    shown = [quoted(name) for name in names[:most]]
    return ", ".join([*shown, "…"] if len(names) > most else shown)


def _encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with ``head``. Decode it with `_ERRORS`."""
    # Every wide text has bytes of zero in its line ends. Given other text, the library takes some short files
    # for Chinese, and UTF-8 with a name such as Ω3 for Windows-1252.
    if b"\0" in head:
        # A low threshold would take the qualities of FASTQ, or a name in accented capitals, for noise.
        match = from_bytes(head, cp_isolation=["cp1252", *_WIDE_ENCODINGS], threshold=10).best()
        if match and match.encoding in _WIDE_ENCODINGS:
            return match.encoding
    return "utf-8-sig"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    if error.encoding != "utf-8":
        return "\N{REPLACEMENT CHARACTER}", error.end
    undecoded = error.object[error.start : error.end]
    return undecoded.decode("cp1252", "replace"), error.end


codecs.register_error(_ERRORS, _as_windows_1252)


def split_cells(text: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes, the white space around them, and empty cells at the end."""
    cells = quoted_cells(text, separator) if '"' in text else None
    if cells is None:
        if separator == WHITE_SPACE:
            return text.split()
        cells = text.split(separator)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def quoted_cells(text: str, separator: str) -> list[str] | None:
    """The cells by the rules of CSV, or None if the quotes break those rules, and so belong to the text."""
    if separator == WHITE_SPACE:
        text = text.replace("\t", " ").strip()
    reader = csv.reader([text.rstrip(" ")], delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader)
    except csv.Error:
        return None


def has_unpaired_quote(text: str) -> bool:
    return text.count('"') % 2 == 1


def opens_quoted_cell(text: str) -> bool:
    """Whether a line ends inside a quoted cell, which CSV lets go on in the next."""
    return has_unpaired_quote(text) and _OPENING_QUOTE.search(text) is not None


def is_blank(text: str) -> bool:
    """Whether a line has no cell with anything in it."""
    return _BLANK.fullmatch(text) is not None


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text) or _QUOTED_COMMENT.fullmatch(text))


def has_summary_label(text: str) -> bool:
    """Whether a line starts as a spreadsheet's row of totals or means does."""
    return _SUMMARY_LABEL.match(text) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says so, as R's ``NA`` does. Do not ask it of names, which may be "NA"."""
    return cell.strip().lower() in _MISSING


def numbers(cells: list[str]) -> np.ndarray | None:
    """The cells as numbers, with a decimal point or comma, or None if any is something else."""
    with suppress(ValueError):
        return np.array(cells, np.float64)
    plain_cells = [cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") for cell in cells]
    with suppress(ValueError):
        return np.array(plain_cells, np.float64)
    return None


def is_number(cell: str) -> bool:
    return numbers([cell]) is not None
