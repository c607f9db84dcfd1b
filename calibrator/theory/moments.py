"""The paper's closed forms for means and variances: independent bases, and a cycle of the four nucleotides.

They leave out terms that shrink geometrically as the run grows. The names are the paper's: f counts cycles,
r positive signals and n bases. e2, e3 and e4 are the elementary symmetric functions of the probabilities,
that is, the sums of their products two, three and four at a time.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

from numpy.typing import ArrayLike

from calibrator.core.flow_order import encode
from calibrator.errors import UsageError
from calibrator.theory.arguments import cycles_or_signals, flow_cycle, is_plain_cycle, whole_number
from calibrator.theory.background import choose_background
from calibrator.theory.distribution import Normal

_LARGEST_EXACT_FLOAT = 2**53  # A formula costs the same at every size, so only a float's precision limits it.


class Moments(NamedTuple):
    """The mean and variance that a closed form gives.

    Attributes
    ----------
    mean, variance : float
        The two moments.

    Examples
    --------
    >>> run_count_moments(17)
    Moments(mean=13.0, variance=3.0)
    """

    mean: float
    variance: float

    def normal(self) -> Normal:
        """Give the normal approximation.

        Returns
        -------
        Normal
            The normal distribution with these moments.

        Examples
        --------
        >>> Moments(10.0, 4.0).normal()
        Normal(loc=10.0, scale=2.0)
        """
        return Normal(self.mean, math.sqrt(max(self.variance, 0)))


def ffcm_moments(cycles: int, *, flow_order: str = "TACG", probabilities: ArrayLike | None = None) -> Moments:
    """Give the moments of the number of positive signals in a number of cycles, under the FFCM.

    Parameters
    ----------
    cycles : int
        The number of cycles, f.
    flow_order : str, default "TACG"
        A cycle that has each nucleotide once.
    probabilities : array_like, shape (4,), optional
        The probabilities of A, C, G and T. By default they are equal.

    Returns
    -------
    Moments
        The mean and the variance.

    Notes
    -----
    With a, b, c, d for the probabilities in the order of the flows, and e2, e3, e4 for their elementary
    symmetric functions::

        w = bcd + b²c + b²d + c²d
        mean = 2f + (e3 - e2 + a e2 + w) / e2
        variance = 2 f e3 / e2 + (3 e3² - e2 e3 - 2 e2 e4 + a (1 - a) e2² - w² + (2bc²d + w) e2) / e2²

    Examples
    --------
    >>> [round(moment, 6) for moment in ffcm_moments(100)]
    [199.583333, 33.576389]
    """
    f = whole_number(cycles, "cycles", 1, _LARGEST_EXACT_FLOAT)
    cycle = flow_cycle(flow_order)
    if not is_plain_cycle(cycle):
        raise UsageError("the closed forms need a flow order with each nucleotide once, such as TACG")
    composition = choose_background(None, probabilities).composition
    a, b, c, d = composition[encode(cycle)].tolist()
    e2, e3, e4 = _symmetric_functions(probabilities)

    w = b * c * d + c * b**2 + d * b**2 + d * c**2
    mean = 2 * f + (e3 - e2 + a * e2 + w) / e2
    symmetric_part = 3 * e3**2 - e2 * e3 - 2 * e2 * e4
    constant = symmetric_part + a * (1 - a) * e2**2 - w**2 + (2 * b * d * c**2 + w) * e2
    variance = 2 * e3 / e2 * f + constant / e2**2
    return Moments(mean, variance)


def frlm_moments(
    *, cycles: int | None = None, signals: int | None = None, probabilities: ArrayLike | None = None
) -> Moments:
    """Give the moments of positive signals given the cycles, or the reverse, under the FRLM.

    Parameters
    ----------
    cycles : int, optional
        The number of cycles, f. Give either this or ``signals``.
    signals : int, optional
        The number of positive signals, r.
    probabilities : array_like, shape (4,), optional
        The probabilities of A, C, G and T. By default they are equal.

    Returns
    -------
    Moments
        The mean and the variance of r given f, or of f given r.

    Notes
    -----
    With e2, e3, e4 for the elementary symmetric functions of the probabilities::

        mean of r = 2f - (e2 - e3) / e2
        variance of r = 2 f e3 / e2 + (2 e2³ + 5 e3² - 3 e2 e3 - 4 e2 e4) / e2²
        mean of f = (r + 1) / 2
        variance of f = r e3 / (4 e2) + (2 e2³ + 3 e3² - 2 e2 e3 - 4 e2 e4) / (4 e2²)

    Examples
    --------
    >>> frlm_moments(signals=200).mean
    100.5
    """
    f, r = cycles_or_signals(cycles, signals)
    e2, e3, e4 = _symmetric_functions(probabilities)
    if r:
        mean = (r + 1) / 2
        constant = 2 * e2**3 + 3 * e3**2 - 2 * e2 * e3 - 4 * e2 * e4
        variance = e3 / (4 * e2) * r + constant / (4 * e2**2)
    else:
        mean = 2 * f - (e2 - e3) / e2
        constant = 2 * e2**3 + 5 * e3**2 - 3 * e2 * e3 - 4 * e2 * e4
        variance = 2 * e3 / e2 * f + constant / e2**2
    return Moments(mean, variance)


def frlm_normaliser_limits(probabilities: ArrayLike | None = None) -> tuple[float, float]:
    """Give the values that the FRLM's normalisers tend to as the run grows.

    Parameters
    ----------
    probabilities : array_like, shape (4,), optional
        The probabilities of A, C, G and T. By default they are equal.

    Returns
    -------
    u, v : float
        The limits 1 / (2 e2) of u(r) and 1 / e2 of v(f). Here e2 is the sum of the probabilities' products
        two at a time.

    Examples
    --------
    >>> [round(limit, 6) for limit in frlm_normaliser_limits()]
    [1.333333, 2.666667]
    """
    e2, _, _ = _symmetric_functions(probabilities)
    return 1 / (2 * e2), 1 / e2


def read_length_moments(cycles: int, *, probabilities: ArrayLike | None = None) -> Moments:
    """Give the moments of the number of bases that a number of cycles build.

    Parameters
    ----------
    cycles : int
        The number of cycles, f.
    probabilities : array_like, shape (4,), optional
        The probabilities of A, C, G and T. By default they are equal.

    Returns
    -------
    Moments
        The mean and the variance.

    Notes
    -----
    With e2, e3, e4 for the elementary symmetric functions of the probabilities::

        mean = f / e2 + e3 / e2² - 1
        variance = f (e2 + 2 e3 - 3 e2²) / e2³ - (e2² e3 - 5 e3² + 4 e2 e4) / e2⁴

    Examples
    --------
    >>> [round(moment, 6) for moment in read_length_moments(100)]
    [266.111111, 148.395062]
    """
    f = whole_number(cycles, "cycles", 1, _LARGEST_EXACT_FLOAT)
    e2, e3, e4 = _symmetric_functions(probabilities)
    mean = f / e2 + e3 / e2**2 - 1
    slope = (e2 + 2 * e3 - 3 * e2**2) / e2**3
    constant = (e2**2 * e3 - 5 * e3**2 + 4 * e2 * e4) / e2**4
    return Moments(mean, slope * f - constant)


def run_count_moments(bases: int, *, probabilities: ArrayLike | None = None) -> Moments:
    """Give the exact moments of the number of runs in a number of bases.

    Parameters
    ----------
    bases : int
        The number of bases, n.
    probabilities : array_like, shape (4,), optional
        The probabilities of A, C, G and T. By default they are equal.

    Returns
    -------
    Moments
        The mean and the variance.

    Notes
    -----
    With e2 and e3 for the elementary symmetric functions of the probabilities::

        mean = 2 n e2 + 1 - 2 e2
        variance = n (4 e2 + 6 e3 - 12 e2²) - (6 e2 + 12 e3 - 20 e2²)

    The variance holds from two bases on. That of one base is 0.

    Examples
    --------
    >>> run_count_moments(17)
    Moments(mean=13.0, variance=3.0)
    """
    n = whole_number(bases, "bases", 1, _LARGEST_EXACT_FLOAT)
    e2, e3, _ = _symmetric_functions(probabilities)
    mean = 2 * e2 * n + 1 - 2 * e2
    if n == 1:
        return Moments(mean, 0.0)
    slope = 4 * e2 + 6 * e3 - 12 * e2**2
    constant = 6 * e2 + 12 * e3 - 20 * e2**2
    return Moments(mean, slope * n - constant)


def _symmetric_functions(probabilities: ArrayLike | None) -> list[float]:
    """The functions e2, e3 and e4."""
    composition = choose_background(None, probabilities).composition.tolist()
    functions = []
    for size in (2, 3, 4):
        products = [math.prod(factors) for factors in combinations(composition, size)]
        functions.append(sum(products))
    return functions
