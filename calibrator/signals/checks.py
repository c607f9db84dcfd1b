"""Signs that reads do not suit their flow order, or a calibration, so that calling them would do harm."""

import logging

import numpy as np

from calibrator.core.flow_order import encode, known_key_lengths, previous_same_flows
from calibrator.core.reads import Reads
from calibrator.signals.level_fit import InsertSignals, levels_likelihood, refine_levels
from calibrator.signals.smoothing import FlowSmoother
from calibrator.thresholds.levels import Levels

logger = logging.getLogger(__name__)

# At most this share of a typical read's positive flows may be impossible. Real runs stay under 0.005.
_MOST_IMPOSSIBLE = 0.06
_VISIBLE_PEAK = 1.5  # A peak has so many times the signals of a valley.
_CLEAR_PEAK = 4
_MOST_CLEAR_CHANGES = 0.02
_FEWEST_SIGNALS = 4000
_IN_PLACE = 0.05  # A peak is in place within so many bases of its level.
_FEWEST_IN_PEAK = 100
# The step from 1-mers to 2-mers may be off by so many bases. In a calibration's own run it is within 0.05.
_OTHER_STEP = 0.15
# Levels fitted afresh may be so many nats a signal likelier. A calibration's own run gains almost none.
_MOST_GAIN = 0.15


def has_peaks(reads: Reads, levels: Levels) -> bool:
    """Whether clearly more signals lie at the 1-mers' level than midway to the 0-mers'."""
    # Both stretches must be equally wide in signal, however far the 2-mers are thought to lie.
    scaled = InsertSignals.of(reads).scaled(levels._replace(step=levels.first_step))
    valley = _share_near(scaled, 0.5, reach=0.1)
    peak = _share_near(scaled, 1, reach=0.1)
    logger.debug("%.1f%% of the signals lie at length 1, and %.1f%% at 0.5", 100 * peak, 100 * valley)
    return peak > _VISIBLE_PEAK * valley


def peaks_at_whole_numbers(subsample: InsertSignals) -> bool:
    """Whether the signals crowd around both 0 and 1, and leave the valleys beside 1 nearly empty."""
    peaks = [_share_near(subsample.signals, level, reach=0.15) for level in (0.05, 1)]
    valleys = [_share_near(subsample.signals, middle, reach=0.15) for middle in (0.5, 1.5)]
    return min(peaks) > max(_CLEAR_PEAK * max(valleys), 0.01)


def keeps_clear_signals(reads: Reads, lengths: np.ndarray) -> bool:
    """False if the signals peak at whole numbers, and yet many 1-mers and 2-mers in those peaks are changed.

    In a repeat, a model can learn to explain a whole base by the flows around it.
    """
    if not peaks_at_whole_numbers(InsertSignals.of(reads)):
        return True
    inside = reads.inserts.mask(reads.flows, margin=1)
    signals = reads.signals[inside]
    nearest = np.clip(signals.round(), 1, 2)
    is_changed = (lengths[inside] != nearest)[np.abs(signals - nearest) < 0.15]
    logger.debug("the model changes %.2f%% of the clear 1-mers and 2-mers", 100 * is_changed.mean())
    return bool(is_changed.mean() <= _MOST_CLEAR_CHANGES)


def _share_near(signals: np.ndarray, centre: float, reach: float) -> float:
    return np.count_nonzero(np.abs(signals - centre) < reach) / max(len(signals), 1)


def fits_key(reads: Reads, levels: Levels) -> bool:
    """Whether the key of a typical read lies at the levels of its lengths.

    To call it is not enough. Where nearly every flow is positive, the 0-mers' level can settle in the peak of
    the 1-mers, and only the key's empty flows, far below, show that.
    """
    known = known_key_lengths(reads.key, reads.flow_order)
    flows = slice(len(known))
    typical = np.median(reads.signals[:, flows], axis=0)
    return bool((np.abs(levels.at(flows).to_lengths(typical) - known) < 0.5).all())


def fits_flow_order(reads: Reads, lengths: np.ndarray) -> bool:
    """Whether a template could give nearly all of a typical read's calls.

    None gives a base whose nucleotide has already flowed since the base before it. Swapped letters of a cycle
    cannot be seen in this way.
    """
    rows, flows = np.nonzero(reads.inserts.mask(reads.flows) & (lengths > 0))
    follows_in_read = rows[1:] == rows[:-1]
    flowed_since = previous_same_flows(reads.flow_order)[flows[1:]] >= flows[:-1]
    impossible = np.bincount(rows[1:], follows_in_read & flowed_since, len(reads))
    positives = np.bincount(rows[1:], minlength=len(reads))
    share = float(np.median(impossible / np.maximum(positives, 1)))
    logger.debug("no template could give %.1f%% of a typical read's positive flows", 100 * share)
    return share <= _MOST_IMPOSSIBLE


def suits_levels(reads: Reads, levels: Levels) -> bool:
    """Whether the signals lie where those of a calibration's run did, or are too few to say."""
    # A glance settles most cases.
    scaled = InsertSignals.of(reads, _FEWEST_SIGNALS).scaled(levels)
    if len(scaled) < _FEWEST_SIGNALS / 2:
        return True
    if _has_other_step(scaled):
        return False
    if _is_peak_in_place(scaled, 0) and _is_peak_in_place(scaled, 1):
        return True
    subsample = InsertSignals.of(reads)
    if len(subsample.signals) < _FEWEST_SIGNALS:
        return True
    smoother = FlowSmoother(encode(reads.flow_order))
    refitted = [refine_levels(subsample, start, smoother) for start in (levels, Levels.nominal(reads.flows))]
    best = max(levels_likelihood(subsample, each) for each in refitted)
    gain = best - levels_likelihood(subsample, levels)
    logger.debug("levels fitted afresh are %.2f nats a signal likelier than the calibration's", gain)
    return gain < _MOST_GAIN


def _has_other_step(scaled: np.ndarray) -> bool:
    """Long homopolymers are too few to weigh in a likelihood, but a wrong step miscalls most of them."""
    ones, twos = (scaled[np.abs(scaled - length) < 0.5] for length in (1, 2))
    if min(len(ones), len(twos)) < _FEWEST_IN_PEAK:
        return False
    step = float(np.median(twos) - np.median(ones))
    logger.debug("the 2-mers lie %.2f of the calibration's step above the 1-mers", step)
    return abs(step - 1) > _OTHER_STEP


def _is_peak_in_place(scaled: np.ndarray, length: int) -> bool:
    residuals = scaled[np.abs(scaled - length) < 0.5] - length
    return len(residuals) > len(scaled) / 10 and abs(np.median(residuals)) < _IN_PLACE
