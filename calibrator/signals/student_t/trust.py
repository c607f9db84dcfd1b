"""How far the stored calls deserve trust beyond what their signals say.

Ion Torrent stores its call plus a residual clipped to ±0.49. Where its caller knew better than the signal,
the value piles up at the clip. The size of that pile, against the errors that rounding would make, is the
share of those errors that the caller corrects. It says how much less likely any other flow is to be wrong
than its signal suggests.
"""

import logging

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.reads import Reads
from calibrator.signals.student_t.model import OVERRULED_FROM, VALLEYS, instrument_signals

logger = logging.getLogger(__name__)

_BESIDE_CLIP = 0.05  # This stretch of residuals below the clip shows how crowded it would be without a pile.
_CLIP_WIDTH = 0.015  # This stretch of residuals is stored as 0.49 or 0.50 by rounding alone.
_MOST_CORRECTED = 0.98
_FEW_FLOWS = 10_000  # The margin falls with the root of the number of flows, and is gone at 25 times this.
# Too little trust does harm, while too much only gains less, so the pile gets so many standard errors more.
_CAUTION = 1.5
_PILE_SIGNIFICANCE = 4.0  # In standard errors.


def small_run_margin(reads: Reads) -> float:
    """The nats by which a model must beat a stored call, to allow for the errors of a fit to few flows."""
    flows = int((reads.inserts.end - reads.inserts.first).sum())
    return float(np.clip(np.sqrt(_FEW_FLOWS / flows) - 0.2, 0, 1))


def measure_trust(reads: Reads, stored: np.ndarray, posterior: Evidence) -> np.ndarray:
    """Valleys × (any flow, an overruled flow): the log odds in favour of a stored call."""
    signals = instrument_signals(reads)
    inside = reads.inserts.mask(reads.flows, margin=1) & ~np.isnan(signals)
    calls = stored[inside].astype(np.int64)
    residuals = signals[inside] - calls
    distances = np.abs(residuals)
    valleys = np.clip(calls - (residuals < 0), 0, VALLEYS - 1)

    is_overruled = distances > OVERRULED_FROM
    is_beside = ~is_overruled & (distances > OVERRULED_FROM - _BESIDE_CLIP)
    at_clip = np.bincount(valleys, is_overruled, VALLEYS)
    by_rounding = np.bincount(valleys, is_beside, VALLEYS) * _CLIP_WIDTH / _BESIDE_CLIP
    pile = np.maximum(at_clip - by_rounding, 0)
    least_pile = _PILE_SIGNIFICANCE * np.sqrt(by_rounding + 1) + by_rounding / 4
    # In a small run the pile is hard to see, but the gap that the clip leaves at n.50 is not.
    has_gap = is_overruled.any() and not (np.abs(distances - 0.5) < 0.005).any()
    if not has_gap and not (pile > least_pile).any():
        logger.debug("the stored calls earn no trust: their signals show no sign of being clipped")
        return np.zeros((VALLEYS, 2))

    is_wrong = 1 - _probability_of(calls, posterior.take(inside))
    rounding_errors = np.bincount(valleys, is_wrong * ~is_overruled, VALLEYS)
    pile += _CAUTION * np.sqrt(at_clip + 1)
    corrected = np.minimum(pile / (rounding_errors + 1), _MOST_CORRECTED)
    deliberate = np.minimum(pile / np.maximum(at_clip, 1), _MOST_CORRECTED)
    logger.debug("the stored calls are trusted: by valley, they correct %s of rounding's errors", corrected)
    on_any_flow = -np.log1p(-corrected)
    on_overruled = on_any_flow + np.log((1 + deliberate) / (1 - deliberate))
    return np.stack([on_any_flow, on_overruled], axis=1)


def _probability_of(calls: np.ndarray, posterior: Evidence) -> np.ndarray:
    shorter = ODDS[posterior.shorter]
    longer = ODDS[posterior.longer]
    best = posterior.lengths
    odds = np.select([calls == best, calls + 1 == best, calls - 1 == best], [1.0, shorter, longer])
    return odds / (1 + shorter + longer)
