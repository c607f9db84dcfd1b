"""The arrays that the base caller works on, and how `Reads` are put into them on the key's scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.columns import FLOWS_AFTER_INSERT
from calibrator.core.cut_ends import has_cut_end, has_cut_start
from calibrator.core.flow_order import end_of_key, flows_of
from calibrator.core.flowgrams import MAX_LENGTH, round_half_up
from calibrator.core.reads import Reads
from calibrator.phasing import tuning

# These are the positions of the two phasing rates, wherever an array holds both.
CARRY_FORWARD = 0
INCOMPLETE_EXTENSION = 1


class Traces(NamedTuple):
    """Reads as the base caller takes them. Every field has a row for each read."""

    signals: np.ndarray  # Reads × flows, float32, with a 1-mer near 1 at the start of the read.
    lengths: np.ndarray  # Reads × flows: the calls so far, which are the instrument's or only the key.
    measured: np.ndarray  # The number of flows that have a signal.
    first: np.ndarray  # The insert's first flow. The calls before it, of key and barcode, are certain.
    lead: np.ndarray  # The bases in that flow which belong to the key or barcode, so its least length.
    end: np.ndarray  # The flow after the insert's last. It equals ``measured`` where that is not known.

    def take(self, rows: np.ndarray) -> Traces:
        return Traces(*(values[rows] for values in self))


class WellTraces(NamedTuple):
    """The traces of raw wells, with what their key says about them."""

    traces: Traces
    key_signals: np.ndarray  # Each well's raw signal for one base.
    shows_key: np.ndarray  # Whether its first signals round to the key.


def called_traces(reads: Reads) -> Traces:
    """The traces of reads that the instrument has called."""
    scales = _key_signals(reads)
    # The instrument has normally set the scale already, and from more flows than the key's.
    is_scaled = np.abs(scales - 1) < tuning.SCALE_TOLERANCE
    is_dark = scales < 0.01
    scales[is_scaled | is_dark] = 1
    signals = reads.signals / scales[:, None]

    # A BAM has no calls beyond the insert, yet strands that run ahead bring those bases into its signals.
    lengths = reads.stored_lengths()
    is_uncalled = ~flows_before(ends_of_calls(lengths), reads.flows)
    np.copyto(lengths, round_half_up(signals), where=is_uncalled)

    # The bases that were cut from a read's start are only guessed, so they are called again with the rest.
    is_cut = has_cut_start(reads)
    key_flow, key_bases = end_of_key(reads.key, reads.flow_order)
    is_cut &= reads.inserts.first > key_flow
    first = np.where(is_cut, key_flow, reads.inserts.first)
    lead = np.where(is_cut, key_bases, reads.inserts.lead)
    # So are those that were cut from its end, up to where the instrument had ended the read.
    measured = reads.measured_flows()
    end = reads.inserts.end
    end = np.where(has_cut_end(reads), np.maximum(end, measured - FLOWS_AFTER_INSERT), end)
    return Traces(signals, lengths, measured, first, lead, end)


def well_traces(wells: Reads) -> WellTraces:
    """The traces of raw wells, in which only the key is called."""
    key_signals = _key_signals(wells)
    scales = np.maximum(key_signals, 1e-3, dtype=np.float32)
    signals = wells.signals / scales[:, None]

    # The key's last flow also builds any equal bases that follow, so its signal may be higher.
    key, last = _key_lengths(wells)
    fits_start = (np.abs(signals[:, :last] - key[:last]) <= 0.5).all(axis=1)
    fits_last = signals[:, last] > key[last] - 0.5

    count = len(wells)
    traces = Traces(
        signals=signals,
        lengths=np.tile(key, (count, 1)),
        measured=np.full(count, wells.flows),
        first=np.full(count, last),
        lead=np.full(count, key[last]),
        end=np.full(count, wells.flows),
    )
    return WellTraces(traces, key_signals, fits_start & fits_last)


def ends_of_calls(lengths: np.ndarray) -> np.ndarray:
    """The flow after each read's last base, or 0 if it has none."""
    is_positive = lengths > 0
    empty_at_end = is_positive[:, ::-1].argmax(axis=1)
    return np.where(is_positive.any(axis=1), lengths.shape[1] - empty_at_end, 0)


def flows_before(ends: np.ndarray, flows: int) -> np.ndarray:
    """Reads × flows: true for the flows before each read's entry in ``ends``."""
    return np.arange(flows) < ends[:, None]


def _key_lengths(reads: Reads) -> tuple[np.ndarray, int]:
    """The key as a length on each flow, and its last flow."""
    key_flows = np.array(flows_of(reads.key, reads.flow_order), int)
    lengths = np.bincount(key_flows, minlength=reads.flows)
    last = int(key_flows.max(initial=0))
    return lengths.clip(0, MAX_LENGTH).astype(np.uint8), last


def _key_signals(reads: Reads) -> np.ndarray:
    """Each read's signal for one base. The key's last flow is left out, as the insert can add to it."""
    key, last = _key_lengths(reads)
    lengths = key[:last]
    if lengths.any():
        totals = reads.signals[:, np.flatnonzero(lengths)].sum(axis=1)
        return totals / np.float32(lengths.sum())
    # There is no key to go by, but about half of all flows are empty and most of the others are 1-mers.
    early_signals = reads.signals[:, : tuning.FLOWS_FOR_SCALE]
    return np.quantile(early_signals, 0.75, axis=1).astype(np.float32)


class RunTables(NamedTuple):
    """What all the reads of a run share."""

    nucleotides: np.ndarray  # The nucleotide of each flow.
    ages: np.ndarray  # Nucleotides × flows: the flows since it was washed in, at most tuning.WASHED_OUT_AGE.
    levels: np.ndarray  # Flows × lengths, as `PhasedLevels.table` makes it.
    rates: np.ndarray  # The run's two phasing rates.
    longest_in_read_fit: int


class Prediction(NamedTuple):
    """What the current calls predict. Each array is float32, and reads × flows."""

    signals: np.ndarray  # The signals that the model of phasing gives, before levels are applied.
    leak: np.ndarray  # The part of them that comes from the homopolymers of later flows.
    in_phase: np.ndarray  # The share of strands that built the latest homopolymer in its own flow.
    gradients: np.ndarray  # With a third axis: how the signals change with each of the two rates.

    @classmethod
    def zeros(cls, reads: int, flows: int) -> Prediction:
        return cls(
            signals=np.zeros((reads, flows), np.float32),
            leak=np.zeros((reads, flows), np.float32),
            in_phase=np.zeros((reads, flows), np.float32),
            gradients=np.zeros((reads, flows, 2), np.float32),
        )


class Normalisation(NamedTuple):
    """What is fitted for each read on its own."""

    signals: np.ndarray  # Reads × flows: the signals with the read's gain and offset taken out.
    gains: np.ndarray  # Reads × flows.
    rates: np.ndarray  # Reads × 2: the read's own phasing rates.
    noise: np.ndarray  # The variance of the read's residuals, as a multiple of the run's.
    # These are the normal equations of the rates from this read alone. They add up over reads.
    rate_information: np.ndarray  # Reads × 2 × 2.
    rate_right_side: np.ndarray  # Reads × 2.

    @classmethod
    def neutral(cls, signals: np.ndarray, run_rates: np.ndarray) -> Normalisation:
        """The start for reads of which nothing is known: each is like the run."""
        reads = len(signals)
        return cls(
            signals=signals.copy(),
            gains=np.ones(signals.shape, np.float32),
            rates=np.tile(run_rates, (reads, 1)),
            noise=np.ones(reads),
            rate_information=np.zeros((reads, 2, 2)),
            rate_right_side=np.zeros((reads, 2)),
        )


class CorrectedFlows(NamedTuple):
    """Reads × flows, free of phasing."""

    signals: np.ndarray  # The called length, plus the residual that the call leaves unexplained.
    qualities: np.ndarray  # Phred scores.
