"""The optimiser that moves the 0|1 thresholds until positive-signal counts fit the FFCM distribution.

The theory says how many of a read's flows should be positive. A threshold that is too high gives too few, and
one that is too low gives too many. So the right one can be found with no reference:

1. Sort the signals of one nucleotide in one band of flows, and cut where the expected number lie above.
2. Call the reads, and estimate the composition of their bases, on which the expected numbers depend.
3. Repeat until the calls settle, and keep the round whose counts diverge least from the theory's.

Moving a threshold shifts the histogram of counts and hardly reshapes it. The divergence is therefore least
where the means agree, which is why a quantile can stand in for a search.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import round_half_up
from calibrator.core.reads import Reads
from calibrator.theory import Background
from calibrator.thresholds.counts import CountingWindows, divergence, estimate_background
from calibrator.thresholds.levels import Levels

logger = logging.getLogger(__name__)

_MOST_MATCHING_ROUNDS = 10
_SETTLED_SHARE = 1e-4  # The share of calls that may still change in the last round.
# Reads that end early leave out some windows, which alone moves the counts by about a flow in a thousand.
_COUNTING_BIAS = 0.002

_SLACK = 2.0  # Within this many standard errors, the counts cannot tell two thresholds apart.
_FLOOR_REACH = 0.12  # Half the width of a valley's floor, in bases.
# Three in four positive flows are 1-mers, so their median lies three eighths of the way up the positives.
_MEDIAN_ONE_MER = 0.375


@dataclass(frozen=True, eq=False)
class CountMatch:
    """The course of the optimiser that matches positive-signal counts to the FFCM distribution."""

    divergences: list[float]  # That of the stored calls, and then the least so far after each round.
    converged: bool
    in_valley: bool  # Whether the thresholds lie in the valley between 0-mers and 1-mers.
    window: int  # The flows in each counting window.
    expected: np.ndarray  # The exact probability of each count from 0 to ``window``.
    before: np.ndarray  # The number of windows with each count, under the stored calls.
    after: np.ndarray  # The same under the matched thresholds.


@dataclass(frozen=True, eq=False)
class MatchedCounts:
    """What the optimiser found."""

    cuts: np.ndarray  # The 0|1 threshold of each flow.
    levels: tuple[Levels, Levels]  # Rough guesses: one for each nucleotide, and one for all alike.
    course: CountMatch


class _Round(NamedTuple):
    cuts: np.ndarray
    levels: Levels
    observed: np.ndarray  # The histograms of positive signals that these thresholds give.


class _Cut(NamedTuple):
    """A band's 0|1 threshold, and the levels on either side of it."""

    cut: float
    zero: float
    one: float


def match_counts(reads: Reads, stored: np.ndarray, background: str | Background) -> MatchedCounts | None:
    """Run the optimiser. Returns None if the reads are too short, or their signals too even, to match."""
    windows = CountingWindows(reads)
    nucleotides = encode(reads.flow_order)
    composition = background if isinstance(background, Background) else Background.iid()
    # The total count hardly depends on the composition, so one threshold for all nucleotides is a safe start.
    every_flow = np.ones(reads.flows, bool)
    first = _match(reads, windows, [_bands(reads, windows, every_flow)], composition)
    if first is None:
        return None

    by_nucleotide = [_bands(reads, windows, nucleotides == each) for each in np.unique(nucleotides)]
    rounds = [first]
    converged = False
    while not converged and len(rounds) < _MOST_MATCHING_ROUNDS:
        previous = rounds[-1]
        if isinstance(background, str):
            # These calls come from the levels, since thresholds that fit a composition would only confirm it.
            lengths = round_half_up(previous.levels.to_lengths(reads.signals))
            composition = estimate_background(lengths, nucleotides, reads.inserts, background)
        latest = _match(reads, windows, by_nucleotide, composition)
        if latest is None:
            return None
        changed = np.mean((reads.signals > latest.cuts) != (reads.signals > previous.cuts))
        converged = bool(len(rounds) > 1 and changed <= _SETTLED_SHARE)
        rounds.append(latest)

    # Every round is judged against the last composition. Of equally good ones, the latest stands.
    expected = windows.expected(composition)
    divergences = [divergence(each.observed, expected) for each in rounds]
    best = rounds[::-1][int(np.argmin(divergences[::-1]))]
    before = windows.observed(stored > 0)
    least_so_far = np.minimum.accumulate(divergences).tolist()
    course = CountMatch(
        divergences=[divergence(before, expected), *least_so_far],
        converged=converged,
        in_valley=all(_is_in_valley(bands, best) for bands in by_nucleotide),
        window=windows.width,
        expected=expected[0].sum(axis=0) / expected[0].sum(),
        before=before[0].sum(axis=0),
        after=best.observed[0].sum(axis=0),
    )
    logger.debug(
        "the divergence of the counts went from %.3g to %.3g in %d rounds (converged: %s, in valley: %s)",
        course.divergences[0],
        course.divergences[-1],
        len(rounds),
        converged,
        course.in_valley,
    )
    return MatchedCounts(best.cuts, (best.levels, first.levels), course)


def _bands(reads: Reads, windows: CountingWindows, is_chosen: np.ndarray) -> list[_Band]:
    """The signals of the chosen flows, in each band that has any to sort."""
    bands = [_Band(reads, windows, band, is_chosen) for band in windows.bands]
    return [band for band in bands if len(band.signals) > 1]


def _match(
    reads: Reads, windows: CountingWindows, sets_of_bands: list[list[_Band]], background: Background
) -> _Round | None:
    """One round. Thresholds and levels run in straight lines between the centres of each set's bands."""
    if not all(sets_of_bands):
        logger.debug("counts cannot be matched: the reads are too short for a window")
        return None
    probabilities = windows.positive_probabilities(background)
    curves = np.zeros((len(_Cut._fields), reads.flows), np.float32)
    for bands in sets_of_bands:
        matches = np.array([band.match(probabilities) for band in bands])
        centres = [band.centre for band in bands]
        flows = np.flatnonzero(bands[0].is_chosen)
        curves[:, flows] = [np.interp(flows, centres, values) for values in matches.T]
    cuts, zero, one = curves
    gap = np.median(one - zero)
    if gap <= 0:
        logger.debug("counts cannot be matched: empty and positive flows have the same signal")
        return None
    one = np.maximum(one, zero + gap / 10)
    return _Round(cuts, Levels(zero, one, one - zero), windows.observed(reads.signals > cuts))


def _is_in_valley(bands: list[_Band], found: _Round) -> bool:
    """Whether no more signals lie between the thresholds and the valleys' floors than on those floors."""
    passed = 0
    on_floor = 0
    curves = (found.cuts, found.levels.zero, found.levels.one)
    for band in bands:
        means = [float(curve[band.flows].mean()) for curve in curves]
        band_passed, band_on_floor = band.count_around_floor(_Cut(*means))
        passed += band_passed
        on_floor += band_on_floor
    signals = sum(len(band.signals) for band in bands)
    return bool(passed <= on_floor + _COUNTING_BIAS * signals)


class _Band:
    """The sorted signals of some of the flows in one band, such as those of one nucleotide."""

    def __init__(self, reads: Reads, windows: CountingWindows, band: slice, is_chosen: np.ndarray) -> None:
        chosen = is_chosen[windows.flows[band]]
        window_of_flow = np.nonzero(chosen)[0]
        inside = windows.inside[:, band][:, window_of_flow]
        self.is_chosen = is_chosen  # By flow, all along the run.
        self.flows = windows.flows[band][chosen]
        self.depth = inside.sum(axis=0)
        self.signals = np.sort(reads.signals[:, self.flows][inside])
        self.centre = self.depth @ self.flows / max(len(self.signals), 1)

    def match(self, positive_probabilities: np.ndarray) -> _Cut:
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
            return _Cut(floor, zero, one)
        # Far from the valley the bases are not independent, and there is no reason to lean towards it.
        lean = np.sign(towards_floor) * max(2 * slack - abs(towards_floor), 0)
        return _Cut(self._quantile(empty + lean), zero, one)

    def count_around_floor(self, match: _Cut) -> tuple[int, int]:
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
