"""One line of a table as cells, whatever its separator and quoting."""

import csv
import re

WHITE_SPACE = " "  # As a separator, it stands for any run of white space.
SEPARATORS = ("\t", ";", ",", "|", WHITE_SPACE)

# Spreadsheets fill an empty row with separators.
_BLANK = re.compile(r'[\s,;|"]*')
# "#1" is a likely name for a sample, and so is no comment.
_COMMENT = re.compile(r"\s*#(?!\d)")
# A spreadsheet quotes a comment that has a separator in it, and fills up its row.
_QUOTED_COMMENT = re.compile(r'\s*"#(?!\d)([^"]|"")*"[\s,;|"]*')
_OPENING_QUOTE = re.compile(r'(^|[\s,;|])"')
_SUMMARY_LABEL = re.compile(
    r'[\s,;|"]*((grand |sub)?totals?|sum|summe|gesamt|totaal|mean|average|median):?(["\s,;|]|$)',
    re.IGNORECASE,
)
# How R, pandas, spreadsheets and YAML write a value that is not there.
_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"])


def split_cells(text: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes, the white space around them, and empty cells at the end."""
    cells = quoted_cells(text, separator) if '"' in text else None
    if cells is None:
        if separator == WHITE_SPACE:
            return text.split()
        cells = text.split(separator)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def quoted_cells(text: str, separator: str) -> list[str] | None:
    """The cells by the rules of CSV, or None if the quotes break those rules, and so belong to the text."""
    if separator == WHITE_SPACE:
        text = text.replace("\t", " ").strip()
    reader = csv.reader([text.rstrip(" ")], delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader)
    except csv.Error:
        return None


def has_unpaired_quote(text: str) -> bool:
    return text.count('"') % 2 == 1


def opens_quoted_cell(text: str) -> bool:
    """Whether a line ends inside a quoted cell, which CSV lets go on in the next."""
    return has_unpaired_quote(text) and _OPENING_QUOTE.search(text) is not None


def is_blank(text: str) -> bool:
    """Whether a line has no cell with anything in it."""
    return _BLANK.fullmatch(text) is not None


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text) or _QUOTED_COMMENT.fullmatch(text))


def has_summary_label(text: str) -> bool:
    """Whether a line starts as a spreadsheet's row of totals or means does."""
    return _SUMMARY_LABEL.match(text) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says so, as R's ``NA`` does. Do not ask it of names, which may be "NA"."""
    return cell.strip().lower() in _MISSING
