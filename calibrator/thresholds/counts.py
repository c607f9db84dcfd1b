"""Counts of positive signals in windows of flows: as observed, as the theory expects, and how far apart.

The optimiser makes that distance small. What is expected depends on the bases, so they are modelled here too.
"""

import math
from functools import cache

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode, flows_of
from calibrator.core.reads import Inserts, Reads
from calibrator.theory import Background, positive_probabilities, window_distributions

_WIDEST = 32  # The flows of a window, unless the reads are very short.
_END_FLOWS = 4  # Windows stay clear of a read's ends, whose flows are positive by construction.
_BAND_WINDOWS = 1000  # A band is widened until the reads have this many windows in it.
_MOST_SHORTFALL = 0.05

_PSEUDOCOUNT = 0.5  # It keeps a count that the theory rules out from being infinitely bad.
_LEAST_DIVERGENCE = 1e-6

# Longer homopolymers count as this long, so that one wild signal cannot tilt the composition.
_LONGEST_IN_COMPOSITION = 12
# This is added to every count, so that nothing is impossible.
_EXTRA_BASES = 1


class CountingWindows:
    """The windows of some reads that lie wholly inside their inserts, joined into bands of flows."""

    def __init__(self, reads: Reads) -> None:
        first = reads.inserts.first + _END_FLOWS
        end = reads.inserts.end - _END_FLOWS
        origin, self.width = _origin_and_width(first, end)
        last_start = end.max(initial=0) - _END_FLOWS - self.width
        starts = np.arange(origin, last_start + 1, self.width)
        after_first = starts >= first[:, None]

        self.flows = starts[:, None] + np.arange(self.width)  # Windows × width.
        self.inside = after_first & (starts + self.width <= end[:, None])  # Reads × windows.
        self.depth = self.inside.sum(axis=0)
        self.bands = _join_into_bands(self.depth)

        entering = (after_first & (starts <= end[:, None])).sum(axis=0)
        survival = np.maximum(entering, 1) / np.maximum(self.depth, 1)
        self._ending_rate = np.log(survival).clip(max=1)

        # The template is taken to begin on the key's last flow, which its first base may share.
        key_end = max(flows_of(reads.key, reads.flow_order), default=0)
        self._skipped = min(key_end, origin)
        self._flow_order = reads.flow_order[self._skipped :]
        self._starts = starts - self._skipped

        # Windows × width × counts: which flows enter the count of all flows, and that of each nucleotide.
        is_nucleotide = encode(reads.flow_order)[self.flows][..., None] == np.arange(4)
        self._counted = np.dstack([np.ones(self.flows.shape), is_nucleotide]).astype(np.float32)

    def positive_probabilities(self, background: Background) -> np.ndarray:
        """The probability that each flow is positive, in a window that lies inside its read."""
        probabilities = positive_probabilities(self._flow_order, background)
        probabilities = np.pad(probabilities, (self._skipped, 0))
        shortfall = self._shortfall(self._exact(background))
        probabilities[self.flows] *= 1 - shortfall[:, None]
        return probabilities

    def observed(self, positive: np.ndarray) -> np.ndarray:
        """(All flows, then each nucleotide's) × bands × counts: the windows with each count of positives."""
        covered = slice(self.flows[0, 0], self.flows[-1, -1] + 1)
        by_read = positive[:, covered].reshape(*self.inside.shape, -1)
        by_window = by_read.transpose(1, 0, 2).astype(np.float32)
        counts = (by_window @ self._counted).astype(np.int64)
        histograms = []
        for band in self.bands:
            in_band = counts[band][self.inside.T[band]]
            histograms.append([np.bincount(column, minlength=self.width + 1) for column in in_band.T])
        return np.array(histograms).transpose(1, 0, 2)

    def expected(self, background: Background) -> np.ndarray:
        """As `observed`, under the exact distribution."""
        distributions = [self._exact(background, nucleotide) for nucleotide in (None, *NUCLEOTIDES)]
        shortfall = self._shortfall(distributions[0])
        histograms = []
        for exact in distributions:
            tilted = _tilt(exact, shortfall)
            histograms.append([self.depth[band] @ tilted[band] for band in self.bands])
        return np.array(histograms)

    def _exact(self, background: Background, nucleotide: str | None = None) -> np.ndarray:
        return window_distributions(self._flow_order, self._starts, self.width, background, nucleotide)

    def _shortfall(self, exact: np.ndarray) -> np.ndarray:
        """The share of each window's positives that is lost because busier reads reach their ends sooner."""
        mean, variance = _moments(exact)
        shortfall = self._ending_rate * variance / np.maximum(mean, 1) ** 2
        return np.minimum(shortfall, _MOST_SHORTFALL)


def _origin_and_width(first: np.ndarray, end: np.ndarray) -> tuple[int, int]:
    """Where the windows start, and a width at which a typical read holds at least two of them."""
    usable = end > first
    if not usable.any():
        return 0, _WIDEST
    origin = np.median(first[usable])
    typical_flows = np.median((end - first)[usable])
    return int(origin), int(np.clip(typical_flows // 2, 1, _WIDEST))


def _join_into_bands(depth: np.ndarray) -> list[slice]:
    """Stretches of neighbouring windows that each hold enough reads. ``depth`` has each window's reads."""
    bands = []
    start = 0
    for stop in range(1, len(depth) + 1):
        held = depth[start:stop].sum()
        remaining = depth[stop:].sum()
        is_full = held >= _BAND_WINDOWS and remaining >= _BAND_WINDOWS // 2
        is_last = held > 0 and remaining == 0
        if is_full or is_last:
            bands.append(slice(start, stop))
            start = stop
    return bands


def _moments(distributions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each row's distribution of counts."""
    counts = np.arange(distributions.shape[1])
    mean = distributions @ counts
    variance = distributions @ counts**2 - mean**2
    return mean, np.maximum(variance, 0.01)


def _tilt(distributions: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
    """Tilt each distribution exponentially, so that its mean falls by about the share ``shortfall``."""
    mean, variance = _moments(distributions)
    counts = np.arange(distributions.shape[1])
    weights = distributions * np.exp(-np.outer(shortfall * mean / variance, counts))
    return weights / weights.sum(axis=1, keepdims=True)


def divergence(observed: np.ndarray, expected: np.ndarray) -> float:
    """The Kullback-Leibler divergence in nats a window, less what sampling alone would give.

    It is summed over the five counts of `CountingWindows`, so that one nucleotide's false positives cannot
    cancel another's misses.
    """
    sizes, mean_terms = _terms_by_chance()
    histograms = observed[..., 0].size
    by_chance = np.interp(expected, sizes, mean_terms).sum() - histograms / 2
    excess = _terms(observed, expected).sum() - by_chance
    windows = observed[0].sum()
    return max(float(excess / windows), _LEAST_DIVERGENCE)


def _terms(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return observed * np.log((observed + _PSEUDOCOUNT) / (expected + _PSEUDOCOUNT))


@cache
def _terms_by_chance() -> tuple[np.ndarray, np.ndarray]:
    """Several expected counts, and the mean of `_terms` for a Poisson count of each. It tends to a half."""
    sizes = np.geomspace(1e-6, 100, 60)[:, None]
    counts = np.arange(200)
    log_factorials = [math.lgamma(count + 1) for count in counts]
    poisson = np.exp(counts * np.log(sizes) - sizes - log_factorials)
    return sizes[:, 0], (poisson * _terms(counts, sizes)).sum(axis=1)


def estimate_background(
    lengths: np.ndarray, nucleotides: np.ndarray, inserts: Inserts, kind: str
) -> Background:
    """Independent bases (``"iid"``) or a first-order chain (``"markov"``) that fits the inserts' calls."""
    is_inside = inserts.mask(lengths.shape[1], margin=1)
    counted = np.minimum(lengths, _LONGEST_IN_COMPOSITION) * is_inside
    if kind == "iid":
        bases = _count_bases(counted, nucleotides) + _EXTRA_BASES
        return Background.iid(bases / bases.sum())
    pairs = _count_pairs(counted, nucleotides) + _EXTRA_BASES
    return Background.markov(pairs / pairs.sum(axis=1, keepdims=True))


def _count_bases(lengths: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    by_flow = lengths.sum(axis=0, dtype=np.uint32)
    return np.bincount(nucleotides, weights=by_flow, minlength=4)


def _count_pairs(lengths: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    """How often each base follows each other, 4 × 4."""
    reads, flows = np.nonzero(lengths)
    bases = nucleotides[flows]
    first_bases = bases[:-1]
    second_bases = bases[1:]
    is_same_read = reads[:-1] == reads[1:]
    is_pair = is_same_read & (first_bases != second_bases)
    between_homopolymers = np.bincount(4 * first_bases + second_bases, weights=is_pair, minlength=16)
    within_homopolymers = np.bincount(bases, weights=lengths[reads, flows] - 1, minlength=4)
    return between_homopolymers.reshape(4, 4) + np.diag(within_homopolymers)
