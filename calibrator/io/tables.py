"""Tab-separated tables in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_STARTS_FORMULA = re.compile(r"\s*[=+\-@]")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    name = _CONTROL_CHARACTER.sub(" ", name)
    return f"'{name}" if _STARTS_FORMULA.match(name) else name


def tab_separated(lines: Iterable[Sequence[Any]]) -> bytes:
    """A cell that is None stays empty."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return text.getvalue().encode(errors="surrogateescape")
