"""The test along the flows: does the count of positive signals drift away from its exact distribution?

A fragment of a shotgun library starts anywhere in its genome, so whatever dependence its bases have is the
same on every flow. A departure from the exact counts that changes along the flows is the instrument's.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.qc.contrasts import fit_background
from calibrator.qc.homopolymers import Homopolymers
from calibrator.qc.hotelling import hotelling_test
from calibrator.qc.library import LEAST_READS, Stretches, find_new_stretches
from calibrator.qc.windows import WindowGrid, choose_windows, count_windows
from calibrator.theory import window_distributions

logger = logging.getLogger(__name__)

_DEGREE = 2  # The departure is fitted by a parabola along the flows.
# Even a sound instrument miscalls more flows late than early, which moves the count by about this share.
# The test allows for that, or it would reject every run that is large enough.
_SOUND_CHANGE = 0.0015


@dataclass(frozen=True)
class Trend:
    """How one set of calls departs from the exact counts along the flows.

    Attributes
    ----------
    means : list of float
        The mean count of positive signals in each window.
    pvalue : float or None
        That of a departure which is the same on every flow. It is None if nothing could be tested.
    change : float or None
        How far the fitted departure moves along the flows, as a share of the expected count. It is positive
        if later flows have more positive signals.
    """

    means: list[float]
    pvalue: float | None = None
    change: float | None = None


@dataclass(frozen=True)
class Drift:
    """The counts of positive signals along the flows.

    Attributes
    ----------
    window : int
        The flows in each window.
    starts, reads : list of int
        Each window's first flow, from 0, and the reads that were counted in it.
    expected, deviations : list of float
        The mean and the standard deviation of each window's exact distribution.
    stored, new : Trend
        ``stored`` is None for raw wells.
    """

    window: int
    starts: list[int]
    reads: list[int]
    expected: list[float]
    deviations: list[float]
    stored: Trend | None
    new: Trend


def assess_drift(reads: Reads, stored: np.ndarray | None, new: np.ndarray) -> Drift | None:
    """Count and test two sets of calls (reads × flows). The result is None if the reads are too few.

    The better calls, ``new``, choose the windows and give the Markov chain behind the exact distribution.
    """
    stretches, library = find_new_stretches(Homopolymers.in_inserts(reads, new))
    grid = _well_filled(choose_windows(new, stretches, reads.flows))
    is_testable = min(library.effective_reads, len(grid.rows)) >= LEAST_READS and len(grid.starts) > _DEGREE
    if not is_testable:
        logger.debug("too few independent reads to test along the flows, so all are counted untested")
        grid = _well_filled(choose_windows(new, _whole_inserts(reads), reads.flows))
    if len(grid.starts) < 2:
        return None

    counted = count_windows(new[grid.rows], encode(reads.flow_order), grid)
    background = fit_background(counted.shaped(counted.flat().sum(axis=0)), "markov")
    distributions = window_distributions(reads.flow_order, grid.starts, grid.width, background)
    counts = np.arange(grid.width + 1)
    expected = distributions @ counts
    variances = (distributions @ counts**2 - expected**2).clip(min=0)
    return Drift(
        window=grid.width,
        starts=grid.starts.tolist(),
        reads=grid.used.sum(axis=0).tolist(),
        expected=expected.tolist(),
        deviations=np.sqrt(variances).tolist(),
        stored=None if stored is None else _trend(stored, grid, expected, is_testable),
        new=_trend(new, grid, expected, is_testable),
    )


def _whole_inserts(reads: Reads) -> Stretches:
    inserts = reads.inserts
    first = inserts.first.astype(np.int64)
    end = inserts.end.astype(np.int64)
    return Stretches(first, end, np.ones(len(reads)), horizon=int(end.max(initial=0)) - 1)


def _well_filled(grid: WindowGrid) -> WindowGrid:
    """Only the windows that enough reads use, so that a few long reads cannot bend the trend."""
    starts = grid.starts[grid.used.sum(axis=0) >= LEAST_READS]
    if not len(starts):
        return grid._replace(starts=starts).take(np.arange(0))
    first = np.maximum(grid.first, starts[0])
    end = np.minimum(grid.end, starts[-1] + grid.width)
    return WindowGrid(starts, grid.width, grid.rows, first, end).take(np.flatnonzero(end > first))


def _trend(lengths: np.ndarray, grid: WindowGrid, expected: np.ndarray, is_testable: bool) -> Trend:
    used = grid.used
    window_flows = grid.starts[:, None] + np.arange(grid.width)
    positives = np.count_nonzero(lengths[grid.rows][:, window_flows], axis=2)
    reads = used.sum(axis=0)
    means = positives.sum(axis=0, where=used) / reads
    if not is_testable:
        return Trend(means.tolist())

    # A departure that every window shares is the sample's, and is taken off.
    departures = positives - expected
    departures = np.where(used, departures - departures.mean(where=used), 0)
    shapes = _polynomials(grid.starts, reads)
    # The read is the unit, because its windows share its noise and its part of the genome.
    scores = departures @ shapes
    coefficients = scores.sum(axis=0)
    sound_coefficients = _SOUND_CHANGE * expected.mean() / np.ptp(shapes, axis=0)
    covariance = len(scores) * np.cov(scores.T) + np.diag(sound_coefficients**2)
    outcome = hotelling_test(coefficients, covariance, len(scores))
    fitted = shapes @ coefficients
    change = np.copysign(np.ptp(fitted), fitted.argmax() - fitted.argmin()) / max(expected.mean(), 1)
    logger.debug("along the flows, the count changes by %+.3f of itself (p = %.3g)", change, outcome.pvalue)
    return Trend(means.tolist(), outcome.pvalue, float(change))


def _polynomials(starts: np.ndarray, reads: np.ndarray) -> np.ndarray:
    """Windows × degrees: polynomials that are orthonormal over all counted windows, without the constant."""
    powers = np.vander(starts / starts[-1], _DEGREE + 1, increasing=True)
    weights = np.sqrt(reads)[:, None]
    orthonormal, _ = np.linalg.qr(powers * weights)
    return orthonormal[:, 1:] / weights
