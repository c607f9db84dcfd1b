"""The fixed r-seq length model (FRLM): independent bases, and a cycle of the four nucleotides.

L(f, r) is the weight of all r-seqs of r runs whose last is built in cycle f. A run of base i has the weight
p_i / (1 − p_i). L is the same for every order of the four nucleotides.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from calibrator.theory.arguments import cycles_or_signals
from calibrator.theory.background import choose_background
from calibrator.theory.chain import apply_flow
from calibrator.theory.distribution import CountDistribution, normalised
from calibrator.theory.log_space import IMPOSSIBLE, log, log_sum


def frlm(
    *, cycles: int | None = None, signals: int | None = None, probabilities: ArrayLike | None = None
) -> CountDistribution:
    """Compute the exact distribution of positive signals given the cycles, or the reverse, under the FRLM.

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
    CountDistribution
        The distribution of r given f, or of f given r.

    Notes
    -----
    A run of base i has the weight p_i / (1 - p_i), and an r-seq the product of its runs' weights. With
    L(f, r) for the total weight of the r-seqs of r runs that end in cycle f::

        P(r | f) = L(f, r) / v(f)
        P(f | r) = L(f, r) / u(r)

    Examples
    --------
    >>> frlm(signals=200)
    <CountDistribution: mean 100.500000, variance 8.447917>
    """
    return normalised(_log_weights(cycles, signals, probabilities))


def frlm_normaliser(
    *, cycles: int | None = None, signals: int | None = None, probabilities: ArrayLike | None = None
) -> float:
    """Compute the exact sum of the weights, by which `frlm` divides them.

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
    float
        v(f), the sum of L(f, r) over all r; or u(r), its sum over all f.

    Examples
    --------
    >>> round(frlm_normaliser(cycles=100), 6)
    2.666667
    """
    log_total = log_sum(_log_weights(cycles, signals, probabilities))
    return float(np.exp(log_total))


def _log_weights(cycles: int | None, signals: int | None, probabilities: ArrayLike | None) -> np.ndarray:
    """Log L(f, r), indexed by whichever of f and r is not given."""
    cycles, signals = cycles_or_signals(cycles, signals)
    composition = choose_background(None, probabilities).composition
    if signals:
        # Each run comes at most three flows after the last, so r runs take at most r cycles.
        rows = _log_weights_by_cycle(composition, cycles=signals, signals=signals)
        from_first_cycle = [row[signals] for row in rows]
        return np.array([IMPOSSIBLE, *from_first_cycle])
    rows = _log_weights_by_cycle(composition, cycles=cycles, signals=4 * cycles)
    # Only the last row is wanted, and all of them together could fill the memory.
    return deque(rows, maxlen=1).pop()


def _log_weights_by_cycle(composition: np.ndarray, cycles: int, signals: int) -> Iterator[np.ndarray]:
    """Log L(f, r) for r from 0 to ``signals``, for each f from 1 to ``cycles``."""
    run_weights = log(composition / (1 - composition))
    next_runs = np.where(np.eye(4), IMPOSSIBLE, run_weights)
    # The state has a row for the base of the next run, whose weight it includes, and a column for each r.
    state = np.full((4, signals + 1), IMPOSSIBLE)
    state[:, 0] = run_weights
    for _ in range(cycles):
        ended_by_flow = [apply_flow(state, base, next_runs[base]) for base in range(4)]
        yield log_sum(ended_by_flow)
