"""Where along the flows the signal becomes too blurred to call."""

from __future__ import annotations

import logging

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.subsample import every_nth

logger = logging.getLogger(__name__)

_SURVEYED_SIGNALS = 400_000
_BLOCK = 64  # The valley is judged in blocks of so many flows.
# With this share of the signals in the middle fifth of the valley, about one flow in 100 is miscalled.
_BLURRED_SHARE = 0.015
_LEAST_IN_VALLEY = 10  # A block is judged only if that share is at least so many signals of each peak.


def find_blurred_flow(reads: Reads, lengths: np.ndarray) -> int | None:
    """The flow from which the valley between 0-mers and 1-mers fills up, as it does late in long reads.

    From there on, the calls say more about the instrument than about the sample.
    """
    rows = every_nth(lengths.size, _SURVEYED_SIGNALS)
    inside = reads.inserts.take(rows).mask(reads.flows, margin=1)
    clearest = 1.0
    for start in range(0, reads.flows, _BLOCK):
        flows = slice(start, start + _BLOCK)
        chosen = inside[:, flows]
        share = _share_in_valley(reads.signals[rows, flows][chosen], lengths[rows, flows][chosen])
        if share is None:
            continue
        if share > max(_BLURRED_SHARE, 3 * clearest):
            logger.debug(
                "the signal blurs at flow %d: %.3f is in the valley, up from %.3f", start, share, clearest
            )
            return start
        clearest = min(clearest, share)
    return None


def _share_in_valley(signals: np.ndarray, lengths: np.ndarray) -> float | None:
    """The share in the middle fifth between 0-mers and 1-mers, or None if there are too few to say."""
    zeros = signals[lengths == 0]
    ones = signals[lengths == 1]
    if min(len(zeros), len(ones)) * _BLURRED_SHARE < _LEAST_IN_VALLEY:
        return None
    middle = (zeros.mean() + ones.mean()) / 2
    gap = ones.mean() - zeros.mean()
    in_valley = np.abs(signals - middle) < gap / 10
    return float(in_valley.mean())
