"""How likely each length is to give a flow's signal, given the flows around it.

On the scale of `Levels`, five linear predictors of a flow's surroundings set each length's mean and width:

    mean(0) = ZERO_MEAN             mean(n) = n + ONE_MEAN + (n - 1) × STEP_MEAN + curvature × bend(n)
    log width(0) = ZERO_WIDTH       log width(n) = ONE_WIDTH + growth · (log n, (n - 1) / 5, [n > 1] / 2)

Each side of a mean is half a Student t distribution, with the width and tail of the valley that it faces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.core.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array, rounded
from calibrator.core.subsample import ceil_div
from calibrator.emission.checks import suits_levels
from calibrator.emission.interface import EmissionFit, EmissionModel
from calibrator.emission.levels import Levels
from calibrator.emission.options import FitOptions

ZERO_MEAN, ONE_MEAN, STEP_MEAN, ZERO_WIDTH, ONE_WIDTH = range(5)
PREDICTORS = 5
# The rows of features, in the kernel's order. A saved model names its own, so this order may change.
FEATURE_NAMES = (
    "length_1_before",
    "length_1_after",
    "length_2_before",
    "length_2_after",
    "residual_1_before",
    "residual_1_after",
    "length_same_before",
    "length_same_after",
    "residual_same_before",
    "residual_same_after",
    "positive_1_before",
    "positive_1_after",
    "positive_same_before",
    "positive_same_after",
    "empty_residual_5",
    "positive_residual_5",
    "noise_5",
    "empty_residual_20",
    "positive_residual_20",
    "noise_20",
    "empty_residual_80",
    "positive_residual_80",
    "noise_80",
)
FEATURES = len(FEATURE_NAMES)
VALLEYS = 3  # 0|1, 1|2, and all the rest
BLOCK = 128  # flows that share the features' coefficients
LONGEST_MODELLED = 40  # no instrument measures more, so a brighter flow keeps its stored call
LONGEST_BENT = 6  # longer homopolymers are too rare to show a curve, so the means go on straight
LONGEST_WIDENED = 12
OVERRULED_FROM = 0.485  # Ion clips a residual at 0.49, so its caller may have overruled a signal so far off
_HEAVY_TAIL = 0.1  # This is 1 / degrees of freedom.
_REMOTE = 4.0  # An alternative is remote beyond so many nats.
_STEEPER = 0.35  # The most that is added to its cost for each further nat.


@dataclass(frozen=True, eq=False)
class SignalModel(EmissionModel):
    kind = "student_t"

    levels: Levels
    intercepts: np.ndarray  # predictors × flows
    coefficients: np.ndarray  # blocks × predictors × features
    curvature: float
    growth: np.ndarray  # 3 coefficients, as above
    shapes: (
        np.ndarray
    )  # valleys × (shorter length's side, longer length's side) × (width, degrees of freedom)
    trust: (
        np.ndarray
    )  # valleys × (any flow, a flow whose caller overruled its signal): nats for the stored call

    @classmethod
    def accepts(cls, subsample: Reads) -> bool:
        return True

    @classmethod
    def fit(cls, subsample: Reads, options: FitOptions) -> EmissionFit:
        from calibrator.emission.student_t.fit import fit_signal_model  # That module imports this one.

        return fit_signal_model(subsample, options)

    def suits(self, reads: Reads) -> bool:
        return suits_levels(reads, self.levels)

    def error_odds(self) -> np.ndarray:
        # No fit sees a tail beyond the next peak. Where the visible tails are close to normal, the power law
        # that Student's t continues them with is far too heavy, so remote alternatives get lower odds.
        freedoms = self.shapes[..., 1].ravel()[1:]
        lightness = max(1 - np.mean(1 / freedoms) / _HEAVY_TAIL, 0)
        remoteness = np.maximum(np.arange(len(ODDS)) / STEPS_PER_NAT - _REMOTE, 0)
        return (ODDS * np.exp(-_STEEPER * lightness * remoteness)).astype(np.float32)

    def first_flows(self, flows: int) -> SignalModel:
        return replace(
            self,
            levels=self.levels.at(slice(flows)),
            intercepts=self.intercepts[:, :flows],
            coefficients=self.coefficients[: -(-flows // BLOCK)],
        )

    def to_dict(self) -> dict[str, Any]:
        parameters = {name: rounded(values) for name, values in vars(self).items()}
        return {"features": list(FEATURE_NAMES)} | parameters

    @classmethod
    def from_dict(cls, flows: int, stored: dict[str, Any]) -> SignalModel:
        levels = Levels(*checked_array("levels", stored["levels"], (3, flows)))
        if not ((levels.zero < levels.one) & (levels.step > 0)).all():
            raise ValueError("the levels do not rise with length")
        shape = (ceil_div(flows, BLOCK), PREDICTORS, len(stored["features"]))
        named = checked_array("coefficients", stored["coefficients"], shape)
        coefficients = np.zeros((*shape[:2], FEATURES))
        for row, name in enumerate(stored["features"]):
            if name not in FEATURE_NAMES:
                raise ValueError(f"its feature {name!r} is unknown to this version")
            coefficients[..., FEATURE_NAMES.index(name)] = named[..., row]
        return cls(
            levels,
            checked_array("intercepts", stored["intercepts"], (PREDICTORS, flows)),
            coefficients,
            float(checked_array("curvature", stored["curvature"], ())),
            checked_array("growth", stored["growth"], (3,)),
            checked_array("shapes", stored["shapes"], (VALLEYS, 2, 2), least=0.01),
            checked_array("trust", stored["trust"], (VALLEYS, 2), least=0),
        )

    def evidence(self, reads: Reads, stored: np.ndarray, keep: np.ndarray | None = None) -> Evidence:
        """The likelihoods of each flow up to the end of the insert. ``stored`` are the reads' stored lengths.

        For fitting, ``keep`` receives the scaled signal and the features of those flows, a row each.
        """
        from calibrator.emission.student_t.kernels import weigh_flows

        evidence = Evidence.certain(np.zeros(reads.signals.shape, np.uint8))
        weigh_flows(
            np.ascontiguousarray(reads.signals, np.float32),
            stored,
            reads.inserts.end,
            _same_nucleotide_neighbours(reads.flow_order),
            _single(self.levels),
            _single(self.intercepts),
            _single(self.coefficients),
            _single([self.curvature, *self.growth]),
            self._sides(),
            _single(self.trust),
            *evidence,
            np.zeros((0, 0), np.float32) if keep is None else keep,
        )
        return evidence

    def _sides(self) -> tuple[Any, Any, Any]:
        """Each side's cost at a distance d is peak + tail × log(1 + sharpness × d²). These are the three."""
        widths, freedoms = self.shapes.reshape(-1, 2).T
        sharpness, tails = 1 / (widths**2 * freedoms), (freedoms + 1) / 2
        peaks = [-log_peak(*side) for side in zip(widths, freedoms, strict=True)]
        return tuple(_single(sharpness)), tuple(_single(tails)), tuple(_single(peaks))


def _single(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def log_peak(width: float, freedom: float) -> float:
    """The log density of Student's t at its centre."""
    gammas = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return gammas - math.log(freedom * math.pi) / 2 - math.log(width)


def _same_nucleotide_neighbours(flow_order: str) -> np.ndarray:
    """2 × flows: the previous and the next flow of the same nucleotide, or the number of flows for none."""
    letters = np.frombuffer(flow_order.encode(), np.uint8)
    neighbours = np.full((2, len(letters)), len(letters), np.uint32)
    for letter in set(flow_order):
        flows = np.flatnonzero(letters == ord(letter))
        neighbours[0, flows[1:]], neighbours[1, flows[:-1]] = flows[:-1], flows[1:]
    return neighbours
