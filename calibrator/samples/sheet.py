"""A sheet of samples with their barcodes and primers, read and checked before any read is looked at."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product, takewhile
from typing import NamedTuple

from calibrator import notices
from calibrator.io.source import Openable
from calibrator.io.text.lines import is_comment, is_missing, quoted
from calibrator.io.text.sheet import NamedRow, Row, Sheet
from calibrator.notices import Notice
from calibrator.samples.oligos import BASES_OF, information, reverse_complement, spellings

UNASSIGNED = ""  # This stands for the sample of a read that has none. No sheet can use it as a name.
ONLY_SAMPLE = "all"  # The sample's name in a sheet that has nothing but primers with no names.

_MOST_CONSTRUCTS = 100_000
_MOST_MIXED = information("ACG")  # A barcode whose mixed bases hide more than this is not spelled out.

logger = logging.getLogger(__name__)

_LONGEST_OLIGO = 150
# Suppliers write 5'-ACG TAC-3', and cutadapt anchors a barcode with ^.
_DECORATION = re.compile(r"^\s*(\^|5['′’]\s*-?)|-?\s*3['′’]\s*$|\s")
_AS_DNA = str.maketrans("UI", "TN")  # Inosine pairs with any base.
_MOTHUR_KEYWORDS = ("barcode", "forward", "reverse", "primer", "linker", "spacer")
_MOTHUR_IGNORE = "ignore"
_AMPTK_EMPTY = "no_data"
_SHORTEST_REPEATED_BARCODE = 8  # A shorter one may lie in its primer by chance.
# To QIIME and mothur every such line is a comment, even "#1", which in a spreadsheet is a likely name.
_STARTS_WITH_HASH = re.compile(r'\s*"?#')
_MAPPING_HEADER = re.compile(r'(^|[\s,;|"])#\s*sample[ _-]?id([\s,;|"]|$)', re.IGNORECASE)


class Construct(NamedTuple):
    """One layout of a sample's molecules. Any oligo may be empty, and all are spelled as a read has them.

    A read is the key, linker, barcode, spacer, primer, insert, reverse primer, reverse barcode and adapter.
    """

    sample: str
    line: int  # Where the sheet states it.
    barcode: str = ""
    primer: str = ""
    linker: str = ""
    spacer: str = ""
    reverse_primers: tuple[str, ...] = ()
    reverse_barcode: str = ""
    adapters: tuple[str, ...] = ()
    is_ignored: bool = False  # Its reads are to be left out.
    is_turned: bool = False  # Its reads start from the far end of the amplicon.

    @property
    def tag(self) -> str:
        """All that lies between the key and the primer."""
        return self.linker + self.barcode + self.spacer


@dataclass(frozen=True)
class SampleSheet:
    name: str  # Of its file.
    constructs: tuple[Construct, ...]

    @classmethod
    def read(cls, path: Openable) -> SampleSheet:
        """Raises an InputError with the line and the cause if the sheet cannot be used."""
        sheet = Sheet(path)
        constructs = list(islice(_read_constructs(sheet), _MOST_CONSTRUCTS + 1))
        if not constructs:
            raise sheet.error("the sheet lists no samples")
        if len(constructs) > _MOST_CONSTRUCTS:
            raise sheet.error(f"it has more than {_MOST_CONSTRUCTS:,} combinations of barcodes and primers")
        constructs = [each._replace(sample=_plain_name(each.sample)) for each in constructs]
        _check_complete(sheet, constructs)
        return cls(sheet.name, tuple(_with_directions(_without_repeats(sheet, constructs))))

    @property
    def samples(self) -> list[str]:
        """The names, in the sheet's order."""
        return list(dict.fromkeys(each.sample for each in self.constructs if not each.is_ignored))

    def barcodes(self) -> dict[str, list[str]]:
        """Each sample's barcodes. A pair is joined by +, with the reverse one as the sheet spells it."""
        found: dict[str, list[str]] = {sample: [] for sample in self.samples}
        for each in self.constructs:
            pair = "+".join(filter(None, [each.barcode, reverse_complement(each.reverse_barcode)]))
            if pair and not each.is_ignored and pair not in found[each.sample]:
                found[each.sample].append(pair)
        return found

    def mirrored(self) -> list[Construct]:
        """The layouts that the sheet does not state, of reads that start from an amplicon's other end.

        A barcode that came with an adapter, or with both primers, still starts such a read. One that came
        with the forward primer alone ends it.
        """
        found = {_marks(each): each for each in self.constructs}
        starts = {(each.tag, each.primer) for each in self.constructs}
        for each in self.constructs:
            for far_primer in each.reverse_primers if each.primer else ():
                turned = each._replace(
                    primer=reverse_complement(far_primer),
                    reverse_primers=(reverse_complement(each.primer),),
                    is_turned=not each.is_turned,
                )
                swapped = turned._replace(
                    linker="",
                    barcode=reverse_complement(each.reverse_barcode),
                    spacer="",
                    reverse_primers=(reverse_complement(each.spacer + each.primer),),
                    reverse_barcode=reverse_complement(each.barcode),
                )
                for mirror in [swapped] if each.reverse_barcode else [turned, swapped]:
                    if (mirror.tag, mirror.primer) not in starts:
                        first = found.setdefault(_marks(mirror), mirror)
                        far_primers = dict.fromkeys(first.reverse_primers + mirror.reverse_primers)
                        found[_marks(mirror)] = first._replace(reverse_primers=tuple(far_primers))
        return list(found.values())[len(self.constructs) :]

    def notices(self) -> list[Notice]:
        """A warning if the barcodes of some samples are too alike."""
        pairs = {(one.sample, other.sample): (one, other) for one, other in _alike_pairs(self.constructs)}
        if not pairs:
            return []
        one, other = next(iter(pairs.values()))
        notice = notices.BARCODES_TOO_ALIKE(
            self.name,
            sample=quoted(one.sample),
            barcode=one.barcode,
            other_sample=quoted(other.sample),
            other_barcode=other.barcode,
            pairs=len(pairs),
        )
        return [notice]


def _plain_name(name: str) -> str:
    """Names that look the same are one sample, however their accents and spaces are stored."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _check_complete(sheet: Sheet, constructs: Sequence[Construct]) -> None:
    has_barcodes = any(each.barcode for each in constructs)
    for each in constructs:
        if not each.sample:
            raise sheet.line_error(each.line, "the sample has no name")
        if not (each.barcode or each.primer or each.reverse_barcode or each.reverse_primers):
            raise sheet.line_error(each.line, f"the sample {quoted(each.sample)} has no barcode or primer")
        # Such a sample would take every read whose barcode is damaged or belongs to no sample.
        if has_barcodes and not (each.barcode or each.reverse_barcode):
            raise sheet.line_error(
                each.line, f"the sample {quoted(each.sample)} has no barcode, but others do"
            )


def _marks(construct: Construct) -> tuple[str, str, str]:
    """What tells the reads of one construct from those of another."""
    return construct.tag, construct.primer, construct.reverse_barcode


def _with_directions(constructs: Sequence[Construct]) -> Iterator[Construct]:
    """Of a pair of primers, the one that the sheet first gives as the forward one sets the direction."""
    forward: set[tuple[str, str]] = set()
    for each in constructs:
        pairs = {(each.primer, reverse_complement(far)) for far in each.reverse_primers}
        is_turned = not pairs & forward and any(pair[::-1] in forward for pair in pairs)
        if not is_turned:
            forward |= pairs
        yield each._replace(is_turned=is_turned)


def _without_repeats(sheet: Sheet, constructs: Sequence[Construct]) -> list[Construct]:
    kept: dict[tuple[str, str, str], Construct] = {}
    for each in constructs:
        marks = _marks(each)
        first = kept.setdefault(marks, each)
        if first.sample != each.sample:
            shared = " and ".join(
                f"{what} {oligo}"
                for what, oligo in (("barcode", each.barcode), ("primer", each.primer))
                if oligo
            )
            names = f"{quoted(each.sample)} and {quoted(first.sample)} (line {first.line})"
            raise sheet.line_error(each.line, f"the samples {names} have the same {shared or 'oligos'}")
        kept[marks] = first._replace(
            reverse_primers=tuple(dict.fromkeys(first.reverse_primers + each.reverse_primers)),
            adapters=tuple(dict.fromkeys(first.adapters + each.adapters)),
        )
    return list(kept.values())


def _alike_pairs(constructs: Sequence[Construct]) -> Iterator[tuple[Construct, Construct]]:
    """Constructs of two samples that one wrong base would confuse."""
    by_rest: dict[tuple[str, str], list[Construct]] = defaultdict(list)
    for each in constructs:
        by_rest[each.primer, each.reverse_barcode].append(each)
    for rivals in by_rest.values():
        owners: dict[str, Construct] = {}
        for each in rivals:
            for barcode in _spelled_out(each.barcode):
                owners.setdefault(barcode, each)
        for each in rivals:
            for barcode in _confusable_with(each):
                other = owners.get(barcode, each)
                if other.sample != each.sample:
                    yield (each, other) if each.line < other.line else (other, each)


def _spelled_out(barcode: str) -> list[str]:
    hidden = information("A" * len(barcode)) - information(barcode)
    return spellings(barcode) if hidden <= _MOST_MIXED else [barcode]


def _confusable_with(construct: Construct) -> Iterator[str]:
    """The barcode with one base changed or lost, and cut short if no primer shows where it ends."""
    for barcode in _spelled_out(construct.barcode):
        for position in range(len(barcode)):
            for base in ("A", "C", "G", "T", ""):
                yield barcode[:position] + base + barcode[position + 1 :]
            if position and not construct.primer:
                yield barcode[:position]


# The kinds of sheet, each of which is recognised by its content


def _with_sequence(*names: str) -> list[str]:
    """A column that says "sequence" goes first, since one without that word may hold the oligo's name."""
    return [f"{name} {word}" for word in ("sequence", "seq", "5 3") for name in names] + list(names)


_FORWARD = ("forward", "fwd", "fw", "for", "f", "left")
_REVERSE = ("reverse", "rev", "rv", "r", "right")


def _sided(oligo: str, sides: tuple[str, ...]) -> list[str]:
    return [f"{side} {oligo}" for side in sides] + [f"{oligo} {side}" for side in sides]


_BARCODE_NAMES = ("barcode", "barcodes", *_sided("barcode", _FORWARD), "barcode 1", "bc", "mid", "tag")
# The spellings of each column. If a sheet has several, the earliest that holds bases is used.
_OLIGO_COLUMNS = {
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
_SPELLINGS = [
    *_SAMPLE_COLUMNS,
    *(spelling for spellings in _OLIGO_COLUMNS.values() for spelling in spellings),
]
# A mapping file's other columns are free text, whatever they are called.
_QIIME_OLIGOS = ["barcode sequence", "linker primer sequence"]
_QIIME_SPELLINGS = [
    "sample id",
    *_QIIME_OLIGOS,
    *_with_sequence(*_sided("primer", _REVERSE), "reverse linker primer", *_sided("barcode", _REVERSE)),
]
_NEEDED = {*_OLIGO_COLUMNS["barcode"], *_OLIGO_COLUMNS["primer"], *_OLIGO_COLUMNS["reverse primer"]}


def _read_constructs(sheet: Sheet) -> Iterator[Construct]:
    if not sheet.lines:
        raise sheet.error("the sheet is empty")
    if _is_fasta(sheet):
        logger.debug("%s is a FASTA file of barcodes", sheet.name)
        return _from_fasta(sheet)
    if (mapped := _mapping_rows(sheet)) is not None:
        logger.debug("%s is a mapping file", sheet.name)
        return map(_without_repeated_barcodes, _from_table(sheet, mapped))
    rows = sheet.rows()
    oligo_rows = [row for row in rows if not _STARTS_WITH_HASH.match("".join(row.cells))]
    if _is_mothur(oligo_rows):
        logger.debug("%s is a mothur oligos file", sheet.name)
        return _from_mothur(sheet, oligo_rows)
    if len(rows) == len(sheet.lines) and all(map(_is_name_and_barcode, rows)):
        logger.debug("%s has no header, but a name and a barcode on each line", sheet.name)
        return (Construct(row.cells[0], row.line, _oligo(sheet, row.line, row.cells[1])) for row in rows)
    named = sheet.named_rows({spelling: spelling for spelling in _SPELLINGS}, _is_header)
    if named is None:
        cause = "there is no barcode or primer column; name one 'barcode' or 'primer' in the header"
        raise sheet.line_error(sheet.lines[0].number, cause)
    return _from_table(sheet, named)


def _oligo(sheet: Sheet, line: int, text: str, what: str = "barcode") -> str:
    if is_missing(text) or text.lower() == _AMPTK_EMPTY:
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


def _mapping_rows(sheet: Sheet) -> list[NamedRow] | None:
    """None unless the header has #SampleID. Then the sheet loses its comments."""
    headers = [line for line in sheet.lines if _MAPPING_HEADER.search(line.text)]
    if not headers:
        return None
    sheet.lines = [line for line in sheet.lines if line in headers or not _STARTS_WITH_HASH.match(line.text)]
    rows = sheet.named_rows(
        {each: each for each in _QIIME_SPELLINGS}, lambda names: names >= {*_QIIME_OLIGOS}
    )
    rows = rows or sheet.named_rows({each: each for each in _SPELLINGS}, _is_header)
    # A sample stays commented out when its column is moved.
    return rows and [row for row in rows if not row.cells.get("sample id", "").startswith("#")]


def _without_repeated_barcodes(construct: Construct) -> Construct:
    """AMPtk may give a primer as it was ordered, with the adapter and the barcode before it."""
    if len(construct.barcode) >= _SHORTEST_REPEATED_BARCODE:
        construct = construct._replace(primer=construct.primer.rpartition(construct.barcode)[2])
    if len(far := construct.reverse_barcode) >= _SHORTEST_REPEATED_BARCODE:
        primers = tuple(primer.partition(far)[0] for primer in construct.reverse_primers)
        construct = construct._replace(reverse_primers=primers)
    return construct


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
    columns = {what: _choose_column(rows, spellings) for what, spellings in _OLIGO_COLUMNS.items()}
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
