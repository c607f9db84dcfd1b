"""The layout of a table of flowgrams: the line of one read, the line that names the columns, and where the
reads start below whatever titles and counts it has.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from calibrator.io.source import Source
from calibrator.io.text.lines import (
    SEPARATORS,
    WHITE_SPACE,
    Line,
    first_lines,
    has_unpaired_quote,
    is_comment,
    is_number,
    numbers,
    opens_quoted_cell,
    quoted,
    split_cells,
)

BROKEN_CELL = "a quoted cell goes on in the next line, but each read must be on one line"

# A spreadsheet may give a whole number the decimals of the signals beside it.
_LENGTH = re.compile(r"\+?(\d{1,9})([.,]0*)?")
_DECIMALS = re.compile(r"-?\d+[.,](\d+)")

# A title has fewer numbers or column names than this, and a table has more.
FEWEST_FLOWS = 8

_READ_NAME = re.compile(r"(read[ _.-]?)?(name|id)|read|accession", re.IGNORECASE)
_LENGTH_NAME = re.compile(r"(read|flow)?[ _.-]?len(gth)?|(n|num)?[ _.-]?flows", re.IGNORECASE)
_NUMBERED = re.compile(r"(?P<stem>\D*)(?P<number>\d{1,5})")

_PADDING = ' \t,;|"'
_SIZE = r"(\d{1,10})(?:\.0+)?"
_SIZES = re.compile(rf"(?:{_SIZE}[{_PADDING}]+)?{_SIZE}")
_BETWEEN_WORDS = re.compile(r'[\s,;|"]+')
_NUMBER = re.compile(r"[-+\u2212]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# FASTA, FASTQ, HTML and JSON start in these ways, and a binary file has control characters.
_OTHER_CONTENT = re.compile(r"\s*[>@<{]|.*[\x00-\x08\x0e-\x1f]")


class FlowRow(NamedTuple):
    name: str
    length: int
    signals: np.ndarray


def parse_row(text: str) -> FlowRow | None:
    """The read on a line, by the first separator under which the line is one."""
    for separator in SEPARATORS:
        if separator != WHITE_SPACE and separator not in text:
            continue
        cells = split_cells(text, separator)
        if separator == WHITE_SPACE:
            cells = _with_whole_name(cells)
        row = row_of(cells)
        if row is None and _starts_with_row_number(cells):
            row = row_of(cells[1:])
        if row is not None:
            return row
    return None


def row_of(cells: list[str]) -> FlowRow | None:
    if len(cells) < 2:
        return None
    length = _LENGTH.fullmatch(cells[1])
    if length is None:
        return None
    signals = numbers(cells[2:])
    if signals is None:
        return None
    return FlowRow(cells[0], int(length[1]), signals)


def _starts_with_row_number(cells: list[str]) -> bool:
    """R and pandas number their rows, and a spreadsheet's table may start in the second column."""
    if len(cells) < 3 or not cells[1] or is_number(cells[1]):
        return False
    return cells[0] == "" or cells[0].isdecimal()


def _with_whole_name(words: list[str]) -> list[str]:
    """Join the words of a name such as "Soil 1", whose number would be taken for the length.

    That is safe only where every signal has the same decimals, which sets the signals apart from the length.
    """
    if len(words) < 4 or _decimals(words[2]):
        return words
    decimals = _decimals(words[-1])
    if not decimals:
        return words
    first_signal = len(words) - 1
    while first_signal > 0 and _decimals(words[first_signal - 1]) == decimals:
        first_signal -= 1
    *name, length = words[:first_signal] or [""]
    # A program that drops trailing zeros may write a signal as "1", which would pass for the length.
    is_fixed_format = any(word.endswith("0") for word in words[first_signal:])
    if not is_fixed_format or not length.isdecimal() or any(map(_decimals, name[1:])):
        return words
    return [" ".join(name), length, *words[first_signal:]]


def _decimals(word: str) -> int:
    match = _DECIMALS.fullmatch(word)
    return len(match[1]) if match else 0


def empty_cell(text: str, flows: int) -> int | None:
    """The column, from 1, of a cell that white space hides in a line with too few signals."""
    if "\t" in text.strip():
        cells = split_cells(text.strip(), "\t")
    else:
        # Spaces may only align the columns, unless single ones give exactly a cell for each flow.
        cells = text.strip().split(" ")
        if len(cells) != flows + 2:
            return None
    if "" in cells:
        return cells.index("") + 1
    return None


def diagnose(text: str, first_column: int = 1) -> str:
    """Why a line is no read. Its name is in ``first_column`` of the file."""
    if opens_quoted_cell(text):
        return BROKEN_CELL
    splits = [split_cells(text, separator) for separator in SEPARATORS]
    cells = max(splits, key=lambda cells: sum(map(is_number, cells)))
    found = quoted(text.strip())
    for column, cell in enumerate(cells[1:], first_column + 1):
        if not cell:
            return f"column {column} is empty"
        if not is_number(cell):
            found = f"{quoted(cell)} among the numbers"
            break
    return f"expected a name, a length in flows and signals, but found {found}"


class ColumnNames(NamedTuple):
    separator: str
    names: list[str]


class NamedLayout(NamedTuple):
    """The columns of a table that has them in another order than a `.flow`, or has further ones."""

    header: ColumnNames
    used: list[int]  # These are the columns of the name, the length and each flow.

    def parse_row(self, text: str) -> FlowRow | None:
        cells = self._cells(text)
        if len(cells) > len(self.header.names):
            return None
        return row_of([cells[column] for column in self.used])

    def diagnose(self, text: str) -> str:
        """Why a line is no read."""
        cells = self._cells(text)
        for column in self.used[1:]:
            if not is_number(cells[column]):
                return f"the column {quoted(self.header.names[column])} holds {quoted(cells[column])}"
        return "expected a cell for each named column, and a whole number for the length"

    def _cells(self, text: str) -> list[str]:
        cells = split_cells(text, self.header.separator)
        while len(cells) < len(self.header.names):
            cells.append("")
        return cells


def column_names(text: str) -> ColumnNames | None:
    """The cells of a line that could name the columns, with words or by counting the flows."""
    for separator in SEPARATORS:
        cells = split_cells(text, separator)
        # The first three may be anything, since they can be the row's number, the name and the length.
        flow_names = cells[3:]
        # Names are distinct, unlike the cells of a read that are all NA.
        are_distinct = len(set(flow_names)) == len(flow_names)
        if len(flow_names) < FEWEST_FLOWS or not are_distinct:
            continue
        if _counts_up(flow_names) or all(map(_is_word, flow_names)):
            return ColumnNames(separator, cells)
    return None


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not is_number(cell)


def _counts_up(cells: list[str]) -> bool:
    if cells[0] not in ("0", "1", "2", "3", "4"):
        return False
    first = int(cells[0])
    return cells == [str(first + step) for step in range(len(cells))]


def lacks_length(header: ColumnNames) -> bool:
    """Whether the flows start in the second column, and no other is named as the length."""
    if any(map(_LENGTH_NAME.fullmatch, header.names)):
        return False
    flows = _flow_columns(header.names)
    is_numbered_only = header.names[1].isdecimal()
    return flows[:1] == [1] and not is_numbered_only


def named_layout(header: ColumnNames) -> NamedLayout | None:
    """None where the columns are as in a `.flow`, or where their names do not say which is which."""
    names = _columns_matching(_READ_NAME, header.names)
    lengths = _columns_matching(_LENGTH_NAME, header.names)
    flows = _flow_columns(header.names)
    if not names or len(lengths) != 1 or not flows:
        return None
    used = [names[0], lengths[0], *flows]
    if used == list(range(len(header.names))):
        return None
    return NamedLayout(header, used)


def _columns_matching(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [column for column, name in enumerate(names) if pattern.fullmatch(name)]


def _flow_columns(names: list[str]) -> list[int]:
    """The columns of the longest series of names such as "flow1" and "flow2", in the order of its numbers."""
    series: dict[str, dict[int, int]] = defaultdict(dict)
    for column, name in enumerate(names):
        match = _NUMBERED.fullmatch(name)
        if match:
            series[match["stem"].lower()][int(match["number"])] = column
    columns = max(series.values(), key=len, default={})
    # With a number missing, the later flows would all shift.
    if len(columns) < FEWEST_FLOWS or max(columns) - min(columns) >= len(columns):
        return []
    return [columns[number] for number in sorted(columns)]


class Sizes(NamedTuple):
    """The first line of a `.flow`, which counts only the flows, or of a `.dat`."""

    reads: int | None
    flows: int


class TableStart(NamedTuple):
    sizes: Sizes
    last_header_line: int  # The reads follow it. It is 0 if they start at once.
    header_text: str | None = None  # This is the line that names the columns.
    layout: NamedLayout | None = None


def is_flow(source: Source) -> bool:
    start = find_start(source)
    return start is not None and start.sizes.reads is None


def is_dat(source: Source) -> bool:
    start = find_start(source)
    return start is not None and start.sizes.reads is not None


def sizes_of(text: str) -> Sizes | None:
    """The sizes on a line that holds nothing else."""
    match = _SIZES.fullmatch(text.strip().strip(_PADDING))
    if match is None:
        return None
    reads, flows = match.groups()
    return Sizes(int(reads) if reads else None, int(flows))


def has_many_numbers(text: str) -> bool:
    """Whether a line has as many numbers as that of a read does, even if it is damaged."""
    words = _BETWEEN_WORDS.split(text.strip())
    if _count_numbers([word for word in words if "." in word]) >= FEWEST_FLOWS:
        return True
    count = _count_numbers(words)
    return count >= FEWEST_FLOWS and count > len(words) / 2


def find_start(source: Source) -> TableStart | None:
    """None if the file is no table of flowgrams.

    A title can hold anything, a year for one, so the search goes upwards from the first read.
    """
    above: list[Line] = []
    first_read = None
    for line in first_lines(source):
        if has_many_numbers(line.text) and not column_names(line.text):
            first_read = line
            break
        above.append(line)
    first_row = parse_row(first_read.text) if first_read else None
    if first_row is None and any(_OTHER_CONTENT.match(line.text) for line in above):
        return None

    counted = _start_by_sizes(above)
    named = _start_by_column_names(source, above, first_read) if first_read else None
    # A number that disagrees with the named columns was part of a title.
    if counted and named and counted.sizes.flows == named.sizes.flows:
        named = named._replace(sizes=counted.sizes)
    start = named or counted or _start_by_first_row(above, first_row)
    if start and first_read:
        _check_first_name(source, above, first_read)
    return start


def _check_first_name(source: Source, above: list[Line], first_read: Line) -> None:
    """Refuse a name with a line break, whose first part would otherwise be skipped as a title."""
    if not has_unpaired_quote(first_read.text):
        return
    unpaired = [line for line in above if has_unpaired_quote(line.text)]
    if unpaired and opens_quoted_cell(unpaired[-1].text):
        raise source.line_error(unpaired[-1].number, BROKEN_CELL)


def _start_by_sizes(above: list[Line]) -> TableStart | None:
    for position in reversed(range(len(above))):
        sizes = sizes_of(above[position].text)
        if sizes is None:
            continue
        header_end = above[position]
        for line in above[position + 1 :]:
            if not _is_text_only(line.text):
                break
            header_end = line
        return TableStart(sizes, header_end.number)
    return None


def _start_by_column_names(source: Source, above: list[Line], first_read: Line) -> TableStart | None:
    for line in reversed(above):
        header = column_names(line.text)
        if header is None:
            continue
        if lacks_length(header):
            second = quoted(header.names[1])
            cause = f"the second column should be each read's length in flows, but it is {second}"
            raise source.line_error(line.number, cause)
        layout = named_layout(header)
        if layout:
            return TableStart(Sizes(None, len(layout.used) - 2), line.number, line.text, layout)
        # If the first read is damaged, the reader will say how.
        first_row = parse_row(first_read.text)
        flows = len(first_row.signals) if first_row else len(header.names) - 2
        # The names may leave out the first column, or add one for the numbers of the rows.
        if len(header.names) - flows in (1, 2, 3):
            return TableStart(Sizes(None, flows), line.number, line.text)
    return None


def _start_by_first_row(above: list[Line], first_row: FlowRow | None) -> TableStart | None:
    """With no header at all, only signals that are not whole numbers show which column is the length."""
    if first_row is None or (first_row.signals == np.floor(first_row.signals)).all():
        return None
    last_title = above[-1].number if above else 0
    return TableStart(Sizes(None, len(first_row.signals)), last_title)


def _is_text_only(text: str) -> bool:
    """Whether a line below the sizes can be skipped with no fear of losing a read."""
    if is_comment(text) or column_names(text):
        return True
    return _count_numbers(_BETWEEN_WORDS.split(text)) == 0


def _count_numbers(words: list[str]) -> int:
    return sum(1 for word in words if _NUMBER.fullmatch(word))
