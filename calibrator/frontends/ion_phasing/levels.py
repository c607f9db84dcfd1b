"""The signal that each length gives, and its spread, once phasing is accounted for."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from calibrator.core.flow_order import encode

# Longer homopolymers share the values of the last. They come from few loci, so gains of their own would
# only learn to repeat the miscalls there.
LENGTHS = 6
_SPACING = 50  # flows between the points at which values are kept, and the width over which they pool
_PLAIN_VARIANCE = 0.01
# Residuals from a read's own calls look smaller than the noise is, and real noise has heavy tails.
CAUTION = 2.0


@dataclass(frozen=True)
class Levels:
    """A signal is expected at gain × prediction + offset."""

    gains: np.ndarray  # nucleotides × points along the flows × lengths
    variances: np.ndarray  # likewise
    flow_gains: np.ndarray  # a further factor for each flow
    flow_offsets: np.ndarray

    @classmethod
    def plain(cls, flows: int) -> Levels:
        shape = (4, _points(flows), LENGTHS)
        variances = np.full(shape, _PLAIN_VARIANCE) * (1 + np.arange(LENGTHS) / 2)
        return cls(np.ones(shape), variances, np.ones(flows), np.zeros(flows))

    @classmethod
    def fit(
        cls,
        flow_order: str,
        flow: np.ndarray,
        lengths: np.ndarray,
        signals: np.ndarray,
        predicted: np.ndarray,
    ) -> Levels:
        """Fit to single observations: the four arrays have an entry for each."""
        flows, nucleotides = len(flow_order), encode(flow_order)
        lengths = np.minimum(lengths, LENGTHS - 1)
        cell = flow * LENGTHS + lengths
        distance = (np.arange(flows) - _SPACING * np.arange(_points(flows))[:, None]) / _SPACING
        pool = np.exp(-(distance**2) / 2) * (nucleotides == np.arange(4)[:, None, None])

        def total(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(cell, values, flows * LENGTHS).reshape(flows, LENGTHS)

        counts, empty = total(None), total(np.clip(signals - predicted, -0.3, 0.3))[:, :1]
        pooled = _along_flows((pool @ empty) / (pool @ counts[:, :1] + 20), nucleotides)
        offsets = ((empty + 20 * pooled) / (counts[:, :1] + 20))[:, 0]

        excess = np.clip(signals - offsets[flow] - predicted, -0.6, 0.6)
        power, product = total(predicted**2), total(predicted * (predicted + excess))
        pooled_counts, gains = pool @ counts, np.ones((*pool.shape[:2], LENGTHS))
        slopes = (pool @ product + 1e-9) / (pool @ power + 1e-9)
        for length in range(1, LENGTHS):
            seen = pooled_counts[..., length]
            gains[..., length] = (seen * slopes[..., length] + 20 * gains[..., length - 1]) / (seen + 20)
        gains = np.clip(gains, 0.5, 2)
        gain = _along_flows(gains, nucleotides)
        weight = 1 / (1 + np.arange(1, LENGTHS)) ** 2
        flow_gains = ((product * gain)[:, 1:] @ weight + 5) / ((power * gain**2)[:, 1:] @ weight + 5)
        flow_gains = np.clip(flow_gains, 0.5, 2)
        gain[:, 1:] *= flow_gains[:, None]

        residuals = signals - offsets[flow] - gain.ravel()[cell] * predicted
        squares, variances = pool @ total(np.minimum(residuals**2, 0.4)), np.empty_like(gains)
        for length in range(LENGTHS):
            prior = variances[..., length - 1] * (1 + 0.6 / length) if length else _PLAIN_VARIANCE
            variances[..., length] = (squares[..., length] + 30 * prior) / (pooled_counts[..., length] + 30)
        # Left to itself, a length with a wide spread takes ever more calls from its neighbours.
        variances = np.maximum(variances, 1e-4)
        variances = np.sqrt(variances * np.exp(np.log(variances[..., :3]).mean(axis=2, keepdims=True)))
        return cls(gains.round(4), variances.round(5), flow_gains.round(4), offsets.round(4))

    def tables(self, flow_order: str) -> np.ndarray:
        """Flows × lengths × (gain, offset, weight of a squared residual, fixed cost, 1 / variance).

        Flows beyond those that were fitted take the values of the last point.
        """
        nucleotides, fitted = encode(flow_order), min(len(flow_order), len(self.flow_gains))
        variances = _along_flows(self.variances, nucleotides)
        tables = np.zeros((*variances.shape, 5))
        tables[..., 0] = _along_flows(self.gains, nucleotides)
        tables[:fitted, 1:, 0] *= self.flow_gains[:fitted, None]
        tables[:fitted, :, 1] = self.flow_offsets[:fitted, None]
        tables[..., 2] = 1 / (2 * CAUTION * variances)
        tables[..., 3] = np.log(variances / variances.min(axis=1, keepdims=True)) / 2
        tables[..., 4] = 1 / variances
        return tables

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], flows: int) -> Levels:
        plain, values = cls.plain(flows), {}
        for name, (low, high) in _RANGES.items():
            values[name] = np.array(saved[name], float)
            if values[name].shape != getattr(plain, name).shape:
                raise ValueError(f"the phasing model's {name} do not suit {flows} flows")
            if not ((values[name] >= low) & (values[name] <= high)).all():
                raise ValueError(f"the phasing model's {name} must lie between {low} and {high}")
        return cls(**values)


_RANGES = {"gains": (0.5, 2), "variances": (1e-5, 10), "flow_gains": (0.5, 2), "flow_offsets": (-1, 1)}


def _points(flows: int) -> int:
    return (flows - 1) // _SPACING + 2


def _along_flows(values: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    """Interpolate nucleotides × points × lengths to flows × lengths."""
    position = np.minimum(np.arange(len(nucleotides)) / _SPACING, values.shape[1] - 1)
    left = np.minimum(position.astype(int), values.shape[1] - 2)
    along = (position - left)[:, None]
    return values[nucleotides, left] * (1 - along) + values[nucleotides, left + 1] * along
