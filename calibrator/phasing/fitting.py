"""Phasing rates and signal levels, learned from a run's own reads."""

from __future__ import annotations

import logging

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.redundancy import independence_weights
from calibrator.core.subsample import evenly_spaced
from calibrator.phasing import tuning
from calibrator.phasing.base_caller import PhasedCaller, run_tables
from calibrator.phasing.levels import CalledFlows, PhasedLevels, fit_levels
from calibrator.phasing.traces import Normalisation, Traces, ends_of_calls, flows_before
from calibrator.phasing.wells import mean_squared_residuals, mixed_limit

logger = logging.getLogger(__name__)

_SHARED_FLOWS = 64  # For so many flows, unrelated inserts may look alike by their key, barcode and primer.
_OVERSTATED = 1.5  # The qualities of single flows overstate the errors by at least this factor.
_LEAST_ODDS = 0.001  # Odds of 0 would turn the search off.


def learn_rates(traces: Traces, flow_order: str, threads: int) -> np.ndarray:
    """Carry-forward and incomplete extension, by Gauss–Newton steps with each read's gain and offset free."""
    flows = len(flow_order)
    traces = _thinned(traces, tuning.MOST_RATE_READS)
    levels = PhasedLevels.initial(flows)
    rates = np.array(tuning.USUAL_RATES)
    for horizon in (*tuning.EARLY_HORIZONS, flows):
        early = traces._replace(measured=np.minimum(traces.measured, horizon))
        run = run_tables(flow_order, rates, levels)
        caller = PhasedCaller(early, run, from_calls=False, threads=threads)
        caller.refine(rounds=1)
        rates = pooled_rates(caller.normalisation)
        logger.debug(
            "the first %d flows give a carry-forward of %.5f and an incomplete extension of %.5f",
            min(horizon, flows),
            *rates,
        )
    return rates


def pooled_rates(normalisation: Normalisation) -> np.ndarray:
    """The rates that suit the less noisy half of the reads, whose calls are the more likely to be right."""
    is_clean = normalisation.noise <= np.median(normalisation.noise)
    information = normalisation.rate_information[is_clean].sum(axis=0)
    right_side = normalisation.rate_right_side[is_clean].sum(axis=0)

    prior_variance = tuning.RATE_PRIOR_SD**2
    information += np.eye(2) / prior_variance
    right_side += np.array(tuning.USUAL_RATES) / prior_variance
    rates = np.nan_to_num(np.linalg.solve(information, right_side))
    return np.clip(rates, 0, tuning.HIGHEST_RATE).round(6)


def rows_for_levels(traces: Traces) -> np.ndarray:
    """As many of the reads as the levels need."""
    enough_reads = int(tuning.MOST_LEVEL_SIGNALS / max(traces.measured.mean(), 1))
    return evenly_spaced(len(traces.signals), max(enough_reads, tuning.FEWEST_LEVEL_READS))


def learn_levels(
    traces: Traces, flow_order: str, rates: np.ndarray, *, has_calls: bool, threads: int
) -> tuple[PhasedLevels, PhasedCaller]:
    """The levels, and the calls that they were last fitted to."""
    levels = PhasedLevels.initial(len(flow_order))
    for _ in range(tuning.LEVEL_ROUNDS):
        run = run_tables(flow_order, rates, levels)
        caller = PhasedCaller(traces, run, from_calls=has_calls, threads=threads)
        if has_calls:
            caller.refine_stored_calls(rounds=2)
        else:
            caller.refine(rounds=2)
        # The instrument has left out the mixed wells among the reads that it called.
        called = _flows_to_learn_from(caller, may_be_mixed=not has_calls)
        levels = fit_levels(called, flow_order, _flow_weights(caller, flow_order))
    logger.debug("the phased levels come from %d signals of %d reads", len(called.flows), len(traces.signals))
    return levels, caller


def _flow_weights(caller: PhasedCaller, flow_order: str) -> np.ndarray:
    traces = caller.traces
    is_read = flows_before(traces.end, len(flow_order))
    weights = independence_weights(traces.lengths * is_read, encode(flow_order))
    # Reads that are alike beyond key and primer stay so, even where their miscalls come to hide it.
    start = int(np.median(traces.first)) + _SHARED_FLOWS
    weights[start:] = np.minimum.accumulate(weights[start:])
    return weights


def odds_of_change(caller: PhasedCaller, stored: np.ndarray, flow_order: str) -> float:
    """The factor by which a template is less likely for each of the ``stored`` calls that it changes.

    The instrument saw the same signals, so its calls are evidence only as far as our own are in doubt. That
    doubt falls with the root of the independent signals, of which a small run or an amplicon has few. And
    where the two callers differ less often than we expect to err, little shows ours to be the better.
    """
    is_read = flows_before(np.minimum(caller.traces.end, caller.trusted), len(flow_order))
    signals = max(is_read.sum(axis=0) @ _flow_weights(caller, flow_order), 1)
    expected = (0.1 ** (caller.corrected_flows().qualities[is_read] / 10)).sum() / _OVERSTATED
    differences = np.count_nonzero((caller.traces.lengths != stored)[is_read])
    odds = np.exp(-np.sqrt(tuning.FLOWS_TO_RECALL / signals)) * min((differences + 1) / (expected + 1), 1)
    logger.debug(
        "%.0f independent signals, %.0f expected errors and %d differences give odds of %.3f for a change",
        signals,
        expected,
        differences,
        odds,
    )
    return max(round(float(odds), 4), _LEAST_ODDS)


def _flows_to_learn_from(caller: PhasedCaller, may_be_mixed: bool) -> CalledFlows:
    traces = caller.traces
    ends = _trusted_ends(caller)
    if may_be_mixed:
        mean_squares = mean_squared_residuals(caller)
        ends[mean_squares > mixed_limit(mean_squares)] = 0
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
    droop = np.clip(-np.median(products / squares), 0, tuning.HIGHEST_RATE)
    # Taking the absolute value turns -0.0 into 0.0.
    return abs(round(float(droop), 6))


def _trusted_ends(caller: PhasedCaller) -> np.ndarray:
    """The flow after the last of each read that has both a template and a trusted prediction."""
    return np.minimum(caller.trusted, ends_of_calls(caller.traces.lengths))


def _thinned(traces: Traces, most: int) -> Traces:
    return traces.take(evenly_spaced(len(traces.signals), most))
