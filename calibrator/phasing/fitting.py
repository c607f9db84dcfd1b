"""Phasing rates and signal levels, learned from a run's own reads, and whether they beat its stored calls."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.flowgrams import MAX_LENGTH, round_half_up
from calibrator.core.subsample import evenly_spaced
from calibrator.phasing import tuning
from calibrator.phasing.base_caller import PhasedCaller, run_tables
from calibrator.phasing.levels import CalledFlows, PhasedLevels, fit_levels
from calibrator.phasing.traces import Normalisation, Traces, ends_of_calls, flows_before
from calibrator.phasing.wells import mean_squared_residuals, mixed_limit

logger = logging.getLogger(__name__)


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

    prior_variance = tuning.RATE_PRIOR_SD**2
    information += np.eye(2) / prior_variance
    right_side += np.array(tuning.USUAL_RATES) / prior_variance
    rates = np.nan_to_num(np.linalg.solve(information, right_side))
    return np.clip(rates, 0, tuning.HIGHEST_RATE).round(6)


def stored_calls_are_sound(traces: Traces, flow_order: str, rates: np.ndarray) -> bool:
    """Whether the stored calls are close to those made without them. Poor ones lead a read's gain astray."""
    flows = len(flow_order)
    traces = _thinned(traces, tuning.READS_TO_CHECK_CALLS)
    run = run_tables(flow_order, rates, PhasedLevels.initial(flows))
    caller = PhasedCaller(traces, run, from_calls=False)
    caller.refine(rounds=1)

    differs = (caller.traces.lengths != traces.lengths) & flows_before(traces.end, flows)
    shares = differs.sum(axis=1) / np.maximum(traces.end, 1)
    median_share = np.median(shares)
    are_sound = bool(median_share <= tuning.MOST_DIFFERENCES)
    logger.debug(
        "the search %s the stored calls: they differ from ours in %.1f%% of flows, and the limit is %.0f%%",
        "starts from" if are_sound else "ignores",
        100 * median_share,
        100 * tuning.MOST_DIFFERENCES,
    )
    return are_sound


def rows_for_levels(traces: Traces) -> np.ndarray:
    """As many of the reads as the levels need."""
    enough_reads = int(tuning.MOST_LEVEL_SIGNALS / max(traces.measured.mean(), 1))
    return evenly_spaced(len(traces.signals), max(enough_reads, tuning.FEWEST_LEVEL_READS))


def learn_levels(
    traces: Traces, flow_order: str, rates: np.ndarray, *, from_calls: bool, threads: int
) -> tuple[PhasedLevels, PhasedCaller]:
    """The levels, and the calls that they were last fitted to."""
    levels = PhasedLevels.initial(len(flow_order))
    for _ in range(tuning.LEVEL_ROUNDS):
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


# Whether our calls are better than the stored ones, judged without the truth.
#
# Where a stored call differs from ours, one of the two is wrong. Noise in either makes the stored call longer
# as often as shorter, and nothing says whose noise it is, so all such differences are counted against us. Two
# kinds are counted against the stored calls: those that the signal rules out, and the excess in one
# direction, since our thresholds lie between the run's own peaks.


class Verdict(NamedTuple):
    keeps_calls: bool = False  # Whether the run keeps its stored calls.
    excepted_groups: tuple[str, ...] = ()  # The read groups for which the opposite holds.
    is_biased: bool = False  # Whether nearly all differences are errors of the stored calls.


class _Differences(NamedTuple):
    """Every field has an entry for each flow whose stored call differs from ours."""

    rows: np.ndarray
    valleys: np.ndarray  # The shorter of the two lengths.
    cells: np.ndarray  # A number for each combination of valley, nucleotide and stretch of flows.
    is_longer: np.ndarray  # Whether the stored call is the longer.
    is_ruled_out: np.ndarray

    def take(self, chosen: np.ndarray) -> _Differences:
        return _Differences(*(values[chosen] for values in self))

    def margin(self, cells: np.ndarray) -> float:
        """How many more than half are errors of the stored calls, if those have a bias in each cell."""
        # A lean between empty flows and the others may be that of our own prior, so it proves nothing.
        is_open = ~self.is_ruled_out & (self.valleys > 0)
        counts = np.bincount(cells[is_open])
        leads = np.bincount(cells[is_open], np.where(self.is_longer[is_open], 1, -1))
        # By chance alone, the mean square of one direction's lead equals the count.
        one_sided = np.sqrt(np.maximum(leads**2 - counts, 0)).sum()
        return float(self.is_ruled_out.sum() + one_sided - len(cells) / 2)


def judge_stored_calls(caller: PhasedCaller, stored: Traces, groups: np.ndarray, flow_order: str) -> Verdict:
    """Stored calls are kept unless most differences are their errors. ``groups`` has each read's group."""
    differences = _find_differences(caller, stored, flow_order)
    margin = differences.margin(differences.cells)
    keeps_calls = margin <= 0
    logger.debug(
        "the stored calls are %s: they are shown to be wrong in %.0f of %d differences",
        "kept" if keeps_calls else "replaced",
        margin + len(differences.rows) / 2,
        len(differences.rows),
    )

    names, numbers = np.unique(groups[differences.rows], return_inverse=True)
    is_biased = margin > (tuning.BIASED_SHARE - 0.5) * len(differences.rows)
    if len(names) < 2:
        return Verdict(keeps_calls, is_biased=is_biased)
    excepted = []
    for number, name in enumerate(names.tolist()):
        own = differences.take(numbers == number)
        # A group may be small, and then a bias shows only where nucleotides and flows are pooled.
        own_margin = own.margin(own.valleys)
        # To keep calls that are not shown to be worse, a group need only be clearly unlike the run.
        like_the_run = margin * len(own.rows) / len(differences.rows)
        contradiction = own_margin if keeps_calls else (like_the_run - own_margin) * (own_margin <= 0)
        if contradiction > tuning.GROUP_SIGNIFICANCE * np.sqrt(len(own.rows)):
            logger.debug("the opposite holds for the read group %r", name)
            excepted.append(name)
    return Verdict(keeps_calls, tuple(excepted), is_biased and not excepted)


def _find_differences(caller: PhasedCaller, stored: Traces, flow_order: str) -> _Differences:
    corrected = caller.corrected_flows()
    # The search's own calls would lean to shorter lengths, by its prior, even against perfect stored calls.
    rounded = round_half_up(corrected.signals)
    # But rounding is no match for any caller in telling empty flows, as it ignores the flow pattern.
    searched = caller.traces.lengths
    ours = np.where(np.minimum(rounded, stored.lengths) > 0, rounded, searched)
    valleys = np.minimum(ours, stored.lengths)

    flow_count = len(flow_order)
    ends = np.minimum(stored.end - 1, caller.trusted)
    is_inside = flows_before(ends, flow_count) & ~flows_before(stored.first + 1, flow_count)
    rows, flows = where = np.nonzero(is_inside & (ours != stored.lengths))

    calls = stored.lengths[where]
    cells = np.ravel_multi_index(
        (valleys[where], encode(flow_order)[flows], flows // tuning.KNOT_SPACING),
        (MAX_LENGTH + 1, len(NUCLEOTIDES), flow_count // tuning.KNOT_SPACING + 1),
    )
    is_clear = corrected.qualities[where] >= tuning.CLEAR_QUALITY
    return _Differences(
        rows=rows,
        valleys=valleys[where],
        cells=cells,
        is_longer=calls > ours[where],
        is_ruled_out=is_clear & (searched[where] != calls),
    )
