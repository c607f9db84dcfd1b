"""The optimiser that moves the 0|1 thresholds until positive-signal counts fit the FFCM distribution.

A threshold shifts the histogram of positive signals per window and hardly reshapes it, so the divergence is
least where the means agree. Each round therefore takes each nucleotide's threshold in each band of flows from
the quantile that the theory expects, and then estimates the bases' composition again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads, round_half_up
from calibrator.emission.ffcm.windows import Windows, divergence
from calibrator.emission.levels import Levels
from calibrator.emission.summary import CountMatch
from calibrator.priors.composition import estimate_background
from calibrator.theory import Background

_MOST_ROUNDS = 10
_SETTLED = 1e-4  # the share of calls that may still change in the last round
_SLACK = 2.0  # standard errors within which the counts cannot tell two thresholds apart
_VALLEY = 0.12  # half the width of a valley's floor, in bases


@dataclass(frozen=True, eq=False)
class MatchedCounts:
    cuts: np.ndarray  # the 0|1 threshold of each flow
    levels: tuple[Levels, Levels]  # rough guesses: for each nucleotide, and for all alike
    course: CountMatch


class _Round(NamedTuple):
    cuts: np.ndarray
    levels: Levels
    observed: np.ndarray


class _Cell:
    """The signals of one nucleotide in one band, sorted."""

    def __init__(self, reads: Reads, windows: Windows, band: slice, is_nucleotide: np.ndarray) -> None:
        wanted = is_nucleotide[windows.flows[band]]
        self.flows = windows.flows[band][wanted]
        inside = windows.inside[:, band][:, np.nonzero(wanted)[0]]
        self.depth = inside.sum(axis=0)
        self.signals = np.sort(reads.signals[:, self.flows][inside])
        self.centre = self.depth @ self.flows / max(len(self.signals), 1)

    def _between(self, rank: float) -> float:
        """Midway between two different signals, with as nearly ``rank`` below it as equal signals allow."""
        value = self.signals[int(np.clip(rank, 0, len(self.signals) - 1))]
        first, stop = (int(np.searchsorted(self.signals, value, side)) for side in ("left", "right"))
        place = min(max(first if rank - first < stop - rank else stop, 1), len(self.signals) - 1)
        return float(self.signals[place - 1] + self.signals[place]) / 2

    def match(self, positive_chances: np.ndarray) -> tuple[float, float, float]:
        """The threshold that gives the expected number of positives, and the levels of 0-mers and 1-mers.

        Where few signals lie, the counts fix a threshold only loosely, so the valley's floor is taken if they
        allow it.
        """
        size = len(self.signals)
        empty = size - self.depth @ positive_chances[self.flows]
        # Three in four positive flows are 1-mers, so their median lies three eighths of the way up.
        zero, one = self._between(empty / 2), self._between(empty + 0.375 * (size - empty))
        slack = _SLACK * np.sqrt(
            size / 8
        )  # neighbouring flows depend on each other, which halves the variance
        floor = _valley_floor(self.signals, zero, one)
        towards_valley = np.searchsorted(self.signals, np.float32(floor)) - empty
        if abs(towards_valley) <= slack:
            return floor, zero, one
        # Far from the valley the bases are not independent, and there is no reason to lean towards it.
        lean = np.sign(towards_valley) * max(2 * slack - abs(towards_valley), 0)
        return self._between(empty + lean), zero, one


def _valley_floor(ordered: np.ndarray, zero: float, one: float) -> float:
    """The emptiest place between two levels; the nearest to the middle, where the data cannot say."""
    places = np.linspace(0.3, 0.7, 21)
    edges = (zero + (one - zero) * (places + side * _VALLEY) for side in (1, -1))
    crowd = np.subtract(*(np.searchsorted(ordered, edge.astype(ordered.dtype)) for edge in edges))
    as_empty = places[crowd <= crowd.min() + np.sqrt(crowd.min())]
    return zero + (one - zero) * as_empty[np.abs(as_empty - 0.5).argmin()]


def _in_valley(cells: list[_Cell], found: _Round) -> bool:
    """Whether no more signals lie between the thresholds and the valleys' floors than on those floors."""
    passed = on_floor = 0
    for cell in cells:
        cut, zero, one = (float(curve[cell.flows].mean()) for curve in (found.cuts, *found.levels[:2]))
        floor, reach = _valley_floor(cell.signals, zero, one), _VALLEY * (one - zero)
        at_cut, low, at_floor, high = np.searchsorted(
            cell.signals, [cut, floor - reach, floor, floor + reach]
        )
        passed += abs(at_cut - at_floor)
        on_floor += high - low
    # Reads that end early leave out some windows, which alone moves the counts by about a flow in a thousand.
    return passed <= on_floor + 0.002 * sum(len(cell.signals) for cell in cells)


class _Thresholds:
    """One threshold for each band and group of flows."""

    def __init__(self, reads: Reads, windows: Windows, groups: np.ndarray) -> None:
        self._reads, self._windows, self._groups = reads, windows, groups
        self.cells: dict[int, list[_Cell]] = {}
        for group in np.unique(groups).tolist():
            cells = [_Cell(reads, windows, band, groups == group) for band in windows.bands]
            self.cells[group] = [cell for cell in cells if len(cell.signals) > 1]

    def match(self, background: Background) -> _Round | None:
        """Threshold and levels run in straight lines between the centres of the bands."""
        chances, curves = (
            self._windows.positive_chances(background),
            np.zeros((3, self._reads.flows), np.float32),
        )
        for group, cells in self.cells.items():
            if not cells:
                return None
            matches = np.array([cell.match(chances) for cell in cells])
            flows, centres = np.flatnonzero(self._groups == group), [cell.centre for cell in cells]
            curves[:, flows] = [np.interp(flows, centres, values) for values in matches.T]
        cuts, zero, one = curves
        if (gap := np.median(one - zero)) <= 0:
            return None
        one = np.maximum(one, zero + gap / 10)
        return _Round(cuts, Levels(zero, one, one - zero), self._windows.observed(self._reads.signals > cuts))


def match_counts(reads: Reads, stored: np.ndarray, background: str | Background) -> MatchedCounts | None:
    """Run the optimiser. None if the reads are too short, or their signals too even, to say anything."""
    windows, nucleotides = Windows(reads), encode(reads.flow_order)
    model = background if isinstance(background, Background) else Background.iid()
    # The total count hardly depends on the composition, so one threshold for all nucleotides is a safe start.
    if (first := _Thresholds(reads, windows, np.zeros_like(nucleotides)).match(model)) is None:
        return None
    thresholds, rounds, converged = _Thresholds(reads, windows, nucleotides), [first], False
    while not converged and len(rounds) < _MOST_ROUNDS:
        if isinstance(background, str):
            # From the levels, not from the thresholds: calls made to fit a composition would only confirm it.
            lengths = round_half_up(rounds[-1].levels.to_lengths(reads.signals))
            model = estimate_background(lengths, nucleotides, reads.inserts, background)
        if (latest := thresholds.match(model)) is None:
            return None
        changed = np.mean((reads.signals > latest.cuts) != (reads.signals > rounds[-1].cuts))
        converged = bool(len(rounds) > 1 and changed <= _SETTLED)
        rounds.append(latest)

    # Every round is judged against the last composition, and the best so far is the one that stands.
    before, expected = windows.observed(stored > 0), windows.expected(model)
    divergences = [divergence(each.observed, expected) for each in rounds]
    best = rounds[len(rounds) - 1 - int(np.argmin(divergences[::-1]))]
    course = CountMatch(
        divergences=[divergence(before, expected), *np.minimum.accumulate(divergences).tolist()],
        converged=converged,
        in_valley=all(_in_valley(cells, best) for cells in thresholds.cells.values()),
        window=windows.width,
        expected=expected[0].sum(axis=0) / expected[0].sum(),
        before=before[0].sum(axis=0),
        after=best.observed[0].sum(axis=0),
    )
    return MatchedCounts(best.cuts, (best.levels, first.levels), course)
