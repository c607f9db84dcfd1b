"""Where the calibrated signals of each length lie, for the lookup tables of denoisers."""

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

# A rare length is taken to be centred and as wide as the others suggest, with the weight of so many signals.
_PRIOR_SIGNALS = 20
_WIDENING = 0.3  # Each base usually adds this share of a 0-mer's standard deviation.


class Peaks(NamedTuple):
    """The calibrated signals of each length from 0."""

    shares: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray  # Standard deviations.


def measure_peaks(reads: Reads, calls: np.ndarray, table: Thresholds) -> Peaks:
    """The peaks of the signals inside the inserts, on the scale where ``table`` has whole levels."""
    inside = reads.inserts.mask(reads.flows, margin=1) & (calls < TABLE_LENGTHS)
    called = calls[inside]
    signals = table.straighten(reads.signals)[inside].clip(min=0)
    residuals = (signals - called).clip(-1, 1)
    counts = np.bincount(called, minlength=TABLE_LENGTHS)
    sums = np.bincount(called, residuals, TABLE_LENGTHS)
    squares = np.bincount(called, residuals**2, TABLE_LENGTHS)

    lengths = np.arange(TABLE_LENGTHS)
    growth = (1 + _WIDENING * lengths) ** 2
    usual_variances = growth * (squares[1:].sum() + 0.01) / (counts[1:] @ growth[1:] + 1)
    weights = counts + _PRIOR_SIGNALS
    offsets = sums / weights
    variances = (squares + _PRIOR_SIGNALS * usual_variances) / weights - offsets**2
    shares = counts + 0.25**lengths
    return Peaks(
        shares=np.maximum(shares / shares.sum(), 1e-6),
        centres=np.maximum(lengths + offsets, 1e-3),
        spreads=np.sqrt(np.maximum(variances, 1e-4)),
    )
