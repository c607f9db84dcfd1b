"""Noticing that a run is barcoded, with no sheet.

Barcodes are a few unrelated sequences at the start of the reads, which say nothing about what follows. What
follows is either one primer, or as varied as a genome. The variants of one gene are related, and the primers
of a panel are each followed by their own amplicon, so neither passes for barcodes.
"""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import combinations, permutations
from statistics import median
from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.notices import Notice
from calibrator.notices import samples as notices

logger = logging.getLogger(__name__)

_MOST_READS = 4000
_FEWEST_READS = 50
_HEAD = 48  # The bases after the key that are looked at.
_SHORTEST = 4
_LONGEST = 18  # A longer start that reads share is a primer.
_ANCHOR = 10  # The bases of a primer by which it is found.
_READS_FOR_ANCHORS = 500
_LEAST_ANCHORED = 0.1  # Of the reads, since a run may have several primers.
_STRAY_SHARE = 0.02
_FEWEST_COPIES = 3
_LEAST_COVERED = 0.6  # The share of the reads that the barcodes must account for.
_NEARLY_ALL = 0.85
_MOST_SIMILARITY = (
    0.7  # Unrelated sequences have about half of their bases in common, and variants nearly all.
)
_ERROR_COPIES = 5  # A start is a misreading of a neighbour that has this many times its reads.
_LISTED = 6
_COMPARED = 30


class Barcodes(NamedTuple):
    counts: dict[str, int]  # Of the reads looked at, the commonest first.
    reads: int
    are_clipped: bool  # Whether the left clips leave them out of the reads already.

    def listing(self) -> str:
        """The commonest, with their shares of the reads."""
        shown = [f"{barcode} {count / self.reads:.0%}" for barcode, count in self.counts.items()]
        if len(shown) > _LISTED:
            shown[_LISTED:] = ["…"]
        return ", ".join(shown)


def find_barcodes(reads: Reads) -> Barcodes | None:
    """The barcodes that the reads seem to start with, if there are several."""
    heads, clipped = _heads(reads)
    if len(heads) < _FEWEST_READS:
        return None
    for starts in _possible_starts(heads):
        # The starts may come from the reads of one primer, but barcodes are common to all.
        counts = _count_starting_with(_as_barcodes(starts), heads)
        if sum(counts.values()) >= _LEAST_COVERED * len(heads):
            logger.debug("the reads seem to start with %d barcodes", len(counts))
            return Barcodes(counts, len(heads), clipped >= min(map(len, counts)))
    return None


def unmatched_barcodes(reads: Reads, is_matched: np.ndarray) -> Barcodes | None:
    """Those of the run's barcodes whose reads are nearly all without a sample, if there are any."""
    found = find_barcodes(reads)
    if found is None or not is_matched.any():
        return found
    heads, _ = _heads(reads[np.flatnonzero(is_matched)])
    matched = _count_starting_with(list(found.counts), heads)
    counts = {
        barcode: count
        for barcode, count in found.counts.items()
        if matched[barcode] <= (1 - _NEARLY_ALL) * count
    }
    return found._replace(counts=counts) if counts else None


def barcode_notices(reads: Reads, *, reads_inform_each_other: bool) -> list[Notice]:
    """A warning if the run is barcoded, unless the barcodes are clipped and no sample can affect another."""
    found = find_barcodes(reads)
    if found is None or (found.are_clipped and not reads_inform_each_other):
        return []
    barcodes = list(found.counts)
    return [notices.RUN_SEEMS_BARCODED(count=len(barcodes), listing=found.listing(), barcodes=barcodes)]


def _heads(reads: Reads) -> tuple[list[str], int]:
    """The first bases after the key in some reads, and how many of those a usual read has clipped."""
    calls = reads.stored_calls()
    starts, stops = calls.insert_bounds()
    firsts = calls.offsets[:-1] + len(reads.key)
    rows = np.flatnonzero(stops >= firsts + _HEAD)
    rows = rows[evenly_spaced(len(rows), _MOST_READS)]
    heads = [calls.bases[first : first + _HEAD].tobytes().decode("latin-1") for first in firsts[rows]]
    clipped = int(np.median((starts - firsts)[rows])) if len(rows) else 0
    return heads, clipped


def _possible_starts(heads: Sequence[str]) -> Iterator[list[str]]:
    for anchor in _anchors(heads):
        yield _before_primer(heads, anchor)
    yield _before_varied_bases(heads)


def _anchors(heads: Sequence[str]) -> list[str]:
    """The earliest stretch that many reads share, and the latest, in case the other is a barcode."""
    some = [heads[row] for row in evenly_spaced(len(heads), _READS_FOR_ANCHORS)]
    positions = range(_HEAD - _ANCHOR + 1)
    counts = Counter(kmer for head in some for kmer in {head[start : start + _ANCHOR] for start in positions})
    least = max(_LEAST_ANCHORED * len(some), _NEARLY_ALL * max(counts.values()))
    shared = sorted(kmer for kmer, count in counts.items() if count >= least)
    shared.sort(key=lambda kmer: median(head.find(kmer) for head in some if kmer in head))
    return shared[:1] + shared[1:][-1:]


def _before_primer(heads: Sequence[str], anchor: str) -> list[str]:
    starts = [head[: head.find(anchor)] for head in heads if anchor in head]
    # The anchor may lie well inside the primer, after its mixed bases.
    while any(starts) and not _ends_in_barcode(starts):
        starts = [start[:-1] for start in starts]
    return starts


def _ends_in_barcode(starts: Sequence[str]) -> bool:
    """Whether the last base differs between reads, and yet follows from the bases before it."""
    last_bases: Counter[str] = Counter()
    for start, count in _true_starts(starts).items():
        last_bases[start[-1:]] += count
    if not _is_varied(last_bases):
        return False
    return _agreeing_pairs(starts, _HEAD) >= _NEARLY_ALL * _agreeing_pairs(starts, -1)


def _is_varied(counts: Mapping[str, int]) -> bool:
    """A few stray reads of another sample do not make a run barcoded."""
    return max(counts.values(), default=0) < (1 - _STRAY_SHARE) * sum(counts.values())


def _before_varied_bases(heads: Sequence[str]) -> list[str]:
    """The starts of the length after which reads that agreed so far part ways, as random bases do."""
    pairs = [_agreeing_pairs(heads, length) for length in range(_LONGEST + 5)]
    for length in range(_LONGEST, _SHORTEST, -1):
        still_agree = pairs[length] > 0.7 * pairs[length - 1] and pairs[length] >= len(heads)
        if still_agree and pairs[length + 4] < 0.1 * pairs[length]:
            return [head[:length] for head in heads]
    return []


def _agreeing_pairs(heads: Sequence[str], length: int) -> int:
    """The pairs of reads that are the same as far as ``length``."""
    counts = Counter(head[:length] for head in heads)
    return sum(count * (count - 1) // 2 for count in counts.values())


def _true_starts(starts: Sequence[str]) -> dict[str, int]:
    """The frequent starts with their reads, commonest first, without the misreadings of a commoner one."""
    counts = {start: count for start, count in Counter(starts).most_common() if count >= _FEWEST_COPIES}
    rivals = _commonest_neighbours(counts)
    return {start: count for start, count in counts.items() if rivals[start] < _ERROR_COPIES * count}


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


def _as_barcodes(starts: Sequence[str]) -> list[str]:
    """The true starts, if they are several, unrelated, and cover most reads."""
    counts = {
        start: count for start, count in _true_starts(starts).items() if _SHORTEST <= len(start) <= _LONGEST
    }
    neighbours = _commonest_neighbours(counts)
    distinct = sum(count for start, count in counts.items() if not neighbours[start])
    if not _is_varied(counts) or distinct < _LEAST_COVERED * len(starts):
        return []
    pairs = combinations(list(counts)[:_COMPARED], 2)
    similarity = median(SequenceMatcher(None, *pair).ratio() for pair in pairs)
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
