"""Discovering a run's barcodes, and saying what is wrong with a sheet that many reads do not match.

Barcodes are a few unrelated sequences at the start of the reads, which say nothing about what follows. What
follows is either one primer, or as varied as a genome. The variants of one gene are related, and the primers
of a panel are each followed by their own amplicon, so neither passes for barcodes.
"""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import combinations, permutations
from statistics import median
from typing import NamedTuple

import numpy as np

from calibrator import notices
from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.notices import Notice
from calibrator.samples.assignment import Demultiplexer, SheetDemultiplexer
from calibrator.samples.oligos import reverse_complement
from calibrator.samples.sheet import Construct, SampleSheet

logger = logging.getLogger(__name__)

_HEADS_EXAMINED = 12_000
_FEWEST_HEADS = 50
_HEAD_BASES = 48  # The bases after the key that are looked at.
_SHORTEST_BARCODE = 4
_LONGEST_BARCODE = 18  # A longer start that reads share is a primer.
_ANCHOR = 10  # The bases of a primer by which it is found.
_READS_FOR_ANCHORS = 500
_READS_FOR_LENGTH = 4000
_LEAST_ANCHORED = 0.1  # Of the reads, since a run may have several primers.
_STRAY_SHARE = 0.02
_FEWEST_COPIES = 3
_LEAST_COVERED = 0.6  # The share of the reads that the barcodes must account for.
_NEARLY_ALL = 0.85
# Unrelated sequences have about half of their bases in common, and variants nearly all.
_MOST_SIMILARITY = 0.7
_ERROR_COPIES = 5  # A start is a misreading of a neighbour that has this many times its reads.
_BARCODES_LISTED = 6
_COMPARED = 30

Change = Callable[[Construct], Construct]

_USUAL_KEYS = ("TCAG", "GACT")
_ALL_MATCH = 0.995  # One sample that is missing from a plate leaves twice as many reads unmatched.
_SUSPECT_SHARE = 0.2  # Below this, changes to the sheet are tried.
_ALMOST_NONE = 0.02  # Above this, the sheet may well be meant for a few samples of the run.
_CLEAR_GAIN = 5  # A change is named if it matches this many times the reads.


class Barcodes(NamedTuple):
    counts: dict[str, int]  # Of the reads looked at, the commonest first.
    reads: int

    def listing(self) -> str:
        """The commonest, with their shares of the reads."""
        shown = [f"{barcode} {count / self.reads:.0%}" for barcode, count in self.counts.items()]
        if len(shown) > _BARCODES_LISTED:
            shown[_BARCODES_LISTED:] = ["…"]
        return ", ".join(shown)


def find_barcodes(reads: Reads) -> Barcodes | None:
    """The barcodes that the reads seem to start with, if there are several."""
    heads = _heads(reads)
    if len(heads) < _FEWEST_HEADS:
        return None
    for starts in _possible_starts(heads):
        # The starts may come from the reads of one primer, but barcodes are common to all.
        counts = _count_starting_with(_as_barcodes(starts), heads)
        if sum(counts.values()) >= _LEAST_COVERED * len(heads):
            logger.debug("the reads seem to start with %d barcodes", len(counts))
            return Barcodes(counts, len(heads))
    return None


def unmatched_barcodes(reads: Reads, is_matched: np.ndarray) -> Barcodes | None:
    """Those of the run's barcodes whose reads are nearly all without a sample, if there are any."""
    found = find_barcodes(reads)
    if found is None or not is_matched.any():
        return found
    heads = _heads(reads[np.flatnonzero(is_matched)])
    matched = _count_starting_with(list(found.counts), heads)
    counts = {
        barcode: count
        for barcode, count in found.counts.items()
        if matched[barcode] <= (1 - _NEARLY_ALL) * count
    }
    return found._replace(counts=counts) if counts else None


def _heads(reads: Reads) -> list[str]:
    """The first bases after the key in some reads, whether or not they are clipped."""
    calls = reads.stored_calls()
    _, stops = calls.insert_bounds()
    firsts = calls.offsets[:-1] + len(reads.key)
    rows = np.flatnonzero(stops >= firsts + _HEAD_BASES)
    rows = rows[evenly_spaced(len(rows), _HEADS_EXAMINED)]
    return [calls.bases[first : first + _HEAD_BASES].tobytes().decode("latin-1") for first in firsts[rows]]


def _possible_starts(heads: Sequence[str]) -> Iterator[Counter[str]]:
    for anchor in _anchors(heads):
        yield _before_primer(heads, anchor)
    yield _before_varied_bases(heads)


def _anchors(heads: Sequence[str]) -> list[str]:
    """The earliest stretch that many reads share, and two later ones in case that is a barcode."""
    some = [heads[row] for row in evenly_spaced(len(heads), _READS_FOR_ANCHORS)]
    positions = range(_HEAD_BASES - _ANCHOR + 1)
    counts = Counter(kmer for head in some for kmer in {head[start : start + _ANCHOR] for start in positions})
    least = max(_LEAST_ANCHORED * len(some), _NEARLY_ALL * max(counts.values()))
    shared = sorted(kmer for kmer, count in counts.items() if count >= least)
    places = {kmer: median(head.find(kmer) for head in some if kmer in head) for kmer in shared}
    shared.sort(key=places.__getitem__)
    past_barcodes = [kmer for kmer in shared if places[kmer] >= _LONGEST_BARCODE]
    return list(dict.fromkeys(shared[:1] + past_barcodes[:1] + shared[-1:]))


def _before_primer(heads: Sequence[str], anchor: str) -> Counter[str]:
    starts = Counter(head[: head.find(anchor)] for head in heads if anchor in head)
    # The anchor may lie well inside the primer, after its mixed bases.
    while any(starts) and not _ends_in_barcode(starts):
        starts = _cut(starts, -1)
    return starts


def _cut(starts: Counter[str], length: int) -> Counter[str]:
    shortened: Counter[str] = Counter()
    for start, count in starts.items():
        shortened[start[:length]] += count
    return shortened


def _ends_in_barcode(starts: Counter[str]) -> bool:
    """Whether the last base differs between reads, and yet follows from the bases before it."""
    counts = _true_starts(starts, error_copies=1)
    if len({start[-1:] for start in counts}) < 2:
        return False
    if _agreeing_pairs(starts) < _NEARLY_ALL * _agreeing_pairs(_cut(starts, -1)):
        return False
    # The commonest start is left out of the count, so that it cannot hide a small sample.
    commonest, *others = _without_strays(counts)
    differing = sum(counts[start] for start in others if start[-1:] != commonest[-1:])
    return differing > _STRAY_SHARE * sum(counts[start] for start in others)


def _without_strays(counts: Mapping[str, int]) -> dict[str, int]:
    """Without the rare starts that are like the first: its reads with several errors, or a piece lost."""
    commonest = next(iter(counts), "")
    return {
        start: count
        for start, count in counts.items()
        if count >= _STRAY_SHARE * counts[commonest] or _similarity(start, commonest) <= _MOST_SIMILARITY
    }


def _similarity(one: str, other: str) -> float:
    return 1.0 if one in other or other in one else SequenceMatcher(None, one, other).ratio()


def _before_varied_bases(heads: Sequence[str]) -> Counter[str]:
    """The starts of the length after which reads that agreed so far part ways, as random bases do."""
    some = [heads[row] for row in evenly_spaced(len(heads), _READS_FOR_LENGTH)]
    pairs = [
        _agreeing_pairs(Counter(head[:length] for head in some)) for length in range(_LONGEST_BARCODE + 5)
    ]
    for length in range(_LONGEST_BARCODE, _SHORTEST_BARCODE, -1):
        still_agree = pairs[length] > 0.7 * pairs[length - 1] and pairs[length] >= len(some)
        if still_agree and pairs[length + 4] < 0.1 * pairs[length]:
            return Counter(head[:length] for head in heads)
    return Counter()


def _agreeing_pairs(starts: Counter[str]) -> int:
    """The pairs of reads that have the same start."""
    return sum(count * (count - 1) // 2 for count in starts.values())


def _true_starts(starts: Counter[str], error_copies: int = _ERROR_COPIES) -> dict[str, int]:
    """The frequent starts with their reads, commonest first, without the misreadings of a commoner one."""
    counts = {start: count for start, count in starts.most_common() if count >= _FEWEST_COPIES}
    rivals = _commonest_neighbours(counts)
    return {start: count for start, count in counts.items() if rivals[start] < error_copies * count}


def _commonest_neighbours(counts: Mapping[str, int]) -> dict[str, int]:
    """For each start, the reads of the commonest other start that is one base away, or 0."""
    # Two starts that differ in one base are equal once either or both have lost that base.
    sharing: dict[str, set[str]] = defaultdict(set)
    for start in counts:
        sharing[start].add(start)
        for position in range(len(start)):
            sharing[start[:position] + start[position + 1 :]].add(start)
    commonest = dict.fromkeys(counts, 0)
    for neighbours in sharing.values():
        for start, other in permutations(neighbours, 2):
            commonest[start] = max(commonest[start], counts[other])
    return commonest


def _as_barcodes(starts: Counter[str]) -> list[str]:
    """The true starts, if they are several, unrelated, and cover most reads."""
    counts = {
        start: count
        for start, count in _without_strays(_true_starts(starts)).items()
        if _SHORTEST_BARCODE <= len(start) <= _LONGEST_BARCODE
    }
    neighbours = _commonest_neighbours(counts)
    distinct = sum(count for start, count in counts.items() if not neighbours[start])
    if len(counts) < 2 or distinct < _LEAST_COVERED * starts.total():
        return []
    pairs = combinations(list(counts)[:_COMPARED], 2)
    similarity = median(_similarity(*pair) for pair in pairs)
    return _without_slipped_ends(list(counts)) if similarity <= _MOST_SIMILARITY else []


def _without_slipped_ends(starts: Sequence[str]) -> list[str]:
    """Of starts that differ by a last base, as after an indel in the primer, the earliest in the list."""
    kept: list[str] = []
    shortened: set[str] = set()
    for start in starts:
        if start not in shortened and start[:-1] not in kept:
            kept.append(start)
            shortened.add(start[:-1])
    return kept


def _count_starting_with(barcodes: Sequence[str], heads: Sequence[str]) -> dict[str, int]:
    lengths = set(map(len, barcodes))
    starts = Counter(head[:length] for head in heads for length in lengths)
    counts = Counter({barcode: starts[barcode] for barcode in barcodes})
    return dict(counts.most_common())


def diagnose(sheet: SampleSheet, reads: Reads, evidence: Evidence, share: float) -> list[Notice]:
    """A warning with the likely cause, if only a ``share`` of these reads match."""
    if share >= _ALL_MATCH:
        return []
    wrong_sheet = _wrong_sheet(sheet, reads, evidence, share) if share < _SUSPECT_SHARE else []
    return wrong_sheet or _missing_rows(sheet, reads, evidence)


def _missing_rows(sheet: SampleSheet, reads: Reads, evidence: Evidence) -> list[Notice]:
    is_matched = SheetDemultiplexer(sheet).assign(reads, evidence).constructs >= 0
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
