"""The settings of a fit."""

from dataclasses import dataclass
from numbers import Integral, Real

from calibrator.core.defaults import CONTEXT_LIMIT, MAX_QUALITY, METHODS
from calibrator.errors import UsageError
from calibrator.theory import Background


@dataclass(frozen=True)
class FitOptions:
    method: str = "auto"
    background: str | Background = "iid"  # or "markov"
    context_limit: float = CONTEXT_LIMIT
    max_quality: int = MAX_QUALITY
    threads: int = 1
    after_phasing: bool = False  # the stored calls are the phasing stage's, not the instrument's

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise UsageError(f"the method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if not (isinstance(self.context_limit, Real) and 1 <= self.context_limit <= 1e12):
            raise UsageError(f"the context limit must be odds from 1 to 1e12, not {self.context_limit!r}")
        if not (isinstance(self.max_quality, Integral) and 2 <= self.max_quality <= 93):
            raise UsageError(
                f"the highest quality must be a whole number from 2 to 93, not {self.max_quality!r}"
            )
