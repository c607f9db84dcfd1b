"""Text as people save it: any line ending, UTF-8 or UTF-16, with or without a byte order mark."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from calibrator.core.limits import MAX_LINE_LENGTH
from calibrator.errors import InputError
from calibrator.io.source import Source

_PADDING = ' \t,;|"'
_SIZES = re.compile(rf"(\d{{1,10}})(?:\.0+)?(?:[{_PADDING}]+(\d{{1,10}})(?:\.0+)?)?")


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"


def head_text(head: bytes) -> str:
    return head.decode(_encoding(head), "replace")


def numbered_lines(source: Source, limit: int = MAX_LINE_LENGTH) -> Iterator[tuple[int, str]]:
    """Every line with its number from 1, stripped of the white space around it."""
    text = io.TextIOWrapper(source.stream, _encoding(source.head), "replace")
    for number, line in enumerate(iter(lambda: text.readline(limit + 1), ""), 1):
        if len(line) > limit:
            raise line_error(source, number, f"it is longer than the limit of {limit:,} characters")
        # Joined files have a byte order mark in the middle, and DOS ended a file with Ctrl-Z.
        yield number, line.strip().strip("\ufeff\x1a")


def line_error(source: Source, number: int, cause: str) -> InputError:
    return InputError(source.name, f"line {number}: {cause}")


def quoted(text: str) -> str:
    """A piece of a file, short and harmless enough for a message."""
    return repr(text if len(text) <= 30 else text[:30] + "…")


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
