"""What a fit found and decided, as plain data for the report."""

from dataclasses import dataclass, field

import numpy as np

from calibrator.emission.thresholds import Thresholds
from calibrator.notices import Notice


@dataclass(frozen=True, eq=False)
class CountMatch:
    """The course of the optimiser that matches positive-signal counts to the FFCM distribution."""

    divergences: list[float]  # before the first round (the stored calls), then after each
    converged: bool
    in_valley: bool  # false when the thresholds lie outside the valley between 0-mers and 1-mers
    window: int  # flows in each counting window
    expected: np.ndarray  # the exact probability of each count from 0 to ``window``
    before: np.ndarray  # the number of read windows with each count, under the stored calls
    after: np.ndarray  # the same under the matched thresholds


@dataclass(frozen=True, eq=False)
class FitSummary:
    requested: str  # the method asked for, which may be "auto"
    method: str  # the one used: "stored", "fixed", "ffcm", "chain" or "context"
    reason: str  # why, in a sentence or two for the user
    thresholds: Thresholds  # the table that calibration.json holds
    valleys: Thresholds  # thresholds from the signal alone, for the independence test
    count_match: CountMatch | None  # None when the run is too small to calibrate
    miscalibrated: bool  # the stored calls were cut far from the valleys
    errors_before: float | None  # expected errors per kb in the stored calls, None without a model
    errors_after: float | None
    warnings: list[Notice] = field(default_factory=list)
    readable: bool = True  # false if the signals cannot be read as bases, however many there are
