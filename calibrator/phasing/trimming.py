"""The insert of a raw well: after the key, and before the 3′ adapter or where the calls turn unreliable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.columns import NO_ADAPTER
from calibrator.core.flow_order import encode
from calibrator.core.reads import Inserts
from calibrator.phasing.base_caller import PhasedCaller
from calibrator.phasing.kernel_arguments import LEAST_IN_PHASE
from calibrator.phasing.traces import Traces, ends_of_calls, flows_before

ADAPTER = "ATCACCGACTGCCCATAGAGAGGCTGAGAC"  # This is P1, which ties the template to the bead.
SHORTEST_INSERT = 20
_WORST_ERROR_RATE = np.float32(0.1)  # This many errors are allowed for each base.
_FORGIVEN_ERRORS = 1  # A single uncertain flow is no reason to cut a read short.
_ERROR_PROBABILITIES = 10 ** (np.arange(256, dtype=np.float32) / -10)  # The index is a Phred score.


class Trimmed(NamedTuple):
    inserts: Inserts  # An insert that would be too short is empty.
    adapters: np.ndarray  # The column ``adapter`` of `Reads`.


def trim(caller: PhasedCaller, qualities: np.ndarray, flow_order: str) -> Trimmed:
    """Find the inserts of called wells. ``qualities`` has a Phred score for each flow."""
    traces = caller.traces
    count, flows = traces.lengths.shape
    adapter_flows, adapter_bases = _find_adapters(caller, flow_order)
    lengths = _lengths_before_adapter(traces, adapter_flows)
    is_positive = lengths > 0
    last_flows = flows - 1 - is_positive[:, ::-1].argmax(axis=1)

    end = _quality_trimmed_ends(lengths, qualities, traces.first, last_flows)
    sizes = (lengths * flows_before(end, flows)).sum(axis=1)
    ends_in_adapter_flow = end - 1 == adapter_flows
    inserts = Inserts(
        first=traces.first.copy(),
        end=np.where(sizes >= SHORTEST_INSERT, end, traces.first).astype(np.int32),
        lead=traces.lead.copy(),
        tail=ends_in_adapter_flow.astype(np.int32),
    )

    last_lengths = lengths[np.arange(count), last_flows]
    adapter_numbers = np.zeros(count)  # Only one adapter is looked for.
    trimmed_bases = lengths.sum(axis=1) - sizes
    fields = [adapter_flows, adapter_bases, last_flows, last_lengths, adapter_numbers, trimmed_bases]
    adapters = np.column_stack(fields).astype(np.int32)
    adapters[adapter_flows < 0] = NO_ADAPTER
    return Trimmed(inserts, adapters)


def _find_adapters(caller: PhasedCaller, flow_order: str) -> tuple[np.ndarray, np.ndarray]:
    """For each read, the flow of the adapter's first base (or -1), and how many of its bases were flowed."""
    from calibrator.phasing.adapter_kernels import AdapterMatches, AdapterSearch, find_adapters

    lengths = caller.traces.lengths
    residuals = caller.normalisation.signals - caller.prediction.signals
    in_phase = np.maximum(caller.prediction.in_phase, LEAST_IN_PHASE)
    search = AdapterSearch(
        adapter=encode(ADAPTER),
        nucleotides=encode(flow_order),
        signals=lengths + residuals / in_phase,
        first=caller.traces.first,
        end=ends_of_calls(lengths),
    )
    matches = AdapterMatches(np.zeros(len(lengths), np.int32), np.zeros(len(lengths), np.int32))
    find_adapters(search, matches)
    return matches


def _lengths_before_adapter(traces: Traces, adapter_flows: np.ndarray) -> np.ndarray:
    """Reads × flows: the bases that lie between the key and the adapter."""
    count, flows = traces.lengths.shape
    lengths = traces.lengths.astype(np.int16)
    lengths[flows_before(traces.first, flows)] = 0
    lengths[np.arange(count), traces.first] -= traces.lead.astype(np.int16)

    # The adapter's first base may share its flow with the last bases of the insert.
    has_adapter = adapter_flows >= 0
    is_after_adapter_flow = ~flows_before(adapter_flows + 1, flows)
    lengths[has_adapter[:, None] & is_after_adapter_flow] = 0
    lengths[has_adapter, adapter_flows[has_adapter]] -= 1
    return np.maximum(lengths, 0)


def _quality_trimmed_ends(
    lengths: np.ndarray, qualities: np.ndarray, first_flows: np.ndarray, last_flows: np.ndarray
) -> np.ndarray:
    """End each read where it is furthest ahead of one that errs at the worst rate allowed."""
    count, flows = lengths.shape
    expected_errors = _ERROR_PROBABILITIES[qualities]
    expected_errors[flows_before(first_flows + 1, flows)] = 0
    surplus = np.cumsum(_WORST_ERROR_RATE * lengths - expected_errors, axis=1)
    surplus[np.arange(count), last_flows] += _FORGIVEN_ERRORS
    surplus[lengths == 0] = -np.inf
    return surplus.argmax(axis=1) + 1
