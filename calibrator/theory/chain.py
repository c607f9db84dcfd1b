"""The fixed flow cycle model (FFCM), as a Markov chain along the flows.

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
from calibrator.theory.distribution import CountDistribution, normalised
from calibrator.theory.log_space import IMPOSSIBLE, count_one_more, log, log_sum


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
    """Compute the exact distribution of the number of positive signals in a fixed number of flows.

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
    start : int, default 0
        The flows to skip before counting. The endless template still begins at flow 0.
    nucleotide : str, optional
        Count only the flows of this nucleotide.

    Returns
    -------
    CountDistribution
        The distribution of the count.

    Notes
    -----
    Let P(b, r) be the probability that the next base is b and r flows were positive so far, and let
    Q be ``background.run_transitions``. A flow of the nucleotide x turns P into::

        P'(x, r) = 0
        P'(b, r) = P(b, r) + P(x, r - 1) Q(x, b)    for every other b

    Examples
    --------
    >>> ffcm(cycles=100)
    <CountDistribution: mean 199.583333, variance 33.576389>
    """
    cycle = flow_cycle(flow_order)
    background = choose_background(background, probabilities)
    width = count_flows(flows, cycles, cycle)
    start = whole_number(start, "start")
    order = spell_out(cycle, start + width)
    is_counted = counted_nucleotides(nucleotide)

    # The state has a row for each next base, and a column for each count so far.
    state = np.full((4, width + 1), IMPOSSIBLE)
    at_start = next_base_probabilities(order[:start], background)[-1]
    state[:, 0] = log(at_start)
    log_next_run = log(background.run_transitions)
    for flows_done, base in enumerate(encode(order[start:])):
        reachable = state[:, : flows_done + 2]
        apply_flow(reachable, base, log_next_run[base], is_counted[base])
    return normalised(log_sum(state))


def apply_flow(state: np.ndarray, base: int, log_next: np.ndarray, is_counted: bool = True) -> np.ndarray:
    """Flow ``base`` over log weights by next base × count, in place. Returns the weights that it extended."""
    extended = count_one_more(state[base]) if is_counted else state[base].copy()
    state[base] = IMPOSSIBLE
    np.logaddexp(state, log_next[:, None] + extended, out=state)
    return extended


def next_base_probabilities(flow_order: str, background: Background) -> np.ndarray:
    """Compute the distribution of the template's next base before each flow, and after the last.

    Parameters
    ----------
    flow_order : str
        One letter for each flow.
    background : Background
        The model of the bases.

    Returns
    -------
    ndarray, shape (flows + 1, 4)
        The probabilities of A, C, G and T. This is the P of `ffcm`, summed over the counts.

    Examples
    --------
    >>> next_base_probabilities("T", Background.iid()).round(2)
    array([[0.25, 0.25, 0.25, 0.25],
           [0.33, 0.33, 0.33, 0.  ]])
    """
    # Plain floats are several times faster here than arrays of four.
    next_run = background.run_transitions.tolist()
    state = background.initial.tolist()
    states = state.copy()
    for base in encode(flow_order).tolist():
        positive = state[base]
        to_a, to_c, to_g, to_t = next_run[base]
        state[0] += positive * to_a
        state[1] += positive * to_c
        state[2] += positive * to_g
        state[3] += positive * to_t
        state[base] = 0.0
        states.extend(state)
    return np.array(states).reshape(-1, 4)


def positive_probabilities(flow_order: str, background: Background) -> np.ndarray:
    """Compute the probability that each flow is positive.

    Parameters
    ----------
    flow_order : str
        One letter for each flow.
    background : Background
        The model of the bases.

    Returns
    -------
    ndarray, shape (flows,)
        The probability that the template's next base is the flow's nucleotide.

    Examples
    --------
    >>> positive_probabilities("TACG", Background.iid()).round(3)
    array([0.25 , 0.333, 0.444, 0.593])
    """
    next_bases = next_base_probabilities(flow_order, background)
    flows = np.arange(len(flow_order))
    return next_bases[flows, encode(flow_order)]


def window_distributions(
    flow_order: str, starts: ArrayLike, width: int, background: Background, nucleotide: str | None = None
) -> np.ndarray:
    """Compute the probabilities of `ffcm` for many windows of flows at once.

    This is fast because it takes no logarithms, so values below about 1e-308 become 0.

    Parameters
    ----------
    flow_order : str
        One letter for each flow.
    starts : array_like of int
        The first flow of each window, counted from 0.
    width : int
        The number of flows in a window.
    background : Background
        The model of the bases.
    nucleotide : str, optional
        Count only the flows of this nucleotide.

    Returns
    -------
    ndarray, shape (windows, width + 1)
        For each window, the probability of each number of positive signals.

    Examples
    --------
    >>> window_distributions("TACGTACG", [0, 4], 2, Background.iid()).round(2)
    array([[0.5 , 0.42, 0.08],
           [0.2 , 0.65, 0.15]])
    """
    first_flows = np.asarray(starts, np.intp).reshape(-1)
    width = whole_number(width, "width")
    is_outside = (first_flows < 0) | (first_flows + width > len(flow_order))
    if is_outside.any():
        raise UsageError(f"a window of {width} flows lies outside the {len(flow_order)} flows of the order")
    nucleotides = encode(flow_order).astype(np.intp)
    is_counted = np.array(counted_nucleotides(nucleotide))
    next_run = background.run_transitions

    # The state is indexed by window, next base and count so far.
    state = np.zeros((len(first_flows), 4, width + 1))
    before_last_window = flow_order[: first_flows.max(initial=0)]
    state[:, :, 0] = next_base_probabilities(before_last_window, background)[first_flows]
    for step in range(width):
        bases = nucleotides[first_flows + step]
        _apply_flows(state[:, :, : step + 2], bases, next_run[bases], is_counted[bases])
    return state.sum(axis=1)


def _apply_flows(state: np.ndarray, bases: np.ndarray, next_run: np.ndarray, is_counted: np.ndarray) -> None:
    """As `apply_flow`, for one flow of each window and with plain probabilities."""
    windows = np.arange(len(state))
    positive = state[windows, bases]
    state[windows, bases] = 0
    counted = np.zeros_like(positive)
    counted[:, 1:] = positive[:, :-1]
    extended = np.where(is_counted[:, None], counted, positive)
    state += next_run[:, :, None] * extended[:, None]
