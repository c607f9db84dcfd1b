"""The loops of the simulator that go base by base.

``next_flow[flow, base]`` is the first flow from ``flow`` on that offers ``base``, or the number of flows.
``cumulative[previous]`` holds the running sums of a base's probabilities after the base ``previous``.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Inserts
from calibrator.simulation.oligos import Flank

NO_BASE = 4  # This row of ``cumulative`` is for a first base.


class Molecules(NamedTuple):
    """What follows the key in each read: leading oligos, a fragment, trailing oligos and the adapter."""

    leading: Flank
    pool: np.ndarray  # the templates' bases; if it is empty, the fragments are drawn from ``cumulative``
    starts: np.ndarray  # where each fragment starts in the pool
    sizes: np.ndarray
    cumulative: np.ndarray
    trailing: Flank
    adapter: np.ndarray


@helper
def _draw_base(rng: np.random.Generator, cumulative: np.ndarray, previous: int) -> int:
    draw = rng.random()
    base = 0
    for candidate in range(3):
        base += draw >= cumulative[previous, candidate]
    return base


@kernel
def draw_bases(rng: np.random.Generator, cumulative: np.ndarray, bases: np.ndarray) -> None:
    """Fill ``bases`` from a Markov chain."""
    base = NO_BASE
    for position in range(len(bases)):
        base = _draw_base(rng, cumulative, base)
        bases[position] = base


@helper
def _incorporate(base: int, flow: int, next_flow: np.ndarray, lengths: np.ndarray) -> int:
    """Count ``base`` on the first flow that offers it, and return that flow."""
    flow = next_flow[flow, base]
    if flow < len(lengths) and lengths[flow] < MAX_LENGTH:
        lengths[flow] += 1
    return flow


@helper
def _incorporate_all(bases: np.ndarray, flow: int, next_flow: np.ndarray, lengths: np.ndarray) -> int:
    for base in bases:
        flow = _incorporate(base, flow, next_flow, lengths)
        if flow == len(lengths):
            break
    return flow


@kernel
def flow_molecules(
    rng: np.random.Generator,
    molecules: Molecules,
    next_flow: np.ndarray,
    lengths: np.ndarray,
    inserts: Inserts,
) -> None:
    """Add each molecule's bases to ``lengths``, and note in ``inserts`` where its adapter begins."""
    flows = lengths.shape[1]
    for read in range(len(lengths)):
        row = lengths[read]
        leading = molecules.leading.bases[read, : molecules.leading.sizes[read]]
        flow = _incorporate_all(leading, int(inserts.first[read]), next_flow, row)

        base = NO_BASE
        for position in range(molecules.sizes[read]):
            if flow == flows:
                break
            if len(molecules.pool):
                base = int(molecules.pool[molecules.starts[read] + position])
            else:
                base = _draw_base(rng, molecules.cumulative, base)
            flow = _incorporate(base, flow, next_flow, row)

        trailing = molecules.trailing.bases[read, : molecules.trailing.sizes[read]]
        flow = _incorporate_all(trailing, flow, next_flow, row)

        # The adapter's first bases may lengthen the insert's last homopolymer.
        last_flow = min(flow, flows - 1)
        without_adapter = row[last_flow]
        _incorporate_all(molecules.adapter, flow, next_flow, row)
        inserts.end[read] = last_flow + 1
        inserts.tail[read] = row[last_flow] - without_adapter


@helper
def _next_positive_flow(calls: np.ndarray, flow: int) -> int:
    following = flow + 1
    while following < len(calls) and calls[following] == 0:
        following += 1
    return following


@helper
def _can_flip(calls: np.ndarray, flow: int, previous: int, bases: np.ndarray, next_flow: np.ndarray) -> bool:
    """Whether some template gives the pattern that results if ``flow`` gains or loses all its bases.

    In such a pattern, each positive flow is the first to offer its base after the positive flow before it.
    """
    if next_flow[previous, bases[flow]] != flow:
        return False
    following = _next_positive_flow(calls, flow)
    if following == len(calls):
        return True
    before_following = flow if calls[flow] == 0 else previous
    return next_flow[before_following, bases[following]] == following


@kernel
def adopt_possible_errors(
    wrong: np.ndarray, bases: np.ndarray, next_flow: np.ndarray, calls: np.ndarray
) -> None:
    """Copy into the true ``calls`` each value of ``wrong`` that leaves a pattern a template could give."""
    for read in range(len(calls)):
        row = calls[read]
        previous_positive = 0
        for flow in range(len(row)):
            keeps_pattern = (wrong[read, flow] > 0) == (row[flow] > 0)
            if keeps_pattern or _can_flip(row, flow, previous_positive, bases, next_flow):
                row[flow] = wrong[read, flow]
            if row[flow] > 0:
                previous_positive = flow
