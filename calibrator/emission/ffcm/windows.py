"""Histograms of positive signals in windows of flows, and their divergence from the exact distribution."""

import math
from functools import cache

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode, flows_of
from calibrator.core.reads import Reads
from calibrator.theory import Background, positive_probabilities, window_distributions

_WINDOW = 32  # flows in which positive signals are counted
_MARGIN = 4  # a read's first and last flows are positive by construction
_BAND_WINDOWS = 1000  # a band is widened until it holds this many read windows
_PADDING = 0.5  # added to observed and expected windows, so that an impossible count is not infinitely bad
_LEAST_DIVERGENCE = 1e-6


class Windows:
    """The windows of a sample's reads that lie wholly inside their inserts, grouped into bands of flows."""

    def __init__(self, reads: Reads) -> None:
        first, end = reads.inserts.first + _MARGIN, reads.inserts.end - _MARGIN
        live = end > first
        origin = int(np.median(first[live])) if live.any() else 0
        self.width = int(np.clip(np.median((end - first)[live]) // 2, 1, _WINDOW)) if live.any() else _WINDOW
        starts = np.arange(origin, end.max(initial=0) - _MARGIN - self.width + 1, self.width)
        self.flows = starts[:, None] + np.arange(self.width)
        self.inside = (starts >= first[:, None]) & (starts + self.width <= end[:, None])
        self.depth = self.inside.sum(axis=0)
        began = ((starts >= first[:, None]) & (starts <= end[:, None])).sum(axis=0)
        self._ending = np.log(np.maximum(began, 1) / np.maximum(self.depth, 1)).clip(max=1)
        self.bands: list[slice] = []
        start = 0
        for stop in range(1, len(starts) + 1):
            held, rest = self.depth[start:stop].sum(), self.depth[stop:].sum()
            if (held >= _BAND_WINDOWS and rest >= _BAND_WINDOWS // 2) or (held and not rest):
                self.bands.append(slice(start, stop))
                start = stop
        # The template is taken to begin on the key's last flow, which its first base may share.
        self._skipped = min(max(flows_of(reads.key, reads.flow_order), default=0), origin)
        self._order, self._starts = reads.flow_order[self._skipped :], starts - self._skipped
        is_nucleotide = encode(reads.flow_order)[self.flows][..., None] == np.arange(4)
        self._counted = np.dstack([np.ones(self.flows.shape), is_nucleotide]).astype(np.float32)

    def positive_chances(self, background: Background) -> np.ndarray:
        """The probability that each flow is positive, in a window that lies inside its read."""
        chances = np.pad(positive_probabilities(self._order, background), (self._skipped, 0))
        chances[self.flows] *= 1 - self._shortfall(self._exact(background))[:, None]
        return chances

    def observed(self, positive: np.ndarray) -> np.ndarray:
        """(All flows, then each nucleotide's) × bands × counts: the windows with so many positives."""
        by_window = positive[:, self.flows[0, 0] : self.flows[-1, -1] + 1].reshape(*self.inside.shape, -1)
        counts = (by_window.transpose(1, 0, 2).astype(np.float32) @ self._counted).astype(np.int64)
        chosen = (counts[band][self.inside.T[band]] for band in self.bands)
        histograms = [[np.bincount(kind, minlength=self.width + 1) for kind in band.T] for band in chosen]
        return np.array(histograms).transpose(1, 0, 2)

    def expected(self, background: Background) -> np.ndarray:
        """As `observed`, under the exact distribution."""
        kinds = [self._exact(background, nucleotide) for nucleotide in (None, *NUCLEOTIDES)]
        shortfall, tilted = self._shortfall(kinds[0]), []
        for exact in kinds:
            mean, variance = _moments(exact)
            weights = exact * np.exp(-np.outer(shortfall * mean / variance, np.arange(self.width + 1)))
            tilted.append(weights / weights.sum(axis=1, keepdims=True))
        return np.array([[self.depth[band] @ kind[band] for band in self.bands] for kind in tilted])

    def _exact(self, background: Background, nucleotide: str | None = None) -> np.ndarray:
        return window_distributions(self._order, self._starts, self.width, background, nucleotide)

    def _shortfall(self, exact: np.ndarray) -> np.ndarray:
        """The share of each window's positives that is lost because busier reads reach their ends sooner."""
        mean, variance = _moments(exact)
        return np.minimum(self._ending * variance / np.maximum(mean, 1) ** 2, 0.05)


def _moments(distributions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.arange(distributions.shape[1])
    mean = distributions @ counts
    return mean, np.maximum(distributions @ counts**2 - mean**2, 0.01)


def divergence(observed: np.ndarray, expected: np.ndarray) -> float:
    """Kullback-Leibler's in nats a window, summed over the five counts, less what chance would give."""
    sizes, by_chance = _chance_terms()
    chance = np.interp(expected, sizes, by_chance).sum() - observed[..., 0].size / 2
    return max(float((_terms(observed, expected).sum() - chance) / observed[0].sum()), _LEAST_DIVERGENCE)


def _terms(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return observed * np.log((observed + _PADDING) / (expected + _PADDING))


@cache
def _chance_terms() -> tuple[np.ndarray, np.ndarray]:
    """The mean of `_terms` for Poisson counts of several expected sizes. It tends to a half."""
    sizes, counts = np.geomspace(1e-6, 100, 60)[:, None], np.arange(200)
    chances = np.exp(counts * np.log(sizes) - sizes - [math.lgamma(count + 1) for count in counts])
    return sizes[:, 0], (chances * _terms(counts, sizes)).sum(axis=1)
