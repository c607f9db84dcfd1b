"""`Phasing`: fitted to a run, it turns phased signals into ones that the rest of the calibration can take."""

from __future__ import annotations

import logging
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.core.columns import FLOWS_AFTER_INSERT, NO_ADAPTER, as_zm
from calibrator.core.limits import MAX_FLOWS, MAX_SIGNAL
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.notices import TOO_SMALL_FOR_PHASING, Notice
from calibrator.phasing import fitting, tuning
from calibrator.phasing.base_caller import PhasedCaller, run_tables
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.traces import RunTables, Traces, called_traces, well_traces
from calibrator.phasing.wells import (
    MIXED_WELL,
    NOT_LEFT_OUT,
    TOO_SHORT,
    judged_flows,
    mean_squared_residuals,
    mixed_limit,
    reasons_to_leave_out,
    trim,
    usual_key_signal,
)

logger = logging.getLogger(__name__)

_FEWEST_CHECKED_READS = 5
_MOST_CHECKED_READS = 100

# A stored model has these numbers, from 0 to a highest value.
_HIGHEST_VALUES = {
    "carry_forward": tuning.HIGHEST_RATE,
    "incomplete_extension": tuning.HIGHEST_RATE,
    "droop": tuning.HIGHEST_RATE,
    "key_signal": MAX_SIGNAL,
    "mixed_limit": 1.0,
    "odds_of_change": 1.0,
    "odds_power": 1.0,
}


@dataclass(frozen=True, eq=False)
class Phasing:
    """A run's phasing (CAFIE) rates and signal levels."""

    batch_signals = 500_000  # The search needs many working arrays.
    subsample_signals = 1_200_000  # The search is slow, and the fit needs no more.
    explanation = "The signals held phasing, so the reads were first called with a model of it."

    carry_forward: float
    incomplete_extension: float
    droop: float  # It is only reported, since each read's own gain follows it.
    key_signal: float  # The signal of one base in a usual raw well, or 0 if the run came with calls.
    mixed_limit: float  # A well with a higher mean squared residual is taken to hold several templates.
    # A template is less likely by this factor for each stored call that it changes. At 0 none is changed.
    odds_of_change: float
    odds_power: float  # Posterior odds are raised to this power.
    levels: PhasedLevels

    @classmethod
    def fit(cls, subsample: Reads, threads: int = 1) -> Phasing:
        """Learn from reads, or raw wells, taken from across a run."""
        if subsample.calls is None:
            traces, key_signal = _usable_wells(subsample)
        else:
            traces = _usable_reads(subsample)
            key_signal = 0.0
        if len(traces.signals) == 0:
            logger.debug("the usual phasing rates are kept, as no read is fit to learn from")
            return cls._unfitted(subsample.flows)

        flow_order = subsample.flow_order
        rates = fitting.learn_rates(traces, flow_order, threads)
        has_calls = subsample.calls is not None
        is_enough = _is_enough_to_learn_from(traces)
        traces = traces.take(fitting.rows_for_levels(traces))
        levels, caller = fitting.learn_levels(traces, flow_order, rates, has_calls=has_calls, threads=threads)
        limit = mixed_limit(mean_squared_residuals(caller))
        if not has_calls:
            logger.debug("a well counts as mixed above a mean squared residual of %.4f", limit)

        carry_forward, incomplete_extension = rates.tolist()
        return cls(
            carry_forward=carry_forward,
            incomplete_extension=incomplete_extension,
            droop=fitting.estimate_droop(caller),
            key_signal=key_signal,
            mixed_limit=limit,
            odds_of_change=fitting.odds_of_change(caller, traces.lengths, flow_order) if is_enough else 0.0,
            odds_power=tuning.ODDS_POWER,
            levels=levels,
        )

    @classmethod
    def _unfitted(cls, flows: int) -> Phasing:
        carry_forward, incomplete_extension = tuning.USUAL_RATES
        return cls(
            carry_forward=carry_forward,
            incomplete_extension=incomplete_extension,
            droop=0.0,
            key_signal=0.0,
            mixed_limit=1.0,
            odds_of_change=0.0,
            odds_power=tuning.ODDS_POWER,
            levels=PhasedLevels.initial(flows),
        )

    def correct(self, reads: Reads) -> Reads:
        """The same reads, with each signal as its call, new or kept, plus what is left unexplained.

        The column ``left_out`` says why a well has no insert.
        """
        if reads.calls is None:
            return _correct_wells(self, reads)
        return _correct_called_reads(self, reads)

    def obstacle(self, subsample: Reads) -> Notice | None:
        """Why the run that this was fitted to cannot be calibrated, if there is a reason."""
        # Raw wells have no stored calls to fall back on, so they are called however few they are.
        if self.odds_of_change or subsample.calls is None:
            return None
        return TOO_SMALL_FOR_PHASING()

    def suits(self, reads: Reads) -> bool:
        """False if called reads clearly have other rates, further off than each read's own can follow."""
        traces = _usable_reads(reads[evenly_spaced(len(reads), _MOST_CHECKED_READS)])
        if not self.odds_of_change or len(traces.signals) < _FEWEST_CHECKED_READS:
            return True
        run = _run_tables(self, reads)
        rates = fitting.pooled_rates(PhasedCaller(traces, run, from_calls=True).normalisation)
        logger.debug("the reads have the rates %s, and the model has %s", rates, run.rates)
        return bool(np.abs(rates - run.rates).max() <= 3 * tuning.READ_RATE_SD)

    @property
    def rates(self) -> dict[str, float]:
        return {
            "carry_forward": self.carry_forward,
            "incomplete_extension": self.incomplete_extension,
            "droop": self.droop,
        }

    def to_dict(self) -> dict[str, Any]:
        saved = {name: getattr(self, name) for name in _HIGHEST_VALUES}
        saved["flows"] = len(self.levels.flow_gains)
        saved["levels"] = self.levels.to_dict()
        return saved

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Phasing:
        """Raises KeyError, TypeError or ValueError if ``saved`` is damaged."""
        for name, highest in _HIGHEST_VALUES.items():
            _check_number(name, saved[name], highest)
        _check_number("flows", saved["flows"], MAX_FLOWS)

        flows = max(operator.index(saved["flows"]), 1)
        fields = {name: saved[name] for name in _HIGHEST_VALUES}
        levels = PhasedLevels.from_dict(saved["levels"], flows)
        return cls(**fields, levels=levels)


def _usable_wells(wells: Reads) -> tuple[Traces, float]:
    """The wells that show the key, and their usual signal for one base."""
    traced = well_traces(wells)
    key_signal = usual_key_signal(wells, traced)
    reasons = reasons_to_leave_out(wells, traced, key_signal)
    rows = np.flatnonzero(reasons == NOT_LEFT_OUT)
    logger.debug(
        "%d of %d wells show the key, with a usual signal of %.3g", len(rows), len(wells), key_signal
    )
    return traced.traces.take(rows), key_signal


def _usable_reads(reads: Reads) -> Traces:
    """Some of the reads that have both signals and an insert."""
    reads = reads[evenly_spaced(len(reads), tuning.MOST_FITTED_READS)]
    traces = called_traces(reads)
    is_usable = (traces.measured > 0) & (traces.end > traces.first)
    return traces.take(np.flatnonzero(is_usable))


def _is_enough_to_learn_from(traces: Traces) -> bool:
    reads = len(traces.signals)
    flows = int(traces.measured.sum())
    is_enough = reads >= tuning.READS_TO_RECALL and flows >= tuning.FLOWS_TO_RECALL
    logger.debug(
        "%d reads with %d flows are %s to overrule stored calls, which takes %d reads and %d flows",
        reads,
        flows,
        "enough" if is_enough else "too few",
        tuning.READS_TO_RECALL,
        tuning.FLOWS_TO_RECALL,
    )
    return is_enough


def _check_number(name: str, value: float, highest: float) -> None:
    if isinstance(value, bool) or not 0 <= value <= highest:
        raise ValueError(f"the phasing model's {name} must lie between 0 and {highest}")


def _correct_called_reads(phasing: Phasing, reads: Reads) -> Reads:
    """Correct reads that the instrument has called. They keep their inserts, and none is left out."""
    traces = called_traces(reads)
    odds = phasing.odds_of_change
    caller = PhasedCaller(traces, _run_tables(phasing, reads), from_calls=True, odds_of_change=odds)
    if odds:
        caller.refine_stored_calls()
    flows = caller.corrected_flows()
    # Heavy phasing magnifies noise to whole bases, but later steps weigh only the lengths beside a signal.
    calls = caller.traces.lengths.astype(np.float32)
    np.clip(flows.signals, calls - 1, calls + 1, out=flows.signals)

    zm = reads.columns.zm
    # Torrent Suite's variant caller stops at a read with no rates, so ours stand in for any that are missing.
    rates = _rates(phasing, caller)
    stated_rates = reads.columns.phasing
    if stated_rates is not None:
        rates = np.where(np.isfinite(stated_rates), stated_rates, rates)
    columns = {
        "phasing": rates,
        "zm": as_zm(reads.signals) if zm is None else zm,
        "measured": traces.measured,
        "left_out": np.full(len(reads), NOT_LEFT_OUT, object),
    }
    corrected = replace(reads.with_columns(**columns), signals=flows.signals, phased=False)
    return corrected.with_lengths(caller.traces.lengths, flows.qualities) if odds else corrected


def _correct_wells(phasing: Phasing, wells: Reads) -> Reads:
    """Call and trim raw wells. One that gives no read gets an empty insert, and a reason in ``left_out``."""
    caller, reasons = _call_single_templates(phasing, wells)
    flows = caller.corrected_flows()
    inserts, adapters = trim(caller, flows.qualities, wells.flow_order)
    is_short = inserts.end == inserts.first
    reasons[(reasons == NOT_LEFT_OUT) & is_short] = TOO_SHORT

    is_left_out = reasons != NOT_LEFT_OUT
    inserts.end[is_left_out] = inserts.first[is_left_out]
    adapters[is_left_out] = NO_ADAPTER
    columns = {
        "zm": as_zm(caller.normalisation.signals),
        "measured": np.minimum(inserts.end + FLOWS_AFTER_INSERT, caller.traces.measured),
        "phasing": _rates(phasing, caller),
        "adapter": adapters,
        "left_out": reasons,
    }
    corrected = replace(wells.with_columns(**columns), signals=flows.signals, inserts=inserts, phased=False)
    return corrected.with_lengths(caller.traces.lengths, flows.qualities)


def _call_single_templates(phasing: Phasing, wells: Reads) -> tuple[PhasedCaller, np.ndarray]:
    """Call the wells that hold one template. Also returns why each of the others is left out."""
    run = _run_tables(phasing, wells)
    traced = well_traces(wells)
    reasons = reasons_to_leave_out(wells, traced, phasing.key_signal)

    # Mixed wells are by far the slowest to call, so on a long run they are found before the rest is read.
    early_flows = judged_flows(traced.traces).stop + FLOWS_AFTER_INSERT
    caller = _call_wells(traced.traces, run, reasons == NOT_LEFT_OUT, early_flows)
    is_mixed = mean_squared_residuals(caller) > phasing.mixed_limit
    reasons[(reasons == NOT_LEFT_OUT) & is_mixed] = MIXED_WELL
    if early_flows < wells.flows:
        caller = _call_wells(traced.traces, run, reasons == NOT_LEFT_OUT, wells.flows)
    return caller, reasons


def _call_wells(traces: Traces, run: RunTables, is_wanted: np.ndarray, flows: int) -> PhasedCaller:
    """Call the first ``flows`` of the wanted wells. The others cost nothing, as if they had no signals."""
    measured = np.where(is_wanted, np.minimum(traces.measured, flows), 0)
    caller = PhasedCaller(traces._replace(measured=measured), run, from_calls=False)
    caller.refine()
    return caller


def _rates(phasing: Phasing, caller: PhasedCaller) -> np.ndarray:
    """The column ``"phasing"``."""
    rates = caller.normalisation.rates
    droops = np.full(len(rates), phasing.droop)
    return np.column_stack([rates, droops]).astype(np.float32)


def _run_tables(phasing: Phasing, reads: Reads) -> RunTables:
    rates = np.array([phasing.carry_forward, phasing.incomplete_extension])
    return run_tables(reads.flow_order, rates, phasing.levels)
