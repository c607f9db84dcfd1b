"""What a fit found and decided, as plain data for the report."""

from dataclasses import dataclass, field

from calibrator.notices import Notice
from calibrator.thresholds.optimiser import CountMatch
from calibrator.thresholds.table import Thresholds


@dataclass(frozen=True, eq=False)
class FitSummary:
    """The outcome of a fit, whether or not the run could be calibrated."""

    requested: str  # The method asked for, which may be "auto".
    method: str  # The method used, which is "stored" if the run could not be calibrated.
    reason: str  # Why, in a sentence or two for the user.
    thresholds: Thresholds | None  # The table that calibration.json holds. None if there are no signals.
    valleys: Thresholds | None  # Thresholds from the signal alone, for the independence test.
    count_match: CountMatch | None  # None if the run could not be calibrated.
    miscalibrated: bool  # Whether the stored calls were cut far from the valleys.
    errors_before: float | None  # Expected errors per kb in the stored calls, or None without a model.
    errors_after: float | None
    warnings: list[Notice] = field(default_factory=list)
    miscalibration: float | None = None  # The stored calls' errors over those of the best thresholds.
    readable: bool = True  # False if the signals cannot be read as bases, however many there are.
    # For stored probabilities, by nucleotide: what is added to the log odds of 1 against 0, of 2 against 1...
    offsets: dict[str, list[float]] | None = None
