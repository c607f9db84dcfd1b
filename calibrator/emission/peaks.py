"""Where the calibrated signals of each length lie, for the lookup tables of denoisers."""

from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.emission.thresholds import TABLE_LENGTHS, Thresholds

_BORROWED = 20  # signals' worth of belief that a length is as wide as the shorter ones suggest


class Peaks(NamedTuple):
    """The calibrated signals of each length from 0."""

    shares: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray  # standard deviations


def measure_peaks(reads: Reads, calls: np.ndarray, table: Thresholds) -> Peaks:
    inside = reads.inserts.mask(reads.flows, margin=1) & (calls < TABLE_LENGTHS)
    lengths, nominal = calls[inside], np.arange(TABLE_LENGTHS)
    residuals = (table.straighten(reads.signals)[inside].clip(min=0) - lengths).clip(-1, 1)
    counts, sums, squares = (np.bincount(lengths, residuals**power, TABLE_LENGTHS) for power in range(3))
    growth = (1 + 0.3 * nominal) ** 2
    usual = growth * (squares[1:].sum() + 0.01) / (counts[1:] @ growth[1:] + 1)
    offsets = sums / (counts + _BORROWED)
    spreads = np.sqrt(np.maximum((squares + _BORROWED * usual) / (counts + _BORROWED) - offsets**2, 1e-4))
    shares = counts + 0.25**nominal
    return Peaks(np.maximum(shares / shares.sum(), 1e-6), np.maximum(nominal + offsets, 1e-3), spreads)
