"""How far base-calling errors have moved the counts that are tested.

A few errors per kb would be enough to make independent bases look dependent. Setting uncertain flows
aside is no cure, since 1-mers are uncertain more often than 0-mers. So the errors are estimated, their
effect is taken off, and the tests allow for the uncertainty of that estimate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.subsample import evenly_spaced
from calibrator.qc.miscalls import VALLEYS, Miscalls, estimate_miscalls
from calibrator.qc.windows import WindowCounts, WindowGrid, count_windows

_SURVEYED_FLOWS = 400_000
# Not knowing the tails' true shape puts each rate out by a share of its own, and both by a common one.
_SHAPE_COVARIANCE = 0.15**2 * np.eye(2) + 0.3**2
_PROBE_RATE = 0.005  # This is high enough to measure an effect, and low enough for errors not to meet.
_MOST_PROBES = 4  # Each read of a small run is probed up to so many times.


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
    valleys = estimate_miscalls(signals[surveyed.rows], lengths[surveyed.rows], order, inside, rng)

    # A false or missed 1-mer changes its neighbours' counts too, so its effect is found by experiment.
    probes = min(max(affordable // reads, 1), _MOST_PROBES)
    probed = surveyed.take(np.tile(np.arange(len(surveyed.rows)), probes))
    changes = _probe(lengths[probed.rows], order, probed, valleys[0].rates, rng)
    changes *= grid.spans.sum() / probed.spans.sum()

    shifts = np.zeros((2 * VALLEYS, observed.columns))
    shifts[:2] = changes.sum(axis=1)
    _add_length_errors(observed.shaped(shifts).run_lengths, observed.run_lengths.sum(axis=0), valleys)
    covariance = np.zeros((2 * VALLEYS, 2 * VALLEYS))
    for lower, valley in enumerate(valleys):
        rows = slice(2 * lower, 2 * lower + 2)
        covariance[rows, rows] = valley.covariance + _SHAPE_COVARIANCE
    return Bias(shifts, covariance, changes.sum(axis=0))


def _add_length_errors(shifts: np.ndarray, totals: np.ndarray, valleys: list[Miscalls]) -> None:
    """Errors between positive lengths only move homopolymers from one class of length to the next."""
    for lower in range(1, VALLEYS):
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
