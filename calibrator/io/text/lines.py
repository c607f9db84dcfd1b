"""The numbered lines of a text file, in any encoding and with any line ending."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from calibrator.core.limits import MAX_LINE_LENGTH
from calibrator.errors import InputError
from calibrator.io.source import Source
from calibrator.io.text import encoding

# Joined files have a byte order mark in the middle, and DOS ended a file with Ctrl-Z.
_FILE_MARKS = "\ufeff\x1a"
_LONGEST_QUOTATION = 30
_PADDING = ' \t,;|"'
_SIZES = re.compile(rf"(\d{{1,10}})(?:\.0+)?(?:[{_PADDING}]+(\d{{1,10}})(?:\.0+)?)?")


class Line(NamedTuple):
    number: int  # Lines count from 1, as in an editor.
    text: (
        str  # It has no line ending, but keeps other white space, since a tab at the start is an empty cell.
    )


def head_text(head: bytes) -> str:
    """The first bytes of a file as text."""
    return head.decode(encoding.encoding_of(head), encoding.ERRORS)


def read_lines(source: Source, limit: int = MAX_LINE_LENGTH) -> Iterator[Line]:
    """Every line of ``source``. One of more than ``limit`` characters is refused before it fills memory."""
    stream = io.TextIOWrapper(source.stream, encoding.encoding_of(source.head), encoding.ERRORS)
    number = 0
    while text := stream.readline(limit + 1):
        number += 1
        if len(text) > limit:
            raise source.line_error(number, f"it is longer than the limit of {limit:,} characters")
        yield Line(number, text.removesuffix("\n").strip(_FILE_MARKS))


def numbered_lines(source: Source, limit: int = MAX_LINE_LENGTH) -> Iterator[tuple[int, str]]:
    for number, text in read_lines(source, limit):
        yield number, text.strip()


def line_error(source: Source, number: int, cause: str) -> InputError:
    return source.line_error(number, cause)


def quoted(text: str) -> str:
    """A piece of a file, short and harmless enough for a message."""
    if len(text) > _LONGEST_QUOTATION:
        text = text[:_LONGEST_QUOTATION] + "…"
    return repr(text)


def numbers(fields: list[str]) -> np.ndarray | None:
    """The fields as numbers, with a decimal point or comma, or None if any is something else."""
    with suppress(ValueError):
        return np.array(fields, np.float64)
    with suppress(ValueError):
        return np.array([field.replace(",", ".").replace("\u2212", "-") for field in fields], np.float64)
    return None


def table_sizes(line: str) -> list[int] | None:
    """The first line of a `.flow` (flows) or of a `.dat` (reads, flows), if that is what this is."""
    sizes = _SIZES.fullmatch(line.strip(_PADDING))
    return [int(size) for size in sizes.groups() if size] if sizes else None
