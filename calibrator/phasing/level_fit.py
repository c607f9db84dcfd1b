"""Fitting `PhasedLevels` to called flows: first the offsets, then the gains, then the variances.

Each estimate is shrunk towards a broader one by pseudo-observations, so that rare lengths stay sensible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.phasing.levels import (
    GAIN_RANGE,
    INITIAL_VARIANCE,
    KNOT_SPACING,
    LENGTHS,
    LONGEST_LEVEL,
    PhasedLevels,
    interpolate_knots,
    knot_count,
)

# Each estimate gets this many pseudo-observations.
_OFFSET_SHRINKAGE = 20
_GAIN_SHRINKAGE = 20
_FLOW_GAIN_SHRINKAGE = 5
_VARIANCE_SHRINKAGE = 30

# Residuals are clipped, so that miscalls cannot drag an estimate far.
_OFFSET_CLIP = 0.3
_GAIN_CLIP = 0.6
_SQUARE_CLIP = 0.4

_LEAST_VARIANCE = 1e-4
_TINY = 1e-9  # It makes the gain of a length that was never seen 1, and not 0 / 0.


class CalledFlows(NamedTuple):
    """Single observations from many reads. Each array has an entry for each observation."""

    flows: np.ndarray
    lengths: np.ndarray
    signals: np.ndarray
    predicted: np.ndarray


class _FlowTotals:
    """Sums over observations, by flow and length, and those sums pooled around each knot."""

    def __init__(self, called: CalledFlows, flow_order: str) -> None:
        self.nucleotides = encode(flow_order)
        self.flows = len(flow_order)
        self.cells = called.flows * LENGTHS + np.minimum(called.lengths, LONGEST_LEVEL)

        knot_flows = KNOT_SPACING * np.arange(knot_count(self.flows))
        distances = (np.arange(self.flows) - knot_flows[:, None]) / KNOT_SPACING
        is_flowed = self.nucleotides == np.arange(len(NUCLEOTIDES))[:, None, None]
        self._weights = np.exp(-(distances**2) / 2) * is_flowed
        self.counts = self.sum(None)

    def sum(self, values: np.ndarray | None) -> np.ndarray:
        """Flows × lengths: the sums of ``values``, or the numbers of observations."""
        sums = np.bincount(self.cells, values, self.flows * LENGTHS)
        return sums.reshape(self.flows, LENGTHS)

    def pool(self, sums: np.ndarray) -> np.ndarray:
        """Nucleotides × knots × lengths: ``sums`` over one nucleotide's flows, with Gaussian weights."""
        return self._weights @ sums


def fit_levels(called: CalledFlows, flow_order: str) -> PhasedLevels:
    """The levels that suit these observations, rounded as they will be stored."""
    totals = _FlowTotals(called, flow_order)
    offsets = _fit_offsets(totals, called)
    signals = called.signals - offsets[called.flows]

    # A gain is the least-squares slope of signal on prediction, so it is a ratio of these two sums.
    residuals = np.clip(signals - called.predicted, -_GAIN_CLIP, _GAIN_CLIP)
    products = totals.sum(called.predicted * (called.predicted + residuals))
    squares = totals.sum(called.predicted**2)
    gains = _fit_gains(totals, products, squares)
    gains_by_flow = interpolate_knots(gains, totals.nucleotides)
    flow_gains = _fit_flow_gains(gains_by_flow, products, squares)
    gains_by_flow[:, 1:] *= flow_gains[:, None]

    expected = gains_by_flow.ravel()[totals.cells] * called.predicted
    variances = _tempered(_fit_variances(totals, signals - expected))
    return PhasedLevels(
        gains=gains.round(4),
        variances=variances.round(5),
        flow_gains=flow_gains.round(4),
        flow_offsets=offsets.round(4),
    )


def _fit_offsets(totals: _FlowTotals, called: CalledFlows) -> np.ndarray:
    """The mean residual of each flow's empty calls, shrunk towards that of the flows around it."""
    residuals = np.clip(called.signals - called.predicted, -_OFFSET_CLIP, _OFFSET_CLIP)
    sums = totals.sum(residuals)[:, :1]
    counts = totals.counts[:, :1]
    at_knots = totals.pool(sums) / (totals.pool(counts) + _OFFSET_SHRINKAGE)
    smooth = interpolate_knots(at_knots, totals.nucleotides)
    offsets = (sums + _OFFSET_SHRINKAGE * smooth) / (counts + _OFFSET_SHRINKAGE)
    return offsets[:, 0]


def _fit_gains(totals: _FlowTotals, products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The gains at the knots. That of each length is shrunk towards that of one base fewer."""
    counts = totals.pool(totals.counts)
    slopes = (totals.pool(products) + _TINY) / (totals.pool(squares) + _TINY)
    gains = np.ones(slopes.shape)
    for length in range(1, LENGTHS):
        count = counts[..., length]
        prior = gains[..., length - 1]
        total = count * slopes[..., length] + _GAIN_SHRINKAGE * prior
        gains[..., length] = total / (count + _GAIN_SHRINKAGE)
    return np.clip(gains, *GAIN_RANGE)


def _fit_flow_gains(gains: np.ndarray, products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """One more factor for each flow, shrunk towards 1. Longer homopolymers are noisier, and count less."""
    weights = 1 / (1 + np.arange(1, LENGTHS)) ** 2
    numerators = (products * gains)[:, 1:] @ weights
    denominators = (squares * gains**2)[:, 1:] @ weights
    factors = (numerators + _FLOW_GAIN_SHRINKAGE) / (denominators + _FLOW_GAIN_SHRINKAGE)
    return np.clip(factors, *GAIN_RANGE)


def _fit_variances(totals: _FlowTotals, residuals: np.ndarray) -> np.ndarray:
    """The variances at the knots. That of each length is shrunk towards a little above the one before."""
    counts = totals.pool(totals.counts)
    squares = totals.pool(totals.sum(np.minimum(residuals**2, _SQUARE_CLIP)))
    variances = np.empty(squares.shape)
    for length in range(LENGTHS):
        prior = variances[..., length - 1] * (1 + 0.6 / length) if length else INITIAL_VARIANCE
        total = squares[..., length] + _VARIANCE_SHRINKAGE * prior
        variances[..., length] = total / (counts[..., length] + _VARIANCE_SHRINKAGE)
    return np.maximum(variances, _LEAST_VARIANCE)


def _tempered(variances: np.ndarray) -> np.ndarray:
    """Move each variance halfway, on a log scale, to the mean of those of lengths 0 to 2.

    Left to itself, a length with a wide spread takes ever more calls from its neighbours.
    """
    mean_log = np.log(variances[..., :3]).mean(axis=2, keepdims=True)
    return np.sqrt(variances * np.exp(mean_log))
