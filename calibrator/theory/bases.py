"""How the number of bases relates to flows (n given f) and to positive signals (r given n)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import encode, spell_out
from calibrator.errors import UsageError
from calibrator.theory.arguments import count_flows, flow_cycle, whole_number
from calibrator.theory.background import Background, choose_background
from calibrator.theory.chain import log, normalised, positive_probabilities
from calibrator.theory.distribution import CountDistribution

LOG_NEGLIGIBLE = -70.0  # read lengths have no upper bound, so their distribution is cut below e^-70
MAX_READ_LENGTH = 1 << 18


def read_length(
    flows: int | None = None,
    *,
    cycles: int | None = None,
    flow_order: str = "TACG",
    background: Background | None = None,
    probabilities: ArrayLike | None = None,
) -> CountDistribution:
    """The distribution of the number of bases that the flows build. The arguments are those of `ffcm`.

    It is exact up to a length whose probability is below 1e-30, where it stops.
    """
    cycle, model = flow_cycle(flow_order), choose_background(background, probabilities)
    order = spell_out(cycle, count_flows(flows, cycles, cycle))
    longest_runs = 1 / (1 - model.repeat_probabilities[encode(order)])
    size = int(1.5 * positive_probabilities(order, model) @ longest_runs) + 100  # beyond the mean
    while size <= MAX_READ_LENGTH:
        log_probabilities = _log_read_lengths(order, model, size)
        if log_probabilities[-2:].max() < LOG_NEGLIGIBLE:
            return normalised(log_probabilities)
        size *= 2
    raise UsageError(f"these reads can be longer than the limit of {MAX_READ_LENGTH:,} bases")


def run_count(
    bases: int, *, background: Background | None = None, probabilities: ArrayLike | None = None
) -> CountDistribution:
    """The exact distribution of the number of runs, and so of positive signals, in ``bases`` bases."""
    bases, model = whole_number(bases, "bases", 1), choose_background(background, probabilities)
    log_repeats, log_changes = log(model.repeat_probabilities), log(model.transitions * (1 - np.eye(4)))
    state = np.full((4, bases + 1), -np.inf)  # last base × runs so far
    state[:, 1] = log(model.initial)
    for done in range(1, bases):
        reach = state[:, : done + 2]
        changed = np.logaddexp.reduce(reach[:, None, :-1] + log_changes[:, :, None])
        reach[:, 1:] = np.logaddexp(reach[:, 1:] + log_repeats[:, None], changed)
    return normalised(np.logaddexp.reduce(state))


def _log_read_lengths(order: str, background: Background, size: int) -> np.ndarray:
    log_transitions = log(background.transitions)
    state = np.full((4, size), -np.inf)  # next base × bases built
    state[:, 0] = log(background.initial)
    for base in encode(order):
        built = np.append(-np.inf, state[base, :-1])
        if np.isfinite(log_repeat := log_transitions[base, base]):
            # Convolving with a geometric run length is a running sum, once the ratio is divided out.
            slope = np.arange(size) * log_repeat
            built = np.logaddexp.accumulate(built - slope) + slope
        np.logaddexp(state, log_transitions[base][:, None] + built, out=state)
        state[base] = -np.inf
    return np.logaddexp.reduce(state)
