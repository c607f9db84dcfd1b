"""What a fit found and decided, as plain data for the report."""

from dataclasses import dataclass, field

from calibrator.notices import Notice
from calibrator.thresholds.optimiser import CountMatch
from calibrator.thresholds.table import Thresholds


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
