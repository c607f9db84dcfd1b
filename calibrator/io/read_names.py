"""The names of reads, from the bytes that binary formats store and to those that text formats can hold."""

import re
from itertools import pairwise

import numpy as np

_BREAKS_LINE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_BREAKS_COLUMN = re.compile(rf"{_BREAKS_LINE.pattern}|\s")


def decode_names(packed: bytes, ends: np.ndarray) -> list[str]:
    """Names that lie end to end. They are UTF-8 if they can be, and otherwise Latin-1."""
    text = packed.decode("latin-1")
    offsets = [0, *ends.tolist()]
    names = [text[start:stop] for start, stop in pairwise(offsets)]
    if packed.isascii():
        return names
    return [_as_utf8(name) for name in names]


def _as_utf8(name: str) -> str:
    try:
        return name.encode("latin-1").decode()
    except UnicodeDecodeError:
        return name


def printable_names(names: list[str], *, one_word: bool = False) -> list[bytes]:
    """Names for a text file: what would break a line, or with ``one_word`` a column, becomes ``_``."""
    unsafe = _BREAKS_COLUMN if one_word else _BREAKS_LINE
    if unsafe.search("".join(names)):
        names = [unsafe.sub("_", name) for name in names]
    return [name.encode() or b"_" for name in names]
