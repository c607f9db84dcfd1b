"""How far the stored calls deserve trust beyond what their signals say.

Ion Torrent stores its call plus a residual clipped to ±0.49. Where its caller knew better than the signal,
the value piles up at the clip. The size of that pile, against the errors that rounding would make, is the
share of them that the caller mends, and so how much less likely any other flow is to be wrong than its signal
suggests.
"""

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.reads import Reads
from calibrator.emission.student_t.model import OVERRULED_FROM, VALLEYS

_BESIDE = 0.05  # the stretch of residuals below the clip that shows how crowded it would be without a pile
_CLIP_WIDTH = 0.015  # the residuals that are stored as 0.49 or 0.50 by rounding alone
_MOST_MENDED = 0.98
_FEW_FLOWS = 10_000  # the margin falls with the root of a sample's size, and is gone at 25 times this
_BENEFIT_OF_DOUBT = 1.5  # standard deviations: too little trust does harm, while too much only gains less
_PILE_SIGNIFICANCE = 4.0  # standard deviations


def small_sample_margin(reads: Reads) -> float:
    """The nats by which a model must beat a stored call, for the errors of fitting it to few flows."""
    flows = int((reads.inserts.end - reads.inserts.first).sum())
    return float(np.clip(np.sqrt(_FEW_FLOWS / flows) - 0.2, 0, 1))


def measure_trust(reads: Reads, stored: np.ndarray, posterior: Evidence) -> np.ndarray:
    """Valleys × (any flow, an overruled flow): the nats in favour of a stored call."""
    inside = reads.inserts.mask(reads.flows, margin=1)
    calls = stored[inside].astype(np.int64)
    residuals = reads.signals[inside] - calls
    valleys = np.clip(calls - (residuals < 0), 0, VALLEYS - 1)
    overruled = np.abs(residuals) > OVERRULED_FROM
    piled = np.bincount(valleys, overruled, VALLEYS)
    beside = ~overruled & (np.abs(residuals) > OVERRULED_FROM - _BESIDE)
    usual = np.bincount(valleys, beside, VALLEYS) * _CLIP_WIDTH / _BESIDE
    excess = np.maximum(piled - usual, 0)
    # In a small run the pile is hard to see, but the gap that the clip leaves at n.50 is not.
    is_clipped = overruled.any() and not (np.abs(np.abs(residuals) - 0.5) < 0.005).any()
    if not (is_clipped or (excess > _PILE_SIGNIFICANCE * np.sqrt(usual + 1) + usual / 4).any()):
        return np.zeros((VALLEYS, 2))

    best, shorter, longer = (values[inside] for values in posterior)
    less, more = ODDS[shorter], ODDS[longer]
    right = np.select([calls == best, calls + 1 == best, calls - 1 == best], [1.0, less, more]) / (
        1 + less + more
    )
    unmended = np.bincount(valleys, (1 - right) * ~overruled, VALLEYS)
    excess += _BENEFIT_OF_DOUBT * np.sqrt(piled + 1)
    mended = np.minimum(excess / (unmended + 1), _MOST_MENDED)
    meant = np.minimum(excess / np.maximum(piled, 1), _MOST_MENDED)
    everywhere = -np.log1p(-mended)
    return np.stack([everywhere, everywhere + np.log((1 + meant) / (1 - meant))], axis=1)
