"""Phasing rates and signal levels, learned from a run's own reads."""

from __future__ import annotations

import logging

import numpy as np

from calibrator.core.subsample import evenly_spaced
from calibrator.phasing import well_filters
from calibrator.phasing.base_caller import MOST_DIFFERENCES, PhasedCaller, run_tables
from calibrator.phasing.kernel_arguments import Normalisation
from calibrator.phasing.level_fit import CalledFlows, fit_levels
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.traces import Traces, ends_of_calls, flows_before

logger = logging.getLogger(__name__)

USUAL_RATES = (0.005, 0.005)
HIGHEST_RATE = 0.05
# This standard deviation of a prior keeps the rates near the usual ones where the reads say almost nothing.
_RATE_PRIOR_SD = 0.01
_MOST_RATE_READS = 300
# Calls made with wrong rates hold only in the early flows, so the rates are learned on ever more of them.
_EARLY_HORIZONS = (48, 48, 96, 192)

_MOST_CHECKED_READS = 100

_MOST_LEVEL_SIGNALS = 600_000  # Learning from more gains nothing.
_FEWEST_LEVEL_READS = 500
_LEVEL_ROUNDS = 2  # More would start to confirm the miscalls.


def learn_rates(traces: Traces, flow_order: str, threads: int) -> np.ndarray:
    """Carry-forward and incomplete extension, by Gauss–Newton steps with each read's gain and offset free."""
    flows = len(flow_order)
    traces = _thinned(traces, _MOST_RATE_READS)
    levels = PhasedLevels.initial(flows)
    rates = np.array(USUAL_RATES)
    for horizon in (*_EARLY_HORIZONS, flows):
        early = traces._replace(measured=np.minimum(traces.measured, horizon))
        run = run_tables(flow_order, rates, levels)
        caller = PhasedCaller(early, run, from_calls=False, threads=threads)
        caller.refine(rounds=1)
        rates = _pooled_rates(caller.normalisation)
        logger.debug(
            "the first %d flows give a carry-forward of %.5f and an incomplete extension of %.5f",
            min(horizon, flows),
            *rates,
        )
    return rates


def _pooled_rates(normalisation: Normalisation) -> np.ndarray:
    """The rates that suit the less noisy half of the reads, whose calls are the more likely to be right."""
    is_clean = normalisation.noise <= np.median(normalisation.noise)
    information = normalisation.rate_information[is_clean].sum(axis=0)
    right_side = normalisation.rate_right_side[is_clean].sum(axis=0)

    prior_variance = _RATE_PRIOR_SD**2
    information += np.eye(2) / prior_variance
    right_side += np.array(USUAL_RATES) / prior_variance
    rates = np.nan_to_num(np.linalg.solve(information, right_side))
    return np.clip(rates, 0, HIGHEST_RATE).round(6)


def stored_calls_are_sound(traces: Traces, flow_order: str, rates: np.ndarray) -> bool:
    """Whether the stored calls are close to those made without them. Poor ones lead a read's gain astray."""
    flows = len(flow_order)
    traces = _thinned(traces, _MOST_CHECKED_READS)
    run = run_tables(flow_order, rates, PhasedLevels.initial(flows))
    caller = PhasedCaller(traces, run, from_calls=False)
    caller.refine(rounds=1)

    differs = (caller.traces.lengths != traces.lengths) & flows_before(traces.end, flows)
    shares = differs.sum(axis=1) / np.maximum(traces.end, 1)
    median_share = np.median(shares)
    are_sound = bool(median_share <= MOST_DIFFERENCES)
    logger.debug(
        "the search %s the stored calls: they differ from ours in %.1f%% of flows, and the limit is %.0f%%",
        "starts from" if are_sound else "ignores",
        100 * median_share,
        100 * MOST_DIFFERENCES,
    )
    return are_sound


def rows_for_levels(traces: Traces) -> np.ndarray:
    """As many of the reads as the levels need."""
    enough_reads = int(_MOST_LEVEL_SIGNALS / max(traces.measured.mean(), 1))
    return evenly_spaced(len(traces.signals), max(enough_reads, _FEWEST_LEVEL_READS))


def learn_levels(
    traces: Traces, flow_order: str, rates: np.ndarray, *, from_calls: bool, threads: int
) -> tuple[PhasedLevels, PhasedCaller]:
    """The levels, and the calls that they were last fitted to."""
    levels = PhasedLevels.initial(len(flow_order))
    for _ in range(_LEVEL_ROUNDS):
        run = run_tables(flow_order, rates, levels)
        caller = PhasedCaller(traces, run, from_calls=from_calls, threads=threads)
        caller.refine(rounds=2)
        # The instrument has left out the mixed wells among the reads that it called well.
        called = _flows_to_learn_from(caller, may_be_mixed=not from_calls)
        levels = fit_levels(called, flow_order)
    logger.debug("the phased levels come from %d signals of %d reads", len(called.flows), len(traces.signals))
    return levels, caller


def _flows_to_learn_from(caller: PhasedCaller, may_be_mixed: bool) -> CalledFlows:
    traces = caller.traces
    ends = _trusted_ends(caller)
    if may_be_mixed:
        mean_squares = well_filters.mean_squared_residuals(caller)
        ends[mean_squares > well_filters.mixed_limit(mean_squares)] = 0
    flows = traces.lengths.shape[1]
    is_used = flows_before(ends, flows) & ~flows_before(traces.first, flows)
    return CalledFlows(
        flows=np.nonzero(is_used)[1],
        lengths=traces.lengths[is_used],
        signals=caller.normalisation.signals[is_used],
        predicted=caller.prediction.signals[is_used],
    )


def estimate_droop(caller: PhasedCaller) -> float:
    """The share of the signal lost for each homopolymer built, in the median read.

    For one read it is the slope of the log of its gain against the number of homopolymers built so far.
    """
    lengths = caller.traces.lengths
    ends = _trusted_ends(caller)
    is_used = flows_before(ends, lengths.shape[1])
    built = np.cumsum(lengths > 0, axis=1) * is_used
    mean_built = built.sum(axis=1) / np.maximum(ends, 1)
    centred = (built - mean_built[:, None]) * is_used

    products = (centred * np.log(caller.normalisation.gains)).sum(axis=1)
    squares = np.maximum((centred**2).sum(axis=1), 1)
    droop = np.clip(-np.median(products / squares), 0, HIGHEST_RATE)
    # Taking the absolute value turns -0.0 into 0.0.
    return abs(round(float(droop), 6))


def _trusted_ends(caller: PhasedCaller) -> np.ndarray:
    """The flow after the last of each read that has both a template and a trusted prediction."""
    return np.minimum(caller.trusted, ends_of_calls(caller.traces.lengths))


def _thinned(traces: Traces, most: int) -> Traces:
    return traces.take(evenly_spaced(len(traces.signals), most))
