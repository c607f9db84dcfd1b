"""What the engine asks of a front end."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from calibrator.core.reads import Reads
from calibrator.notices import Notice


class FrontEnd(ABC):
    """Turns an instrument's values into plain signals, in which a homopolymer of n bases gives about n.

    A subclass implements the abstract methods, and overrides the class attributes that differ for it.
    """

    # The name in calibration.json, which is also the key that holds the result of `to_dict`.
    kind: ClassVar[str]
    # False only if `correct` returns the reads as they are, so that the engine can skip it.
    changes_reads: ClassVar[bool] = True
    # Whether `correct` also calls the reads, and scales each read's signals to those calls.
    calls_reads: ClassVar[bool] = False
    # The most signals to correct at a time, and the most to correct for the fit.
    batch_signals: ClassVar[int] = 2**62
    subsample_signals: ClassVar[int] = 2**62
    # Whether it can correct reads with fewer flows than it was fitted to.
    takes_fewer_flows: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def is_needed(cls, subsample: Reads) -> bool:
        """Whether these reads are of the kind that the front end corrects."""

    @classmethod
    @abstractmethod
    def fit(cls, subsample: Reads, threads: int = 1) -> Self:
        """Learn from reads that were taken from all across a run."""

    @abstractmethod
    def correct(self, reads: Reads) -> Reads:
        """The same reads with plain signals. No read's result may depend on the others in its batch."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any] | None:
        """What was learned, in the types of JSON."""

    @classmethod
    @abstractmethod
    def from_dict(cls, saved: Any) -> Self:
        """The inverse of `to_dict`. It raises KeyError, TypeError or ValueError if ``saved`` is damaged."""

    def obstacle(self, subsample: Reads) -> Notice | None:
        """Why the run that this was fitted to cannot be calibrated, if the front end knows a reason."""
        return None

    @property
    def explanation(self) -> str:
        """What the front end did, for the report."""
        return ""

    @property
    def trust_in_calls(self) -> float:
        """The log odds in favour of a call that it passes on, for what the signals no longer show."""
        return 0.0

    @property
    def odds_power(self) -> float:
        """The power to which posterior odds are raised, if the corrected signals look surer than they are."""
        return 1.0

    @property
    def rates(self) -> dict[str, float] | None:
        """Figures for the report."""
        return None
