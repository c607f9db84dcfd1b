"""Where a run's signals lie along the flows, and how one group's lie against the run's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.stored_json import checked_array, rounded

KNOTS = 6


class Levels(NamedTuple):
    """For each flow: the typical signal of a 0-mer, of a 1-mer, and of each further base."""

    zero: np.ndarray
    one: np.ndarray
    step: np.ndarray

    @classmethod
    def nominal(cls, flows: int) -> Levels:
        """The levels of a perfect instrument, on which an n-mer gives the signal n."""
        return cls(np.zeros(flows), np.ones(flows), np.ones(flows))

    @property
    def first_step(self) -> np.ndarray:
        """The signal that the first base of a homopolymer adds."""
        return self.one - self.zero

    def at(self, flows: np.ndarray | slice) -> Levels:
        """The levels of some of the flows."""
        return Levels(self.zero[flows], self.one[flows], self.step[flows])

    def to_lengths(self, signals: np.ndarray) -> np.ndarray:
        """Signals on a scale where an n-mer is typically n."""
        excess = signals - self.one
        below_one = np.minimum(excess, 0) / self.first_step
        above_one = np.maximum(excess, 0) / self.step
        return 1 + below_one + above_one

    def to_signals(self, lengths: np.ndarray | float) -> np.ndarray:
        """The inverse of `to_lengths`."""
        slope = np.where(lengths < 1, self.first_step, self.step)
        return self.one + (lengths - 1) * slope


class Curve(NamedTuple):
    """The typical signal of each length. Above 1 it grows with a power of the length, as in saturation."""

    zero: float = 0.0
    one: float = 1.0
    power: float = 1.0

    def to_lengths(self, signals: np.ndarray) -> np.ndarray:
        return _raised((signals - self.zero) / (self.one - self.zero), 1 / self.power)

    def to_signals(self, lengths: np.ndarray) -> np.ndarray:
        return self.zero + (self.one - self.zero) * _raised(lengths, self.power)

    def to_dict(self) -> dict[str, float]:
        return dict(zip(self._fields, rounded(np.array(self)), strict=True))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Curve:
        curve = cls(*checked_array("a group's curve", [saved[name] for name in cls._fields], (3,)).tolist())
        if curve.one - curve.zero < 0.01 or not 0.25 <= curve.power <= 4:
            raise ValueError("a group's curve is impossible")
        return curve


def _raised(values: np.ndarray, power: float) -> np.ndarray:
    return np.where(values > 1, np.maximum(values, 1) ** power, values)


@dataclass(frozen=True, eq=False)
class Scale:
    """The map ``signal = offset + gain × reference``, which changes with the nucleotide and along the flows.

    Both tables are nucleotides × knots. The knots lie evenly from the first flow to ``last_flow``, with
    straight lines between them and the last value beyond them.
    """

    gain: np.ndarray
    offset: np.ndarray
    last_flow: int

    @classmethod
    def uniform(cls, gain: float, offset: float, last_flow: int) -> Scale:
        return cls(np.full((4, KNOTS), gain), np.full((4, KNOTS), offset), last_flow)

    def at(self, nucleotides: np.ndarray, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the offset for each pair of a nucleotide and a flow."""
        position = np.minimum(flows / self.last_flow, 1) * (KNOTS - 1)
        before = np.minimum(position.astype(int), KNOTS - 2)
        share = position - before

        def between(table: np.ndarray) -> np.ndarray:
            return (1 - share) * table[nucleotides, before] + share * table[nucleotides, before + 1]

        return between(self.gain), between(self.offset)

    def to_reference(self, signals: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
        """Reads × flows, as they would have been on the reference's scale."""
        gain, offset = self.at(nucleotides, np.arange(len(nucleotides)))
        return (signals - offset.astype(np.float32)) / gain.astype(np.float32)

    def from_reference(self, values: np.ndarray, nucleotides: np.ndarray, flows: np.ndarray) -> np.ndarray:
        gain, offset = self.at(nucleotides, flows)
        return offset + gain * values

    def after(self, inner: Scale) -> Scale:
        """The map that applies ``inner`` first and then this one. They must have the same knots."""
        return Scale(self.gain * inner.gain, self.offset + self.gain * inner.offset, self.last_flow)

    def inverse(self) -> Scale:
        return Scale(1 / self.gain, -self.offset / self.gain, self.last_flow)

    def typical(self, reference: float) -> float:
        """The mean signal for this value of the reference."""
        return float((self.offset + self.gain * reference).mean())

    def to_dict(self) -> dict[str, Any]:
        return {
            "last_flow": self.last_flow,
            "gain": dict(zip(NUCLEOTIDES, rounded(self.gain), strict=True)),
            "offset": dict(zip(NUCLEOTIDES, rounded(self.offset), strict=True)),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Scale:
        gains = [saved["gain"][base] for base in NUCLEOTIDES]
        offsets = [saved["offset"][base] for base in NUCLEOTIDES]
        return cls(
            checked_array("a group's gain", gains, (4, KNOTS), least=1e-12),
            checked_array("a group's offset", offsets, (4, KNOTS)),
            int(checked_array("a group's last flow", saved["last_flow"], (), least=1)),
        )


class Bend(NamedTuple):
    """A map like `Scale`, from one curve to another. ``levels`` leads from the curves' units to signals."""

    levels: Scale
    reference: Curve
    own: Curve

    def from_reference(self, values: np.ndarray, nucleotides: np.ndarray, flows: np.ndarray) -> np.ndarray:
        gain, offset = (each.astype(values.dtype) for each in self.levels.at(nucleotides, flows))
        return offset + gain * self.own.to_signals(self.reference.to_lengths((values - offset) / gain))

    def to_reference(self, signals: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
        inverse = Bend(self.levels, self.own, self.reference)
        return inverse.from_reference(signals, nucleotides, np.arange(len(nucleotides)))
