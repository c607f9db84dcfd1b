"""Calling a batch with a fitted `Phasing`, and putting the result back into `Reads`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.columns import FLOWS_AFTER_INSERT, NO_ADAPTER, as_zm, column
from calibrator.core.reads import Reads
from calibrator.phasing import well_filters
from calibrator.phasing.base_caller import PhasedCaller, run_tables
from calibrator.phasing.kernel_arguments import CorrectedFlows, RunTables
from calibrator.phasing.traces import Traces, called_traces, read_groups, well_traces
from calibrator.phasing.trimming import trim
from calibrator.phasing.well_filters import KEPT

if TYPE_CHECKING:
    from calibrator.phasing.front_end import Phasing


def correct_called_reads(phasing: Phasing, reads: Reads) -> Reads:
    """Correct reads that the instrument has called. They keep their inserts, and none is left out."""
    traces = called_traces(reads)
    keeps_all = phasing.keeps_calls and not phasing.excepted_groups
    from_calls = phasing.follows_calls or keeps_all or not phasing.recalls
    caller = PhasedCaller(traces, _run_tables(phasing, reads), from_calls=from_calls)
    if keeps_all:
        # The flows beyond an insert have no stored calls, yet their bases leak into it.
        caller.search_once()
    elif phasing.recalls and from_calls:
        caller.refine_stored_calls()
    elif phasing.recalls:
        caller.refine()
    is_kept = np.isin(read_groups(reads), phasing.excepted_groups) != phasing.keeps_calls
    flows = _with_stored_calls(caller, reads, is_kept) if is_kept.any() else caller.corrected_flows()

    zm = column(reads, "zm")
    # Torrent Suite's variant caller stops at a read with no rates, so ours stand in for any that are missing.
    rates = _rates(phasing, caller)
    stated_rates = column(reads, "phasing")
    if stated_rates is not None:
        rates = np.where(np.isfinite(stated_rates), stated_rates, rates)
    columns = {
        "phasing": rates,
        "zm": as_zm(reads.signals) if zm is None else zm,
        "measured": traces.measured,
        "left_out": np.full(len(reads), KEPT, object),
    }
    corrected = replace(reads, signals=flows.signals, phased=False, columns=reads.columns | columns)
    if not phasing.recalls:
        return corrected
    return corrected.with_lengths(caller.traces.lengths, flows.qualities)


def _with_stored_calls(caller: PhasedCaller, reads: Reads, is_kept: np.ndarray) -> CorrectedFlows:
    """Give some reads' inserts their stored calls back, and correct all signals."""
    stored = reads.stored_lengths()
    where = reads.inserts.mask(reads.flows) & is_kept[:, None]
    caller.impose(stored, where)
    flows = caller.corrected_flows()
    # Heavy phasing magnifies noise to whole bases, but later steps weigh only the lengths beside a signal.
    calls = stored.astype(np.float32)
    np.clip(flows.signals, calls - 1, calls + 1, out=flows.signals, where=where)
    return flows


def correct_wells(phasing: Phasing, wells: Reads) -> Reads:
    """Call and trim raw wells. One that gives no read gets an empty insert, and a reason in ``left_out``."""
    caller, reasons = _call_single_templates(phasing, wells)
    flows = caller.corrected_flows()
    inserts, adapters = trim(caller, flows.qualities, wells.flow_order)
    is_short = inserts.end == inserts.first
    reasons[(reasons == KEPT) & is_short] = well_filters.TOO_SHORT

    is_left_out = reasons != KEPT
    inserts.end[is_left_out] = inserts.first[is_left_out]
    adapters[is_left_out] = NO_ADAPTER
    columns = {
        "zm": as_zm(caller.normalisation.signals),
        "measured": np.minimum(inserts.end + FLOWS_AFTER_INSERT, caller.traces.measured),
        "phasing": _rates(phasing, caller),
        "adapter": adapters,
        "left_out": reasons,
    }
    corrected = replace(
        wells, signals=flows.signals, inserts=inserts, phased=False, columns=wells.columns | columns
    )
    return corrected.with_lengths(caller.traces.lengths, flows.qualities)


def _call_single_templates(phasing: Phasing, wells: Reads) -> tuple[PhasedCaller, np.ndarray]:
    """Call the wells that hold one template. Also returns why each of the others is left out."""
    run = _run_tables(phasing, wells)
    traced = well_traces(wells)
    reasons = well_filters.reasons_to_leave_out(wells, traced, phasing.key_signal)

    # Mixed wells are by far the slowest to call, so on a long run they are found before the rest is read.
    early_flows = well_filters.judged_flows(traced.traces).stop + FLOWS_AFTER_INSERT
    caller = _call_wells(traced.traces, run, reasons == KEPT, early_flows)
    is_mixed = well_filters.mean_squared_residuals(caller) > phasing.mixed_limit
    reasons[(reasons == KEPT) & is_mixed] = well_filters.MIXED
    if early_flows < wells.flows:
        caller = _call_wells(traced.traces, run, reasons == KEPT, wells.flows)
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
