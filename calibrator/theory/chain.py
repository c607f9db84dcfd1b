"""The fixed flow cycle model (FFCM), as a chain along the flows.

The state before a flow is the template's next base. The flow is positive if it matches that base, and the
state then moves to the base of the next run. Carrying the count along gives its exact distribution.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import encode, spell_out
from calibrator.errors import UsageError
from calibrator.theory.arguments import count_flows, counted_nucleotides, flow_cycle, whole_number
from calibrator.theory.background import Background, choose_background
from calibrator.theory.distribution import CountDistribution


def ffcm(
    flows: int | None = None,
    *,
    cycles: int | None = None,
    flow_order: str = "TACG",
    background: Background | None = None,
    probabilities: ArrayLike | None = None,
    start: int = 0,
    nucleotide: str | None = None,
) -> CountDistribution:
    """The exact distribution of the number of positive signals in ``flows`` flows from flow ``start``.

    The template is endless and begins at flow 0. ``flow_order`` is repeated as often as needed, and a cycle
    is one pass through it. The bases are independent with ``probabilities`` (A, C, G, T; by default
    equal), or follow ``background``. With ``nucleotide``, only its flows count.

    >>> ffcm(cycles=100)
    <CountDistribution: mean 199.583333, variance 33.576389>
    """
    cycle, model = flow_cycle(flow_order), choose_background(background, probabilities)
    width, start = count_flows(flows, cycles, cycle), whole_number(start, "start")
    order, counted = spell_out(cycle, start + width), counted_nucleotides(nucleotide)
    state = np.full((4, width + 1), -np.inf)  # next base × count so far, in logarithms
    state[:, 0] = log(next_base_probabilities(order[:start], model)[-1])
    log_next_run = log(model.run_transitions)
    for done, base in enumerate(encode(order[start:])):
        apply_flow(state[:, : done + 2], base, log_next_run[base], counted[base])
    return normalised(np.logaddexp.reduce(state))


def next_base_probabilities(flow_order: str, background: Background) -> np.ndarray:
    """(Flows + 1) × 4: the template's next base before each flow of a spelled-out order, and at its end."""
    next_run = background.run_transitions.tolist()
    state = background.initial.tolist()
    states = state.copy()
    for base in encode(flow_order).tolist():  # plain floats: several times faster than arrays of four
        built, (a, c, g, t) = state[base], next_run[base]
        state = [state[0] + built * a, state[1] + built * c, state[2] + built * g, state[3] + built * t]
        state[base] = 0.0
        states += state
    return np.array(states).reshape(-1, 4)


def positive_probabilities(flow_order: str, background: Background) -> np.ndarray:
    """The chance that each flow of a spelled-out order is positive."""
    return next_base_probabilities(flow_order, background)[np.arange(len(flow_order)), encode(flow_order)]


def window_distributions(
    flow_order: str, starts: ArrayLike, width: int, background: Background, nucleotide: str | None = None
) -> np.ndarray:
    """Windows × (width + 1): `ffcm`'s probabilities for ``width`` flows from each of ``starts``.

    This is the fast form, for many windows of a spelled-out order. Values below about 1e-308 become 0.
    """
    firsts, width = np.asarray(starts, np.intp).reshape(-1), whole_number(width, "width")
    if ((firsts < 0) | (firsts + width > len(flow_order))).any():
        raise UsageError(f"a window of {width} flows lies outside the {len(flow_order)} flows of the order")
    bases = encode(flow_order)[firsts + np.arange(width)[:, None]].astype(np.intp)  # steps × windows
    counted = np.array(counted_nucleotides(nucleotide))[bases][..., None]
    next_run = background.run_transitions[bases][..., None]
    windows = np.arange(len(firsts))
    state = np.zeros((len(firsts), 4, width + 1))  # window × next base × count so far
    state[:, :, 0] = next_base_probabilities(flow_order[: firsts.max(initial=0)], background)[firsts]
    for step in range(width):
        reach = state[:, :, : step + 2]
        built = reach[windows, bases[step]]
        reach[windows, bases[step]] = 0
        moved = built * ~counted[step]
        moved[:, 1:] += built[:, :-1] * counted[step]
        reach += next_run[step] * moved[:, None]
    return state.sum(axis=1)


def apply_flow(state: np.ndarray, base: int, log_next: np.ndarray, counted: bool = True) -> np.ndarray:
    """Flow ``base`` over log weights by next base × count, in place. Returns the weights that it extended."""
    built = np.append(-np.inf, state[base, :-1]) if counted else state[base].copy()
    state[base] = -np.inf
    np.logaddexp(state, log_next[:, None] + built, out=state)
    return built


def log(values: ArrayLike) -> np.ndarray:
    """Logarithms, with −∞ for an impossible event and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def normalised(log_weights: np.ndarray) -> CountDistribution:
    """The distribution that is proportional to the weights."""
    return CountDistribution(log_weights - np.logaddexp.reduce(log_weights))
