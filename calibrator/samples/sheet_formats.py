"""The kinds of sheet that list barcodes and primers, each recognised by its content."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from itertools import product, takewhile
from typing import NamedTuple

from calibrator.io.text.lines import is_comment, is_missing, quoted
from calibrator.io.text.sheet import NamedRow, Row, Sheet
from calibrator.samples.constructs import ONLY_SAMPLE, Construct
from calibrator.samples.oligos import BASES_OF, reverse_complement

logger = logging.getLogger(__name__)

_LONGEST_OLIGO = 150
# Suppliers write 5'-ACG TAC-3', and cutadapt anchors a barcode with ^.
_DECORATION = re.compile(r"^\s*(\^|5['′’]\s*-?)|-?\s*3['′’]\s*$|\s")
_AS_DNA = str.maketrans("UI", "TN")  # Inosine pairs with any base.
_MOTHUR_KEYWORDS = ("barcode", "forward", "reverse", "primer", "linker", "spacer")
_MOTHUR_IGNORE = "ignore"


def _with_sequence(*names: str) -> list[str]:
    """A column that says "sequence" goes first, since one without that word may hold the oligo's name."""
    return [f"{name} {word}" for word in ("sequence", "seq", "5 3") for name in names] + list(names)


_FORWARD = ("forward", "fwd", "fw", "for", "f", "left")
_REVERSE = ("reverse", "rev", "rv", "r", "right")


def _sided(oligo: str, sides: tuple[str, ...]) -> list[str]:
    return [f"{side} {oligo}" for side in sides] + [f"{oligo} {side}" for side in sides]


_BARCODE_NAMES = ("barcode", "barcodes", *_sided("barcode", _FORWARD), "barcode 1", "bc", "mid", "tag")
# The spellings of each column. If a sheet has several, the earliest that holds bases is used.
_COLUMNS = {
    "barcode": [*_with_sequence(*_BARCODE_NAMES, "mid tag", "index", "index 1"), "sequence", "seq"],
    "primer": _with_sequence(
        "linker primer", *_sided("primer", _FORWARD), "primer", "primers", *_FORWARD[:2]
    ),
    "reverse primer": _with_sequence(*_sided("primer", _REVERSE), "reverse linker primer", *_REVERSE[:2]),
    "reverse barcode": _with_sequence(*_sided("barcode", _REVERSE), "barcode 2", "index 2", "reverse mid"),
    "spacer": _with_sequence("linker", "spacer", "barcode adapter"),
    "adapter": _with_sequence("adapter", "adaptor", "3 adapter", "3 adaptor"),
}
_SAMPLE_COLUMNS = (
    "sample id",
    "sample name",
    "sample",
    "samples",
    "specimen",
    "name",
    "id",
    "library",
    "group",
)
_SPELLINGS = [*_SAMPLE_COLUMNS, *(spelling for spellings in _COLUMNS.values() for spelling in spellings)]
_NEEDED = {*_COLUMNS["barcode"], *_COLUMNS["primer"], *_COLUMNS["reverse primer"]}


def read_constructs(sheet: Sheet) -> Iterator[Construct]:
    if not sheet.lines:
        raise sheet.error("the sheet is empty")
    if _is_fasta(sheet):
        logger.debug("%s is a FASTA file of barcodes", sheet.name)
        return _from_fasta(sheet)
    rows = sheet.rows()
    if _is_mothur(rows):
        logger.debug("%s is a mothur oligos file", sheet.name)
        return _from_mothur(sheet, rows)
    if len(rows) == len(sheet.lines) and all(map(_is_name_and_barcode, rows)):
        logger.debug("%s has no header, but a name and a barcode on each line", sheet.name)
        return (Construct(row.cells[0], row.line, _oligo(sheet, row.line, row.cells[1])) for row in rows)
    named = sheet.named_rows({spelling: spelling for spelling in _SPELLINGS}, _is_header)
    if named is None:
        cause = "there is no barcode or primer column; name one 'barcode' or 'primer' in the header"
        raise sheet.line_error(sheet.lines[0].number, cause)
    return _from_table(sheet, named)


def _oligo(sheet: Sheet, line: int, text: str, what: str = "barcode") -> str:
    if is_missing(text):
        return ""
    oligo = _DECORATION.sub("", text).upper().translate(_AS_DNA)
    for letter in oligo:
        if letter not in BASES_OF:
            raise sheet.line_error(line, f"{letter!r} in the {what} {quoted(text)} is no base or IUPAC code")
    if len(oligo) > _LONGEST_OLIGO:
        raise sheet.line_error(line, f"the {what} is longer than the limit of {_LONGEST_OLIGO} bases")
    return oligo


def _looks_like_bases(text: str) -> bool:
    """Whether a cell is meant as an oligo, even if it has a wrong letter."""
    letters = _DECORATION.sub("", text).upper()
    plain = sum(letter in "ACGTN" for letter in letters)
    return len(letters) > 1 and plain > len(letters) * 2 / 3


def _is_name_and_barcode(row: Row) -> bool:
    return len(row.cells) == 2 and len(row.cells[1]) > 3 and _looks_like_bases(row.cells[1])


# FASTA


def _is_fasta(sheet: Sheet) -> bool:
    """A name in a table can start with > too, but no line of bare bases follows it there."""
    for line, following in zip(sheet.lines[:5], sheet.lines[1:], strict=False):
        if line.text.lstrip().startswith(">") and re.fullmatch(r"[^\t,;|]+", following.text.strip()):
            return True
    return False


def _from_fasta(sheet: Sheet) -> Iterator[Construct]:
    records: list[tuple[int, str, list[str]]] = []
    for line in sheet.lines:
        text = line.text.strip()
        if text.startswith(">"):
            records.append((line.number, text[1:].strip(), []))
        elif records and not text.startswith(";") and not is_comment(text):
            records[-1][2].append(_oligo(sheet, line.number, text))

    # The first word is the name, unless that would merge samples such as "Soil 1" and "Soil 2".
    first_words = {title: "".join(title.split()[:1]) for _, title, _ in records}
    is_distinct = len(set(first_words.values())) == len(first_words)
    for number, title, parts in records:
        yield Construct(first_words[title] if is_distinct else title, number, "".join(parts))


# mothur's oligos


class _Pair(NamedTuple):
    """A barcode or a primer, with its partner at the other end as a read spells that."""

    line: int
    forward: str = ""
    reverse: str = ""
    name: str = ""


def _keyword(row: Row) -> str:
    keyword = row.cells[0].lower() if row.cells else ""
    return keyword if keyword in _MOTHUR_KEYWORDS else ""


def _is_mothur(rows: list[Row]) -> bool:
    oligos = [row for row in rows if _keyword(row) and any(map(_looks_like_bases, row.cells[1:3]))]
    has_header = any(row.cells[0].lower() in _SAMPLE_COLUMNS for row in rows if row.cells)
    return bool(oligos) and 2 * len(oligos) >= len(rows) and not has_header


def _mothur_pair(sheet: Sheet, row: Row) -> _Pair:
    keyword = _keyword(row)
    cells = list(takewhile(lambda cell: not is_comment(cell), row.cells[1:]))
    if not cells:
        raise sheet.line_error(row.line, f"{keyword!r} must be followed by a sequence")
    what = "primer" if keyword in ("forward", "reverse") else keyword
    first = _oligo(sheet, row.line, cells[0], what)
    rest = cells[1:]
    if keyword == "reverse":
        return _Pair(row.line, reverse=reverse_complement(first))
    has_partner = bool(rest) and (_looks_like_bases(rest[0]) or rest[0].upper() == "NONE")
    if (keyword == "barcode" and has_partner and len(rest) > 1) or (keyword == "primer" and rest):
        second = _oligo(sheet, row.line, rest[0], what)
        return _Pair(row.line, first, reverse_complement(second), " ".join(rest[1:]))
    if keyword == "barcode" and not rest:
        raise sheet.line_error(row.line, "the barcode has no sample name")
    return _Pair(row.line, first, "", " ".join(rest))


def _from_mothur(sheet: Sheet, rows: list[Row]) -> Iterator[Construct]:
    stated: dict[str, list[_Pair]] = {keyword: [] for keyword in _MOTHUR_KEYWORDS}
    for row in rows:
        if _keyword(row):
            stated[_keyword(row)].append(_mothur_pair(sheet, row))
        elif any(stated.values()) or any(map(_looks_like_bases, row.cells[1:2])):  # Or else it is a title.
            cause = f"{quoted(row.cells[0])} is no kind of oligo; use {', '.join(_MOTHUR_KEYWORDS)}"
            raise sheet.line_error(row.line, cause)

    absent = [_Pair(rows[0].line)]
    reverse_primers = tuple(pair.reverse for pair in stated["reverse"])
    choices = (stated["barcode"], stated["forward"] + stated["primer"], stated["linker"], stated["spacer"])
    for barcode, primer, linker, spacer in product(*(pairs or absent for pairs in choices)):
        names = [name for name in (barcode.name, primer.name) if name]
        yield Construct(
            sample=".".join(names) or ONLY_SAMPLE,
            line=barcode.line if stated["barcode"] else primer.line,
            barcode=barcode.forward,
            primer=primer.forward,
            linker=linker.forward,
            spacer=spacer.forward,
            reverse_primers=(primer.reverse,) if primer.reverse else reverse_primers,
            reverse_barcode=barcode.reverse,
            is_ignored=_MOTHUR_IGNORE in names,
        )


# QIIME's mapping files, and spreadsheets


def _is_header(names: set[str]) -> bool:
    return bool(names & _NEEDED)


def _choose_column(rows: list[NamedRow], spellings: list[str]) -> str:
    """The first column that holds bases, or else the first that is there, whose cells are then refused."""
    present = [spelling for spelling in spellings if spelling in rows[0].cells]
    for spelling in present:
        if any(_looks_like_bases(row.cells[spelling]) for row in rows):
            return spelling
    return present[0] if present else ""


def _from_table(sheet: Sheet, rows: list[NamedRow]) -> Iterator[Construct]:
    if not rows:
        return
    columns = {what: _choose_column(rows, spellings) for what, spellings in _COLUMNS.items()}
    # Without a column of samples, one that names the barcodes will do, or else the barcodes themselves.
    unused = [spelling for spelling in _BARCODE_NAMES if spelling != columns["barcode"]]
    naming = [name for name in (*_SAMPLE_COLUMNS, *unused, columns["barcode"]) if name in rows[0].cells]
    logger.debug("%s: samples are named by %s, and the oligos are in %s", sheet.name, naming[:1], columns)
    for row in rows:
        oligos = {what: _listed(sheet, row, column, what) for what, column in columns.items()}
        reverse_primers = tuple(map(reverse_complement, oligos["reverse primer"]))
        choices = (oligos[what] or [""] for what in ("barcode", "primer", "spacer", "reverse barcode"))
        for barcode, primer, spacer, reverse_barcode in product(*choices):
            yield Construct(
                sample=row.cells[naming[0]] if naming else ONLY_SAMPLE,
                line=row.line,
                barcode=barcode,
                primer=primer,
                spacer=spacer,
                reverse_primers=reverse_primers,
                reverse_barcode=reverse_complement(reverse_barcode),
                adapters=tuple(oligos["adapter"]),
            )


def _listed(sheet: Sheet, row: NamedRow, column: str, what: str) -> list[str]:
    """The oligos in one cell."""
    texts = re.split(r"[,;]", row.cells.get(column, ""))
    oligos = [_oligo(sheet, row.line, text.strip(), what) for text in texts]
    return [oligo for oligo in oligos if oligo]
