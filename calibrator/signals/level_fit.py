"""Finding the levels of 0-mers, 1-mers and longer homopolymers along the flows."""

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.redundancy import PLACE_VARIANCE
from calibrator.core.subsample import every_nth, stratified
from calibrator.signals.smoothing import FlowSmoother
from calibrator.thresholds.levels import Levels

logger = logging.getLogger(__name__)

# Telling a length that a run really has from the tail of the peak beside it.
#
# A repeat, a skewed genome or an amplicon can lack a length. If the fit learned that length from the miscalls
# that land on it, its mean would move into the next peak and draw ever more of them.

_LENGTHS = 9  # Lengths from 0 are counted apart, and the last of these stands for all longer ones.
# A length with fewer signals than this share of its neighbour's may be no more than that neighbour's tail.
_TAIL_OF_A_NUCLEOTIDE = 0.05
# A single flow can be judged more strictly, since the other flows still teach a length that it loses.
_TAIL_OF_A_FLOW = 0.125
# One template has one length on each flow, or two alleles with like shares, however noisy its signals are.
_TAIL_OF_ONE_TEMPLATE = 0.6
_CONTEXTS = 8
_BY_CHANCE = 3  # One flow may lack this many signals of a length although its reads can have it.


def _cells(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Flat indices into a table of rows × lengths."""
    columns = np.minimum(lengths, _LENGTHS - 1).astype(np.int64)
    return rows * _LENGTHS + columns


def _tallest_tails(counts: np.ndarray, tail: float) -> np.ndarray:
    """Rows × lengths: the most signals that any one peak may put on each length, its own included."""
    lengths = np.arange(_LENGTHS)
    distances = np.abs(lengths[:, None] - lengths)
    return (counts[:, None] * tail**distances).max(axis=2)


def contexts_of(nucleotides: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """For consecutive flows, a number for the nucleotide and for whether the homopolymer before is a 1-mer.

    The two strands of a repeat such as CGG give each nucleotide two lengths, but only one in each context.
    """
    is_positive = rounded > 0
    is_long = np.append(False, rounded[is_positive] > 1)
    return nucleotides + 4 * is_long[np.cumsum(is_positive) - is_positive]


def has_own_peak(contexts: np.ndarray, lengths: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """For each signal, whether its context has that length more often than miscalls alone would give.

    ``contexts`` are plain nucleotides, or come from `contexts_of`.
    """
    cells = _cells(contexts, lengths)
    counts = np.bincount(cells, weights, _CONTEXTS * _LENGTHS).reshape(_CONTEXTS, _LENGTHS)
    is_peak = counts >= _tallest_tails(counts, _TAIL_OF_A_NUCLEOTIDE)
    return is_peak.take(cells)


class FlowPeaks:
    """The lengths that each flow has, judged once from rounded signals so that no fit can confirm itself."""

    def __init__(self, flows: np.ndarray, rounded: np.ndarray, run_flows: int, is_one_template: bool) -> None:
        counts = np.bincount(_cells(flows, rounded), minlength=run_flows * _LENGTHS)
        counts = counts.reshape(run_flows, _LENGTHS)
        tail = _TAIL_OF_ONE_TEMPLATE if is_one_template else _TAIL_OF_A_FLOW
        self._is_peak = counts + _BY_CHANCE >= _tallest_tails(counts, tail)

    def has(self, flows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """For each signal, whether its flow has that length more often than miscalls alone would give."""
        return self._is_peak.take(_cells(flows, lengths))


_ROUNDS = 4
_USUAL_SIGNALS = 100_000
LONGEST_FITTED = 6  # Longer homopolymers are miscalled too often to show the step.
_DRIFT = 0.01  # The prior standard deviation of a level's change between knots, in bases.
_OUTLIER = 0.25  # A signal this many bases from its level counts half.
_WIDEST_PEAK = 0.12  # The median residual of the 1-mers, in bases.
_FARTHEST = 10  # A signal further than this many widths from its level costs no more.
# A repeat or a skewed genome can lack a length. These bounds keep its level out of the next peak's tail.
_OWN_LEVEL = 0.2  # The bases by which one nucleotide's level may differ from that of all four.
_STEP_RANGE = (0.75, 1.5)  # The signal of a further base, over that of the first one.
_REACH = 64  # The flows on either side over which the level of all four nucleotides is averaged.


class StartingLevels(NamedTuple):
    """The levels, and what the fit of the signal model may do to their step."""

    levels: Levels
    from_counts: Levels  # The best levels that the counts of positive signals lead to.
    flow_weights: np.ndarray  # What one signal of each flow is worth, given how the reads repeat each other.
    is_redundant: bool  # Whether they do so much.
    is_one_template: bool  # Whether nearly all of them are the same sequence.
    holds_step: bool  # Whether the step is the instrument's own, and is to stay so.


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


def are_blurred(scaled: np.ndarray) -> bool:
    """Whether peaks are so wide that each seems nearer to the larger one below it. 1-mers must lie at 1."""
    distances = np.abs(scaled - 1)
    in_peak = distances[distances < 0.5]
    return bool(2 * np.count_nonzero(in_peak > _WIDEST_PEAK) > len(in_peak))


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


# A run of one template.

_MOST_READS = 1000
# Reads share one template if most flows have their middle half of signals within so many bases.
_AGREEING_RANGE = 0.6
_AGREEING_FLOWS = 0.8


def medians_of_one_template(reads: Reads, levels: Levels) -> np.ndarray | None:
    """The median signal of each flow of a typical insert, or None if the reads differ from each other."""
    flows = slice(int(np.median(reads.inserts.first)), int(np.median(reads.inserts.end)))
    signals = reads.signals[every_nth(len(reads), _MOST_READS), flows]
    quartiles = np.quantile(signals, [0.25, 0.5, 0.75], axis=0)
    medians = quartiles[1]
    # Under a low gain any reads would seem to agree, so their range is measured in bases.
    low, _, high = levels.at(flows).to_lengths(quartiles)
    is_positive = high > 0.5
    agree = is_positive & (high - low < _AGREEING_RANGE)
    return medians[agree] if agree.sum() > _AGREEING_FLOWS * is_positive.sum() else None


# Whether a run gives good reason to doubt that each further base adds 1 to the signal.
#
# An error in this step grows with the length, so it is better left alone than fitted to a few places.

_CLEAR_DEPARTURE = 9.0  # This chi-squared amounts to three standard errors.
_NOMINAL_ONE_MER = 0.1  # 1-mers that lie further than this from 1 show another gain than the instrument's.
_MOST_SIGNALS = 10_000
_MIXTURE_ROUNDS = 10
_MIXED_LENGTHS = np.arange(1, LONGEST_FITTED + 2)[:, None]
_NARROWEST = 0.1  # As a share of the usual noise.


def step_is_nominal(
    subsample: InsertSignals,
    levels: Levels,
    flow_weights: np.ndarray,
    medians: np.ndarray | None,
    is_redundant: bool,
) -> bool:
    """True unless the run clearly departs from it.

    A signal counts by the weight of its flow. ``medians`` are those of `medians_of_one_template`.
    """
    # A run with hardly any longer homopolymer can still show another gain by its 1-mers.
    one_mer = float(np.median(levels.one[subsample.flows]))
    if abs(one_mer - 1) > _NOMINAL_ONE_MER:
        logger.debug("the step is fitted, since 1-mers lie at %.2f", one_mer)
        return False
    if medians is None:
        if is_redundant and are_blurred(subsample.scaled(levels._replace(step=levels.first_step))):
            return True  # A few sequences have too few places for their blurred peaks to show a step.
        chi_squared = _departure_of_signals(subsample, levels, flow_weights)
    else:
        logger.debug("the reads share one template, so each flow is one place")
        chi_squared = _departure_of_places(medians - one_mer, float(np.median(levels.step[subsample.flows])))
    logger.debug("the step departs from 1 with chi-squared %.1f", chi_squared)
    return chi_squared < _CLEAR_DEPARTURE


def _departure_of_places(excess: np.ndarray, step: float) -> float:
    """The likelihood-ratio test of the fitted step, from places that lie ``excess`` above the 1-mers' level.

    However noisy the reads are, their median leaves no doubt about a place's length.
    """
    further = np.round(excess)
    shows_step = (further > 0) & (further < LONGEST_FITTED)
    precision = shows_step / (PLACE_VARIANCE * usual_noise(further + 1) ** 2)
    nominal, fitted = (precision @ (excess - each * np.round(excess / each)) ** 2 for each in (1, step))
    return float(nominal - fitted)


def _departure_of_signals(subsample: InsertSignals, levels: Levels, flow_weights: np.ndarray) -> float:
    """The likelihood-ratio test of the fitted step, with each likelihood that of a mixture of lengths.

    Rounding would not do, because in a noisy run any smaller step leaves smaller residuals.
    """
    own = levels.at(subsample.flows)
    excess = subsample.signals - own.one
    longest_excess = (LONGEST_FITTED - 0.5) * np.minimum(own.step, 1)
    rows = np.flatnonzero((excess > 0) & (excess < longest_excess))
    some, stride = stratified(len(rows), _MOST_SIGNALS)
    rows = rows[some]
    weights = stride * flow_weights[subsample.flows[rows]]
    fitted = _mixture_log_likelihood(excess[rows], own.step[rows], weights)
    nominal = _mixture_log_likelihood(excess[rows], 1.0, weights)
    return 2 * (fitted - nominal)


def _mixture_log_likelihood(excess: np.ndarray, step: np.ndarray | float, weights: np.ndarray) -> float:
    """Of signals that lie ``excess`` above the 1-mers' level, with the best shares of lengths and noise."""
    noise = usual_noise(_MIXED_LENGTHS)
    squared_distances = ((excess - (_MIXED_LENGTHS - 1) * step) / noise) ** 2
    # Only the upper half of the 1-mers' peak is among the signals, which doubles its density.
    heights = np.where(_MIXED_LENGTHS == 1, 2, 1) / noise
    total_weight = weights.sum() + 1e-9
    shares = 0.5**_MIXED_LENGTHS
    width = 1.0
    for _ in range(_MIXTURE_ROUNDS):
        densities = shares * heights / width * np.exp(-squared_distances / (2 * width**2))
        likelihoods = densities.sum(axis=0) + 1e-9
        memberships = densities * (weights / likelihoods)
        shares = memberships.sum(axis=1, keepdims=True) / total_weight
        width = max(np.sqrt((memberships * squared_distances).sum() / total_weight), _NARROWEST)
    return float(weights @ np.log(likelihoods))
