"""Tell the text formats apart by their first lines."""

import re

from calibrator.io.source import Source
from calibrator.io.text.lines import head_text, table_sizes

_TITLE_LINES = 20  # comments, titles and empty rows that may stand above a text format


def is_flow(source: Source) -> bool:
    return _text_format(source) == "flow"


def is_dat(source: Source) -> bool:
    return _text_format(source) == "dat"


def is_sffinfo(source: Source) -> bool:
    return _text_format(source) == "sff.txt"


def _text_format(source: Source) -> str | None:
    lines = (line.strip() for line in re.split(r"[\r\n]+", head_text(source.head), maxsplit=_TITLE_LINES))
    for line in lines:
        if line.lower().startswith(("common header", "magic number")):
            return "sff.txt"
        if sizes := table_sizes(line):
            return "flow" if len(sizes) == 1 else "dat"
        if line.startswith((">", "@", "<", "{")) or not line.replace("\t", "").isprintable():
            break
    return None
