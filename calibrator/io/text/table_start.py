"""Where the reads of a `.flow` or `.dat` start, below whatever titles, counts and column names it has."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from calibrator.io.source import Source
from calibrator.io.text.cells import has_unpaired_quote, is_comment, opens_quoted_cell
from calibrator.io.text.flow_columns import (
    FEWEST_FLOWS,
    NamedLayout,
    column_names,
    lacks_length,
    named_layout,
)
from calibrator.io.text.flow_rows import BROKEN_CELL, FlowRow, parse_row
from calibrator.io.text.lines import Line, first_lines, quoted

_PADDING = ' \t,;|"'
_SIZE = r"(\d{1,10})(?:\.0+)?"
_SIZES = re.compile(rf"(?:{_SIZE}[{_PADDING}]+)?{_SIZE}")
_BETWEEN_WORDS = re.compile(r'[\s,;|"]+')
_NUMBER = re.compile(r"[-+\u2212]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# FASTA, FASTQ, HTML and JSON start in these ways, and a binary file has control characters.
_OTHER_CONTENT = re.compile(r"\s*[>@<{]|.*[\x00-\x08\x0e-\x1f]")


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

    counted = _start_by_sizes(above, first_row)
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
