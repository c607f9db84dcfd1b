"""The fixed r-seq length model (FRLM): independent bases, and a cycle of the four nucleotides.

L(f, r) is the weight of all r-seqs of r runs whose last is built in cycle f, a run of base i weighing
p_i / (1 − p_i). It is the same for every order of the four nucleotides.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from calibrator.theory.arguments import cycles_or_signals
from calibrator.theory.background import choose_background
from calibrator.theory.chain import apply_flow, log, normalised
from calibrator.theory.distribution import CountDistribution


def frlm(
    *, cycles: int | None = None, signals: int | None = None, probabilities: ArrayLike | None = None
) -> CountDistribution:
    """The exact distribution of positive signals given ``cycles``, or of cycles given ``signals``.

    >>> frlm(signals=200)
    <CountDistribution: mean 100.500000, variance 8.447917>
    """
    return normalised(_log_weights(cycles, signals, probabilities))


def frlm_normaliser(
    *, cycles: int | None = None, signals: int | None = None, probabilities: ArrayLike | None = None
) -> float:
    """The exact sum of the weights that `frlm` divides by: v(f) for ``cycles``, u(r) for ``signals``."""
    return float(np.exp(np.logaddexp.reduce(_log_weights(cycles, signals, probabilities))))


def _log_weights(cycles: int | None, signals: int | None, probabilities: ArrayLike | None) -> np.ndarray:
    cycles, signals = cycles_or_signals(cycles, signals)
    composition = choose_background(None, probabilities).composition
    if signals:  # each run comes at most three flows after the last, so r runs take at most r cycles
        return np.array([-np.inf] + [row[signals] for row in _by_cycle(composition, signals, signals)])
    for row in _by_cycle(composition, cycles, 4 * cycles):
        last = row
    return last


def _by_cycle(composition: np.ndarray, cycles: int, signals: int) -> Iterator[np.ndarray]:
    """Log L(f, r) for r from 0 to ``signals``, for each f from 1 to ``cycles``."""
    run_weights = log(composition / (1 - composition))
    next_runs = np.where(np.eye(4), -np.inf, run_weights)
    state = np.full((4, signals + 1), -np.inf)  # the next run's base, its weight included × runs built
    state[:, 0] = run_weights
    for _ in range(cycles):
        yield np.logaddexp.reduce([apply_flow(state, base, next_runs[base]) for base in range(4)])
