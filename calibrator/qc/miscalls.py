"""How often calls cross each valley, judged from the signals that lie in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

VALLEYS = 3  # These are 0|1, 1|2 and 2|3, because the tests pool all longer homopolymers.
_CLASSES = VALLEYS + 1
_LEVEL_FLOWS = 128  # So many flows share their levels.
_BINS = 40  # There are so many between two levels.
_FITTED = slice(7, _BINS - 7)  # These bins show the tails of the peaks, and not their tops.
_LEAST_SIGNALS = 10  # With fewer in those bins, there are no errors to speak of.
_MOST_ROUNDS = 50
# A tail has three parameters: its log height in the middle of the valley, its log slope, and a power,
# which is 2 for a normal tail and 1 for an exponential one. The lower peak's come first.
_PRIOR_MEAN = np.tile([0, np.log(6), 1.4], 2)
_PRIOR_PRECISION = np.diag(np.tile([0.001, 0.5, 5.0], 2))
_HEIGHTS = slice(0, None, 3)
_LOG_SLOPES = slice(1, None, 3)
_POWERS = slice(2, None, 3)


class Miscalls(NamedTuple):
    """Errors across one valley."""

    # By base, the first row is the share of the lower length that is called too long, and the second the
    # share of the upper length that is called too short.
    rates: np.ndarray
    covariance: np.ndarray  # This is 2 × 2, and is that of the relative errors in those two rows.


def estimate_miscalls(
    signals: np.ndarray, lengths: np.ndarray, order: np.ndarray, inside: np.ndarray, rng: np.random.Generator
) -> list[Miscalls]:
    """The errors across each valley, among the flows that ``inside`` marks."""
    histograms = _histograms(signals, lengths, order, inside, rng)
    class_sizes = histograms.sum(axis=(2, 3)).T + 0.5
    valleys = []
    for lower in range(VALLEYS):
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
    bins = peaks * 2 * _BINS + ((scaled + 1) * _BINS).astype(np.int32)
    counts = np.bincount(bins, minlength=4 * _CLASSES * 2 * _BINS)
    return counts.reshape(4, _CLASSES, 2, _BINS)


def _mean_levels(values: np.ndarray, cells: np.ndarray, blocks: int) -> np.ndarray:
    """Blocks × lengths: the mean signal. The run's mean counts as one more signal, so no cell is empty."""
    sizes = np.bincount(cells, minlength=blocks * _CLASSES).reshape(blocks, _CLASSES)
    sums = np.bincount(cells, values, blocks * _CLASSES).reshape(blocks, _CLASSES)
    overall = sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    return (sums + overall) / (sizes + 1)


def _across_valley(called_short: np.ndarray, called_long: np.ndarray, sizes: np.ndarray) -> Miscalls:
    """From bases × bins of the signals called either way, and lengths × bases of those calls' numbers."""
    heights = (called_short + called_long).sum(axis=0)[_FITTED]
    if heights.sum() < _LEAST_SIGNALS:
        return Miscalls(np.zeros((2, 4)), np.zeros((2, 2)))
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
    return Miscalls(np.minimum(errors / sizes, 0.5), relative @ covariance @ relative.T)


def _tails(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both tails' heights in each bin, and the gradients of their logarithms."""
    middles = (np.arange(_BINS) + 0.5) / _BINS
    distance = 2 * np.array([middles, 1 - middles])
    log_height = parameters[_HEIGHTS, None]
    slope = np.exp(parameters[_LOG_SLOPES, None])
    power = parameters[_POWERS, None]
    raised = distance**power
    fall = slope * (raised - 1) / power
    heights = np.exp((log_height - fall).clip(-50, 50))

    by_power = (fall - slope * raised * np.log(distance)) / power
    own = np.stack([np.ones_like(fall), -fall, by_power], axis=-1)
    gradients = np.zeros((2, _BINS, len(parameters)))
    gradients[0, :, :3] = own[0]
    gradients[1, :, 3:] = own[1]
    return heights, gradients


def _fit_tails(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of two tails that add up to a histogram, and their covariance, by Fisher scoring."""
    parameters = _PRIOR_MEAN.copy()
    parameters[_HEIGHTS] = np.log(np.quantile(heights, 0.2) / 2 + 0.1)
    for _ in range(_MOST_ROUNDS):
        tails, gradients = _tails(parameters)
        expected = tails.sum(axis=0)[_FITTED]
        jacobian = (tails[:, :, None] * gradients).sum(axis=0)[_FITTED]
        information = jacobian.T @ (jacobian / expected[:, None]) + _PRIOR_PRECISION
        score = jacobian.T @ (heights / expected - 1)
        score -= _PRIOR_PRECISION @ (parameters - _PRIOR_MEAN)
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
