"""Recognising signals that still hold phasing, in formats that do not say so."""

from __future__ import annotations

import logging

import numpy as np

from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.reads import Reads
from calibrator.core.subsample import every_nth
from calibrator.phasing.model import phased_signals

logger = logging.getLogger(__name__)

_MOST_READS = 300
_ROUNDING_SLACK = 0.51  # It is a little over a half, because SFF keeps only hundredths.
_LEAST_DISAGREEMENT = 2e-4  # This share of the flows must fail to round to their calls.
_LEAST_CORRELATION = 0.25
_TRIAL_RATE = 0.005


def holds_phasing(subsample: Reads) -> bool:
    """Whether the reads need `Phasing`: by their format, or since phasing explains why rounding fails."""
    if subsample.phased:
        logger.debug("the signals hold phasing, as their format says")
        return True
    if subsample.calls is None or len(subsample) == 0:
        logger.debug("the signals are taken to hold no phasing, as there are no calls to compare them with")
        return False

    reads = subsample[every_nth(len(subsample), _MOST_READS)]
    lengths = _called_lengths(reads)
    in_insert = reads.inserts.mask(reads.flows, margin=1)
    residuals = (reads.signals - lengths)[in_insert]
    disagreements = np.count_nonzero(np.abs(residuals) > _ROUNDING_SLACK)
    logger.debug("%d of %d signals do not round to their calls", disagreements, len(residuals))
    if disagreements <= _LEAST_DISAGREEMENT * len(residuals):
        logger.debug("the signals hold no phasing, as rounding gives the calls")
        return False

    lengths = lengths.clip(0, MAX_LENGTH)
    phased = phased_signals(lengths, reads.flow_order, _TRIAL_RATE, _TRIAL_RATE, droop=0)
    expected = (phased - lengths)[in_insert]
    correlation = _correlation_within_lengths(residuals.clip(-1, 1), expected, lengths[in_insert])
    is_phased = correlation > _LEAST_CORRELATION
    logger.debug(
        "the signals hold %s: their residuals correlate with its effect at %.2f, and the limit is %.2f",
        "phasing" if is_phased else "no phasing",
        correlation,
        _LEAST_CORRELATION,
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
