"""How far base-calling errors have moved the tallies, judged from the signals that lie in the valleys.

A few errors per kb would be enough to make independent bases look dependent. Setting doubtful flows
aside is no cure, since 1-mers are doubtful more often than 0-mers. So the errors are estimated, their
effect is taken off, and the tests allow for the doubt in that estimate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.qc.windows import Tally, Windows, tally

VALLEYS = 3  # 0|1, 1|2 and 2|3: the tests pool all longer runs
_SURVEYED_FLOWS = 400_000
_LEVEL_FLOWS = 128  # flows that share their levels
_BLUR_FLOWS = 64  # flows whose valley is judged together
_BLURRED_SHARE = (
    0.015  # of signals in the middle fifth of the valley: about one flow in 100 is then miscalled
)
_BINS = 40  # between two levels
_FITTED = slice(7, _BINS - 7)  # the bins that show the tails of the peaks, not their tops
_LEAST_SIGNALS = 10  # in those bins; with fewer there are no errors to speak of
# Not knowing the tails' true shape puts each rate out by a share of its own, and both by a common one.
_SHAPE_DOUBT = 0.15**2 * np.eye(2) + 0.3**2
_PROBE_RATE = 0.005  # high enough to measure an effect, and low enough for errors not to meet
_MOST_PROBES = 4  # of each read of a small run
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
    noise: np.ndarray  # rows whose scatter is the chance error of the probe behind the first two shifts


def find_blurred_flow(reads: Reads, lengths: np.ndarray) -> int | None:
    """The flow from which the valley between 0-mers and 1-mers fills up, as it does late in long reads.

    From there on, the calls say more about the instrument than about the sample.
    """
    rows = slice(None, None, lengths.size // _SURVEYED_FLOWS + 1)
    inside = reads.inserts.take(rows).mask(reads.flows, margin=1)
    signals, lengths, clearest = reads.signals[rows], lengths[rows], 1.0
    for start in range(0, reads.flows, _BLUR_FLOWS):
        flows = slice(start, start + _BLUR_FLOWS)
        values, called = signals[:, flows][inside[:, flows]], lengths[:, flows][inside[:, flows]]
        zeros, ones = values[called == 0], values[called == 1]
        if min(len(zeros), len(ones)) * _BLURRED_SHARE < _LEAST_SIGNALS:
            continue
        middle, gap = (zeros.mean() + ones.mean()) / 2, ones.mean() - zeros.mean()
        doubtful = float((np.abs(values - middle) < gap / 10).mean())
        if doubtful > max(_BLURRED_SHARE, 3 * clearest):
            return start
        clearest = min(clearest, doubtful)
    return None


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
    probed = surveyed.take(np.tile(np.arange(len(surveyed.rows)), min(max(wanted // reads, 1), _MOST_PROBES)))
    changes = _probe(lengths[probed.rows], order, probed, valleys[0].rates, rng)
    changes *= (windows.end - windows.first).sum() / (probed.end - probed.first).sum()
    shifts[:2] = changes.sum(axis=1)
    totals, moved = observed.run_lengths.sum(axis=0), observed.shaped(shifts).run_lengths
    for lower, (rates, relative) in enumerate(valleys):
        rows = slice(2 * lower, 2 * lower + 2)
        covariance[rows, rows] = relative + _SHAPE_DOUBT
        if lower:
            lengthened = rates * totals[:, lower - 1 : lower + 1].T * [[1], [-1]]
            moved[rows, :, lower], moved[rows, :, lower - 1] = lengthened, -lengthened
    return Bias(shifts, covariance, changes.sum(axis=0))


def _probe(
    lengths: np.ndarray, order: np.ndarray, windows: Windows, rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """2 × reads × tally: what false and missed 1-mers do to each read, found by making more of them."""
    clean = tally(lengths, order, windows).flat()
    changes = np.zeros((2, *clean.shape))
    for true_length, by_base in enumerate(rates):
        if (highest := by_base.max()) > 0:
            probe_rate = max(highest, _PROBE_RATE)
            places = rng.integers(lengths.size, size=int(-np.log1p(-probe_rate) * lengths.size))
            wrong = rng.random(len(places)) < by_base[order[places % len(order)]] / highest
            noisy = lengths.copy()
            noisy.flat[places[wrong & (lengths.flat[places] == true_length)]] = 1 - true_length
            changes[true_length] = (tally(noisy, order, windows).flat() - clean) * highest / probe_rate
    return changes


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
    # A histogram that these tails describe badly, as when signals were clipped, leaves more doubt.
    misfit = ((heights - expected) ** 2 / (expected + 1)).sum() / (len(heights) - len(shape))
    return shape, covariance * max(misfit, 1)
