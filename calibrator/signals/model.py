"""What a fit is asked for, and what it gives: the model of a run, and a summary for the report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import AUTO, Method
from calibrator.core.reads import Reads
from calibrator.decoding.decode import MarkovPrior
from calibrator.decoding.qualities import odds_table
from calibrator.errors import UsageError
from calibrator.notices import Notice
from calibrator.theory import Background
from calibrator.thresholds.optimiser import CountMatch
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

# The settings of a fit.


@dataclass(frozen=True)
class FitOptions:
    method: Method = AUTO
    background: str | Background = "iid"  # Both "iid" and "markov" are estimated from the run.
    context_limit: float = CONTEXT_LIMIT
    max_quality: int = MAX_QUALITY
    threads: int = 1
    after_phasing: bool = False  # Whether the calls and signals are those of the phasing stage.

    def __post_init__(self) -> None:
        limit = self.context_limit
        if not (isinstance(limit, Real) and 1 <= limit <= 1e12):
            raise UsageError(f"the context limit must be odds from 1 to 1e12, not {limit!r}")
        quality = self.max_quality
        if not (isinstance(quality, Integral) and 2 <= quality <= 93):
            raise UsageError(f"the highest quality must be a whole number from 2 to 93, not {quality!r}")


# Where the calibrated signals of each length lie, for the lookup tables of denoisers.

# A rare length is taken to be centred and as wide as the others suggest, with the weight of so many signals.
_PRIOR_SIGNALS = 20
_WIDENING = 0.3  # Each base usually adds this share of a 0-mer's standard deviation.


class Peaks(NamedTuple):
    """The calibrated signals of each length from 0."""

    shares: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray  # Standard deviations.


def measure_peaks(reads: Reads, calls: np.ndarray, table: Thresholds) -> Peaks:
    """The peaks of the signals inside the inserts, on the scale where ``table`` has whole levels."""
    inside = reads.inserts.mask(reads.flows, margin=1) & (calls < TABLE_LENGTHS)
    called = calls[inside]
    signals = table.straighten(reads.signals)[inside].clip(min=0)
    residuals = (signals - called).clip(-1, 1)
    counts = np.bincount(called, minlength=TABLE_LENGTHS)
    sums = np.bincount(called, residuals, TABLE_LENGTHS)
    squares = np.bincount(called, residuals**2, TABLE_LENGTHS)

    lengths = np.arange(TABLE_LENGTHS)
    growth = (1 + _WIDENING * lengths) ** 2
    usual_variances = growth * (squares[1:].sum() + 0.01) / (counts[1:] @ growth[1:] + 1)
    weights = counts + _PRIOR_SIGNALS
    offsets = sums / weights
    variances = (squares + _PRIOR_SIGNALS * usual_variances) / weights - offsets**2
    shares = counts + 0.25**lengths
    return Peaks(
        shares=np.maximum(shares / shares.sum(), 1e-6),
        centres=np.maximum(lengths + offsets, 1e-3),
        spreads=np.sqrt(np.maximum(variances, 1e-4)),
    )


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

    def trust_in_stored_calls(self) -> tuple[float, ...]:
        """The log odds that the evidence adds for a stored call, between 0 and 1, 1 and 2, and so on."""
        return (0.0,)

    def error_odds(self) -> np.ndarray:
        """The `odds_table` that qualities should give to the alternative lengths of a posterior."""
        return odds_table()


# What a fit found and decided, as plain data for the report.


class CannotFit(Exception):
    """The reads cannot be calibrated. The engine then keeps their stored calls, and gives the notice."""

    def __init__(self, notice: Notice, *, readable: bool = False) -> None:
        """``readable`` says that the signals do spell bases, and are only too few."""
        super().__init__(notice)
        self.notice = notice
        self.readable = readable


@dataclass(frozen=True, eq=False)
class FitSummary:
    """The outcome of a fit, whether or not the run could be calibrated."""

    reason: str  # A sentence or two for the user, on what the fit decided.
    valleys: Thresholds | None  # Thresholds from the signal alone, for the independence test.
    count_match: CountMatch | None  # None if the run could not be calibrated.
    miscalibrated: bool  # Whether the stored calls were cut far from the valleys.
    errors_before: (
        float | None
    )  # Expected errors per kb in the subsample's stored calls; None without a model.
    errors_after: float | None
    warnings: list[Notice] = field(default_factory=list)
    miscalibration: float | None = None  # The stored calls' errors over those of the best thresholds.
    readable: bool = True  # False if the signals cannot be read as bases, however many there are.
    # For stored probabilities, by nucleotide: what is added to the log odds of 1 against 0, of 2 against 1...
    offsets: dict[str, list[float]] | None = None
