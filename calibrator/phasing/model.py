"""The model of phasing: how the strands on a bead fall out of step, and the signals that follow.

Phasing is also called CAFIE, after its two causes. With *carry-forward* (CAF), some of a nucleotide lingers
into later flows, so a few strands run ahead. With *incomplete extension* (IE), a few strands miss an
incorporation and fall behind. *Droop* is the loss of strands for good.

This is the plainest statement of the model. `normalisation` and `search` follow the same steps in single
precision and without droop, for speed.
"""

from __future__ import annotations

import logging

import numpy as np

from calibrator.core.flow_order import encode, latest_flows
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.reads import Reads
from calibrator.core.subsample import every_nth
from calibrator.errors import UsageError
from calibrator.phasing import tuning

_LEAST_SIMULATED = 1e-7  # A smaller share of the strands is not followed.

logger = logging.getLogger(__name__)


def nucleotide_ages(flow_order: str) -> np.ndarray:
    """Nucleotides × flows: how many flows ago each nucleotide was washed in. It is huge if it never was."""
    return np.arange(len(flow_order)) - latest_flows(flow_order)


def phased_signals(
    lengths: np.ndarray, flow_order: str, carry_forward: float, incomplete: float, droop: float
) -> np.ndarray:
    """The noiseless signals, reads × flows, of templates with these homopolymer lengths.

    ``carry_forward`` is the share of a nucleotide that lingers into the next flow, ``incomplete`` the
    share of strands that miss an incorporation, and ``droop`` the share lost for good at each one.
    """
    lengths = np.ascontiguousarray(lengths, np.uint8)
    if lengths.ndim != 2 or lengths.shape[1] != len(flow_order):
        raise UsageError("the lengths must be reads × flows, with a letter of the flow order for each flow")
    if not all(0 <= rate < 1 for rate in (carry_forward, incomplete, droop)):
        raise UsageError("phasing rates must be at least 0 and below 1")

    concentrations = float(carry_forward) ** nucleotide_ages(flow_order)
    extension = (1.0 - incomplete) * concentrations
    signals = np.zeros(lengths.shape, np.float32)
    _simulate_strands(lengths, encode(flow_order), extension, 1.0 - droop, signals)
    return signals


@kernel
def _simulate_strands(
    lengths: np.ndarray, nucleotides: np.ndarray, extension: np.ndarray, survival: float, signals: np.ndarray
) -> None:
    """Add to ``signals`` what the templates in ``lengths`` give, following the strands of each in turn.

    ``extension`` is nucleotides × flows: the probability that a strand which waits for one extends.
    ``survival`` is the probability that a strand outlives an incorporation.
    """
    reads, flows = lengths.shape
    # From ``start`` to ``stop``: the share of strands that build the latest homopolymer in each flow.
    shares = np.zeros(flows)
    for row in range(reads):
        shares[0] = 1.0
        start = 0
        stop = 1
        for own_flow in range(flows):
            length = lengths[row, own_flow]
            if length == 0:
                continue
            nucleotide = nucleotides[own_flow]
            waiting = 0.0
            flow = start
            while flow < flows and (flow < stop or waiting > _LEAST_SIMULATED):
                if flow < stop:
                    waiting += shares[flow]
                shares[flow] = survival * waiting * extension[nucleotide, flow]
                signals[row, flow] += length * shares[flow]
                waiting *= 1.0 - extension[nucleotide, flow]
                flow += 1
            start, stop = _without_negligible_ends(shares, start, flow)


@borrowing_helper
def _without_negligible_ends(shares: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    while start < stop and shares[start] < _LEAST_SIMULATED:
        start += 1
    while start < stop and shares[stop - 1] < _LEAST_SIMULATED:
        stop -= 1
    return start, stop


# Recognising phasing, in formats that do not say whether they hold it.


def holds_phasing(subsample: Reads) -> bool:
    """Whether the reads need `Phasing`: by their format, or since phasing explains why rounding fails."""
    if subsample.phased:
        logger.debug("the signals hold phasing, as their format says")
        return True
    if subsample.calls is None or len(subsample) == 0:
        logger.debug("the signals are taken to hold no phasing, as there are no calls to compare them with")
        return False

    reads = subsample[every_nth(len(subsample), tuning.READS_FOR_DETECTION)]
    lengths = _called_lengths(reads)
    in_insert = reads.inserts.mask(reads.flows, margin=1)
    residuals = (reads.signals - lengths)[in_insert]
    disagreements = np.count_nonzero(np.abs(residuals) > tuning.ROUNDING_SLACK)
    logger.debug("%d of %d signals do not round to their calls", disagreements, len(residuals))
    if disagreements <= tuning.LEAST_DISAGREEMENT * len(residuals):
        logger.debug("the signals hold no phasing, as rounding gives the calls")
        return False

    lengths = lengths.clip(0, MAX_LENGTH)
    phased = phased_signals(lengths, reads.flow_order, tuning.TRIAL_RATE, tuning.TRIAL_RATE, droop=0)
    expected = (phased - lengths)[in_insert]
    correlation = _correlation_within_lengths(residuals.clip(-1, 1), expected, lengths[in_insert])
    is_phased = correlation > tuning.LEAST_CORRELATION
    logger.debug(
        "the signals hold %s: their residuals correlate with its effect at %.2f, and the limit is %.2f",
        "phasing" if is_phased else "no phasing",
        correlation,
        tuning.LEAST_CORRELATION,
    )
    return is_phased


def _called_lengths(reads: Reads) -> np.ndarray:
    """As `Reads.stored_lengths`, but counted with numpy, so that the usual answer waits for no compiler."""
    calls = reads.stored_calls()
    rows = np.repeat(np.arange(len(reads)), np.diff(calls.offsets))
    cells = rows * reads.flows + calls.flows
    is_incorporated = (calls.bases != ord("N")) & (calls.flows < reads.flows)
    counts = np.bincount(cells[is_incorporated], minlength=reads.signals.size)
    return counts.reshape(reads.signals.shape)


def _correlation_within_lengths(observed: np.ndarray, expected: np.ndarray, lengths: np.ndarray) -> float:
    """A wrong gain also raises or lowers all signals of one length, so only differences among those count."""
    observed = _centred_by_length(observed, lengths)
    expected = _centred_by_length(expected, lengths)
    scale = np.sqrt((observed @ observed) * (expected @ expected))
    if scale == 0:
        return 0.0
    return float(observed @ expected / scale)


def _centred_by_length(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    counts = np.maximum(np.bincount(lengths), 1)
    means = np.bincount(lengths, values) / counts
    return values - means[lengths]
