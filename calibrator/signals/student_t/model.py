"""How likely each length is to give a flow's signal, given the flows around it.

On the scale of `Levels`, five linear predictors of a flow's surroundings set each length's mean and width:

    mean(0) = ZERO_MEAN             mean(n) = n + ONE_MEAN + (n - 1) × STEP_MEAN + curvature × bend(n)
    log width(0) = ZERO_WIDTH       log width(n) = ONE_WIDTH + growth · (log n, (n - 1) / 5, [n > 1] / 2)

Each side of a mean is half a Student t distribution, with the width and tail of the valley that it faces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from calibrator.core.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array, rounded
from calibrator.core.subsample import ceil_div
from calibrator.signals.checks import suits_levels
from calibrator.signals.model import EmissionModel
from calibrator.thresholds.levels import Levels

if TYPE_CHECKING:
    from calibrator.signals.student_t.kernels import ModelArrays

ZERO_MEAN, ONE_MEAN, STEP_MEAN, ZERO_WIDTH, ONE_WIDTH = range(5)
PREDICTORS = 5
# The kernels and a saved model both find features by name, so this order may change, but never a name's
# meaning. feature_kernels.py defines them.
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
    "length_second_same_before",
    "length_second_same_after",
    "residual_second_same_before",
    "residual_second_same_after",
    "read_empty_residual_of_nucleotide",
    "read_positive_residual_of_nucleotide",
    "read_long_residual",
    "read_trend_1_before",
    "read_trend_same_before",
    "read_trend_same_after",
)
FEATURES = len(FEATURE_NAMES)
VALLEYS = 3  # The valleys 0|1 and 1|2 have shapes of their own, and all higher ones share a third.
BLOCK = 128  # So many flows share the features' coefficients.
LONGEST_MODELLED = 40  # No instrument measures more, so a brighter flow keeps its stored call.
LONGEST_BENT = 6  # Longer homopolymers are too rare to show a curve, so the means go on straight.
LONGEST_WIDENED = 12
OVERRULED_FROM = 0.485  # Ion clips a residual at 0.49, so its caller may have overruled a signal so far off.
RESIDUAL_STEPS = 64  # Residuals are given as int8, in so many steps for each base.
_HEAVY_TAIL = 0.1  # This is 1 / degrees of freedom.
_REMOTE = 4.0  # An alternative is remote beyond so many nats.
_STEEPER = 0.35  # The most that is added to its cost for each further nat.
_NO_RESIDUALS = np.zeros((0, 0), np.int8)
_NO_DESCRIPTION = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class SignalModel(EmissionModel):
    """The parameters of the equations above."""

    kind = "student_t"

    levels: Levels
    intercepts: np.ndarray  # Predictors × flows.
    coefficients: np.ndarray  # Blocks × predictors × features.
    curvature: float
    growth: np.ndarray  # The three coefficients of the width's growth with length.
    # Valleys × (the shorter length's side, the longer length's) × (width, degrees of freedom).
    shapes: np.ndarray
    # Valleys × (any flow, a flow whose caller overruled its signal): log odds in favour of the stored call.
    trust: np.ndarray

    def suits(self, reads: Reads) -> bool:
        return suits_levels(reads, self.levels)

    def tail_freedom(self) -> float:
        freedoms = self.shapes[..., 1].ravel()[1:]
        return float(1 / np.mean(1 / freedoms))

    def error_odds(self) -> np.ndarray:
        # No fit sees a tail beyond the next peak. Where the visible tails are close to normal, the power law
        # that Student's t continues them with is far too heavy, so remote alternatives get lower odds.
        lightness = max(1 - 1 / self.tail_freedom() / _HEAVY_TAIL, 0)
        remoteness = np.maximum(np.arange(len(ODDS)) / STEPS_PER_NAT - _REMOTE, 0)
        return (ODDS * np.exp(-_STEEPER * lightness * remoteness)).astype(np.float32)

    def first_flows(self, flows: int) -> SignalModel:
        return replace(
            self,
            levels=self.levels.at(slice(flows)),
            intercepts=self.intercepts[:, :flows],
            coefficients=self.coefficients[: ceil_div(flows, BLOCK)],
        )

    def to_dict(self) -> dict[str, Any]:
        # A model from an earlier version lacks some features, and is saved again without them.
        used = np.flatnonzero(self.coefficients.any(axis=(0, 1)))
        parameters = vars(self) | {"coefficients": self.coefficients[..., used]}
        names = [FEATURE_NAMES[row] for row in used]
        return {"features": names} | {name: rounded(values) for name, values in parameters.items()}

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

    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:
        """The residuals are measured from each likeliest length's mean, in parts of the way to the next."""
        residuals = np.zeros(reads.signals.shape, np.int8)
        return self._evaluate(reads, stored, residuals=residuals)._replace(residuals=residuals)

    def evidence_and_features(
        self, reads: Reads, stored: np.ndarray
    ) -> tuple[Evidence, np.ndarray, np.ndarray]:
        """Evidence without residuals, and the scaled signal and the features of each flow up to the ends.

        Those flows are laid end to end, and the features have a column for each.
        """
        description = np.empty((1 + FEATURES, reads.inserts.end.sum()), np.float32)
        evidence = self._evaluate(reads, stored, description=description)
        return evidence, description[0], description[1:]

    def _evaluate(
        self,
        reads: Reads,
        stored: np.ndarray,
        residuals: np.ndarray = _NO_RESIDUALS,
        description: np.ndarray = _NO_DESCRIPTION,
    ) -> Evidence:
        from calibrator.signals.student_t.feature_kernels import flow_layout
        from calibrator.signals.student_t.kernels import Flowgrams, Outputs, fill_evidence

        flowgrams = Flowgrams(
            signals=_single(reads.signals),
            instrument_signals=_single(instrument_signals(reads)),
            stored=stored,
            ends=reads.inserts.end,
            layout=flow_layout(reads.flow_order),
        )
        evidence = Evidence.certain(np.zeros(reads.signals.shape, np.uint8))
        fill_evidence(flowgrams, self._arrays(), Outputs(evidence, residuals, description))
        return evidence

    def _arrays(self) -> ModelArrays:
        from calibrator.signals.student_t.kernels import Densities, ModelArrays

        sides = self.shapes.reshape(-1, 2)
        widths, freedoms = sides.T
        densities = Densities(
            curvature=np.float32(self.curvature),
            growth=tuple(_single(self.growth)),
            sharpness=tuple(_single(1 / (widths**2 * freedoms))),
            tail=tuple(_single((freedoms + 1) / 2)),
            peak=tuple(_single([-log_peak(*side) for side in sides])),
        )
        return ModelArrays(
            levels=_single(self.levels),
            intercepts=_single(self.intercepts),
            coefficients=_single(self.coefficients),
            densities=densities,
            trust=_single(self.trust),
        )


def instrument_signals(reads: Reads) -> np.ndarray:
    """The signals that the stored calls were made from, before any group was rescaled to the run's levels.

    A read has NaN throughout if its levels were so far off that its stored calls mean nothing.
    """
    return reads.columns.get("instrument_signals", reads.signals)


def _single(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def log_peak(width: float, freedom: float) -> float:
    """The log density of Student's t at its centre."""
    gammas = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return gammas - math.log(freedom * math.pi) / 2 - math.log(width)
