"""The optimiser that moves the 0|1 thresholds until positive-signal counts fit the FFCM distribution.

A threshold shifts the histogram of positive signals per window and hardly reshapes it, so the divergence is
least where the means agree. Each round therefore takes each nucleotide's threshold in each band of flows from
the quantile that the theory expects, and then estimates the bases' composition again.
"""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import round_half_up
from calibrator.core.reads import Reads
from calibrator.theory import Background
from calibrator.thresholds.composition import estimate_background
from calibrator.thresholds.divergence import divergence
from calibrator.thresholds.levels import Levels
from calibrator.thresholds.quantiles import BandMatch, BandSignals
from calibrator.thresholds.windows import CountingWindows

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 10
_CONVERGED = 1e-4  # The share of calls that may still change in the last round.
# Reads that end early leave out some windows, which alone moves the counts by about a flow in a thousand.
_COUNTING_BIAS = 0.002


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


class _QuantileMatcher:
    """Finds one threshold for each band and each class of flows, such as those of one nucleotide."""

    def __init__(self, reads: Reads, windows: CountingWindows, flow_classes: np.ndarray) -> None:
        self._reads = reads
        self._windows = windows
        self._flow_classes = flow_classes
        self._bands: dict[int, list[BandSignals]] = {}
        for flow_class in np.unique(flow_classes).tolist():
            is_chosen = flow_classes == flow_class
            bands = [BandSignals(reads, windows, band, is_chosen) for band in windows.bands]
            self._bands[flow_class] = [band for band in bands if len(band.signals) > 1]

    def match(self, background: Background) -> _Round | None:
        """Thresholds and levels that run in straight lines between the centres of the bands."""
        probabilities = self._windows.positive_probabilities(background)
        curves = np.zeros((len(BandMatch._fields), self._reads.flows), np.float32)
        for flow_class, bands in self._bands.items():
            if not bands:
                logger.debug("counts cannot be matched: the reads are too short for a window")
                return None
            matches = np.array([band.match(probabilities) for band in bands])
            centres = [band.centre for band in bands]
            flows = np.flatnonzero(self._flow_classes == flow_class)
            curves[:, flows] = [np.interp(flows, centres, values) for values in matches.T]
        cuts, zero, one = curves
        gap = np.median(one - zero)
        if gap <= 0:
            logger.debug("counts cannot be matched: empty and positive flows have the same signal")
            return None
        one = np.maximum(one, zero + gap / 10)
        observed = self._windows.observed(self._reads.signals > cuts)
        return _Round(cuts, Levels(zero, one, one - zero), observed)

    def is_in_valley(self, found: _Round) -> bool:
        """Whether the thresholds of every class of flows lie between the peaks of 0-mers and 1-mers."""
        return all(_is_in_valley(bands, found) for bands in self._bands.values())


def _is_in_valley(bands: list[BandSignals], found: _Round) -> bool:
    """Whether no more signals lie between the thresholds and the valleys' floors than on those floors."""
    passed = 0
    on_floor = 0
    curves = (found.cuts, found.levels.zero, found.levels.one)
    for band in bands:
        means = [float(curve[band.flows].mean()) for curve in curves]
        band_passed, band_on_floor = band.count_around_floor(BandMatch(*means))
        passed += band_passed
        on_floor += band_on_floor
    signals = sum(len(band.signals) for band in bands)
    return bool(passed <= on_floor + _COUNTING_BIAS * signals)


def match_counts(reads: Reads, stored: np.ndarray, background: str | Background) -> MatchedCounts | None:
    """Run the optimiser. Returns None if the reads are too short, or their signals too even, to match."""
    windows = CountingWindows(reads)
    nucleotides = encode(reads.flow_order)
    composition = background if isinstance(background, Background) else Background.iid()
    # The total count hardly depends on the composition, so one threshold for all nucleotides is a safe start.
    first = _QuantileMatcher(reads, windows, np.zeros_like(nucleotides)).match(composition)
    if first is None:
        return None

    matcher = _QuantileMatcher(reads, windows, nucleotides)
    rounds = [first]
    converged = False
    while not converged and len(rounds) < _MOST_ROUNDS:
        previous = rounds[-1]
        if isinstance(background, str):
            # These calls come from the levels, since thresholds that fit a composition would only confirm it.
            lengths = round_half_up(previous.levels.to_lengths(reads.signals))
            composition = estimate_background(lengths, nucleotides, reads.inserts, background)
        latest = matcher.match(composition)
        if latest is None:
            return None
        changed = np.mean((reads.signals > latest.cuts) != (reads.signals > previous.cuts))
        converged = bool(len(rounds) > 1 and changed <= _CONVERGED)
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
        in_valley=matcher.is_in_valley(best),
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
