"""Saying what is wrong with a sheet that many reads do not match."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.notices import Notice
from calibrator.notices import samples as notices
from calibrator.samples.assignment import Demultiplexer
from calibrator.samples.constructs import Construct
from calibrator.samples.discovery import find_barcodes, unmatched_barcodes
from calibrator.samples.oligos import reverse_complement
from calibrator.samples.sheet import SampleSheet

logger = logging.getLogger(__name__)

Change = Callable[[Construct], Construct]

_USUAL_KEYS = ("TCAG", "GACT")
_NEARLY_ALL = 0.995  # One sample that is missing from a plate leaves twice as many reads unmatched.
_SUSPECT_SHARE = 0.2  # Below this, changes to the sheet are tried.
_ALMOST_NONE = 0.02  # Above this, the sheet may well be meant for a few samples of the run.
_CLEAR_GAIN = 5  # A change is named if it matches this many times the reads.


def diagnose(sheet: SampleSheet, reads: Reads, evidence: Evidence, share: float) -> list[Notice]:
    """A warning with the likely cause, if only a ``share`` of these reads match."""
    if share >= _NEARLY_ALL:
        return []
    wrong_sheet = _wrong_sheet(sheet, reads, evidence, share) if share < _SUSPECT_SHARE else []
    return wrong_sheet or _missing_rows(sheet, reads, evidence)


def _missing_rows(sheet: SampleSheet, reads: Reads, evidence: Evidence) -> list[Notice]:
    is_matched = Demultiplexer(sheet.constructs).assign(reads, evidence).constructs >= 0
    found = unmatched_barcodes(reads, is_matched)
    if found is None:
        return []
    share = sum(found.counts.values()) / found.reads
    barcodes = list(found.counts)
    return [notices.UNMATCHED_BARCODES(sheet.name, share=share, listing=found.listing(), barcodes=barcodes)]


def _wrong_sheet(sheet: SampleSheet, reads: Reads, evidence: Evidence, share: float) -> list[Notice]:
    """The change to the whole sheet that would match most, or else that none helps."""
    best_share = 0.0
    best_change = ""
    for name, change in _changes(reads.key):
        constructs = tuple(map(change, sheet.constructs))
        if constructs == sheet.constructs or not all(each.barcode or each.primer for each in constructs):
            continue
        changed_share = float((Demultiplexer(constructs).assign(reads, evidence).constructs >= 0).mean())
        logger.debug("%.1f%% of the reads would match with %s", 100 * changed_share, name)
        # Simpler changes come first, and one that asks less of a read always matches a few more.
        if changed_share > 1.5 * best_share:
            best_share = changed_share
            best_change = name
    if best_share > max(_CLEAR_GAIN * share, _ALMOST_NONE):
        return [
            notices.SHEET_WOULD_MATCH(sheet.name, share=share, better_share=best_share, change=best_change)
        ]
    if share < _ALMOST_NONE:
        found = find_barcodes(reads)
        if found:
            return [notices.OTHER_BARCODES(sheet.name, share=share, listing=found.listing())]
        return [notices.FEW_READS_MATCH(sheet.name, share=share)]
    return []


def _changes(key: str) -> Iterator[tuple[str, Change]]:
    yield "the reverse complement of each barcode", _reverse_barcode
    yield "the reverse complement of each primer", _reverse_primer
    yield (
        "the reverse complement of each barcode and primer",
        lambda each: _reverse_primer(_reverse_barcode(each)),
    )
    if key:
        yield f"the key {key} taken off the start of each sequence", lambda each: _without_key(each, key)
    for usual in _USUAL_KEYS:
        if usual != key:
            yield f"the key {usual} before each sequence (--key sets it)", _with_key(usual)
    yield "the forward and reverse primers exchanged", _exchange_primers
    yield "the barcodes alone, without the primers", lambda each: each._replace(primer="")


def _reverse_barcode(construct: Construct) -> Construct:
    return construct._replace(barcode=reverse_complement(construct.barcode))


def _reverse_primer(construct: Construct) -> Construct:
    return construct._replace(primer=reverse_complement(construct.primer))


def _without_key(construct: Construct, key: str) -> Construct:
    if construct.barcode:
        return construct._replace(barcode=construct.barcode.removeprefix(key))
    return construct._replace(primer=construct.primer.removeprefix(key))


def _with_key(key: str) -> Change:
    return lambda construct: construct._replace(linker=key + construct.linker)


def _exchange_primers(construct: Construct) -> Construct:
    if not construct.reverse_primers:
        return construct
    primer = reverse_complement(construct.reverse_primers[0])
    return construct._replace(primer=primer, reverse_primers=(reverse_complement(construct.primer),))
