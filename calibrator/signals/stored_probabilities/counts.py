"""Offsets of the log odds of 1 against 0 that fit the counts of positive flows to their exact distribution.

They take the place of thresholds. As with those, the divergence is least where the mean counts agree.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT
from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.reads import Reads
from calibrator.signals.stored_probabilities.offsets import FLOWS_PER_BAND, Offsets
from calibrator.signals.stored_probabilities.sides import LONGER, SHORTER, side_tables
from calibrator.theory import Background
from calibrator.thresholds.counts import CountingWindows, divergence, estimate_background
from calibrator.thresholds.optimiser import CountMatch

# A count that needs a larger offset is off because of the sample's sequence, and not because of its calls.
_LARGEST_OFFSET = 3 * STEPS_PER_NAT
# A count within so many standard errors of its expectation needs no offset. A run has some 60 counts.
_CHANCE = 3.0


class MatchedOffsets(NamedTuple):
    offsets: Offsets
    unmatched: int  # So many counts, each of one nucleotide in one band of flows, were out of reach.
    counted: int


class CountMatcher:
    """The positive flows of some reads' stored calls, and what the theory expects of them."""

    def __init__(self, reads: Reads, stored: np.ndarray, background: str | Background) -> None:
        self._stored = stored
        self._nucleotides = encode(reads.flow_order)
        self._windows = CountingWindows(reads)
        if isinstance(background, str):
            background = estimate_background(stored, self._nucleotides, reads.inserts, background)
        self._background = background

    @property
    def has_windows(self) -> bool:
        """False if the reads are too short to be counted."""
        return bool(self._windows.bands)

    def match(self, costs: np.ndarray) -> MatchedOffsets:
        """``costs`` are the reads' `stated_costs`."""
        offsets = Offsets.zero(self._stored.shape[1])
        flows = self._windows.flows.ravel()
        is_inside = np.repeat(self._windows.inside, self._windows.width, axis=1)
        probabilities = self._windows.positive_probabilities(self._background)[flows]
        unmatched = 0
        counted = 0
        for nucleotide, band in np.ndindex(len(NUCLEOTIDES), offsets.by_flow.shape[-1]):
            chosen = (self._nucleotides[flows] == nucleotide) & (flows // FLOWS_PER_BAND == band)
            inside = is_inside[:, chosen]
            if not inside.any():
                continue
            expected = inside.sum(axis=0) @ probabilities[chosen]
            lengths = self._stored[:, flows[chosen]][inside]
            offset = _matching_offset(lengths, costs[:, flows[chosen]][inside], expected)
            counted += 1
            if offset is None:
                unmatched += 1
            else:
                offsets.by_flow[LONGER, 0, nucleotide, band] = offset
                offsets.by_flow[SHORTER, 1, nucleotide, band] = -offset
        if 2 * unmatched > counted:
            # The background does not describe the sample, so the few counts within reach are so by chance.
            offsets = Offsets.zero(self._stored.shape[1])
        return MatchedOffsets(offsets, unmatched, counted)

    def course(self, matched: MatchedOffsets, new_lengths: np.ndarray) -> CountMatch:
        """The counts of the stored calls and of those that the offsets give."""
        expected = self._windows.expected(self._background)
        before = self._windows.observed(self._stored > 0)
        after = self._windows.observed(new_lengths > 0)
        return CountMatch(
            divergences=[divergence(before, expected), divergence(after, expected)],
            converged=True,
            in_valley=matched.unmatched == 0,
            window=self._windows.width,
            expected=expected[0].sum(axis=0) / expected[0].sum(),
            before=before[0].sum(axis=0),
            after=after[0].sum(axis=0),
        )


def _matching_offset(lengths: np.ndarray, costs: np.ndarray, expected: float) -> float | None:
    """The smallest offset towards a base that brings a count within chance of ``expected``, if any does."""
    missing = expected - np.count_nonzero(lengths)
    share = expected / len(lengths)
    needed = abs(missing) - _CHANCE * np.sqrt(len(lengths) * share * (1 - share))
    if needed <= 0:
        return 0.0
    side = LONGER if missing > 0 else SHORTER
    movable = costs[lengths == (0 if side == LONGER else 1)]
    odds_costs = side_tables().odds_costs[movable[:, side], movable[:, 1 - side]]
    moved = np.cumsum(np.bincount(odds_costs, minlength=_LARGEST_OFFSET))[:_LARGEST_OFFSET]
    if moved[-1] < needed:
        return None
    # An offset moves the calls whose costs are below it.
    return float(np.sign(missing) * (np.searchsorted(moved, needed) + 1) / STEPS_PER_NAT)
