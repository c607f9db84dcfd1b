"""Fitting a group's levels: a gain and an offset along the flows or across a chip, and a curve by length."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.signals.level_fit import are_blurred
from calibrator.thresholds.levels import KNOTS, Curve, Scale

USUAL_WIDTH = 0.1  # The width of the peak of 0-mers in an ordinary run, in bases.
# Peaks count as at least this wide. Between narrower ones, a small shift would change no call.
_NARROWEST_PEAK = 0.07
_WIDENING = 0.3  # Each base of a homopolymer adds this share to the width of its peak.
_PEAK_FREEDOM = 4  # Each peak is a Student t distribution with this many degrees of freedom.
_LONGEST_SCALED = 3  # Longer homopolymers are too often miscalled, and their signals fall short.
_SCALE_ROUNDS = 4
_FEWEST_IN_PEAK = 25
_ERROR_OF_MEDIAN = 1.25  # Its standard error, over that of a mean.
_SIGNALS_FOR_QUANTILES = 300
_LEAST_SCALE_GAIN = 0.1  # A fit may take no knot below this share of the gain that it started from.
# Prior standard deviations of the overall value, of each step between knots, and of a nucleotide's own part.
# They shrink a small group towards the reference in all but its overall gain and offset.
_GAIN_PRIOR = (0.5, 0.05, 0.02)
_OFFSET_PRIOR = (0.3, 0.02, 0.01)

# The prior standard deviations of the constant, the two slopes and the three curvatures.
_SURFACE_PRIOR = np.array([0.3, 0.1, 0.1, 0.01, 0.01, 0.01])
_SURFACE_GAINS = (0.2, 5.0)  # A surface is kept between these, even far from any read.


@dataclass(frozen=True, eq=False)
class GroupSignals:
    """The signals inside the inserts of some reads, laid end to end."""

    values: np.ndarray
    flows: np.ndarray
    reads: np.ndarray  # The read of each value, as an index into ``rows``.
    rows: np.ndarray  # The row of each read in its batch.
    nucleotides: np.ndarray  # The nucleotide of each flow of the run.

    @classmethod
    def of(cls, reads: Reads, rows: np.ndarray) -> GroupSignals:
        inside = reads.inserts.take(rows).mask(reads.flows, margin=1)
        read_numbers, flows = np.nonzero(inside)
        values = reads.signals[rows][inside].astype(float)
        return cls(values, flows, read_numbers, rows, encode(reads.flow_order))

    @classmethod
    def thinned(cls, reads: Reads, rows: np.ndarray, most: int) -> GroupSignals:
        """From evenly spaced ``rows``, with about ``most`` signals or fewer."""
        sizes = reads.inserts.end[rows] - reads.inserts.first[rows]
        rows = rows[sizes > 2]
        wanted = int(most * len(rows) / max(sizes.sum(), 1))
        return cls.of(reads, rows[evenly_spaced(len(rows), max(wanted, 2))])

    def where(self, chosen: np.ndarray) -> GroupSignals:
        return replace(self, values=self.values[chosen], flows=self.flows[chosen], reads=self.reads[chosen])

    def by_flow(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the offset for each value."""
        gain, offset = scale.at(self.nucleotides, np.arange(len(self.nucleotides)))
        return gain[self.flows], offset[self.flows]

    def to_reference(self, scale: Scale) -> GroupSignals:
        gain, offset = self.by_flow(scale)
        return replace(self, values=(self.values - offset) / gain)


def log_likelihoods(
    signals: GroupSignals, scale: Scale, width: float, curve: Curve | None = None
) -> np.ndarray:
    """Of each signal, at its nearest length. Each further base is a quarter as likely as the one before.

    Without that prior, a scale that takes every 1-mer for a 2-mer would do as well as the right one.
    """
    gain, offset = signals.by_flow(scale)
    lengths, distances, widths = _nearest((signals.values - offset) / gain, width, curve)
    falloff = (_PEAK_FREEDOM + 1) / 2 * np.log1p(distances**2 / _PEAK_FREEDOM)
    return -np.log(gain * widths) - falloff - np.log(4) * np.clip(lengths - 1, 0, 10)


def peak_width(signals: GroupSignals) -> float:
    """The width of the peaks, for signals on the nominal scale."""
    _, distances, _ = _nearest(signals.values, 1.0)
    median_of_t = 0.74  # The median size of Student's t with four degrees of freedom.
    return max(float(np.median(np.abs(distances))) / median_of_t, _NARROWEST_PEAK)


def rough_levels(values: np.ndarray) -> tuple[float, float]:
    """Roughly the level of 0-mers, and how far above it 1-mers lie, at any gain."""
    empty, high = np.quantile(values, [0.2, 0.9])
    # Most signals that stand clear of the background are 1-mers, so a low quantile of them is one.
    bright = values[values > empty + (high - empty) / 4]
    if len(bright) == 0:
        return float(empty), 1.0
    return float(empty), float(np.quantile(bright, 1 / 3) - empty)


def fit_scale(signals: GroupSignals, last_flow: int, width: float) -> Scale:
    """Start both from the nominal scale and from the signals' quantiles, and keep the likelier result."""
    starts = [Scale.uniform(1, 0, last_flow), _from_quantiles(signals, last_flow)]
    fits = [refine_scale(signals, start, width, _SCALE_ROUNDS) for start in starts]
    return max(fits, key=lambda scale: log_likelihoods(signals, scale, width).sum())


def refine_scale(signals: GroupSignals, start: Scale, width: float, rounds: int) -> Scale:
    """Round each signal to its nearest length, and regress the signals on those lengths, in turn."""
    # The regression works in units of the start, so that its priors suit signals of any size.
    unit = Scale.uniform(float(start.gain.mean()), float(start.offset.mean()), start.last_flow)
    signals = signals.to_reference(unit)
    scale = unit.inverse().after(start)
    for _ in range(rounds):
        lengths, weights = regression_weights(signals.to_reference(scale).values, width)
        scale = _regress_on_flows(signals, lengths, weights, start.last_flow)
    return unit.after(scale)


def regression_weights(values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Each value's nearest length, and its precision, which is lower for a value that lies far from there."""
    lengths, distances, widths = _nearest(values, width)
    precisions = 1 / (widths**2 * (1 + distances**2 / _PEAK_FREEDOM))
    return lengths, np.where(lengths <= _LONGEST_SCALED, precisions, 0)


def regress(
    values: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    for_offset: np.ndarray,
    for_gain: np.ndarray,
) -> np.ndarray:
    """The ridge regression ``value = offset + gain × length``, which shrinks towards ``value = length``.

    Each value takes one of the ``rows`` of the two design matrices. The result is their two coefficient sets.
    """

    def total(terms: np.ndarray | float) -> np.ndarray:
        return np.bincount(rows, weights * terms, len(for_gain))

    offsets = (for_offset.T * total(1)) @ for_offset
    mixed = (for_offset.T * total(lengths)) @ for_gain
    gains = (for_gain.T * total(lengths**2)) @ for_gain
    gram = np.block([[offsets, mixed], [mixed.T, gains]])
    excess = values - lengths
    gradient = np.concatenate([for_offset.T @ total(excess), for_gain.T @ total(excess * lengths)])
    return np.linalg.solve(gram + np.eye(len(gram)), gradient).reshape(2, -1)


class CurveFit(NamedTuple):
    """A curve, and what the 2-mers and the 3-mers each say of its power."""

    curve: Curve
    powers: np.ndarray
    errors: np.ndarray  # Their standard errors.

    @classmethod
    def of(cls, values: np.ndarray) -> CurveFit | None:
        """From the medians of the peaks, for values on about the nominal scale. None unless all are clear."""
        curve = Curve()
        longer = np.arange(2, _LONGEST_SCALED + 1)
        # The 2-mers come first, as they show where to look for the 3-mers.
        for used in (1, len(longer), len(longer)):
            lengths = np.maximum(np.floor(curve.to_lengths(values) + 0.5), 0)
            peaks = [values[lengths == length] for length in range(_LONGEST_SCALED + 1)]
            sizes = np.array([len(peak) for peak in peaks])
            if sizes.min() < _FEWEST_IN_PEAK:
                return None
            zero, one, *higher = (float(np.median(peak)) for peak in peaks)
            powers = np.log((np.array(higher) - zero) / (one - zero)) / np.log(longer)
            in_bases = _ERROR_OF_MEDIAN * np.array([peak.std() for peak in peaks[2:]]) / np.sqrt(sizes[2:])
            errors = np.maximum(in_bases, 1e-3) / (longer * np.log(longer))
            curve = Curve(zero, one, float(np.average(powers[:used], weights=errors[:used] ** -2)))
        return None if are_blurred((values - zero) / (one - zero)) else cls(curve, powers, errors)


def _nearest(
    values: np.ndarray, width: float, curve: Curve | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each value's nearest length, its distance from there in widths, and that width."""
    lengths = np.maximum(np.floor((curve.to_lengths(values) if curve else values) + 0.5), 0)
    widths = width * (1 + _WIDENING * lengths)
    return lengths, (values - (curve.to_signals(lengths) if curve else lengths)) / widths, widths


def _from_quantiles(signals: GroupSignals, last_flow: int) -> Scale:
    overall = rough_levels(signals.values)
    nearest_knots = np.round(np.minimum(signals.flows / last_flow, 1) * (KNOTS - 1))
    levels = []
    for knot in range(KNOTS):
        values = signals.values[nearest_knots == knot]
        if len(values) >= _SIGNALS_FOR_QUANTILES:
            levels.append(rough_levels(values))
        else:
            levels.append(levels[-1] if levels else overall)
    offsets, gains = np.array(levels).T
    return Scale(np.tile(gains, (4, 1)), np.tile(offsets, (4, 1)), last_flow)


def _regress_on_flows(
    signals: GroupSignals, lengths: np.ndarray, weights: np.ndarray, last_flow: int
) -> Scale:
    position = np.minimum(np.arange(len(signals.nucleotides)) / last_flow, 1) * (KNOTS - 1)
    for_offset = _basis(signals.nucleotides, position, _OFFSET_PRIOR)
    for_gain = _basis(signals.nucleotides, position, _GAIN_PRIOR)
    of_offset, of_gain = regress(signals.values, lengths, weights, signals.flows, for_offset, for_gain)

    knot_nucleotides = np.repeat(np.arange(4), KNOTS)
    knot_positions = np.tile(np.arange(KNOTS), 4)
    offset = _basis(knot_nucleotides, knot_positions, _OFFSET_PRIOR) @ of_offset
    gain = 1 + _basis(knot_nucleotides, knot_positions, _GAIN_PRIOR) @ of_gain
    return Scale(gain.reshape(4, KNOTS).clip(min=_LEAST_SCALE_GAIN), offset.reshape(4, KNOTS), last_flow)


def _basis(nucleotides: np.ndarray, position: np.ndarray, prior: tuple[float, float, float]) -> np.ndarray:
    """Columns that are scaled by their priors, so that every coefficient has the same ridge penalty."""
    overall, step, own = prior
    ramps = np.clip(position[:, None] - np.arange(KNOTS - 1), 0, 1)
    is_nucleotide = nucleotides[:, None] == np.arange(4)
    return np.hstack([np.full((len(position), 1), overall), step * ramps, own * is_nucleotide])


@dataclass(frozen=True, eq=False)
class Surface:
    """A gain and an offset, each quadratic in a position whose two coordinates run from -1 to 1.

    Levels change smoothly across an Ion Torrent chip, from its inlet to its outlet. A region alone has too
    few reads to show a small difference, but the whole chip shows the slope.
    """

    of_gain: np.ndarray
    of_offset: np.ndarray

    @classmethod
    def fit(cls, signals: GroupSignals, positions: np.ndarray, width: float) -> Surface:
        """``positions`` has a row for each read of ``signals``, which are on the nominal scale."""
        terms = _terms(positions)
        surface = cls(np.zeros(len(_SURFACE_PRIOR)), np.zeros(len(_SURFACE_PRIOR)))
        for _ in range(_SCALE_ROUNDS):
            lengths, weights = regression_weights(surface._removed(signals, positions).values, width)
            of_offset, of_gain = regress(signals.values, lengths, weights, signals.reads, terms, terms)
            surface = cls(of_gain, of_offset)
        return surface

    def scale_at(self, position: np.ndarray, last_flow: int) -> Scale:
        gain, offset = self._at(position[None])
        return Scale.uniform(float(gain[0]), float(offset[0]), last_flow)

    def log_likelihoods(self, signals: GroupSignals, positions: np.ndarray, width: float) -> np.ndarray:
        gain, _ = self._at(positions)
        flat = log_likelihoods(self._removed(signals, positions), Scale.uniform(1, 0, 1), width)
        return flat - np.log(gain)[signals.reads]

    def _at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = _terms(positions)
        return np.clip(1 + terms @ self.of_gain, *_SURFACE_GAINS), terms @ self.of_offset

    def _removed(self, signals: GroupSignals, positions: np.ndarray) -> GroupSignals:
        gain, offset = self._at(positions)
        return replace(signals, values=(signals.values - offset[signals.reads]) / gain[signals.reads])


def _terms(positions: np.ndarray) -> np.ndarray:
    """Columns that are scaled by their priors, so that every coefficient has the same ridge penalty."""
    y, x = positions.T
    return np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y]) * _SURFACE_PRIOR
