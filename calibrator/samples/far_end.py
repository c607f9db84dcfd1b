"""What follows a read's insert: its reverse primer, its reverse barcode and an adapter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.samples.constructs import Construct
from calibrator.samples.matching import Costs, Matcher, following, is_found, no_matches, steps
from calibrator.samples.oligos import ADAPTERS
from calibrator.samples.seeded_search import FLOWS_PER_BASE, SeededSearch
from calibrator.samples.tries import Tries, numbered

# A primer of 20 bases with two errors nearly always keeps 7 in a row. Adapters are longer, and are looked for
# in most reads, so their seeds must be rarer.
_PRIMER_SEED = 7
_ADAPTER_SEED = 9
_RIVAL_BARCODES = 4
_MOST_BARCODE_COST = 2 * Costs().insertion - steps(5)
_UNANCHORED = Costs(late_start=0)
_LEAST_UNANCHORED_SCORE = steps(1000)


class FarEnd(NamedTuple):
    """Matches, for each of some reads."""

    primers: np.ndarray
    barcodes: np.ndarray  # Several for each read.
    first_oligos: np.ndarray  # Whichever oligo ends the insert.

    def take(self, rows: np.ndarray) -> FarEnd:
        return FarEnd(*(values[rows] for values in self))


class FarEndFinder:
    def __init__(self, constructs: Sequence[Construct]) -> None:
        primer_sets, self._primer_sets = numbered(each.reverse_primers for each in constructs)
        self._primers = SeededSearch(primer_sets, _PRIMER_SEED)
        self._has_primers = np.array([bool(each.reverse_primers) for each in constructs])
        stated = [adapter for each in constructs for adapter in each.adapters]
        self._adapters = SeededSearch([numbered([*stated, *ADAPTERS])[0]], _ADAPTER_SEED)

        # The empty barcode is numbered first, so that constructs without one end up with -1.
        barcodes, numbers = numbered(["", *(each.reverse_barcode for each in constructs)])
        self.reverse_barcode_numbers = numbers[1:] - 1
        self._barcodes = Tries.of([barcodes[1:] or [""]])

    def find(self, matcher: Matcher, stretches: np.ndarray, constructs: np.ndarray) -> FarEnd:
        """``stretches`` are queries for all that follows the forward primer, in reads of ``constructs``."""
        wanted = stretches.copy()
        wanted["set"] = self._primer_sets[constructs]
        primers = self._primers.find(matcher, wanted)

        rest = np.flatnonzero(~is_found(primers))
        adapters = no_matches(len(stretches))
        adapters[rest] = self._adapters.find(matcher, stretches[rest])
        # From here on, a read ends where its template does.
        wanted["end"] = np.where(is_found(adapters), adapters["first_flow"] + 1, stretches["end"])
        primers[rest] = self._primers.find_at_end(matcher, wanted[rest])
        first_oligos = np.where(is_found(primers), primers, adapters)

        barcodes = no_matches((len(stretches), _RIVAL_BARCODES))
        has_barcode = self.reverse_barcode_numbers[constructs] >= 0
        rows = np.flatnonzero(has_barcode & (primers["is_whole"] > 0))
        barcodes[rows] = self._barcodes_after(matcher, stretches[rows], primers[rows])
        rows = np.flatnonzero(has_barcode & ~self._has_primers[constructs])
        barcodes[rows] = self._barcodes_at_end(matcher, wanted[rows])
        best = barcodes[rows, barcodes["score"][rows].argmax(axis=1)]
        first_oligos[rows[is_found(best)]] = best[is_found(best)]
        return FarEnd(primers, barcodes, first_oligos)

    def _barcodes_after(self, matcher: Matcher, stretches: np.ndarray, primers: np.ndarray) -> np.ndarray:
        wanted = following(primers, stretches["read"], stretches["end"])
        wanted["most_cost"] = _MOST_BARCODE_COST
        return matcher.several(self._barcodes, wanted, Costs(), _RIVAL_BARCODES)

    def _barcodes_at_end(self, matcher: Matcher, stretches: np.ndarray) -> np.ndarray:
        """With no primer to mark its place, a barcode counts only if it ends where the template does."""
        wanted = stretches.copy()
        wanted["set"] = 0
        wanted["flow"] = np.maximum(
            wanted["end"] - FLOWS_PER_BASE * self._barcodes.longest[0], wanted["flow"]
        )
        wanted["latest"] = wanted["end"]
        wanted["most_cost"] = _MOST_BARCODE_COST
        matches = matcher.several(self._barcodes, wanted, _UNANCHORED, _RIVAL_BARCODES)
        # The adapter's first base is flowed within a few flows of the barcode's last one.
        ends_early = matches["last_flow"] < wanted["end"][:, None] - 3 * FLOWS_PER_BASE
        matches[ends_early | (matches["score"] < _LEAST_UNANCHORED_SCORE)] = no_matches(1)
        return matches
