"""The optimiser that moves the 0|1 thresholds until positive-signal counts fit the FFCM distribution.

The divergence is Kullback-Leibler's, in nats, of the observed histogram of positive signals per window from the
exact distribution, averaged over bands of flows. A threshold shifts that histogram and hardly reshapes it, so
the divergence is least where the means agree. Each round therefore takes each nucleotide's threshold in each band
from the quantile that the theory expects, and then estimates the bases' composition again.
"""

from dataclasses import dataclass

import numpy as np

from calibrator.calling.levels import Levels
from calibrator.fitting.background import estimate_background
from calibrator.fitting.summary import CountMatch
from calibrator.reads import Reads, encode, flows_of, round_half_up
from calibrator.theory import Background, positive_probabilities, window_distributions

_WINDOW = 32  # flows in which positive signals are counted
_MARGIN = 4  # a read's first and last flows are positive by construction
_BAND_WINDOWS = 1000  # a band is widened until it holds this many read windows
_MOST_ROUNDS = 10
_SETTLED = 1e-4  # the share of calls that may still change in the last round
_SLACK = 2.0  # standard errors within which the counts cannot tell two thresholds apart
_VALLEY = 0.12  # half the width of a valley's floor, in bases


@dataclass(frozen=True, eq=False)
class MatchedCounts:
    cuts: np.ndarray  # the 0|1 threshold of each flow
    levels: Levels  # a rough guess, from the signals either side
    course: CountMatch


class _Windows:
    """The windows of a sample's reads that lie wholly inside their inserts, grouped into bands of flows."""

    def __init__(self, reads: Reads) -> None:
        first, end = reads.inserts.first + _MARGIN, reads.inserts.end - _MARGIN
        live = end > first
        origin = int(np.median(first[live])) if live.any() else 0
        self.width = int(np.clip(np.median((end - first)[live]) // 2, 1, _WINDOW)) if live.any() else _WINDOW
        self.starts = np.arange(origin, reads.flows - self.width + 1, self.width)
        self.flows = self.starts[:, None] + np.arange(self.width)
        self.inside = (self.starts >= first[:, None]) & (self.starts + self.width <= end[:, None])
        self.depth = self.inside.sum(axis=0)
        self.bands: list[slice] = []
        start = 0
        for stop in range(1, len(self.starts) + 1):
            rest = self.depth[stop:].sum()
            if (self.depth[start:stop].sum() >= _BAND_WINDOWS and rest >= _BAND_WINDOWS // 2) or rest == 0:
                self.bands.append(slice(start, stop))
                start = stop
            if rest == 0:
                break

    def histograms(self, positive: np.ndarray) -> np.ndarray:
        """Bands × counts: how many windows have each number of positive flows."""
        counts = (
            positive[:, self.flows[0, 0] : self.flows[-1, -1] + 1].reshape(*self.inside.shape, -1).sum(axis=2)
        )
        return np.array(
            [np.bincount(counts[:, b][self.inside[:, b]], minlength=self.width + 1) for b in self.bands]
        )

    def expected(self, order: str, background: Background, skipped: int) -> np.ndarray:
        """As `histograms`, under the exact distribution for a template that starts on flow ``skipped``."""
        exact = window_distributions(
            order[skipped:], np.maximum(self.starts - skipped, 0), self.width, background
        )
        return np.array([self.depth[band] @ exact[band] for band in self.bands])


def _divergence(observed: np.ndarray, expected: np.ndarray) -> float:
    # Half a window of each count is added to both, so that one impossible window is not infinitely bad.
    return max(float((observed * np.log((observed + 0.5) / (expected + 0.5))).sum() / observed.sum()), 0.0)


class _Cell:
    """The signals of one nucleotide in one band, sorted."""

    def __init__(self, reads: Reads, windows: _Windows, band: slice, is_nucleotide: np.ndarray) -> None:
        wanted = is_nucleotide[windows.flows[band]]
        self.flows = windows.flows[band][wanted]
        inside = windows.inside[:, band][:, np.nonzero(wanted)[0]]
        self.depth = inside.sum(axis=0)
        self.signals = np.sort(reads.signals[:, self.flows][inside])
        self.centre = self.depth @ self.flows / max(len(self.signals), 1)

    def _between(self, rank: float) -> float:
        rank = int(np.clip(rank, 1, len(self.signals) - 1))
        return float(self.signals[rank - 1] + self.signals[rank]) / 2

    def match(self, positive_chances: np.ndarray) -> tuple[float, float, float]:
        """The threshold that gives the expected number of positives, and the levels of 0-mers and 1-mers."""
        size = len(self.signals)
        empty = size - self.depth @ positive_chances[self.flows]
        # Three in four positive flows are 1-mers, so their median lies three eighths of the way up.
        zero, one = self._between(empty / 2), self._between(empty + 0.375 * (size - empty))
        slack = _SLACK * np.sqrt(
            size / 8
        )  # neighbouring flows depend on each other, which halves the variance
        lowest, highest = self._between(empty - slack), self._between(empty + slack)
        return float(np.clip(_valley_floor(self.signals, zero, one), lowest, highest)), zero, one


def _valley_floor(ordered: np.ndarray, zero: float, one: float) -> float:
    """The emptiest place between two levels; the nearest to the middle, where the data cannot say."""
    places = np.linspace(0.3, 0.7, 21)
    edges = (zero + (one - zero) * (places + side * _VALLEY) for side in (1, -1))
    crowd = np.subtract(*(np.searchsorted(ordered, edge.astype(ordered.dtype)) for edge in edges))
    as_empty = places[crowd <= crowd.min() + np.sqrt(crowd.min())]
    return zero + (one - zero) * as_empty[np.abs(as_empty - 0.5).argmin()]


def _in_valley(cells: list[_Cell], matches: np.ndarray) -> bool:
    """Whether no more signals lie between the thresholds and the valleys' floors than on those floors."""
    passed = on_floor = 0
    for cell, (cut, zero, one) in zip(cells, matches, strict=True):
        floor, reach = _valley_floor(cell.signals, zero, one), _VALLEY * (one - zero)
        at_cut, low, at_floor, high = np.searchsorted(
            cell.signals, [cut, floor - reach, floor, floor + reach]
        )
        passed += abs(at_cut - at_floor)
        on_floor += high - low
    # Reads that end early leave out some windows, which alone moves the counts by about a flow in a thousand.
    return passed <= on_floor + 0.002 * sum(len(cell.signals) for cell in cells)


def match_counts(reads: Reads, stored: np.ndarray, background: str | Background) -> MatchedCounts | None:
    """Run the optimiser. None if the reads are too short, or their signals too even, to say anything."""
    windows, nucleotides = _Windows(reads), encode(reads.flow_order)
    if not windows.depth.any():
        return None
    by_nucleotide = {
        base: cells
        for base in range(4)
        if (
            cells := [
                c
                for b in windows.bands
                if len((c := _Cell(reads, windows, b, nucleotides == base)).signals) > 1
            ]
        )
    }
    if set(by_nucleotide) != set(nucleotides):
        return None
    skipped = min(max(flows_of(reads.key, reads.flow_order), default=0), int(windows.starts[0]))

    model = background if isinstance(background, Background) else Background.iid()
    curves, positive = np.zeros((3, reads.flows)), stored > 0
    before, divergences, converged = windows.histograms(positive), [], False
    while not converged and len(divergences) < _MOST_ROUNDS:
        chances = np.pad(positive_probabilities(reads.flow_order[skipped:], model), (skipped, 0))
        matches = {
            base: np.array([cell.match(chances) for cell in cells]) for base, cells in by_nucleotide.items()
        }
        for base, cells in by_nucleotide.items():
            flows, centres = np.flatnonzero(nucleotides == base), [cell.centre for cell in cells]
            curves[:, flows] = [np.interp(flows, centres, values) for values in matches[base].T]
        cuts, zero, one = curves.astype(np.float32)
        if np.median(one - zero) <= 0:
            return None
        one = np.maximum(one, zero + np.median(one - zero) / 10)
        levels = Levels(zero, one, one - zero)
        previous, positive = positive, reads.signals > cuts
        if isinstance(background, str):
            # From the levels, not from the thresholds: calls made to fit a composition would only confirm it.
            lengths = round_half_up(levels.to_lengths(reads.signals))
            model = estimate_background(lengths, nucleotides, reads.inserts, background)
        after, expected = windows.histograms(positive), windows.expected(reads.flow_order, model, skipped)
        converged = bool(divergences) and np.count_nonzero(positive != previous) <= _SETTLED * positive.size
        divergences.append(_divergence(after, expected))

    course = CountMatch(
        divergences=[_divergence(before, expected), *divergences],
        converged=bool(converged),
        in_valley=all(_in_valley(cells, matches[base]) for base, cells in by_nucleotide.items()),
        window=windows.width,
        expected=expected.sum(axis=0) / expected.sum(),
        before=before.sum(axis=0),
        after=after.sum(axis=0),
    )
    return MatchedCounts(cuts, levels, course)
