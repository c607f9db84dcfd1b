"""How far the observed histograms of positive signals lie from the expected ones."""

import math
from functools import cache

import numpy as np

_PSEUDOCOUNT = 0.5  # It keeps a count that the theory rules out from being infinitely bad.
_LEAST_DIVERGENCE = 1e-6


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
