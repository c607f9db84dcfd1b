"""How far base-calling errors have moved the tallies, judged from the signals that lie in the valleys.

A few errors per kb would be enough to make independent bases look dependent. Setting doubtful flows
aside is no cure, since 1-mers are doubtful more often than 0-mers. So the errors are estimated, their
effect is taken off, and the tests allow for the doubt in that estimate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.qc.windows import Tally, Windows, tally

VALLEYS = 3  # 0|1, 1|2 and 2|3: the tests pool all longer runs
_SURVEYED_FLOWS = 400_000
_LEVEL_FLOWS = 128  # flows that share their levels
_BINS = 40  # between two levels
_FITTED = slice(7, _BINS - 7)  # the bins that show the tails of the peaks, not their tops
_LEAST_SIGNALS = 10  # in those bins; with fewer there are no errors to speak of
_SHAPE_DOUBT = 0.15  # relative error of a rate, from not knowing the tails' true shape
_PROBE_RATE = 0.005  # high enough to measure an effect, and low enough for errors not to meet
# Each tail's log height at the valley's middle, log slope and power: 2 is Gaussian, 1 exponential.
_PRIOR_MEAN = np.array([0, np.log(6), 1.4] * 2)
_PRIOR_PRECISION = np.diag([0.001, 0.5, 5.0] * 2)


class Miscalls(NamedTuple):
    """Errors across one valley."""

    rates: (
        np.ndarray
    )  # 2 × 4: the share of each base's lower class called too long, and of its upper too short
    covariance: np.ndarray  # 2 × 2, of the relative errors in those two rows


class Bias(NamedTuple):
    """What errors have added to the flat tally of all reads."""

    shifts: np.ndarray  # a row for each valley and direction
    covariance: np.ndarray  # of the relative errors in those rows


def estimate_bias(
    signals: np.ndarray, lengths: np.ndarray, order: np.ndarray, windows: Windows, observed: Tally
) -> Bias:
    rng = np.random.default_rng(0)
    reads = len(windows.rows)
    wanted = max(int(_SURVEYED_FLOWS / (windows.end - windows.first).mean()), 1)
    surveyed = windows.take(np.linspace(0, reads - 1, min(wanted, reads)).astype(int))
    position = np.arange(len(order))
    inside = (position >= surveyed.first[:, None]) & (position < surveyed.end[:, None])
    valleys = _survey(signals[surveyed.rows], lengths[surveyed.rows], order, inside, rng)

    shifts = np.zeros((2 * VALLEYS, sum(part[0].size for part in observed)))
    covariance = np.zeros((2 * VALLEYS, 2 * VALLEYS))
    scale = (windows.end - windows.first).sum() / inside.sum()
    shifts[:2] = scale * _probe(lengths[surveyed.rows], order, surveyed, valleys[0].rates, rng)
    totals, moved = observed.run_lengths.sum(axis=0), observed.shaped(shifts).run_lengths
    for lower, (rates, relative) in enumerate(valleys):
        rows = slice(2 * lower, 2 * lower + 2)
        covariance[rows, rows] = relative + _SHAPE_DOUBT**2 * np.eye(2)
        if lower:
            lengthened = rates * totals[:, lower - 1 : lower + 1].T * [[1], [-1]]
            moved[rows, :, lower], moved[rows, :, lower - 1] = lengthened, -lengthened
    return Bias(shifts, covariance)


def _probe(
    lengths: np.ndarray, order: np.ndarray, windows: Windows, rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What false and missed 1-mers do to the tally, found by making more of them."""
    shifts = np.zeros((2, len(clean := tally(lengths, order, windows).flat().sum(axis=0))))
    for true_length, by_base in enumerate(rates):
        if by_base.max() > 0:
            places = rng.integers(lengths.size, size=int(_PROBE_RATE * lengths.size))
            wrong = rng.random(len(places)) < by_base[order[places % len(order)]] / by_base.max()
            noisy = lengths.copy()
            noisy.flat[places[wrong & (lengths.flat[places] == true_length)]] = 1 - true_length
            change = tally(noisy, order, windows).flat().sum(axis=0) - clean
            shifts[true_length] = change * by_base.max() / _PROBE_RATE
    return shifts


def _survey(
    signals: np.ndarray, lengths: np.ndarray, order: np.ndarray, inside: np.ndarray, rng: np.random.Generator
) -> list[Miscalls]:
    """The errors across each valley, from the signals' places between the levels on either side."""
    classes = VALLEYS + 1
    chosen = np.flatnonzero(inside & (lengths < classes))
    group = (np.arange(len(order)) // _LEVEL_FLOWS * 4 + order).astype(np.int32)
    called, groups = lengths.ravel()[chosen], np.tile(group, len(lengths))[chosen]
    # Signals are stored in hundredths, which would fall unevenly into the bins.
    values = signals.ravel()[chosen] + (rng.random(len(chosen), np.float32) - 0.5) / 100
    cell, cells = groups * classes + called, (group.max() // 4 + 1) * 4 * classes
    sizes = np.bincount(cell, minlength=cells).reshape(-1, classes)
    sums = np.bincount(cell, values, cells).reshape(-1, classes)
    levels = (sums + sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)) / (sizes + 1)
    gaps = np.maximum(np.diff(levels), 1e-6)
    # Each class has two halves, below and above its level, and each half faces one valley.
    facing = np.pad(gaps.repeat(2, axis=1), ((0, 0), (1, 1)), constant_values=1).ravel()
    offset = values - levels.ravel()[cell]
    place = (offset / facing[2 * cell + (offset >= 0)]).clip(-1, 0.999)
    bins = ((groups & 3) * classes + called) * 2 * _BINS + ((place + 1) * _BINS).astype(np.int32)
    seen = np.bincount(bins, minlength=4 * classes * 2 * _BINS).reshape(4, classes, 2, _BINS)
    by_base = seen.sum(axis=(2, 3)).T + 0.5
    return [
        _miscalls(seen[:, lower, 1], seen[:, lower + 1, 0], by_base[lower : lower + 2])
        for lower in range(VALLEYS)
    ]


def _miscalls(short: np.ndarray, long: np.ndarray, sizes: np.ndarray) -> Miscalls:
    """From bases × bins of the signals called ``short`` and ``long``, and those two classes' sizes."""
    heights = (short + long).sum(axis=0)
    if heights[_FITTED].sum() < _LEAST_SIGNALS:
        return Miscalls(np.zeros((2, 4)), np.zeros((2, 2)))
    shape, covariance = _fit_tails(heights[_FITTED])
    tails, slopes = _tails(shape)
    weights = sizes / sizes.sum(axis=1, keepdims=True)
    lower, upper = weights[:, :, None] * tails[:, None]
    is_long = upper / (lower + upper)
    errors = np.array([(long * (1 - is_long)).sum(axis=1), (short * is_long).sum(axis=1)])
    doubt = is_long * (1 - is_long)
    gradient = np.array([-(long * doubt).sum(axis=0), (short * doubt).sum(axis=0)]) @ (slopes[1] - slopes[0])
    relative = gradient / (errors.sum(axis=1, keepdims=True) + 1)
    return Miscalls(np.minimum(errors / sizes, 0.5), relative @ covariance @ relative.T)


def _tails(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both tails' heights in each bin, and the derivatives of their logarithms by ``shape``."""
    middles = (np.arange(_BINS) + 0.5) / _BINS
    distance = 2 * np.array([middles, 1 - middles])
    height, log_slope, power = shape.reshape(2, 3).T[:, :, None]
    raised, slope = distance**power, np.exp(log_slope)
    fall = slope * (raised - 1) / power
    own = np.stack([np.ones_like(fall), -fall, (fall - slope * raised * np.log(distance)) / power], axis=-1)
    slopes = np.zeros((2, _BINS, 6))
    slopes[0, :, :3], slopes[1, :, 3:] = own
    return np.exp((height - fall).clip(-50, 50)), slopes


def _fit_tails(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape of two tails that add up to a valley's histogram, and its covariance, by Fisher scoring."""
    shape = _PRIOR_MEAN.copy()
    shape[::3] = np.log(np.quantile(heights, 0.2) / 2 + 0.1)
    for _ in range(50):
        tails, slopes = _tails(shape)
        expected = tails.sum(axis=0)[_FITTED]
        jacobian = (tails[:, :, None] * slopes).sum(axis=0)[_FITTED]
        information = jacobian.T @ (jacobian / expected[:, None]) + _PRIOR_PRECISION
        score = jacobian.T @ (heights / expected - 1) - _PRIOR_PRECISION @ (shape - _PRIOR_MEAN)
        covariance = np.linalg.pinv(information, hermitian=True)
        step = covariance @ score
        shape += step / max(1, 2 * np.abs(step).max())
        shape[1::3], shape[2::3] = shape[1::3].clip(-2, 5), shape[2::3].clip(0.05, 3)
        if step @ score < 0.01:
            break
    return shape, covariance
