"""What an evaluation found."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from calibrator.version import __version__

KINDS = ("insertions", "deletions", "substitutions")
FLOW_WINDOW = 100
LONGEST_CLASS = 8  # homopolymers of this length or more are counted together
BAND = 10  # Phred points


@dataclass(frozen=True)
class Errors:
    """Counts of wrong bases, and the reference bases that they are rates of."""

    bases: int
    insertions: int
    deletions: int
    substitutions: int

    @property
    def total(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    def per_kb(self, kind: str = "total") -> float:
        """Errors of one kind, or of all, for each 1,000 reference bases."""
        return 1000 * getattr(self, kind) / self.bases

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"per_kb": {kind: self.per_kb(kind) for kind in (*KINDS, "total")}}


@dataclass(frozen=True)
class QualityBand:
    """The called bases with qualities from ``lowest`` to ``lowest + 9``."""

    lowest: int
    bases: int
    predicted_errors: float
    observed_errors: int

    @property
    def predicted(self) -> float:
        """The Phred value of the mean error probability."""
        return 10 * math.log10(self.bases / self.predicted_errors)

    @property
    def observed(self) -> float | None:
        """The Phred value of the observed error rate, or None if there was no error."""
        return 10 * math.log10(self.bases / self.observed_errors) if self.observed_errors else None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"predicted": self.predicted, "observed": self.observed}


@dataclass(frozen=True)
class InputEvaluation:
    """One input's share of an `Evaluation`. Errors are those in the compared reads alone."""

    name: str
    reads: int  # reads with bases in this input
    missing: int  # reads that are absent or empty here, but known from another input or from their truth
    unmapped: int  # reads that were not found in the reference
    perfect: int
    errors: Errors
    by_length: dict[int, Errors]  # by the true homopolymer, over all compared bases; 0 is for stray bases
    by_flow: dict[int, Errors]  # by the first flow of each window, from 0; empty if no input has flows
    qualities: tuple[QualityBand, ...]  # empty if the input has none

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("name", "reads", "missing", "unmapped", "perfect")},
            "errors": self.errors.to_dict(),
            "by_length": [{"length": key} | value.to_dict() for key, value in self.by_length.items()],
            "by_flow": [{"first_flow": key} | value.to_dict() for key, value in self.by_flow.items()],
            "qualities": [band.to_dict() for band in self.qualities],
        }


@dataclass(frozen=True)
class Evaluation:
    """Several inputs' errors, on the same reads and the same stretch of reference for each read."""

    reference: str
    per_read: bool  # the reference held a record for each read, so nothing was mapped
    compared: int  # reads
    discordant: int  # reads left out because the inputs map them to different places
    homopolymers: dict[int, int]  # how many of each length the compared stretches hold
    inputs: tuple[InputEvaluation, ...]

    def ratio(self, index: int = -1) -> float | None:
        """An input's errors relative to the first input's, or None if that has none."""
        baseline = self.inputs[0].errors.total
        return self.inputs[index].errors.total / baseline if baseline else None

    def to_dict(self) -> dict[str, Any]:
        """The JSON that ``calibrator evaluate --json`` prints."""
        return {
            "schema": "calibrator-evaluation",
            "schema_version": [1, 0],
            "calibrator_version": __version__,
            **{name: getattr(self, name) for name in ("reference", "per_read", "compared", "discordant")},
            "flow_window": FLOW_WINDOW,
            "homopolymers": [{"length": key, "count": value} for key, value in self.homopolymers.items()],
            "inputs": [one.to_dict() | {"ratio": self.ratio(index)} for index, one in enumerate(self.inputs)],
        }
