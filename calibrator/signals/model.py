"""The model of a run: how lengths give signals, and which lengths to expect."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from calibrator.core.evidence import ODDS, USUAL_TAIL_FREEDOM, Evidence
from calibrator.core.reads import Reads
from calibrator.decoding.decode import MarkovPrior
from calibrator.signals.peaks import Peaks


@dataclass(frozen=True, eq=False)
class Model:
    """What a fit learns about a run that can be calibrated."""

    emission: EmissionModel
    chain: MarkovPrior
    shared_noise: float  # The part of a signal's error that all reads of one place have in common.
    peaks: Peaks | None = None  # None for reads without signals.


class EmissionModel(ABC):
    """Says how likely each homopolymer length is on each flow. Everything after it sees only `Evidence`."""

    # The name in calibration.json.
    kind: ClassVar[str]
    # A model that needs none has no thresholds or peaks either, and overrides `with_posterior`.
    needs_signals: ClassVar[bool] = True

    @abstractmethod
    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:
        """The likelihoods of each flow up to the end of the insert, with no prior on the sequence.

        ``stored`` is ``reads.stored_lengths()``. No read's result may depend on the others in its batch.
        """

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
        return USUAL_TAIL_FREEDOM

    def error_odds(self) -> np.ndarray:
        """For each cost in a posterior, the odds that qualities should give to that alternative length."""
        return ODDS.astype(np.float32)
