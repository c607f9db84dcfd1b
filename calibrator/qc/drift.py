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
from calibrator.qc.inference import hotelling_test
from calibrator.qc.library import LEAST_READS, Homopolymers, Stretches, find_new_stretches
from calibrator.qc.windows import SETTLING_FLOWS, choose_windows, count_windows, fit_background
from calibrator.theory import positive_probabilities, window_distributions

logger = logging.getLogger(__name__)

# Even a sound instrument miscalls more flows late than early, which moves the count by about this share.
# The test allows for that, or it would reject every run that is large enough.
_SOUND_CHANGE = 0.0025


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

    The better calls, ``new``, choose the flows and give the Markov chain behind the exact distribution.
    """
    stretches, library = find_new_stretches(Homopolymers.in_inserts(reads, new))
    mask = _inner_flows(stretches, reads.flows)
    is_testable = min(library.effective_reads, mask.sum(axis=0).max(initial=0)) >= LEAST_READS
    if not is_testable:
        logger.debug("too few independent reads to test along the flows, so all are counted untested")
        stretches = _whole_inserts(reads)
        mask = _inner_flows(stretches, reads.flows)
    grid = choose_windows(new, stretches, reads.flows)
    starts = _drawn_windows(mask, grid.width)
    if len(grid.rows) < 2 or len(starts) < 2:
        return None

    in_windows = count_windows(new[grid.rows], encode(reads.flow_order), grid)
    background = fit_background(in_windows.shaped(in_windows.flat().sum(axis=0)), "markov")
    distributions = window_distributions(reads.flow_order, starts, grid.width, background)
    counts = np.arange(grid.width + 1)
    exact_means = distributions @ counts
    variances = (distributions @ counts**2 - exact_means**2).clip(min=0)
    dispersion = variances.sum() / max(exact_means.sum(), 1)
    expected = _expect(mask, positive_probabilities(reads.flow_order, background), dispersion)

    windows = starts[:, None] + np.arange(grid.width)
    window_reads = mask.sum(axis=0)[windows].mean(axis=1).clip(min=1)

    def trend(lengths: np.ndarray) -> Trend:
        departures = ((lengths > 0) & mask) - expected  # This is 0 on flows that are not counted.
        means = exact_means + departures.sum(axis=0)[windows].sum(axis=1) / window_reads
        if not is_testable:
            return Trend(means.tolist())
        return Trend(means.tolist(), *_test(departures, mask, expected))

    return Drift(
        window=grid.width,
        starts=starts.tolist(),
        reads=window_reads.round().astype(int).tolist(),
        expected=exact_means.tolist(),
        deviations=np.sqrt(variances).tolist(),
        stored=None if stored is None else trend(stored),
        new=trend(new),
    )


def _whole_inserts(reads: Reads) -> Stretches:
    first = reads.inserts.first.astype(np.int64)
    end = reads.inserts.end.astype(np.int64)
    return Stretches(first, end, np.ones(len(reads)), horizon=int(end.max(initial=0)) - 1)


def _inner_flows(stretches: Stretches, flows: int) -> np.ndarray:
    """Reads × flows. A stretch starts and ends on a positive flow, so flows near its ends are left out."""
    first = stretches.first + SETTLING_FLOWS
    end = np.minimum(stretches.end - SETTLING_FLOWS, stretches.horizon)
    numbers = np.arange(flows)
    return (numbers >= first[:, None]) & (numbers < end[:, None])


def _drawn_windows(mask: np.ndarray, width: int) -> np.ndarray:
    """The starts of the windows that enough reads cover, laid back from the last such flow."""
    covered = np.flatnonzero(mask.sum(axis=0) >= LEAST_READS)
    if not len(covered):
        return covered
    return np.arange(covered[-1] + 1 - width, covered[0] - 1, -width)[::-1]


def _expect(mask: np.ndarray, chances: np.ndarray, dispersion: float) -> np.ndarray:
    """Reads × flows: the exact chance that each is positive, but for the last flow of each fragment.

    A fragment ends after some number of bases, so it ends sooner where positive signals are dense, and those
    flows are lost. By renewal theory, what is left falls short by the count's variance over its mean, which
    is its ``dispersion``.
    """
    expected = mask * chances.astype(np.float32)
    last_flow = np.flatnonzero(mask.any(axis=0))[-1]
    # A read that is counted up to the last flow was not ended by its fragment.
    is_last = mask[:, :last_flow] & ~mask[:, 1 : last_flow + 1]
    expected[:, :last_flow][is_last] -= dispersion
    return expected


def _test(departures: np.ndarray, mask: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """The p-value and the change of a `Trend`."""
    reads_by_flow = mask.sum(axis=0)
    total = reads_by_flow.sum()
    rate = max(expected.sum(dtype=float), 1) / total
    # A departure that every flow shares is the sample's, and is taken off.
    departures = departures - mask * np.float32(departures.sum(dtype=float) / total)
    shapes = _shapes(reads_by_flow)
    # The read is the unit, because its flows share its noise and its part of the genome. Unlike a matrix
    # product, einsum adds in the same order on any number of threads.
    scores = np.einsum("rf,fd->rd", departures[mask.any(axis=1)], shapes)
    sums = scores.sum(axis=0)
    sound_sums = _SOUND_CHANGE * rate * total / np.ptp(shapes, axis=0)
    covariance = len(scores) * np.cov(scores.T) + np.diag(sound_sums**2)
    outcome = hotelling_test(sums, covariance, len(scores))

    fitted = shapes @ sums / total
    change = np.copysign(np.ptp(fitted), fitted.argmax() - fitted.argmin()) / rate
    logger.debug("along the flows, the count changes by %+.3f of itself (p = %.3g)", change, outcome.pvalue)
    return outcome.pvalue, float(change)


def _shapes(reads_by_flow: np.ndarray) -> np.ndarray:
    """Flows × 2: a slope and a bend, which are uncorrelated and have variance 1 over the counted flows.

    They are Legendre polynomials in a flow's rank among those counted. In the flow's own number, a few long
    reads would decide the fit.
    """
    ranks = (np.cumsum(reads_by_flow) - reads_by_flow / 2) / reads_by_flow.sum()
    centred = 2 * ranks - 1
    slope = np.sqrt(3) * centred
    bend = np.sqrt(5) * (3 * centred**2 - 1) / 2
    return np.stack([slope, bend], axis=1)
