"""Signs that reads do not suit their flow order, or a calibration, so that calling them would do harm."""

import numpy as np

from calibrator.core.flow_order import encode, flows_of
from calibrator.core.reads import Reads, round_half_up
from calibrator.emission.level_fit import Sample, levels_likelihood, refine_levels
from calibrator.emission.levels import Levels
from calibrator.emission.smoothing import FlowSmoother

# Of a typical read's positive flows. Real runs stay under 0.005. Swapped letters of a cycle cannot be seen.
_MOST_IMPOSSIBLE = 0.06
_CLEAR_PEAK = 4  # times as crowded as a valley
_FEWEST_SIGNALS = 4000
_IMPLAUSIBLE = 20  # bases, in more than a few of a read's homopolymers
_IN_PLACE = 0.05  # bases between a peak and its level
_MOST_LOST = 0.15  # nats a signal, against levels fitted afresh; a calibration's own run loses almost nothing


def has_peaks(reads: Reads, levels: Levels) -> bool:
    """Whether clearly more signals lie at the 1-mers' level than midway to the 0-mers'."""
    sample = Sample.of(reads)
    scaled = levels.at(sample.flows).to_lengths(sample.signals)
    valley, peak = (np.count_nonzero(np.abs(scaled - centre) < 0.1) for centre in (0.5, 1))
    return bool(peak > 1.5 * valley)


def peaks_at_whole_numbers(sample: Sample) -> bool:
    """Whether the signals crowd around both 0 and 1, and leave the valleys beside 1 nearly empty."""
    zero, low, one, high = (float(np.mean(np.abs(sample.signals - at) < 0.15)) for at in (0.05, 0.5, 1, 1.5))
    return min(zero, one) > max(_CLEAR_PEAK * max(low, high), 0.01)


def fits_key(reads: Reads, levels: Levels) -> bool:
    """Whether the levels call the key of a typical read. The insert may prolong the key's last run."""
    flows = flows_of(reads.key, reads.flow_order)
    known = np.bincount(flows, minlength=1)[:-1]
    scaled = levels.at(slice(len(known))).to_lengths(np.median(reads.signals[:, : len(known)], axis=0))
    return bool((round_half_up(scaled) == known).all())


def fits_flow_order(reads: Reads, lengths: np.ndarray) -> bool:
    """No template gives a base whose nucleotide has already flowed since the base before it."""
    rows, flows = np.nonzero(reads.inserts.mask(reads.flows) & (lengths > 0))
    flowed_before = np.array(
        [reads.flow_order.rfind(base, 0, flow) for flow, base in enumerate(reads.flow_order)]
    )
    impossible = (rows[1:] == rows[:-1]) & (flowed_before[flows[1:]] >= flows[:-1])
    positives = np.bincount(rows[1:], minlength=len(reads))
    shares = np.bincount(rows[1:], impossible, len(reads)) / np.maximum(positives, 1)
    return bool(np.median(shares) <= _MOST_IMPOSSIBLE)


def suits_levels(reads: Reads, levels: Levels) -> bool:
    """Whether the signals lie where those of a calibration's run did, or are too few to say."""
    # A glance settles most cases, which matters to a caller who passes a few reads at a time.
    glance = Sample.of(reads, _FEWEST_SIGNALS)
    scaled = levels.at(glance.flows).to_lengths(glance.signals)
    if len(scaled) < _FEWEST_SIGNALS / 2:  # even one read can show another unit, such as hundredths
        return bool(np.count_nonzero(scaled > _IMPLAUSIBLE) <= len(scaled) / 4)
    residuals = (scaled[np.abs(scaled - length) < 0.5] - length for length in (0, 1))
    if all(len(peak) > len(scaled) / 10 and abs(np.median(peak)) < _IN_PLACE for peak in residuals):
        return True
    sample = Sample.of(reads)
    if len(sample.signals) < _FEWEST_SIGNALS:
        return True
    smoother = FlowSmoother(encode(reads.flow_order))
    afresh = (refine_levels(sample, start, smoother) for start in (levels, Levels.nominal(reads.flows)))
    return (
        max(levels_likelihood(sample, each) for each in afresh) - levels_likelihood(sample, levels)
        < _MOST_LOST
    )
