"""The line that names the columns of a table of flowgrams, and what those names say about its layout."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

from calibrator.io.text.cells import SEPARATORS, split_cells
from calibrator.io.text.flow_rows import FlowRow, row_of
from calibrator.io.text.lines import quoted
from calibrator.io.text.signals import is_number

# A title has fewer numbers or column names than this, and a table has more.
FEWEST_FLOWS = 8

_READ_NAME = re.compile(r"(read[ _.-]?)?(name|id)|read|accession", re.IGNORECASE)
_LENGTH = re.compile(r"(read|flow)?[ _.-]?len(gth)?|(n|num)?[ _.-]?flows", re.IGNORECASE)
_NUMBERED = re.compile(r"(?P<stem>\D*)(?P<number>\d{1,5})")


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
    if any(map(_LENGTH.fullmatch, header.names)):
        return False
    flows = _flow_columns(header.names)
    is_numbered_only = header.names[1].isdecimal()
    return flows[:1] == [1] and not is_numbered_only


def named_layout(header: ColumnNames) -> NamedLayout | None:
    """None where the columns are as in a `.flow`, or where their names do not say which is which."""
    names = _columns_matching(_READ_NAME, header.names)
    lengths = _columns_matching(_LENGTH, header.names)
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
