"""Which raw wells hold one template of the library and so are worth a read, and where that read ends."""

from __future__ import annotations

import numpy as np

from calibrator.core.columns import NO_ADAPTER
from calibrator.core.flow_order import encode
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.reads import Inserts, Reads
from calibrator.phasing import tuning
from calibrator.phasing.base_caller import PhasedCaller
from calibrator.phasing.traces import Traces, WellTraces, ends_of_calls, flows_before

# These are the values of the column ``left_out``.
NOT_LEFT_OUT = ""
_EMPTY_WELL = "empty well"
MASKED = "masked"
BAD_KEY = "bad key"
MIXED_WELL = "mixed well"  # Such a well is also called polyclonal.
TOO_SHORT = "too short"


ADAPTER = "ATCACCGACTGCCCATAGAGAGGCTGAGAC"  # This is P1, which ties the template to the bead.
_ERROR_CHANCES = 10 ** (np.arange(256, dtype=np.float32) / -10)  # The index is a Phred score.

_NO_ADAPTER_FLOW = -1


def reasons_to_leave_out(wells: Reads, traced: WellTraces, usual_key_signal: float) -> np.ndarray:
    """Why each well is not worth calling, by its key and the chip's mask, or else NOT_LEFT_OUT."""
    reasons = np.full(len(wells), NOT_LEFT_OUT, object)
    reasons[~traced.shows_key] = BAD_KEY
    reasons[traced.key_signals <= tuning.FAINTEST_KEY * usual_key_signal] = _EMPTY_WELL
    reasons[wells.columns.masked] = MASKED
    reasons[wells.columns.empty] = _EMPTY_WELL
    return reasons


def usual_key_signal(wells: Reads, traced: WellTraces) -> float:
    """The median key signal, weighted by itself: on a sparse chip most wells show the key only by chance."""
    is_candidate = reasons_to_leave_out(wells, traced, usual_key_signal=0.0) == NOT_LEFT_OUT
    if not is_candidate.any():
        return 0.0
    key_signals = np.sort(traced.key_signals[is_candidate]).astype(float)
    middle = np.searchsorted(np.cumsum(key_signals), key_signals.sum() / 2)
    return float(key_signals[middle])


def judged_flows(traces: Traces) -> slice:
    """The flows by which a well is found mixed or not."""
    start = int(traces.first.max(initial=0))
    return slice(start, start + tuning.JUDGED_FLOWS)


def mean_squared_residuals(caller: PhasedCaller) -> np.ndarray:
    """How far each well's early, short signals lie from its calls. In a mixed well no calls fit."""
    flows = judged_flows(caller.traces)
    lengths = caller.traces.lengths[:, flows]
    residuals = caller.corrected_flows().signals[:, flows] - lengths
    squares = np.minimum(residuals**2, tuning.LARGEST_SQUARE)
    is_short = lengths <= tuning.LONGEST_JUDGED_LENGTH
    counts = np.maximum(is_short.sum(axis=1), 1)
    return (squares * is_short).sum(axis=1) / counts


def mixed_limit(mean_squares: np.ndarray) -> float:
    """The mean square above which a well is mixed. It is higher in a run whose cleanest wells are noisy."""
    clean = np.quantile(mean_squares, 0.1)
    limit = np.clip(tuning.MIXED_OVER_CLEAN * clean, *tuning.MIXED_LIMIT_RANGE)
    return round(float(limit), 4)


def trim(caller: PhasedCaller, qualities: np.ndarray, flow_order: str) -> tuple[Inserts, np.ndarray]:
    """The inserts of called wells, and their column ``adapter``. ``qualities`` has a Phred score by flow.

    An insert starts after the key, and ends before the 3′ adapter or where the calls turn unreliable. One
    that would be too short is empty.
    """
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
        end=np.where(sizes >= tuning.SHORTEST_INSERT, end, traces.first).astype(np.int32),
        lead=traces.lead.copy(),
        tail=ends_in_adapter_flow.astype(np.int32),
    )

    last_lengths = lengths[np.arange(count), last_flows]
    adapter_numbers = np.zeros(count)  # Only one adapter is looked for.
    trimmed_bases = lengths.sum(axis=1) - sizes
    fields = [adapter_flows, adapter_bases, last_flows, last_lengths, adapter_numbers, trimmed_bases]
    adapters = np.column_stack(fields).astype(np.int32)
    adapters[adapter_flows < 0] = NO_ADAPTER
    return inserts, adapters


def _find_adapters(caller: PhasedCaller, flow_order: str) -> tuple[np.ndarray, np.ndarray]:
    """The flow of each read's first adapter base, or -1, and how many of those bases were flowed."""
    lengths = caller.traces.lengths
    residuals = caller.normalisation.signals - caller.prediction.signals
    in_phase = np.maximum(caller.prediction.in_phase, tuning.LEAST_IN_PHASE)
    signals = lengths + residuals / in_phase
    ends = ends_of_calls(lengths)
    return _best_matches(encode(ADAPTER), encode(flow_order), signals, caller.traces.first, ends)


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
    expected_errors = _ERROR_CHANCES[qualities]
    expected_errors[flows_before(first_flows + 1, flows)] = 0
    surplus = np.cumsum(tuning.WORST_ERROR_RATE * lengths - expected_errors, axis=1)
    surplus[np.arange(count), last_flows] += tuning.FORGIVEN_ERRORS
    surplus[lengths == 0] = -np.inf
    return surplus.argmax(axis=1) + 1


@kernel
def _best_matches(
    adapter: np.ndarray, nucleotides: np.ndarray, signals: np.ndarray, first: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search each read from ``first`` to ``end``. A longer match wins, unless it fits much worse."""
    flows = np.full(len(signals), _NO_ADAPTER_FLOW, np.int32)
    sizes = np.zeros(len(signals), np.int32)
    for row in range(len(signals)):
        best_score = -1.0
        own = signals[row, : end[row]]
        for start in range(first[row], end[row]):
            if nucleotides[start] != adapter[0]:
                continue
            bases, distance = _match_at(adapter, nucleotides, own, start)
            score = bases / len(adapter) - distance
            if (
                bases >= tuning.FEWEST_ADAPTER_BASES
                and distance <= tuning.WORST_DISTANCE
                and score > best_score
            ):
                best_score = score
                flows[row] = start
                sizes[row] = bases
    return flows, sizes


@borrowing_helper
def _match_at(
    adapter: np.ndarray, nucleotides: np.ndarray, signals: np.ndarray, start: int
) -> tuple[int, float]:
    """Lay the adapter on the flows from ``start``. Returns how many of its bases fit in, and the distance."""
    hopeless_squares = tuning.MOST_FLOWS_PER_BASE * len(adapter) * tuning.WORST_DISTANCE
    bases = 0
    squares = -tuning.FORGIVEN_SQUARES
    flow = start
    while flow < len(signals) and bases < len(adapter):
        if squares >= hopeless_squares:
            return 0, np.inf
        residual = np.float64(signals[flow])
        while bases < len(adapter) and adapter[bases] == nucleotides[flow]:
            residual -= 1
            bases += 1
        # The first flow may hold the insert's last bases as well, so only a shortfall counts there.
        if flow > start or residual < 0:
            squares += residual * residual
        flow += 1
    return bases, squares / (flow - start)
