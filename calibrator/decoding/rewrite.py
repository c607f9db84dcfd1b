"""Signals that round to our calls, for programs that round at n + 0.5 whatever they are told."""

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT, Evidence

# A signal stays this near its call, because n.50 is rounded up by some programs and to even by others.
_FARTHEST = np.float32(0.49)
# A signal's distance from a threshold grows with the log odds of its call, by so many bases for each nat.
_LEAST_SLOPE = 0.06
_MOST_SLOPE = 0.1
# mothur ends a read at a signal within this distance above 0.5. The least slope takes a flow that far at odds
# of about 30 to 1, which is the surest that other reads can settle under the default context limit.
_CLEAR = 0.2


def signals_for(calls: np.ndarray, straightened: np.ndarray, posterior: Evidence | None = None) -> np.ndarray:
    """Each measured signal, moved only as far as is needed to agree with its call, in hundredths.

    With a ``posterior``, an uncertain flow lies near the threshold in question and a settled one clear of it.
    """
    whole = calls.astype(np.float32)
    residuals = straightened - whole
    if posterior is not None:
        residuals = _show_certainty(residuals, posterior)
    signals = whole + residuals.clip(-_FARTHEST, _FARTHEST)
    hundredths = np.round(signals * 100).clip(min=0)
    return hundredths / np.float32(100)


def looks_rewritten(signals: np.ndarray) -> bool:
    """Whether signals come from `signals_for`, which piles settled ones up at one distance from a call."""
    distances = np.rint(100 * np.abs(signals - np.rint(signals))).astype(np.uint8)
    counts = np.bincount(distances.ravel(), minlength=51)
    pile = round(100 * (0.5 - _CLEAR))
    # Signals that were stored in coarser steps leave hundredths empty, so every other one may be a pile.
    before = counts[pile - 10 : pile]
    usual = max(before[-4:].mean(), counts[pile + 1 : pile + 5].max())
    return bool(before.all() and counts[pile] > 2 * usual + 4 * np.sqrt(usual + 1))


def _show_certainty(residuals: np.ndarray, posterior: Evidence) -> np.ndarray:
    """Move each residual until its distance from the thresholds says how sure the call is."""
    nats_per_step = np.float32(1 / STEPS_PER_NAT)
    against_shorter = posterior.shorter * nats_per_step
    against_longer = posterior.longer * nats_per_step

    side = np.where(against_longer <= against_shorter, np.float32(1), np.float32(-1))
    least_distance = 0.5 - np.minimum(against_shorter, against_longer) * _MOST_SLOPE
    towards_threshold = side * np.maximum(side * residuals, least_distance)
    is_uncertain = least_distance > 0.25
    residuals = np.where(is_uncertain, towards_threshold, residuals)

    lowest = np.minimum(against_shorter * _LEAST_SLOPE, _CLEAR) - 0.5
    highest = 0.5 - np.minimum(against_longer * _LEAST_SLOPE, _CLEAR)
    return residuals.clip(lowest, highest)
