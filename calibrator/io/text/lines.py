"""The numbered lines of a text file, in any encoding and with any line ending."""

import io
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from calibrator.core.limits import MAX_LINE_LENGTH
from calibrator.io.source import Source
from calibrator.io.text import encoding
from calibrator.io.text.cells import is_blank

# Joined files have a byte order mark in the middle, and DOS ended a file with Ctrl-Z.
_FILE_MARKS = "\ufeff\x1a"
_LONGEST_QUOTATION = 30
# So many titles, comments and other lines may stand above the start of a table or a dump.
MAX_TITLE_LINES = 200


class Line(NamedTuple):
    number: int  # Lines count from 1, as in an editor.
    text: (
        str  # It has no line ending, but keeps other white space, since a tab at the start is an empty cell.
    )


def head_text(head: bytes) -> str:
    """The first bytes of a file as text."""
    return head.decode(encoding.encoding_of(head), encoding.ERRORS)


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


def read_lines(source: Source, limit: int = MAX_LINE_LENGTH) -> Iterator[Line]:
    """Every line of ``source``. One of more than ``limit`` characters is refused before it fills memory."""
    stream = io.TextIOWrapper(source.stream, encoding.encoding_of(source.head), encoding.ERRORS)
    number = 0
    while text := stream.readline(limit + 1):
        number += 1
        if len(text) > limit:
            raise source.line_error(number, f"it is longer than the limit of {limit:,} characters")
        yield _line(number, text)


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
