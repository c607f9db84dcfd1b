"""Finding the levels of 0-mers, 1-mers and longer homopolymers along the flows."""

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.signals.smoothing import FlowSmoother
from calibrator.signals.tails import has_own_peak
from calibrator.thresholds.levels import Levels

_ROUNDS = 4
_USUAL_SIGNALS = 100_000
LONGEST_FITTED = 6  # Longer homopolymers are miscalled too often to show the step.
_DRIFT = 0.01  # The prior standard deviation of a level's change between knots, in bases.
_OUTLIER = 0.25  # A signal this many bases from its level counts half.
_FARTHEST = 10  # A signal further than this many widths from its level costs no more.
# A repeat or a skewed genome can lack a length. These bounds keep its level out of the next peak's tail.
_OWN_LEVEL = 0.2  # The bases by which one nucleotide's level may differ from that of all four.
_STEP_RANGE = (0.75, 1.5)  # The signal of a further base, over that of the first one.
_REACH = 64  # The flows on either side over which the level of all four nucleotides is averaged.


class InsertSignals(NamedTuple):
    """A subsample of the signals inside the inserts, each with its flow."""

    signals: np.ndarray
    flows: np.ndarray

    @classmethod
    def of(cls, reads: Reads, size: int = _USUAL_SIGNALS) -> "InsertSignals":
        """From evenly spaced reads, with about ``size`` to twice as many signals if there are enough."""
        inner_flows = (reads.inserts.end - reads.inserts.first - 2).clip(min=0)
        stride = max(int(inner_flows.sum()) // size, 1)
        rows = slice(None, None, stride)
        inside = reads.inserts.take(rows).mask(reads.flows, margin=1)
        return cls(reads.signals[rows][inside], np.nonzero(inside)[1])

    def scaled(self, levels: Levels) -> np.ndarray:
        """The signals on a scale where an n-mer is typically n."""
        return levels.at(self.flows).to_lengths(self.signals)


class _Rounded(NamedTuple):
    """Signals that were rounded to their nearest levels."""

    lengths: np.ndarray
    residuals: np.ndarray  # In bases.
    noise: np.ndarray


def usual_noise(lengths: np.ndarray) -> np.ndarray:
    """The standard deviation that instruments usually have at each length, in bases."""
    return 0.1 + 0.03 * lengths


def _round_to_levels(subsample: InsertSignals, levels: Levels) -> _Rounded:
    scaled = subsample.scaled(levels)
    lengths = np.maximum(np.floor(scaled + 0.5), 0)
    return _Rounded(lengths, scaled - lengths, usual_noise(lengths))


def _mean_of_all_nucleotides(level: np.ndarray, seen_at: np.ndarray) -> np.ndarray:
    """A running mean of a level, in which each flow counts as often as it occurs in ``seen_at``."""
    weights = np.bincount(seen_at, minlength=len(level)) + 1e-6
    window = np.hanning(2 * _REACH + 1)
    total = np.convolve(weights * level, window)
    weight = np.convolve(weights, window)
    return total[_REACH:-_REACH] / weight[_REACH:-_REACH]


class _LevelRegression:
    """Robust regression of signals on their rounded lengths. It works in units of a typical first base."""

    def __init__(
        self, subsample: InsertSignals, start: Levels, smoother: FlowSmoother, flow_weights: np.ndarray | None
    ) -> None:
        self._step_weights = 1.0 if flow_weights is None else flow_weights[subsample.flows]
        self._subsample = subsample
        self._smoother = smoother
        self._unit = float(np.median(start.first_step))
        self._baseline = float(np.median(start.zero)) / self._unit
        self._signals = subsample.signals / self._unit
        self._nucleotides = smoother.nucleotides.astype(np.int64)[subsample.flows]

    def improve(self, levels: Levels) -> Levels:
        """Round to ``levels``, and move each level to the middle of its signals."""
        lengths, residuals, noise = _round_to_levels(self._subsample, levels)
        variances = (1 + (residuals / _OUTLIER) ** 2) * noise**2
        weights = has_own_peak(self._nucleotides, lengths) / variances
        zero, one = self._fit_zero_and_one(lengths, weights)
        step = self._fit_step(lengths, weights * self._step_weights, one)
        least_step, most_step = np.outer(_STEP_RANGE, one - zero)
        step = np.clip(step, least_step, most_step)
        return Levels(zero * self._unit, one * self._unit, step * self._unit)

    def _fit_zero_and_one(self, lengths: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_zero = lengths == 0
        is_one = lengths == 1
        above_baseline = self._signals - self._baseline
        zero = self._baseline + self._slope(weights * is_zero, 1, above_baseline)
        one = self._baseline + 1 + self._slope(weights * is_one, 1, above_baseline - 1)

        flows = self._subsample.flows
        common_zero = _mean_of_all_nucleotides(zero, flows[is_zero])
        common_one = _mean_of_all_nucleotides(one, flows[is_one])
        gap = np.maximum(common_one - common_zero, 0.1)
        zero_in_bases = np.clip((zero - common_zero) / gap, -_OWN_LEVEL, _OWN_LEVEL)
        one_in_bases = np.clip((one - common_zero) / gap, 1 - _OWN_LEVEL, 1 + _OWN_LEVEL)
        return common_zero + gap * zero_in_bases, common_zero + gap * one_in_bases

    def _fit_step(self, lengths: np.ndarray, weights: np.ndarray, one: np.ndarray) -> np.ndarray:
        flows = self._subsample.flows
        further_bases = lengths - 1
        usual_step = one - self._baseline
        residuals = self._signals - one[flows] - further_bases * usual_step[flows]
        shows_step = (lengths > 1) & (lengths <= LONGEST_FITTED)
        return usual_step + self._slope(weights * shows_step, further_bases, residuals)

    def _slope(self, weights: np.ndarray, regressor: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        """The weighted least-squares slope of ``values`` on ``regressor``, smooth along the flows."""
        flows = self._subsample.flows
        run_flows = len(self._smoother.nucleotides)
        precision = np.bincount(flows, weights * regressor**2, run_flows)
        weighted_sum = np.bincount(flows, weights * regressor * values, run_flows)
        return self._smoother.curve(precision, weighted_sum, _DRIFT)


def refine_levels(
    subsample: InsertSignals, start: Levels, smoother: FlowSmoother, flow_weights: np.ndarray | None = None
) -> Levels:
    """The levels that the signals settle on, from a rough ``start``.

    ``flow_weights`` say how much a signal of each flow counts towards the step.
    """
    regression = _LevelRegression(subsample, start, smoother, flow_weights)
    levels = start
    for _ in range(_ROUNDS):
        levels = regression.improve(levels)
    return levels


def levels_likelihood(subsample: InsertSignals, levels: Levels) -> float:
    """The mean log-likelihood of a signal under Laplace noise, for choosing between levels of any scale.

    The prior is an average template, and a second base that adds about as much signal as the first. It keeps
    levels that call every 1-mer a 2-mer, or every 3-mer a 1-mer, from winning.
    """
    lengths, residuals, noise = _round_to_levels(subsample, levels)
    distances = np.minimum(np.abs(residuals) / noise, _FARTHEST)
    width = max(float(distances.mean()), 1e-3)
    own = levels.at(subsample.flows)
    signal_per_base = np.where(lengths > 1, own.step, own.first_step)
    scale = signal_per_base * noise * width
    length_prior = -np.log(4) * np.clip(lengths - 1, 0, 10)
    step_penalty = np.log(own.step / own.first_step) ** 2
    log_likelihoods = length_prior - step_penalty - np.log(scale) - distances / width
    return float(log_likelihoods.mean())
