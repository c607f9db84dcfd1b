"""The typical signal of each length, and its variance, once phasing is accounted for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import borrowing_helper
from calibrator.phasing import tuning

_LEVEL_LENGTHS = tuning.LONGEST_LEVEL + 1

# This is what the kernels look up for one length at one flow.
_LEVEL_RECORD = np.dtype(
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
    "gains": tuning.LEVEL_GAINS,
    "variances": (1e-5, 10),
    "flow_gains": tuning.LEVEL_GAINS,
    "flow_offsets": (-1, 1),
}


_UNSEEN = 1e-9  # It makes the gain of a length that was never seen 1, and not 0 / 0.


@dataclass(frozen=True)
class PhasedLevels:
    """A signal is expected at gain × prediction + offset, where the prediction includes phasing."""

    gains: np.ndarray  # Nucleotides × knots × lengths.
    variances: np.ndarray  # Nucleotides × knots × lengths.
    flow_gains: np.ndarray  # A further factor for each flow.
    flow_offsets: np.ndarray  # The offset of each flow.
    # The levels suit reads whose own gains were fitted to homopolymers of up to this length.
    longest_in_read_fit: int = tuning.LONGEST_IN_READ_FIT

    @classmethod
    def initial(cls, flows: int) -> PhasedLevels:
        """The levels before any fit: signals are as predicted, and longer homopolymers are noisier."""
        shape = (len(NUCLEOTIDES), _knot_count(flows), _LEVEL_LENGTHS)
        growth = 1 + np.arange(_LEVEL_LENGTHS) / 2
        return cls(
            gains=np.ones(shape),
            variances=np.full(shape, tuning.INITIAL_VARIANCE) * growth,
            flow_gains=np.ones(flows),
            flow_offsets=np.zeros(flows),
        )

    def table(self, flow_order: str) -> np.ndarray:
        """Flows × lengths records for the kernels. Flows beyond the fitted ones take the last knot's."""
        nucleotides = encode(flow_order)
        variances = _interpolate_knots(self.variances, nucleotides)
        least_variances = variances.min(axis=1, keepdims=True)
        fitted = min(len(flow_order), len(self.flow_gains))

        table = np.zeros(variances.shape, _LEVEL_RECORD)
        table["gain"] = _interpolate_knots(self.gains, nucleotides)
        table["gain"][:fitted, 1:] *= self.flow_gains[:fitted, None]
        table["offset"][:fitted] = self.flow_offsets[:fitted, None]
        table["precision"] = 1 / variances
        table["weight"] = 1 / (2 * tuning.VARIANCE_INFLATION * variances)
        # Measured from the flow's narrowest level, no cost is negative, so the search can prune early.
        table["log_width"] = np.log(variances / least_variances) / 2
        return table

    def to_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _STORED_RANGES}
        return arrays | {"longest_in_read_fit": self.longest_in_read_fit}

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
        longest = saved["longest_in_read_fit"]
        if not (isinstance(longest, int) and 1 <= longest <= MAX_LENGTH):
            raise ValueError(f"the phasing model's longest_in_read_fit must lie between 1 and {MAX_LENGTH}")
        return cls(**arrays, longest_in_read_fit=longest)


def _knot_count(flows: int) -> int:
    """The number of knots that leaves one after the last flow."""
    return (flows - 1) // tuning.KNOT_SPACING + 2


def _interpolate_knots(values: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    """Turn nucleotides × knots × lengths into flows × lengths, given the nucleotide of each flow."""
    last_knot = values.shape[1] - 1
    flows = np.arange(len(nucleotides))
    positions = np.minimum(flows / tuning.KNOT_SPACING, last_knot)
    knots = np.minimum(positions.astype(int), last_knot - 1)
    fractions = (positions - knots)[:, None]
    before = values[nucleotides, knots]
    after = values[nucleotides, knots + 1]
    return before * (1 - fractions) + after * fractions


@borrowing_helper
def level_at(levels: np.ndarray, flow: int, length: int) -> Any:
    """The record of `PhasedLevels.table` that holds for this length."""
    return levels[flow, min(length, tuning.LONGEST_LEVEL)]


@borrowing_helper
def negative_log_likelihood(level: Any, signal: float, predicted: float, read_precision: float) -> float:
    """The cost of a signal in nats, up to a constant. ``read_precision`` is 1 / the read's noise."""
    residual = signal - level.gain * predicted - level.offset
    return read_precision * level.weight * residual * residual + level.log_width


# The levels are fitted to called flows: first the offsets, then the gains, then the variances. Each estimate
# is shrunk towards a broader one by pseudo-observations, so that rare lengths stay sensible.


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
        self.cells = called.flows * _LEVEL_LENGTHS + np.minimum(called.lengths, tuning.LONGEST_LEVEL)

        knot_flows = tuning.KNOT_SPACING * np.arange(_knot_count(self.flows))
        distances = (np.arange(self.flows) - knot_flows[:, None]) / tuning.KNOT_SPACING
        is_flowed = self.nucleotides == np.arange(len(NUCLEOTIDES))[:, None, None]
        self._weights = np.exp(-(distances**2) / 2) * is_flowed
        self.counts = self.sum(None)

    def sum(self, values: np.ndarray | None) -> np.ndarray:
        """Flows × lengths: the sums of ``values``, or the numbers of observations."""
        sums = np.bincount(self.cells, values, self.flows * _LEVEL_LENGTHS)
        return sums.reshape(self.flows, _LEVEL_LENGTHS)

    def pool(self, sums: np.ndarray) -> np.ndarray:
        """Nucleotides × knots × lengths: ``sums`` over one nucleotide's flows, with Gaussian weights."""
        return self._weights @ sums


def fit_levels(called: CalledFlows, flow_order: str, weights: np.ndarray) -> PhasedLevels:
    """The levels that suit these observations, rounded as they will be stored.

    ``weights`` is what an observation on each flow is worth. At full weight, the many reads of one
    homopolymer would teach their miscalls to the length beside it, which would then draw ever more.
    """
    totals = _FlowTotals(called, flow_order)
    offsets = _fit_offsets(totals, called, weights)
    signals = called.signals - offsets[called.flows]

    # A gain is the least-squares slope of signal on prediction, so it is a ratio of these two sums.
    residuals = np.clip(signals - called.predicted, -tuning.GAIN_CLIP, tuning.GAIN_CLIP)
    products = weights[:, None] * totals.sum(called.predicted * (called.predicted + residuals))
    squares = weights[:, None] * totals.sum(called.predicted**2)
    gains = _fit_gains(totals, weights[:, None] * totals.counts, products, squares)
    gains_by_flow = _interpolate_knots(gains, totals.nucleotides)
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


def _fit_offsets(totals: _FlowTotals, called: CalledFlows, weights: np.ndarray) -> np.ndarray:
    """The mean residual of each flow's empty calls, shrunk towards that of the flows around it."""
    residuals = np.clip(called.signals - called.predicted, -tuning.OFFSET_CLIP, tuning.OFFSET_CLIP)
    sums = weights[:, None] * totals.sum(residuals)[:, :1]
    counts = weights[:, None] * totals.counts[:, :1]
    at_knots = totals.pool(sums) / (totals.pool(counts) + tuning.OFFSET_SHRINKAGE)
    smooth = _interpolate_knots(at_knots, totals.nucleotides)
    offsets = (sums + tuning.OFFSET_SHRINKAGE * smooth) / (counts + tuning.OFFSET_SHRINKAGE)
    return offsets[:, 0]


def _fit_gains(
    totals: _FlowTotals, counts: np.ndarray, products: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """The gains at the knots. That of each length is shrunk towards that of one base fewer."""
    counts = totals.pool(counts)
    slopes = (totals.pool(products) + _UNSEEN) / (totals.pool(squares) + _UNSEEN)
    gains = np.ones(slopes.shape)
    for length in range(1, _LEVEL_LENGTHS):
        count = counts[..., length]
        prior = gains[..., length - 1]
        total = count * slopes[..., length] + tuning.GAIN_SHRINKAGE * prior
        gains[..., length] = total / (count + tuning.GAIN_SHRINKAGE)
    return np.clip(gains, *tuning.LEVEL_GAINS)


def _fit_flow_gains(gains: np.ndarray, products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """One more factor for each flow, shrunk towards 1. Longer homopolymers are noisier, and count less."""
    weights = 1 / (1 + np.arange(1, _LEVEL_LENGTHS)) ** 2
    numerators = (products * gains)[:, 1:] @ weights
    denominators = (squares * gains**2)[:, 1:] @ weights
    factors = (numerators + tuning.FLOW_GAIN_SHRINKAGE) / (denominators + tuning.FLOW_GAIN_SHRINKAGE)
    return np.clip(factors, *tuning.LEVEL_GAINS)


def _fit_variances(totals: _FlowTotals, residuals: np.ndarray) -> np.ndarray:
    """The variances at the knots. That of each length is shrunk towards a little above the one before."""
    counts = totals.pool(totals.counts)
    squares = totals.pool(totals.sum(np.minimum(residuals**2, tuning.SQUARE_CLIP)))
    variances = np.empty(squares.shape)
    for length in range(_LEVEL_LENGTHS):
        prior = variances[..., length - 1] * (1 + 0.6 / length) if length else tuning.INITIAL_VARIANCE
        total = squares[..., length] + tuning.VARIANCE_SHRINKAGE * prior
        variances[..., length] = total / (counts[..., length] + tuning.VARIANCE_SHRINKAGE)
    return np.maximum(variances, tuning.LEAST_LEVEL_VARIANCE)


def _tempered(variances: np.ndarray) -> np.ndarray:
    """Move each variance halfway, on a log scale, to the mean of those of lengths 0 to 2.

    Left to itself, a length with a wide spread takes ever more calls from its neighbours.
    """
    mean_log = np.log(variances[..., :3]).mean(axis=2, keepdims=True)
    return np.sqrt(variances * np.exp(mean_log))
