"""The levels that the signal model is built on, and how firmly the run fixes them."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.threads import in_order
from calibrator.emission.checks import fits_key, peaks_at_whole_numbers
from calibrator.emission.level_fit import InsertSignals, levels_likelihood, refine_levels, step_is_nominal
from calibrator.emission.levels import Levels
from calibrator.emission.redundancy import independence_weights
from calibrator.emission.smoothing import FlowSmoother

logger = logging.getLogger(__name__)

_REDUNDANT = 0.5  # Where signals are worth less than this on average, the step is fitted again with weights.


class StartingLevels(NamedTuple):
    levels: Levels
    from_counts: Levels  # The best levels that the counts of positive signals lead to.
    flow_weights: np.ndarray  # What one signal of each flow is worth, given how the reads repeat each other.
    holds_step: bool  # Whether the step is the instrument's own, and is to stay so.


def find_starting_levels(
    reads: Reads, rough_levels: Sequence[Levels], smoother: FlowSmoother, threads: int
) -> StartingLevels:
    """Refine the ``rough_levels`` from the counts of positive signals, and the nominal ones, and choose."""
    subsample = InsertSignals.of(reads)
    # In amplicons every read is positive on the same flows, so the counts can be a worse start than none.
    starts = [*rough_levels, Levels.nominal(reads.flows)]
    refined = list(in_order(lambda start: refine_levels(subsample, start, smoother), starts, threads))
    # A repeat of long homopolymers can fool the likelihood, so levels that call the key come first.
    merits = [(fits_key(reads, each), levels_likelihood(subsample, each)) for each in refined]
    logger.debug("the starts of the levels, with the nominal last, have (key, log-likelihood) %s", merits)
    from_counts = refined[merits.index(max(merits[:-1]))]
    levels = refined[merits.index(max(merits))]
    if peaks_at_whole_numbers(subsample):
        logger.debug("the nominal start is taken, since drifted signals would not peak at whole numbers")
        levels = refined[-1]

    is_read = np.arange(reads.flows) < reads.inserts.end[:, None]
    is_positive = is_read & (reads.signals > levels.to_signals(0.5).astype(np.float32))
    weights = independence_weights(is_positive, smoother.nucleotides)
    if weights[subsample.flows].mean() < _REDUNDANT:
        levels = refine_levels(subsample, levels, smoother, weights)
    # An error in the step grows with the length, so a few places must not move it away from the instrument's.
    if step_is_nominal(subsample, levels, weights):
        logger.debug("the step is held at 1, since the run shows no clear departure from it")
        nominal = np.ones(reads.flows)
        return StartingLevels(
            levels._replace(step=nominal), from_counts._replace(step=nominal), weights, True
        )
    return StartingLevels(levels, from_counts, weights, False)
