"""How far base-calling errors have moved the counts that are tested.

A few errors per kb would be enough to make independent bases look dependent. Setting uncertain flows
aside is no cure, since 1-mers are uncertain more often than 0-mers. So the errors are estimated, their
effect is taken off, and the tests allow for the uncertainty of that estimate.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced, every_nth
from calibrator.qc.windows import WindowCounts, WindowGrid, count_windows

_SURVEYED_FLOWS = 400_000
# Not knowing the tails' true shape puts each rate out by a share of its own, and both by a common one.
_SHAPE_COVARIANCE = 0.15**2 * np.eye(2) + 0.3**2
_PROBE_RATE = 0.005  # This is high enough to measure an effect, and low enough for errors not to meet.
_MOST_PROBES = 4  # Each read of a small run is probed up to this many times.

_VALLEYS = 3  # These are 0|1, 1|2 and 2|3, because the tests pool all longer homopolymers.
_CLASSES = _VALLEYS + 1
_LEVEL_FLOWS = 128  # This many flows share their levels.
_VALLEY_BINS = 40  # The number of bins between two levels.
_TAIL_BINS = slice(7, _VALLEY_BINS - 7)  # These bins show the tails of the peaks, and not their tops.
_LEAST_IN_TAILS = 10  # With fewer in those bins, there are no errors to speak of.
_SCORING_ROUNDS = 50
# A tail has three parameters: its log height in the middle of the valley, its log slope, and a power,
# which is 2 for a normal tail and 1 for an exponential one. The lower peak's come first.
_TAIL_PRIOR_MEAN = np.tile([0, np.log(6), 1.4], 2)
_TAIL_PRIOR_PRECISION = np.diag(np.tile([0.001, 0.5, 5.0], 2))
_HEIGHTS = slice(0, None, 3)
_LOG_SLOPES = slice(1, None, 3)
_POWERS = slice(2, None, 3)

logger = logging.getLogger(__name__)

_BLUR_FLOWS = 64  # The valley is judged in blocks of this many flows.
# With this share of the signals in the middle fifth of the valley, about one flow in 100 is miscalled.
_BLURRED_VALLEY = 0.015
_LEAST_IN_VALLEY = 10  # A block is judged only if that share is at least this many signals of each peak.


class Bias(NamedTuple):
    """What errors have added to the flat counts of all reads."""

    shifts: np.ndarray  # There is a row for each valley and direction of error.
    covariance: np.ndarray  # This is that of the relative errors in those rows.
    noise: np.ndarray  # The scatter of these rows is the chance error of the first two shifts.

    @classmethod
    def none(cls, columns: int) -> Bias:
        return cls(np.zeros((1, columns)), np.zeros((1, 1)), np.zeros((2, columns)))


def estimate_bias(
    signals: np.ndarray, lengths: np.ndarray, order: np.ndarray, grid: WindowGrid, observed: WindowCounts
) -> Bias:
    """The bias of ``observed``, which was counted from ``lengths`` in the windows of ``grid``."""
    rng = np.random.default_rng(0)
    reads = len(grid.rows)
    affordable = max(int(_SURVEYED_FLOWS / grid.spans.mean()), 1)
    surveyed = grid.take(evenly_spaced(reads, affordable))
    flows = np.arange(len(order))
    inside = (flows >= surveyed.first[:, None]) & (flows < surveyed.end[:, None])
    valleys = _estimate_miscalls(signals[surveyed.rows], lengths[surveyed.rows], order, inside, rng)

    # A false or missed 1-mer changes its neighbours' counts too, so its effect is found by experiment.
    probes = min(max(affordable // reads, 1), _MOST_PROBES)
    probed = surveyed.take(np.tile(np.arange(len(surveyed.rows)), probes))
    changes = _probe(lengths[probed.rows], order, probed, valleys[0].rates, rng)
    changes *= grid.spans.sum() / probed.spans.sum()

    shifts = np.zeros((2 * _VALLEYS, observed.columns))
    shifts[:2] = changes.sum(axis=1)
    _add_length_errors(observed.shaped(shifts).run_lengths, observed.run_lengths.sum(axis=0), valleys)
    covariance = np.zeros((2 * _VALLEYS, 2 * _VALLEYS))
    for lower, valley in enumerate(valleys):
        rows = slice(2 * lower, 2 * lower + 2)
        covariance[rows, rows] = valley.covariance + _SHAPE_COVARIANCE
    return Bias(shifts, covariance, changes.sum(axis=0))


def _add_length_errors(shifts: np.ndarray, totals: np.ndarray, valleys: list[_Miscalls]) -> None:
    """Errors between positive lengths only move homopolymers from one class of length to the next."""
    for lower in range(1, _VALLEYS):
        # Length n is in column n − 1.
        too_long, too_short = valleys[lower].rates
        lengthened = np.array([too_long * totals[:, lower - 1], -too_short * totals[:, lower]])
        rows = slice(2 * lower, 2 * lower + 2)
        shifts[rows, :, lower] = lengthened
        shifts[rows, :, lower - 1] = -lengthened


def _probe(
    lengths: np.ndarray, order: np.ndarray, grid: WindowGrid, rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """2 × reads × counts: what false and missed 1-mers do to each read, found by making more of them."""
    clean = count_windows(lengths, order, grid).flat()
    changes = np.zeros((2, *clean.shape))
    for true_length, rate_by_base in enumerate(rates):
        highest = rate_by_base.max()
        if highest <= 0:
            continue
        probe_rate = max(highest, _PROBE_RATE)
        # Flows are drawn with replacement, so a few more draws are needed to hit that share of them.
        draws = int(-np.log1p(-probe_rate) * lengths.size)
        drawn = rng.integers(lengths.size, size=draws)
        bases = order[drawn % len(order)]
        is_wrong = rng.random(draws) < rate_by_base[bases] / highest
        is_wrong &= lengths.flat[drawn] == true_length
        noisy = lengths.copy()
        noisy.flat[drawn[is_wrong]] = 1 - true_length
        difference = count_windows(noisy, order, grid).flat() - clean
        changes[true_length] = difference * highest / probe_rate
    return changes


class _Miscalls(NamedTuple):
    """Errors across one valley."""

    # By base, the first row is the share of the lower length that is called too long, and the second the
    # share of the upper length that is called too short.
    rates: np.ndarray
    covariance: np.ndarray  # This is 2 × 2, and is that of the relative errors in those two rows.


def _estimate_miscalls(
    signals: np.ndarray, lengths: np.ndarray, order: np.ndarray, inside: np.ndarray, rng: np.random.Generator
) -> list[_Miscalls]:
    """The errors across each valley, among the flows that ``inside`` marks."""
    histograms = _histograms(signals, lengths, order, inside, rng)
    class_sizes = histograms.sum(axis=(2, 3)).T + 0.5
    valleys = []
    for lower in range(_VALLEYS):
        called_short = histograms[:, lower, 1]
        called_long = histograms[:, lower + 1, 0]
        valleys.append(_across_valley(called_short, called_long, class_sizes[lower : lower + 2]))
    return valleys


def _histograms(
    signals: np.ndarray, lengths: np.ndarray, order: np.ndarray, inside: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Base × called length × (below, above its level) × bin: where signals lie between two levels."""
    chosen = np.flatnonzero(inside & (lengths < _CLASSES))
    called = lengths.ravel()[chosen]
    # Signals are stored in hundredths, which would fall unevenly into the bins.
    jitter = (rng.random(len(chosen), np.float32) - 0.5) / 100
    values = signals.ravel()[chosen] + jitter

    # A block is one nucleotide's flows within a stretch of flows, and a cell is one length in a block.
    block_of_flow = (np.arange(len(order)) // _LEVEL_FLOWS * 4 + order).astype(np.int32)
    blocks = np.tile(block_of_flow, len(lengths))[chosen]
    cells = blocks * _CLASSES + called
    block_count = (block_of_flow.max() // 4 + 1) * 4
    levels = _mean_levels(values, cells, block_count)

    # Each length has two halves, below and above its level, and each half faces one valley.
    gaps = np.maximum(np.diff(levels), 1e-6)
    gap_of_half = np.pad(gaps.repeat(2, axis=1), ((0, 0), (1, 1)), constant_values=1).ravel()
    offsets = values - levels.ravel()[cells]
    halves = 2 * cells + (offsets >= 0)
    scaled = (offsets / gap_of_half[halves]).clip(-1, 0.999)

    peaks = (blocks % 4) * _CLASSES + called
    bins = peaks * 2 * _VALLEY_BINS + ((scaled + 1) * _VALLEY_BINS).astype(np.int32)
    counts = np.bincount(bins, minlength=4 * _CLASSES * 2 * _VALLEY_BINS)
    return counts.reshape(4, _CLASSES, 2, _VALLEY_BINS)


def _mean_levels(values: np.ndarray, cells: np.ndarray, blocks: int) -> np.ndarray:
    """Blocks × lengths: the mean signal. The run's mean counts as one more signal, so no cell is empty."""
    sizes = np.bincount(cells, minlength=blocks * _CLASSES).reshape(blocks, _CLASSES)
    sums = np.bincount(cells, values, blocks * _CLASSES).reshape(blocks, _CLASSES)
    overall = sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    return (sums + overall) / (sizes + 1)


def _across_valley(called_short: np.ndarray, called_long: np.ndarray, sizes: np.ndarray) -> _Miscalls:
    """From bases × bins of the signals called either way, and lengths × bases of those calls' numbers."""
    heights = (called_short + called_long).sum(axis=0)[_TAIL_BINS]
    if heights.sum() < _LEAST_IN_TAILS:
        return _Miscalls(np.zeros((2, 4)), np.zeros((2, 2)))
    parameters, covariance = _fit_tails(heights)
    tails, gradients = _tails(parameters)
    base_shares = sizes / sizes.sum(axis=1, keepdims=True)
    lower, upper = base_shares[:, :, None] * tails[:, None]
    truly_long = upper / (lower + upper)
    too_long = (called_long * (1 - truly_long)).sum(axis=1)
    too_short = (called_short * truly_long).sum(axis=1)
    errors = np.array([too_long, too_short])

    # The delta method carries the parameters' covariance over to the numbers of errors.
    sensitivity = truly_long * (1 - truly_long)
    by_log_odds = np.array([-called_long * sensitivity, called_short * sensitivity]).sum(axis=1)
    gradient = by_log_odds @ (gradients[1] - gradients[0])
    relative = gradient / (errors.sum(axis=1, keepdims=True) + 1)
    return _Miscalls(np.minimum(errors / sizes, 0.5), relative @ covariance @ relative.T)


def _tails(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both tails' heights in each bin, and the gradients of their logarithms."""
    middles = (np.arange(_VALLEY_BINS) + 0.5) / _VALLEY_BINS
    distance = 2 * np.array([middles, 1 - middles])
    log_height = parameters[_HEIGHTS, None]
    slope = np.exp(parameters[_LOG_SLOPES, None])
    power = parameters[_POWERS, None]
    raised = distance**power
    fall = slope * (raised - 1) / power
    heights = np.exp((log_height - fall).clip(-50, 50))

    by_power = (fall - slope * raised * np.log(distance)) / power
    own = np.stack([np.ones_like(fall), -fall, by_power], axis=-1)
    gradients = np.zeros((2, _VALLEY_BINS, len(parameters)))
    gradients[0, :, :3] = own[0]
    gradients[1, :, 3:] = own[1]
    return heights, gradients


def _fit_tails(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of two tails that add up to a histogram, and their covariance, by Fisher scoring."""
    parameters = _TAIL_PRIOR_MEAN.copy()
    parameters[_HEIGHTS] = np.log(np.quantile(heights, 0.2) / 2 + 0.1)
    for _ in range(_SCORING_ROUNDS):
        tails, gradients = _tails(parameters)
        expected = tails.sum(axis=0)[_TAIL_BINS]
        jacobian = (tails[:, :, None] * gradients).sum(axis=0)[_TAIL_BINS]
        information = jacobian.T @ (jacobian / expected[:, None]) + _TAIL_PRIOR_PRECISION
        score = jacobian.T @ (heights / expected - 1)
        score -= _TAIL_PRIOR_PRECISION @ (parameters - _TAIL_PRIOR_MEAN)
        covariance = np.linalg.pinv(information, hermitian=True)
        step = covariance @ score
        parameters += step / max(1, 2 * np.abs(step).max())
        parameters[_LOG_SLOPES] = parameters[_LOG_SLOPES].clip(-2, 5)
        parameters[_POWERS] = parameters[_POWERS].clip(0.05, 3)
        if step @ score < 0.01:
            break
    # A histogram that these tails describe badly, as when signals were clipped, leaves more uncertainty.
    chi_square = ((heights - expected) ** 2 / (expected + 1)).sum()
    overdispersion = chi_square / (len(heights) - len(parameters))
    return parameters, covariance * max(overdispersion, 1)


def find_blurred_flow(reads: Reads, lengths: np.ndarray) -> int | None:
    """The flow from which the valley between 0-mers and 1-mers fills up, as it does late in long reads.

    From there on, the calls say more about the instrument than about the sample.
    """
    rows = every_nth(lengths.size, _SURVEYED_FLOWS)
    inside = reads.inserts.take(rows).mask(reads.flows, margin=1)
    clearest = 1.0
    for start in range(0, reads.flows, _BLUR_FLOWS):
        flows = slice(start, start + _BLUR_FLOWS)
        chosen = inside[:, flows]
        share = _share_in_valley(reads.signals[rows, flows][chosen], lengths[rows, flows][chosen])
        if share is None:
            continue
        if share > max(_BLURRED_VALLEY, 3 * clearest):
            logger.debug(
                "the signal blurs at flow %d: %.3f is in the valley, up from %.3f", start, share, clearest
            )
            return start
        clearest = min(clearest, share)
    return None


def _share_in_valley(signals: np.ndarray, lengths: np.ndarray) -> float | None:
    """The share in the middle fifth between 0-mers and 1-mers, or None if there are too few to say."""
    zeros = signals[lengths == 0]
    ones = signals[lengths == 1]
    if min(len(zeros), len(ones)) * _BLURRED_VALLEY < _LEAST_IN_VALLEY:
        return None
    middle = (zeros.mean() + ones.mean()) / 2
    gap = ones.mean() - zeros.mean()
    in_valley = np.abs(signals - middle) < gap / 10
    return float(in_valley.mean())
