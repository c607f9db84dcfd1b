"""Where the reads of a `.flow` or `.dat` start, below whatever titles, counts and column names it has."""

from __future__ import annotations

import re
from typing import NamedTuple

from calibrator.io.source import Source
from calibrator.io.text.cells import SEPARATORS, is_comment, split_cells
from calibrator.io.text.flow_rows import FlowRow, parse_row
from calibrator.io.text.lines import Line, first_lines, quoted
from calibrator.io.text.signals import is_number

_PADDING = ' \t,;|"'
_SIZE = r"(\d{1,10})(?:\.0+)?"
_SIZES = re.compile(rf"(?:{_SIZE}[{_PADDING}]+)?{_SIZE}")
_BETWEEN_WORDS = re.compile(r'[\s,;|"]+')
_NUMBER = re.compile(r"[-+\u2212]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A title has fewer numbers than this, and a read has more.
_MANY_NUMBERS = 8
# FASTA, FASTQ, HTML and JSON start in these ways, and a binary file has control characters.
_OTHER_CONTENT = re.compile(r"\s*[>@<{]|.*[\x00-\x08\x0e-\x1f]")


class Sizes(NamedTuple):
    """The first line of a `.flow`, which counts only the flows, or of a `.dat`."""

    reads: int | None
    flows: int


class TableStart(NamedTuple):
    sizes: Sizes
    last_header_line: int  # The reads follow it. It is 0 if they start at once.
    column_names: str | None = None  # The text of the line that names the columns.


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
    if _count_numbers([word for word in words if "." in word]) >= _MANY_NUMBERS:
        return True
    count = _count_numbers(words)
    return count >= _MANY_NUMBERS and count > len(words) / 2


def find_start(source: Source) -> TableStart | None:
    """None if the file is no table of flowgrams.

    A title can hold anything, a year for one, so the search goes upwards from the first read.
    """
    above: list[Line] = []
    first_row = None
    has_read = False
    for line in first_lines(source):
        if has_many_numbers(line.text) and not _column_names(line.text):
            first_row = parse_row(line.text)
            has_read = True
            break
        above.append(line)
    if first_row is None and any(_OTHER_CONTENT.match(line.text) for line in above):
        return None

    counted = _start_by_sizes(above, first_row)
    named = _start_by_column_names(source, above, first_row) if has_read else None
    if counted and named:
        # A number that disagrees with the named columns was part of a title.
        return counted if counted.sizes.flows == named.sizes.flows else named
    return counted or named or _start_by_first_row(above, first_row)


def _start_by_sizes(above: list[Line], first_row: FlowRow | None) -> TableStart | None:
    for position in reversed(range(len(above))):
        sizes = sizes_of(above[position].text)
        if sizes is None:
            continue
        if sizes.reads and first_row and 1000 * sizes.reads + sizes.flows == len(first_row.signals):
            # A spreadsheet has written the number of flows as in "1,600".
            sizes = Sizes(None, len(first_row.signals))
        header_end = above[position]
        for line in above[position + 1 :]:
            if not _is_text_only(line.text):
                break
            header_end = line
        return TableStart(sizes, header_end.number)
    return None


def _start_by_column_names(source: Source, above: list[Line], first_row: FlowRow | None) -> TableStart | None:
    for line in reversed(above):
        names = _column_names(line.text)
        if not names:
            continue
        if _starts_with_flows(names):
            cause = f"the second column should be each read's length in flows, but it is {quoted(names[1])}"
            raise source.line_error(line.number, cause)
        # If the first read is damaged, the reader will say how.
        flows = len(first_row.signals) if first_row else len(names) - 2
        # The names may leave out the first column, or add one for the numbers of the rows.
        if len(names) - flows in (1, 2, 3):
            return TableStart(Sizes(None, flows), line.number, line.text)
    return None


def _start_by_first_row(above: list[Line], first_row: FlowRow | None) -> TableStart | None:
    """With no header at all, only signals that are not whole numbers show which column is the length."""
    if first_row is None or not (first_row.signals % 1).any():
        return None
    last_title = above[-1].number if above else 0
    return TableStart(Sizes(None, len(first_row.signals)), last_title)


def _column_names(text: str) -> list[str]:
    """The cells of a line that could name the columns, with words or by counting the flows. Else none."""
    for separator in SEPARATORS:
        cells = split_cells(text, separator)
        flow_names = cells[3:]
        # Names are distinct, unlike the cells of a read that are all NA.
        if len(set(flow_names)) < max(len(flow_names), _MANY_NUMBERS) or not all(flow_names):
            continue
        if _counts_up(flow_names):
            return cells
        starts_with_letter = [name[0].isalpha() and not is_number(name) for name in flow_names]
        if all(starts_with_letter):
            return cells
    return []


def _counts_up(cells: list[str]) -> bool:
    if cells[0] not in ("0", "1", "2", "3", "4"):
        return False
    first = int(cells[0])
    return cells == [str(first + step) for step in range(len(cells))]


def _starts_with_flows(names: list[str]) -> bool:
    """Whether a series of names such as "flow1" and "flow2" starts in the second column."""
    first, second, third = (name.rstrip("0123456789") for name in names[:3])
    return second != "" and first != second and second == third


def _is_text_only(text: str) -> bool:
    """Whether a line below the sizes can be skipped with no fear of losing a read."""
    if is_comment(text) or _column_names(text):
        return True
    return _count_numbers(_BETWEEN_WORDS.split(text)) == 0


def _count_numbers(words: list[str]) -> int:
    return sum(1 for word in words if _NUMBER.fullmatch(word))
