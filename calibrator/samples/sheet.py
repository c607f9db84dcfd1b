"""A sheet of samples with their barcodes and primers, checked before any read is looked at."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from calibrator.io.source import Openable
from calibrator.io.text.lines import quoted
from calibrator.io.text.sheet import Sheet
from calibrator.notices import Notice
from calibrator.notices import samples as notices
from calibrator.samples.constructs import Construct
from calibrator.samples.oligos import information, reverse_complement, spellings
from calibrator.samples.sheet_formats import read_constructs

_MOST_CONSTRUCTS = 100_000
_MOST_MIXED = information("ACG")  # A barcode whose mixed bases hide more than this is not spelled out.


@dataclass(frozen=True)
class SampleSheet:
    name: str  # Of its file.
    constructs: tuple[Construct, ...]

    @classmethod
    def read(cls, path: Openable) -> SampleSheet:
        """Raises an InputError with the line and the cause if the sheet cannot be used."""
        sheet = Sheet(path)
        constructs = list(islice(read_constructs(sheet), _MOST_CONSTRUCTS + 1))
        if not constructs:
            raise sheet.error("the sheet lists no samples")
        if len(constructs) > _MOST_CONSTRUCTS:
            raise sheet.error(f"it has more than {_MOST_CONSTRUCTS:,} combinations of barcodes and primers")
        constructs = [each._replace(sample=_plain_name(each.sample)) for each in constructs]
        _check_complete(sheet, constructs)
        return cls(sheet.name, tuple(_without_repeats(sheet, constructs)))

    @property
    def samples(self) -> list[str]:
        """The names, in the sheet's order."""
        return list(dict.fromkeys(each.sample for each in self.constructs if not each.is_ignored))

    def barcodes(self) -> dict[str, list[str]]:
        """Each sample's barcodes. A pair is joined by +, with the reverse one as the sheet spells it."""
        found: dict[str, list[str]] = defaultdict(list)
        for each in self.constructs:
            pair = "+".join(filter(None, [each.barcode, reverse_complement(each.reverse_barcode)]))
            if pair and pair not in found[each.sample]:
                found[each.sample].append(pair)
        return dict(found)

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


def _without_repeats(sheet: Sheet, constructs: Sequence[Construct]) -> list[Construct]:
    kept: dict[tuple[str, str, str], Construct] = {}
    for each in constructs:
        marks = (each.tag, each.primer, each.reverse_barcode)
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
