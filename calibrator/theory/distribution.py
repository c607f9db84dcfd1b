"""Distributions with their parameters bound, under the method names that SciPy uses."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Normal:
    """A normal approximation."""

    loc: float
    scale: float

    def mean(self) -> float:
        return self.loc

    def var(self) -> float:
        return self.scale**2

    def std(self) -> float:
        return self.scale

    def pdf(self, x: ArrayLike) -> Any:
        return np.exp(-0.5 * self._standardised(x) ** 2) / (self.scale * math.sqrt(2 * math.pi))

    def cdf(self, x: ArrayLike) -> Any:
        return _upper_tail(-self._standardised(x))

    def sf(self, x: ArrayLike) -> Any:
        return _upper_tail(self._standardised(x))

    def _standardised(self, x: ArrayLike) -> np.ndarray:
        return (np.asarray(x, float) - self.loc) / self.scale


@dataclass(frozen=True, eq=False, repr=False)
class CountDistribution:
    """An exact distribution on 0, 1, 2, …, held as logarithms so that the far tails stay right.

    Each method takes a number or an array, and returns the same.
    """

    log_probabilities: np.ndarray  # indexed by count

    def __repr__(self) -> str:
        return f"<CountDistribution: mean {self.mean():.6f}, variance {self.var():.6f}>"

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each count, from 0."""
        return np.exp(self.log_probabilities)

    def logpmf(self, count: ArrayLike) -> Any:
        counts = np.asarray(count, float)
        table = np.concatenate([[-np.inf], self.log_probabilities, [-np.inf]])
        return _look_up(table, np.where(counts > np.floor(counts), -1, counts))

    def pmf(self, count: ArrayLike) -> Any:
        return np.exp(self.logpmf(count))

    def logcdf(self, count: ArrayLike) -> Any:
        return _look_up(self._log_tails[0], count)

    def cdf(self, count: ArrayLike) -> Any:
        """The probability of at most ``count``."""
        return np.exp(self.logcdf(count))

    def logsf(self, count: ArrayLike) -> Any:
        return _look_up(self._log_tails[1], count)

    def sf(self, count: ArrayLike) -> Any:
        """The probability of more than ``count``."""
        return np.exp(self.logsf(count))

    def ppf(self, q: ArrayLike) -> Any:
        """The least possible count whose `cdf` reaches ``q``; NaN outside 0 to 1."""
        shares = np.asarray(q, float)
        lowest, highest = self.support()
        counts = np.searchsorted(np.exp(self._log_tails[0][1:]), shares).clip(lowest, highest)
        return np.where((shares >= 0) & (shares <= 1), np.where(shares == 1, highest, counts), np.nan)[()]

    def support(self) -> tuple[int, int]:
        """The least and the greatest possible count."""
        possible = np.flatnonzero(np.isfinite(self.log_probabilities))
        return int(possible[0]), int(possible[-1])

    def mean(self) -> float:
        return float(self.probabilities @ np.arange(len(self.log_probabilities)))

    def var(self) -> float:
        return float(self.probabilities @ (np.arange(len(self.log_probabilities)) - self.mean()) ** 2)

    def std(self) -> float:
        return math.sqrt(self.var())

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: int | np.random.Generator | None = None
    ) -> Any:
        """Random counts."""
        probabilities = self.probabilities
        return np.random.default_rng(random_state).choice(len(probabilities), size, p=probabilities)

    def normal(self) -> Normal:
        """The normal distribution with the same mean and variance."""
        return Normal(self.mean(), self.std())

    @cached_property
    def _log_tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Log cdf and log sf from count −1 on. The smaller is summed; the larger is its complement."""
        below = np.logaddexp.accumulate(np.append(-np.inf, self.log_probabilities))
        above = np.logaddexp.accumulate(np.append(self.log_probabilities, -np.inf)[::-1])[::-1]
        rest = np.log1p(-np.exp(np.minimum(below, above)))
        return np.where(below < above, below, rest), np.where(below < above, rest, above)


def _look_up(table: np.ndarray, count: ArrayLike) -> Any:
    """Values from a table that starts at count −1, and whose ends hold for all counts beyond them."""
    counts = np.floor(np.asarray(count, float))
    places = np.nan_to_num(counts).clip(-1, len(table) - 2).astype(int) + 1
    return np.where(np.isnan(counts), np.nan, table[places])[()]


def _upper_tail(z: np.ndarray) -> Any:
    return 0.5 * np.vectorize(math.erfc, otypes=[float])(z / math.sqrt(2))[()]
