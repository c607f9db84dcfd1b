"""How the number of bases relates to flows (n given f) and to positive signals (r given n)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import encode, spell_out
from calibrator.errors import UsageError
from calibrator.theory.arguments import count_flows, flow_cycle, whole_number
from calibrator.theory.background import Background, choose_background
from calibrator.theory.chain import positive_probabilities
from calibrator.theory.distribution import CountDistribution, normalised
from calibrator.theory.log_space import IMPOSSIBLE, count_one_more, log, log_sum

LOG_NEGLIGIBLE = -70.0  # Read lengths have no upper bound, so their distribution is cut below e^-70.
MAX_READ_LENGTH = 1 << 18


def read_length(
    flows: int | None = None,
    *,
    cycles: int | None = None,
    flow_order: str = "TACG",
    background: Background | None = None,
    probabilities: ArrayLike | None = None,
) -> CountDistribution:
    """Compute the distribution of the number of bases that a fixed number of flows build.

    Parameters
    ----------
    flows : int, optional
        The number of flows. Give either this or ``cycles``.
    cycles : int, optional
        The number of passes through ``flow_order``.
    flow_order : str, default "TACG"
        Letters, which are repeated as often as needed, or the name ``"454"`` or ``"ion"``.
    background : Background, optional
        The model of the bases. By default they are independent and equally likely.
    probabilities : array_like, shape (4,), optional
        In place of a background: the probabilities of independent bases A, C, G and T.

    Returns
    -------
    CountDistribution
        The distribution. It is exact up to a length whose probability is below 1e-30, where it stops.

    Notes
    -----
    Let P(b, n) be the probability that the next base is b and n bases were built so far, and let T be
    ``background.transitions``. A flow of the nucleotide x turns P into::

        P'(x, n) = 0
        P'(b, n) = P(b, n) + sum over k >= 1 of P(x, n - k) T(x, x)^(k - 1) T(x, b)    for every other b

    Examples
    --------
    >>> read_length(400)
    <CountDistribution: mean 266.111111, variance 148.395062>
    """
    cycle = flow_cycle(flow_order)
    background = choose_background(background, probabilities)
    order = spell_out(cycle, count_flows(flows, cycles, cycle))

    # Start with a table that reaches well beyond the mean, and double it until its end is negligible.
    mean_run_lengths = 1 / (1 - background.repeat_probabilities[encode(order)])
    size = int(1.5 * positive_probabilities(order, background) @ mean_run_lengths) + 100
    while size <= MAX_READ_LENGTH:
        log_probabilities = _log_read_lengths(order, background, size)
        if log_probabilities[-2:].max() < LOG_NEGLIGIBLE:
            return normalised(log_probabilities)
        size *= 2
    raise UsageError(f"these reads can be longer than the limit of {MAX_READ_LENGTH:,} bases")


def _log_read_lengths(order: str, background: Background, size: int) -> np.ndarray:
    log_transitions = log(background.transitions)
    # The state has a row for each next base, and a column for each number of bases built.
    state = np.full((4, size), IMPOSSIBLE)
    state[:, 0] = log(background.initial)
    for base in encode(order):
        extended = _add_run(state[base], float(log_transitions[base, base]))
        np.logaddexp(state, log_transitions[base][:, None] + extended, out=state)
        state[base] = IMPOSSIBLE
    return log_sum(state)


def _add_run(log_weights: np.ndarray, log_repeat: float) -> np.ndarray:
    """The weights by number of bases after one more run, in which each further base costs ``log_repeat``."""
    after_one_base = count_one_more(log_weights)
    if log_repeat == IMPOSSIBLE:
        return after_one_base
    # Convolving with a geometric run length is a running sum, once the ratio is divided out.
    slope = np.arange(len(log_weights)) * log_repeat
    return np.logaddexp.accumulate(after_one_base - slope) + slope


def run_count(
    bases: int, *, background: Background | None = None, probabilities: ArrayLike | None = None
) -> CountDistribution:
    """Compute the exact distribution of the number of runs, and so of positive signals, in some bases.

    Parameters
    ----------
    bases : int
        The number of bases.
    background : Background, optional
        The model of the bases. By default they are independent and equally likely.
    probabilities : array_like, shape (4,), optional
        In place of a background: the probabilities of independent bases A, C, G and T.

    Returns
    -------
    CountDistribution
        The distribution of the number of runs.

    Notes
    -----
    Let P(b, r) be the probability that the last base is b and there were r runs so far, and let T be
    ``background.transitions``. One more base turns P into::

        P'(b, r) = P(b, r) T(b, b) + sum over every other a of P(a, r - 1) T(a, b)

    Examples
    --------
    >>> run_count(17)
    <CountDistribution: mean 13.000000, variance 3.000000>
    """
    bases = whole_number(bases, "bases", 1)
    background = choose_background(background, probabilities)
    log_repeats = log(background.repeat_probabilities)
    log_changes = log(background.transitions * (1 - np.eye(4)))

    state = np.full((4, bases + 1), IMPOSSIBLE)
    state[:, 1] = log(background.initial)
    for bases_done in range(1, bases):
        reachable = state[:, : bases_done + 2]
        same_run = reachable[:, 1:] + log_repeats[:, None]
        new_run = log_sum(reachable[:, None, :-1] + log_changes[:, :, None])
        reachable[:, 1:] = np.logaddexp(same_run, new_run)
    return normalised(log_sum(state))
