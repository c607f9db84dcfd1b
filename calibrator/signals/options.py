"""The settings of a fit."""

from dataclasses import dataclass
from numbers import Integral, Real

from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import AUTO, Method
from calibrator.errors import UsageError
from calibrator.theory import Background


@dataclass(frozen=True)
class FitOptions:
    method: Method = AUTO
    background: str | Background = "iid"  # Both "iid" and "markov" are estimated from the run.
    context_limit: float = CONTEXT_LIMIT
    max_quality: int = MAX_QUALITY
    threads: int = 1
    trust_in_calls: float = 0.0  # The log odds that a front end claims for the calls that it made.
    reads_alone: bool = False  # Whether the model will judge each read by itself, whatever the method.

    def __post_init__(self) -> None:
        limit = self.context_limit
        if not (isinstance(limit, Real) and 1 <= limit <= 1e12):
            raise UsageError(f"the context limit must be odds from 1 to 1e12, not {limit!r}")
        quality = self.max_quality
        if not (isinstance(quality, Integral) and 2 <= quality <= 93):
            raise UsageError(f"the highest quality must be a whole number from 2 to 93, not {quality!r}")
