"""The paper's exact distributions, and the ideal signals of one sequence. A "run" is a homopolymer here.

The fixed flow cycle model (FFCM) is a Markov chain along the flows. The state before a flow is the
template's next base. The flow is positive if it matches that base, and the state then moves to the base of
the next run. Carrying the count along gives its exact distribution.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.core.subsample import ceil_div
from calibrator.errors import UsageError
from calibrator.theory.arguments import (
    count_flows,
    counted_nucleotides,
    cycles_or_signals,
    flow_cycle,
    whole_number,
)
from calibrator.theory.background import Background, choose_background
from calibrator.theory.distribution import (
    LOG_ZERO,
    CountDistribution,
    count_one_more,
    log,
    log_sum,
    normalised,
)

_LOG_NEGLIGIBLE = -70.0  # Read lengths have no upper bound, so their distribution is cut below e^-70.
_MOST_BASES_BUILT = 1 << 18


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
    state = np.full((4, width + 1), LOG_ZERO)
    at_start = next_base_probabilities(order[:start], background)[-1]
    state[:, 0] = log(at_start)
    log_next_run = log(background.run_transitions)
    for flows_done, base in enumerate(encode(order[start:])):
        reachable = state[:, : flows_done + 2]
        _apply_flow(reachable, base, log_next_run[base], is_counted[base])
    return normalised(log_sum(state))


def _apply_flow(state: np.ndarray, base: int, log_next: np.ndarray, is_counted: bool = True) -> np.ndarray:
    """Flow ``base`` over log weights by next base × count, in place. Returns the weights that it extended."""
    extended = count_one_more(state[base]) if is_counted else state[base].copy()
    state[base] = LOG_ZERO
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
    """As `_apply_flow`, for one flow of each window and with plain probabilities."""
    windows = np.arange(len(state))
    positive = state[windows, bases]
    state[windows, bases] = 0
    counted = np.zeros_like(positive)
    counted[:, 1:] = positive[:, :-1]
    extended = np.where(is_counted[:, None], counted, positive)
    state += next_run[:, :, None] * extended[:, None]


# The fixed r-seq length model (FRLM) has independent bases, and a cycle of the four nucleotides. Its weights
# L(f, r) are the same for every order of those four.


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
        return np.array([LOG_ZERO, *from_first_cycle])
    rows = _log_weights_by_cycle(composition, cycles=cycles, signals=4 * cycles)
    # Only the last row is wanted, and all of them together could fill the memory.
    return deque(rows, maxlen=1).pop()


def _log_weights_by_cycle(composition: np.ndarray, cycles: int, signals: int) -> Iterator[np.ndarray]:
    """Log L(f, r) for r from 0 to ``signals``, for each f from 1 to ``cycles``."""
    run_weights = log(composition / (1 - composition))
    next_runs = np.where(np.eye(4), LOG_ZERO, run_weights)
    # The state has a row for the base of the next run, whose weight it includes, and a column for each r.
    state = np.full((4, signals + 1), LOG_ZERO)
    state[:, 0] = run_weights
    for _ in range(cycles):
        ended_by_flow = [_apply_flow(state, base, next_runs[base]) for base in range(4)]
        yield log_sum(ended_by_flow)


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
    while size <= _MOST_BASES_BUILT:
        log_probabilities = _log_read_lengths(order, background, size)
        if log_probabilities[-2:].max() < _LOG_NEGLIGIBLE:
            return normalised(log_probabilities)
        size *= 2
    raise UsageError(f"these reads can be longer than the limit of {_MOST_BASES_BUILT:,} bases")


def _log_read_lengths(order: str, background: Background, size: int) -> np.ndarray:
    log_transitions = log(background.transitions)
    # The state has a row for each next base, and a column for each number of bases built.
    state = np.full((4, size), LOG_ZERO)
    state[:, 0] = log(background.initial)
    for base in encode(order):
        extended = _add_run(state[base], float(log_transitions[base, base]))
        np.logaddexp(state, log_transitions[base][:, None] + extended, out=state)
        state[base] = LOG_ZERO
    return log_sum(state)


def _add_run(log_weights: np.ndarray, log_repeat: float) -> np.ndarray:
    """The weights by number of bases after one more run, in which each further base costs ``log_repeat``."""
    after_one_base = count_one_more(log_weights)
    if log_repeat == LOG_ZERO:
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

    state = np.full((4, bases + 1), LOG_ZERO)
    state[:, 1] = log(background.initial)
    for bases_done in range(1, bases):
        reachable = state[:, : bases_done + 2]
        same_run = reachable[:, 1:] + log_repeats[:, None]
        new_run = log_sum(reachable[:, None, :-1] + log_changes[:, :, None])
        reachable[:, 1:] = np.logaddexp(same_run, new_run)
    return normalised(log_sum(state))


def rseq(sequence: str) -> str:
    """Shrink each run of a sequence to one letter.

    Parameters
    ----------
    sequence : str
        The bases, in either case.

    Returns
    -------
    str
        The r-seq, which has a letter for each positive signal.

    Examples
    --------
    >>> rseq("CTTACAAAT")
    'CTACAT'
    """
    bases = sequence.upper()
    encode(bases)  # This refuses any other letter.
    return "".join(base for base, _ in groupby(bases))


def flowgram(sequence: str, flow_order: str = "TACG", flows: int | None = None) -> list[int]:
    """Count the bases of a sequence that each flow builds.

    Parameters
    ----------
    sequence : str
        The bases, in either case.
    flow_order : str, default "TACG"
        Letters, which are repeated as often as needed, or the name ``"454"`` or ``"ion"``.
    flows : int, optional
        The number of flows. By default there are as many whole cycles as the sequence takes.

    Returns
    -------
    list of int
        The number of bases on each flow.

    Examples
    --------
    >>> flowgram("CTTACAAAT", "ACGT")
    [0, 1, 0, 2, 1, 1, 0, 0, 3, 0, 0, 1]
    """
    cycle = flow_cycle(flow_order)
    runs = rseq(sequence)
    missing = set(runs) - set(cycle)
    if missing:
        raise UsageError(f"the flow order never offers {min(missing)}")

    # Every cycle builds at least one run.
    long_enough = spell_out(cycle, len(runs) * len(cycle))
    base_flows = np.array(flows_of(sequence.upper(), long_enough), int)
    if flows is None:
        flows_used = int(base_flows.max(initial=-1)) + 1
        flows = ceil_div(flows_used, len(cycle)) * len(cycle)
    else:
        flows = whole_number(flows, "flows")
    return np.bincount(base_flows, minlength=flows)[:flows].tolist()
