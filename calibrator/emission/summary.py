"""What a fit found and decided, as plain data for the report."""

from dataclasses import dataclass, field

import numpy as np

from calibrator.emission.thresholds import Thresholds
from calibrator.notices import Notice


@dataclass(frozen=True, eq=False)
class CountMatch:
    """The course of the optimiser that matches positive-signal counts to the FFCM distribution."""

    divergences: list[float]  # That of the stored calls, and then the least so far after each round.
    converged: bool
    in_valley: bool  # Whether the thresholds lie in the valley between 0-mers and 1-mers.
    window: int  # The flows in each counting window.
    expected: np.ndarray  # The exact probability of each count from 0 to ``window``.
    before: np.ndarray  # The number of windows with each count, under the stored calls.
    after: np.ndarray  # The same under the matched thresholds.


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
