"""The 0|1 threshold of one band of flows, as the quantile that gives the expected number of positives."""

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.thresholds.windows import CountingWindows

_SLACK = 2.0  # Within this many standard errors, the counts cannot tell two thresholds apart.
_FLOOR_REACH = 0.12  # Half the width of a valley's floor, in bases.
# Three in four positive flows are 1-mers, so their median lies three eighths of the way up the positives.
_MEDIAN_ONE_MER = 0.375


class BandMatch(NamedTuple):
    """A band's 0|1 threshold, and the levels on either side of it."""

    cut: float
    zero: float
    one: float


class BandSignals:
    """The sorted signals of some of the flows in one band, such as those of one nucleotide."""

    def __init__(self, reads: Reads, windows: CountingWindows, band: slice, is_chosen: np.ndarray) -> None:
        chosen = is_chosen[windows.flows[band]]
        window_of_flow = np.nonzero(chosen)[0]
        inside = windows.inside[:, band][:, window_of_flow]
        self.flows = windows.flows[band][chosen]
        self.depth = inside.sum(axis=0)
        self.signals = np.sort(reads.signals[:, self.flows][inside])
        self.centre = self.depth @ self.flows / max(len(self.signals), 1)

    def match(self, positive_probabilities: np.ndarray) -> BandMatch:
        """The threshold that gives the expected number of positives.

        Where few signals lie, the counts fix a threshold only loosely, so the valley's floor is taken if they
        allow it.
        """
        size = len(self.signals)
        empty = size - self.depth @ positive_probabilities[self.flows]
        zero = self._quantile(empty / 2)
        one = self._quantile(empty + _MEDIAN_ONE_MER * (size - empty))
        # Neighbouring flows depend on each other, which halves the binomial variance.
        slack = _SLACK * np.sqrt(size / 8)
        floor = self._valley_floor(zero, one)
        towards_floor = np.searchsorted(self.signals, np.float32(floor)) - empty
        if abs(towards_floor) <= slack:
            return BandMatch(floor, zero, one)
        # Far from the valley the bases are not independent, and there is no reason to lean towards it.
        lean = np.sign(towards_floor) * max(2 * slack - abs(towards_floor), 0)
        return BandMatch(self._quantile(empty + lean), zero, one)

    def count_around_floor(self, match: BandMatch) -> tuple[int, int]:
        """How many signals lie between the threshold and the valley's floor, and how many on that floor."""
        floor = self._valley_floor(match.zero, match.one)
        reach = _FLOOR_REACH * (match.one - match.zero)
        edges = [match.cut, floor - reach, floor, floor + reach]
        at_cut, low, at_floor, high = np.searchsorted(self.signals, edges)
        return abs(at_cut - at_floor), high - low

    def _quantile(self, rank: float) -> float:
        """Midway between two different signals, with as nearly ``rank`` below it as ties allow."""
        last = len(self.signals) - 1
        value = self.signals[int(np.clip(rank, 0, last))]
        first_tie = int(np.searchsorted(self.signals, value, "left"))
        after_ties = int(np.searchsorted(self.signals, value, "right"))
        nearest = first_tie if rank - first_tie < after_ties - rank else after_ties
        upper = min(max(nearest, 1), last)
        return float(self.signals[upper - 1] + self.signals[upper]) / 2

    def _valley_floor(self, zero: float, one: float) -> float:
        """The emptiest signal between two levels, or the most central one where the data cannot say."""
        candidates = np.linspace(0.3, 0.7, 21)
        low = zero + (one - zero) * (candidates - _FLOOR_REACH)
        high = zero + (one - zero) * (candidates + _FLOOR_REACH)
        counts = self._count_below(high) - self._count_below(low)
        emptiest = candidates[counts <= counts.min() + np.sqrt(counts.min())]
        most_central = emptiest[np.abs(emptiest - 0.5).argmin()]
        return zero + (one - zero) * most_central

    def _count_below(self, edges: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.signals, edges.astype(self.signals.dtype))
