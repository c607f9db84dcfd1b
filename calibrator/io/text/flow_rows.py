"""The line of one read in a table of flowgrams: a name, a length in flows, and signals."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibrator.io.text.cells import SEPARATORS, WHITE_SPACE, opens_quoted_cell, split_cells
from calibrator.io.text.lines import quoted
from calibrator.io.text.signals import is_number, numbers

BROKEN_CELL = "a quoted cell goes on in the next line, but each read must be on one line"

# A spreadsheet may give a whole number the decimals of the signals beside it.
_LENGTH = re.compile(r"\+?(\d{1,9})([.,]0*)?")
_DECIMALS = re.compile(r"-?\d+[.,](\d+)")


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
    cells = max(splits, key=_count_numbers)
    found = quoted(text.strip())
    for column, cell in enumerate(cells[1:], first_column + 1):
        if not cell:
            return f"column {column} is empty"
        if not is_number(cell):
            found = f"{quoted(cell)} among the numbers"
            break
    return f"expected a name, a length in flows and signals, but found {found}"


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))
