"""Reads whose signals set them apart from the rest of their run, although no label does."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced

# A trait gives a positive number for each row of signals, which is nominally 1. NaN marks a flow to ignore.
Trait = Callable[[np.ndarray], np.ndarray]

# Later flows are reached by only some reads, so a drift would pass for a difference between reads.
_FLOWS = 320
_FEWEST_FLOWS = 40
_MOST_READS = 3000
_REACH = 0.4  # A peak is measured within this many bases of its level.
_LEAST_STEP = 0.65  # No instrument saturates so much that 2-mers lie closer to 1-mers.
# These are differences in the logarithm of a trait.
_BIN = 0.015
_LEAST_DISTANCE = 0.1  # The signal model follows smaller differences read by read.
_SIGNIFICANT = 3.0  # The standard errors by which a valley must lie below the peaks on both its sides.


def clusters(reads: Reads, trait: Trait) -> np.ndarray:
    """Each read's cluster, named for its typical value of the trait. Most runs are all one, called ``""``."""
    names = np.full(len(reads), "", object)
    is_long = np.minimum(reads.inserts.end, _FLOWS) - reads.inserts.first >= _FEWEST_FLOWS
    rows = np.flatnonzero(is_long)
    sampled = _logarithms(reads, rows[evenly_spaced(len(rows), _MOST_READS)], trait)
    sampled = sampled[np.isfinite(sampled)]
    cuts = (_valleys(sampled) or _cut_before_nominal(sampled)) if len(sampled) else []
    if cuts:
        values = _logarithms(reads, np.arange(len(reads)), trait)
        values[~(is_long & np.isfinite(values))] = np.median(sampled)
        numbers = np.digitize(values, cuts)
        for number in np.unique(numbers):
            names[numbers == number] = f"{np.exp(np.median(values[numbers == number])):.3g}"
    return names


def brightness(signals: np.ndarray) -> np.ndarray:
    """The level of each read's 1-mers."""
    return _peaks(signals)[0]


def second_step(signals: np.ndarray) -> np.ndarray:
    """How far each read's 2-mers lie above its 1-mers, as a share of the 1-mers' level."""
    one, two = _peaks(signals)
    steps = (two - one) / one
    # In a very noisy read the search for the 2-mers can end on the flank of the 1-mers.
    return np.where(steps >= _LEAST_STEP, steps, np.nan)


def _logarithms(reads: Reads, rows: np.ndarray, trait: Trait) -> np.ndarray:
    signals = reads.signals[rows, :_FLOWS]
    is_inside = reads.inserts.take(rows).mask(signals.shape[1], margin=1)
    with np.errstate(all="ignore"):  # A read may lack the signals that a trait needs.
        return np.log(trait(np.where(is_inside, signals, np.float32(np.nan))))


def _peaks(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean signal of each read's 1-mers and 2-mers."""
    empty, gain = _rough_levels(signals)

    def mean_near(level: np.ndarray) -> np.ndarray:
        is_near = np.abs(signals - level[:, None]) < _REACH * gain[:, None]
        return np.where(is_near, signals, 0).sum(axis=1) / np.count_nonzero(is_near, axis=1)

    zero = mean_near(empty)
    one = mean_near(empty + gain)
    return one, mean_near(mean_near(2 * one - zero))


def _rough_levels(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `group_scales.rough_levels`, for each row."""
    ordered = np.sort(signals, axis=1)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)

    def at(ranks: np.ndarray) -> np.ndarray:
        return ordered[np.arange(len(ordered)), np.minimum(ranks, counts - 1).astype(int)]

    empty, high = at(0.2 * counts), at(0.9 * counts)
    dark = np.count_nonzero(ordered <= (empty + (high - empty) / 4)[:, None], axis=1)
    return empty, at(dark + (counts - dark) / 3) - empty


def _valleys(values: np.ndarray) -> list[float]:
    """The rising values at which the histogram falls to under half of the peaks on both sides."""
    bins = ((values - values.min()) / _BIN).astype(int)
    counts = np.convolve(np.bincount(bins), np.ones(3))

    def between(first: int, end: int) -> list[int]:
        own = counts[first:end]
        peaks = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1])
        depths = np.where(own < peaks / 2, (peaks - own) / np.sqrt(peaks + own + 1), 0)
        if depths.max() <= _SIGNIFICANT:
            return []
        deepest = np.flatnonzero(depths == depths.max())
        cut = int(deepest[len(deepest) // 2])
        is_wide = (cut + own[cut:].argmax() - own[:cut].argmax()) * _BIN >= _LEAST_DISTANCE
        return [*between(first, first + cut), *([first + cut] if is_wide else []), *between(first + cut, end)]

    return [float(values.min()) + (cut - 0.5) * _BIN for cut in between(0, len(counts))]


def _cut_before_nominal(values: np.ndarray) -> list[float]:
    """Nominal reads in a run that is far from nominal have sound calls, and so the most to lose.

    They need no peak of their own, which the flank of a larger one would hide. The comparison of groups
    decides whether the reads beyond the cut get levels of their own.
    """
    median = float(np.median(values))
    return [median / 2] if abs(median) > _LEAST_DISTANCE / 2 else []
