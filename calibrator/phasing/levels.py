"""The typical signal of each length, and its variance, once phasing is accounted for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode

# Lengths from 0 to this have levels of their own, and longer homopolymers share the last. They come from few
# places, so levels of their own would only learn to repeat the miscalls there.
LONGEST_LEVEL = 5
LENGTHS = LONGEST_LEVEL + 1
KNOT_SPACING = 50  # Levels are kept at knots this many flows apart, and interpolated between them.
INITIAL_VARIANCE = 0.01
GAIN_RANGE = (0.5, 2)
# Residuals from a read's own calls look smaller than the noise is, and real noise has heavy tails.
VARIANCE_INFLATION = 2.0

# This is what the kernels look up for one length at one flow.
_LEVEL = np.dtype(
    [
        ("gain", float),
        ("offset", float),
        ("precision", float),  # It is 1 / variance.
        # The negative log-likelihood of a signal is weight × residual² + log_width.
        ("weight", float),
        ("log_width", float),
    ],
    align=True,
)
_STORED_RANGES = {
    "gains": GAIN_RANGE,
    "variances": (1e-5, 10),
    "flow_gains": GAIN_RANGE,
    "flow_offsets": (-1, 1),
}


@dataclass(frozen=True)
class PhasedLevels:
    """A signal is expected at gain × prediction + offset, where the prediction includes phasing."""

    gains: np.ndarray  # Nucleotides × knots × lengths.
    variances: np.ndarray  # Nucleotides × knots × lengths.
    flow_gains: np.ndarray  # A further factor for each flow.
    flow_offsets: np.ndarray  # The offset of each flow.

    @classmethod
    def initial(cls, flows: int) -> PhasedLevels:
        """The levels before any fit: signals are as predicted, and longer homopolymers are noisier."""
        shape = (len(NUCLEOTIDES), knot_count(flows), LENGTHS)
        growth = 1 + np.arange(LENGTHS) / 2
        return cls(
            gains=np.ones(shape),
            variances=np.full(shape, INITIAL_VARIANCE) * growth,
            flow_gains=np.ones(flows),
            flow_offsets=np.zeros(flows),
        )

    def table(self, flow_order: str) -> np.ndarray:
        """Flows × lengths records for the kernels. Flows beyond the fitted ones take the last knot's."""
        nucleotides = encode(flow_order)
        variances = interpolate_knots(self.variances, nucleotides)
        least_variances = variances.min(axis=1, keepdims=True)
        fitted = min(len(flow_order), len(self.flow_gains))

        table = np.zeros(variances.shape, _LEVEL)
        table["gain"] = interpolate_knots(self.gains, nucleotides)
        table["gain"][:fitted, 1:] *= self.flow_gains[:fitted, None]
        table["offset"][:fitted] = self.flow_offsets[:fitted, None]
        table["precision"] = 1 / variances
        table["weight"] = 1 / (2 * VARIANCE_INFLATION * variances)
        # Measured from the flow's narrowest level, no cost is negative, so the search can prune early.
        table["log_width"] = np.log(variances / least_variances) / 2
        return table

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in _STORED_RANGES}

    @classmethod
    def from_dict(cls, saved: dict[str, Any], flows: int) -> PhasedLevels:
        """Raises KeyError, TypeError or ValueError if ``saved`` is damaged."""
        initial = cls.initial(flows)
        arrays = {}
        for name, (low, high) in _STORED_RANGES.items():
            values = np.array(saved[name], float)
            if values.shape != getattr(initial, name).shape:
                raise ValueError(f"the phasing model's {name} do not suit {flows} flows")
            is_in_range = (values >= low) & (values <= high)
            if not is_in_range.all():
                raise ValueError(f"the phasing model's {name} must lie between {low} and {high}")
            arrays[name] = values
        return cls(**arrays)


def knot_count(flows: int) -> int:
    """The number of knots that leaves one after the last flow."""
    return (flows - 1) // KNOT_SPACING + 2


def interpolate_knots(values: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    """Turn nucleotides × knots × lengths into flows × lengths, given the nucleotide of each flow."""
    last_knot = values.shape[1] - 1
    flows = np.arange(len(nucleotides))
    positions = np.minimum(flows / KNOT_SPACING, last_knot)
    knots = np.minimum(positions.astype(int), last_knot - 1)
    fractions = (positions - knots)[:, None]
    before = values[nucleotides, knots]
    after = values[nucleotides, knots + 1]
    return before * (1 - fractions) + after * fractions
