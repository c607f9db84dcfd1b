"""The levels that the signal model is built on, and how firmly the run fixes them."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.core.flowgrams import round_half_up
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order
from calibrator.signals.checks import fits_key, peaks_at_whole_numbers
from calibrator.signals.level_fit import InsertSignals, levels_likelihood, refine_levels
from calibrator.signals.nominal_step import step_is_nominal
from calibrator.signals.redundancy import independence_weights, medians_of_one_template
from calibrator.signals.smoothing import FlowSmoother
from calibrator.thresholds.levels import Levels

logger = logging.getLogger(__name__)

_REDUNDANT = 0.75  # Reads repeat each other if their signals are worth less than this on average.


class StartingLevels(NamedTuple):
    """The levels, and what the fit of the signal model may do to their step."""

    levels: Levels
    from_counts: Levels  # The best levels that the counts of positive signals lead to.
    flow_weights: np.ndarray  # What one signal of each flow is worth, given how the reads repeat each other.
    is_redundant: bool  # Whether they do so much.
    is_one_template: bool  # Whether nearly all of them are the same sequence.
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
    lengths = round_half_up(levels.to_lengths(reads.signals)) * is_read
    weights = independence_weights(lengths, smoother.nucleotides)
    is_redundant = bool(weights[subsample.flows].mean() < _REDUNDANT)
    medians = None
    if is_redundant:
        medians = medians_of_one_template(reads, levels)
        levels = refine_levels(subsample, levels, smoother, weights)
    # An error in the step grows with the length, so a few places must not move it away from the instrument's.
    holds_step = step_is_nominal(subsample, levels, weights, medians)
    if holds_step:
        logger.debug("the step is held at 1, since the run shows no clear departure from it")
        levels = levels._replace(step=np.ones(reads.flows))
        from_counts = from_counts._replace(step=levels.step)
    return StartingLevels(levels, from_counts, weights, is_redundant, medians is not None, holds_step)
