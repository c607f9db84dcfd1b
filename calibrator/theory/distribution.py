"""Distributions with their parameters bound, under the method names that SciPy uses.

Probabilities are held as logarithms, so that the far tails do not underflow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

LOG_ZERO = -np.inf


@dataclass(frozen=True)
class Normal:
    """A normal approximation.

    Parameters
    ----------
    loc : float
        The mean, μ.
    scale : float
        The standard deviation, σ.

    Examples
    --------
    >>> normal = Normal(10.0, 2.0)
    >>> normal.mean(), normal.var(), normal.std()
    (10.0, 4.0, 2.0)
    """

    loc: float
    scale: float

    def mean(self) -> float:
        """Return the mean."""
        return self.loc

    def var(self) -> float:
        """Return the variance."""
        return self.scale**2

    def std(self) -> float:
        """Return the standard deviation."""
        return self.scale

    def pdf(self, x: ArrayLike) -> Any:
        """Compute the density.

        Parameters
        ----------
        x : array_like
            One value or several.

        Returns
        -------
        float or ndarray
            exp(-z² / 2) / (σ √(2π)), where z = (x - μ) / σ.

        Examples
        --------
        >>> print(Normal(10.0, 2.0).pdf(10).round(4))
        0.1995
        """
        z = self._standardised(x)
        return np.exp(-0.5 * z**2) / (self.scale * math.sqrt(2 * math.pi))

    def cdf(self, x: ArrayLike) -> Any:
        """Compute the probability of at most ``x``.

        Parameters
        ----------
        x : array_like
            One value or several.

        Returns
        -------
        float or ndarray
            P(X ≤ x).

        Examples
        --------
        >>> print(Normal(10.0, 2.0).cdf(12).round(4))
        0.8413
        """
        return _upper_tail(-self._standardised(x))

    def sf(self, x: ArrayLike) -> Any:
        """Compute the probability of more than ``x``.

        Parameters
        ----------
        x : array_like
            One value or several.

        Returns
        -------
        float or ndarray
            P(X > x).

        Examples
        --------
        >>> print(Normal(10.0, 2.0).sf(12).round(4))
        0.1587
        """
        return _upper_tail(self._standardised(x))

    def _standardised(self, x: ArrayLike) -> np.ndarray:
        return (np.asarray(x, float) - self.loc) / self.scale


@dataclass(frozen=True, eq=False, repr=False)
class CountDistribution:
    """An exact distribution on 0, 1, 2, …, held as logarithms so that the far tails stay right.

    Parameters
    ----------
    log_probabilities : ndarray
        The natural logarithm of the probability of each count, from 0.

    Examples
    --------
    >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
    >>> heads.mean(), heads.var(), round(heads.std(), 4), heads.support()
    (1.0, 0.5, 0.7071, (0, 2))
    """

    log_probabilities: np.ndarray

    def __repr__(self) -> str:
        return f"<CountDistribution: mean {self.mean():.6f}, variance {self.var():.6f}>"

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each count, from 0."""
        return np.exp(self.log_probabilities)

    def logpmf(self, count: ArrayLike) -> Any:
        """Compute the logarithm of `pmf`.

        Parameters
        ----------
        count : array_like
            One count or several.

        Returns
        -------
        float or ndarray
            log P(X = count), which is −∞ for an impossible count.

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.logpmf([1, 3]).round(3)
        array([-0.693,   -inf])
        """
        counts = np.asarray(count, float)
        is_fraction = counts > np.floor(counts)
        table = np.concatenate([[LOG_ZERO], self.log_probabilities, [LOG_ZERO]])
        # A fraction is as impossible as the count −1.
        return _look_up(table, np.where(is_fraction, -1, counts))

    def pmf(self, count: ArrayLike) -> Any:
        """Compute the probability of exactly ``count``.

        Parameters
        ----------
        count : array_like
            One count or several.

        Returns
        -------
        float or ndarray
            P(X = count).

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.pmf([0, 1]).round(3)
        array([0.25, 0.5 ])
        """
        return np.exp(self.logpmf(count))

    def logcdf(self, count: ArrayLike) -> Any:
        """Compute the logarithm of `cdf`.

        Parameters
        ----------
        count : array_like
            One count or several.

        Returns
        -------
        float or ndarray
            log P(X ≤ count).

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.logcdf([0, 1]).round(3)
        array([-1.386, -0.288])
        """
        return _look_up(self._log_cdf, count)

    def cdf(self, count: ArrayLike) -> Any:
        """Compute the probability of at most ``count``.

        Parameters
        ----------
        count : array_like
            One count or several.

        Returns
        -------
        float or ndarray
            P(X ≤ count).

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.cdf([0, 1]).round(3)
        array([0.25, 0.75])
        """
        return np.exp(self.logcdf(count))

    def logsf(self, count: ArrayLike) -> Any:
        """Compute the logarithm of `sf`.

        Parameters
        ----------
        count : array_like
            One count or several.

        Returns
        -------
        float or ndarray
            log P(X > count).

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.logsf([0, 1]).round(3)
        array([-0.288, -1.386])
        """
        return _look_up(self._log_sf, count)

    def sf(self, count: ArrayLike) -> Any:
        """Compute the probability of more than ``count``.

        Parameters
        ----------
        count : array_like
            One count or several.

        Returns
        -------
        float or ndarray
            P(X > count).

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.sf([0, 1]).round(3)
        array([0.75, 0.25])
        """
        return np.exp(self.logsf(count))

    def ppf(self, q: ArrayLike) -> Any:
        """Compute quantiles.

        Parameters
        ----------
        q : array_like
            One probability or several.

        Returns
        -------
        float or ndarray
            The least possible count whose `cdf` reaches ``q``, or NaN where ``q`` is outside 0 to 1.

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.ppf([0.1, 0.5, 0.9])
        array([0., 1., 2.])
        """
        shares = np.asarray(q, float)
        lowest, highest = self.support()
        cumulative = np.exp(self._log_cdf[1:])
        counts = np.searchsorted(cumulative, shares).clip(lowest, highest)
        # Rounding makes the cumulative probability reach 1 before the greatest count.
        counts = np.where(shares == 1, highest, counts)
        is_probability = (shares >= 0) & (shares <= 1)
        return _scalar_or_array(np.where(is_probability, counts, np.nan))

    def support(self) -> tuple[int, int]:
        """Return the least and the greatest possible count."""
        possible = np.flatnonzero(np.isfinite(self.log_probabilities))
        return int(possible[0]), int(possible[-1])

    def mean(self) -> float:
        """Return the mean."""
        counts = np.arange(len(self.log_probabilities))
        return float(self.probabilities @ counts)

    def var(self) -> float:
        """Return the variance."""
        deviations = np.arange(len(self.log_probabilities)) - self.mean()
        return float(self.probabilities @ deviations**2)

    def std(self) -> float:
        """Return the standard deviation."""
        return math.sqrt(self.var())

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: int | np.random.Generator | None = None
    ) -> Any:
        """Draw random counts.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default it is one number.
        random_state : int or numpy.random.Generator, optional
            A seed, or the generator to draw from.

        Returns
        -------
        int or ndarray
            The counts.

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.rvs(10, random_state=1).shape
        (10,)
        """
        rng = np.random.default_rng(random_state)
        return rng.choice(len(self.log_probabilities), size, p=self.probabilities)

    def normal(self) -> Normal:
        """Give the normal approximation.

        Returns
        -------
        Normal
            The normal distribution with the same mean and variance.

        Examples
        --------
        >>> heads = CountDistribution(np.log([0.25, 0.5, 0.25]))
        >>> heads.normal().mean()
        1.0
        """
        return Normal(self.mean(), self.std())

    @cached_property
    def _log_cdf(self) -> np.ndarray:
        """For each count from −1 on."""
        return _log_cumulative(self.log_probabilities)

    @cached_property
    def _log_sf(self) -> np.ndarray:
        """For each count from −1 on."""
        return _log_cumulative(self.log_probabilities[::-1])[::-1]


def _log_cumulative(log_probabilities: np.ndarray) -> np.ndarray:
    """The logarithm of the sum of the first n probabilities, for each n from 0."""
    first = np.logaddexp.accumulate(np.append(LOG_ZERO, log_probabilities))
    rest = np.logaddexp.accumulate(np.append(LOG_ZERO, log_probabilities[::-1]))[::-1]
    # A sum near 1 has lost its last digits, so the larger tail is taken as the smaller one's complement.
    complement = np.log1p(-np.exp(np.minimum(first, rest)))
    return np.where(first < rest, first, complement)


def normalised(log_weights: np.ndarray) -> CountDistribution:
    """The distribution that is proportional to the weights."""
    return CountDistribution(log_weights - log_sum(log_weights))


def _look_up(table: np.ndarray, count: ArrayLike) -> Any:
    """Values from a table that starts at count −1, and whose ends hold for all counts beyond them."""
    counts = np.floor(np.asarray(count, float))
    in_table = np.nan_to_num(counts).clip(-1, len(table) - 2)
    values = table[in_table.astype(int) + 1]
    return _scalar_or_array(np.where(np.isnan(counts), np.nan, values))


def _upper_tail(z: np.ndarray) -> Any:
    erfc = np.vectorize(math.erfc, otypes=[float])
    return 0.5 * _scalar_or_array(erfc(z / math.sqrt(2)))


def _scalar_or_array(values: np.ndarray) -> Any:
    """A number in place of an array with no dimensions, so that one count gives one number."""
    return values[()]


def log(values: ArrayLike) -> np.ndarray:
    """Logarithms, with −∞ for an impossible event and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(log_values: ArrayLike) -> np.ndarray:
    """The logarithm of the sum along the first axis."""
    return np.logaddexp.reduce(log_values)


def count_one_more(log_weights: np.ndarray) -> np.ndarray:
    """Weights indexed by a count, each moved to the next count. The last one drops out."""
    return np.append(LOG_ZERO, log_weights[:-1])
