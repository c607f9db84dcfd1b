"""The paper's closed forms for means and variances: independent bases, and a cycle of the four nucleotides.

They leave out terms that shrink geometrically as the run grows. ``e2``, ``e3`` and ``e4`` are the
elementary symmetric functions of the probabilities, which are given in the order A, C, G, T.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

from numpy.typing import ArrayLike

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.errors import UsageError
from calibrator.theory.arguments import cycles_or_signals, flow_cycle, whole_number
from calibrator.theory.background import choose_background
from calibrator.theory.distribution import Normal

_ANY = 2**53  # a formula costs the same at every size


class Moments(NamedTuple):
    mean: float
    variance: float

    def normal(self) -> Normal:
        """The normal approximation."""
        return Normal(self.mean, math.sqrt(max(self.variance, 0)))


def ffcm_moments(cycles: int, *, flow_order: str = "TACG", probabilities: ArrayLike | None = None) -> Moments:
    """Positive signals in ``cycles`` cycles, under the FFCM."""
    f, cycle = whole_number(cycles, "cycles", 1, _ANY), flow_cycle(flow_order)
    if not is_plain_cycle(cycle):
        raise UsageError("the closed forms need a flow order with each nucleotide once, such as TACG")
    a, b, c, d = choose_background(None, probabilities).composition[encode(cycle)].tolist()
    e2, e3, e4 = _symmetric_functions(probabilities)
    w = b * c * d + c * b**2 + d * b**2 + d * c**2
    constant = 3 * e3**2 - e2 * e3 - 2 * e2 * e4 + a * (1 - a) * e2**2 - w**2 + (2 * b * d * c**2 + w) * e2
    return Moments(2 * f + (e3 - e2 + a * e2 + w) / e2, 2 * e3 / e2 * f + constant / e2**2)


def frlm_moments(
    *, cycles: int | None = None, signals: int | None = None, probabilities: ArrayLike | None = None
) -> Moments:
    """Positive signals given ``cycles``, or cycles given ``signals``, under the FRLM."""
    f, r = cycles_or_signals(cycles, signals)
    e2, e3, e4 = _symmetric_functions(probabilities)
    if r:
        constant = 2 * e2**3 + 3 * e3**2 - 2 * e2 * e3 - 4 * e2 * e4
        return Moments((r + 1) / 2, e3 / (4 * e2) * r + constant / (4 * e2**2))
    constant = 2 * e2**3 + 5 * e3**2 - 3 * e2 * e3 - 4 * e2 * e4
    return Moments(2 * f - (e2 - e3) / e2, 2 * e3 / e2 * f + constant / e2**2)


def frlm_normaliser_limits(probabilities: ArrayLike | None = None) -> tuple[float, float]:
    """What u(r) and v(f) tend to as r and f grow."""
    e2 = _symmetric_functions(probabilities)[0]
    return 1 / (2 * e2), 1 / e2


def read_length_moments(cycles: int, *, probabilities: ArrayLike | None = None) -> Moments:
    """Bases built in ``cycles`` cycles."""
    f = whole_number(cycles, "cycles", 1, _ANY)
    e2, e3, e4 = _symmetric_functions(probabilities)
    slope, constant = (e2 + 2 * e3 - 3 * e2**2) / e2**3, (e2**2 * e3 - 5 * e3**2 + 4 * e2 * e4) / e2**4
    return Moments(f / e2 + e3 / e2**2 - 1, slope * f - constant)


def run_count_moments(bases: int, *, probabilities: ArrayLike | None = None) -> Moments:
    """Runs in ``bases`` bases. These two are exact."""
    n = whole_number(bases, "bases", 1, _ANY)
    e2, e3, _ = _symmetric_functions(probabilities)
    variance = (4 * e2 + 6 * e3 - 12 * e2**2) * n - (6 * e2 + 12 * e3 - 20 * e2**2)
    return Moments(2 * e2 * n + 1 - 2 * e2, variance if n > 1 else 0.0)  # the formula holds from two bases


def is_plain_cycle(cycle: str) -> bool:
    """Whether a flow order is the kind that the paper treats."""
    return sorted(cycle) == list(NUCLEOTIDES)


def _symmetric_functions(probabilities: ArrayLike | None) -> list[float]:
    composition = choose_background(None, probabilities).composition.tolist()
    return [sum(map(math.prod, combinations(composition, size))) for size in (2, 3, 4)]
