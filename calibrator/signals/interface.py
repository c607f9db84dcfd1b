"""What the engine asks of an emission model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.reads import MAX_LENGTH, Reads
from calibrator.notices import Notice

if TYPE_CHECKING:
    from calibrator.signals.options import FitOptions
    from calibrator.signals.peaks import Peaks
    from calibrator.signals.summary import FitSummary


class CannotFit(Exception):
    """The reads cannot be calibrated. The engine then keeps their stored calls, and gives the notice."""

    def __init__(self, notice: Notice, *, readable: bool = False) -> None:
        """``readable`` says that the signals do spell bases, and are only too few."""
        super().__init__(notice)
        self.notice = notice
        self.readable = readable


@dataclass(frozen=True, eq=False)
class EmissionFit:
    """A fitted model, with what else its fit learned about the run."""

    model: EmissionModel
    transitions: np.ndarray  # The probability of each base after each other, 4 × 4.
    peaks: Peaks | None  # None for reads without signals.
    shared_noise: float  # The part of a signal's error that all reads of one place have in common.
    summary: FitSummary  # This holds the table of thresholds too.
    longest_charged: int = MAX_LENGTH  # Further bases do not make a homopolymer less probable.


class EmissionModel(ABC):
    """Says how likely each homopolymer length is on each flow. Everything after it sees only `Evidence`."""

    # The name in calibration.json.
    kind: ClassVar[str]
    # A model that needs none has no thresholds or peaks either, and overrides `with_posterior`.
    needs_signals: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def accepts(cls, subsample: Reads) -> bool:
        """Whether these reads hold what the model explains."""

    @classmethod
    @abstractmethod
    def fit(cls, subsample: Reads, options: FitOptions) -> EmissionFit:
        """Learn from reads that have been through the front end, or raise `CannotFit`."""

    @abstractmethod
    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:
        """The likelihoods of each flow up to the end of the insert, with no prior on the sequence.

        ``stored`` is ``reads.stored_lengths()``. No read's result may depend on the others in its batch.
        """

    def evidence_and_residuals(self, reads: Reads, stored: np.ndarray) -> tuple[Evidence, np.ndarray | None]:
        """As `evidence`, and how far each signal lies above its likeliest length, if there are signals.

        The distances are int8, reads × flows, in ``RESIDUAL_STEPS`` to a base.
        """
        return self.evidence(reads, stored), None

    @abstractmethod
    def first_flows(self, flows: int) -> Self:
        """The model for reads that stop after so many flows."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The parameters, in the types of JSON."""

    @classmethod
    @abstractmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> Self:
        """The inverse of `to_dict`. It raises KeyError, TypeError or ValueError if ``saved`` is damaged."""

    def with_posterior(self, reads: Reads, stored: np.ndarray, posterior: Evidence, highest: int) -> Reads:
        """Reads that hold probabilities get the new ones, as far as qualities up to ``highest`` can tell."""
        return reads

    def suits(self, reads: Reads) -> bool:
        """False if a quick look shows that these reads are unlike those that were fitted."""
        return True

    def tail_freedom(self) -> float:
        """The degrees of freedom of a Student t distribution whose tails are as heavy as the signals'."""
        return 10.0

    def error_odds(self) -> np.ndarray:
        """For each cost in a posterior, the odds that qualities should give to that alternative length."""
        return ODDS.astype(np.float32)
