"""Finding the levels of 0-mers, 1-mers and longer runs along the flows."""

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.emission.levels import Levels
from calibrator.emission.smoothing import FlowSmoother
from calibrator.emission.tails import has_own_peak

_ROUNDS = 4
_MOST_VALUES = 100_000
_LONGEST = 6  # longer runs are too often miscalled to show the step
_DRIFT = 0.01  # of a level between knots, in bases
_OUTLIER = 0.25  # a signal this many bases from its level counts half
# A repeat or a skewed genome can lack a length. These keep its level from sinking into the next peak's tail.
_OWN_LEVEL = 0.2  # bases by which one nucleotide's level may differ from that of all four
_STEP_RANGE = (0.75, 1.5)  # of a further base's signal, over the first one's
_REACH = 64  # flows


class Sample(NamedTuple):
    """Signals from inside the inserts, each with its flow."""

    signals: np.ndarray
    flows: np.ndarray

    @classmethod
    def of(cls, reads: Reads, size: int = _MOST_VALUES) -> "Sample":
        """Of evenly spaced reads, with about ``size`` to twice as many signals if there are enough."""
        stride = max(int((reads.inserts.end - reads.inserts.first - 2).clip(min=0).sum()) // size, 1)
        inside = reads.inserts.take(slice(None, None, stride)).mask(reads.flows, margin=1)
        return cls(reads.signals[::stride][inside], np.nonzero(inside)[1])


def _rounded(sample: Sample, levels: Levels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each signal's nearest length, its distance from it, and the usual noise at that length."""
    scaled = levels.at(sample.flows).to_lengths(sample.signals)
    lengths = np.maximum(np.floor(scaled + 0.5), 0)
    return lengths, scaled - lengths, 0.1 + 0.03 * lengths


def _of_all_nucleotides(level: np.ndarray, seen_at: np.ndarray) -> np.ndarray:
    """A running mean along the flows, in which each counts by the signals that it has at this level."""
    weights, window = np.bincount(seen_at, minlength=len(level)) + 1e-6, np.hanning(2 * _REACH + 1)
    total, weight = (np.convolve(values, window)[_REACH:-_REACH] for values in (weights * level, weights))
    return total / weight


def refine_levels(sample: Sample, start: Levels, smoother: FlowSmoother) -> Levels:
    """Round to the nearest level and move each level to the middle of its signals, a few times over."""
    unit = float(np.median(start.one - start.zero))
    signals, flows = sample.signals / unit, len(start.zero)
    nucleotides = smoother.nucleotides.astype(np.int64)[sample.flows]

    def slope(weights: np.ndarray, times: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        precision = np.bincount(sample.flows, weights * times**2, flows)
        return smoother.curve(precision, np.bincount(sample.flows, weights * times * values, flows), _DRIFT)

    levels, baseline = start, float(np.median(start.zero)) / unit
    for _ in range(_ROUNDS):
        lengths, residuals, noise = _rounded(sample, levels)
        weights = has_own_peak(nucleotides, lengths) / ((1 + (residuals / _OUTLIER) ** 2) * noise**2)
        zero = baseline + slope(weights * (lengths == 0), 1, signals - baseline)
        one = baseline + 1 + slope(weights * (lengths == 1), 1, signals - baseline - 1)
        common_zero = _of_all_nucleotides(zero, sample.flows[lengths == 0])
        gap = np.maximum(_of_all_nucleotides(one, sample.flows[lengths == 1]) - common_zero, 0.1)
        zero = common_zero + gap * np.clip((zero - common_zero) / gap, -_OWN_LEVEL, _OWN_LEVEL)
        one = common_zero + gap * np.clip((one - common_zero) / gap, 1 - _OWN_LEVEL, 1 + _OWN_LEVEL)
        extra, usual = lengths - 1, one - baseline
        beyond = signals - one[sample.flows] - extra * usual[sample.flows]
        step = usual + slope(weights * ((extra > 0) & (lengths <= _LONGEST)), extra, beyond)
        levels = Levels(zero * unit, one * unit, np.clip(step, *np.outer(_STEP_RANGE, one - zero)) * unit)
    return levels


def levels_likelihood(sample: Sample, levels: Levels) -> float:
    """The mean log likelihood of a signal, for choosing between levels that may differ in scale.

    The prior is an average template, and a second base that adds about as much signal as the first. It keeps
    levels that call every 1-mer a 2-mer, or every 3-mer one, from winning.
    """
    lengths, residuals, noise = _rounded(sample, levels)
    distances = np.abs(residuals) / noise
    width = max(float(np.minimum(distances, 10).mean()), 1e-3)
    at = levels.at(sample.flows)
    scale = np.where(lengths > 1, at.step, at.one - at.zero) * noise * width
    prior = -np.log(4) * np.clip(lengths - 1, 0, 10) - np.log(at.step / (at.one - at.zero)) ** 2
    return float((prior - np.log(scale) - np.minimum(distances, 10) / width).mean())
