"""The loops of the simulator that go base by base.

``next_flow[flow, base]`` is the first flow from ``flow`` on that offers ``base``, or the number of flows.
``cumulative[previous]`` holds the running sums of a base's probabilities; row 4 is for a first base.
"""

import numpy as np

from calibrator.core.jit import helper, kernel
from calibrator.core.reads import MAX_LENGTH


@helper
def _draw_base(rng: np.random.Generator, cumulative: np.ndarray, previous: int) -> int:
    draw = rng.random()
    base = 0
    for candidate in range(3):
        base += draw >= cumulative[previous, candidate]
    return base


@kernel
def draw_bases(rng: np.random.Generator, cumulative: np.ndarray, bases: np.ndarray) -> None:
    base = 4
    for place in range(len(bases)):
        base = _draw_base(rng, cumulative, base)
        bases[place] = base


@kernel
def flow_fragments(
    rng: np.random.Generator,
    cumulative: np.ndarray,
    pool: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    adapter: np.ndarray,
    next_flow: np.ndarray,
    first_flow: int,
    lengths: np.ndarray,
    ends: np.ndarray,
    tails: np.ndarray,
) -> None:
    """Add fragments and adapter to ``lengths``. Bases come from ``pool`` or, if it is empty, are drawn."""
    flows = lengths.shape[1]
    for read in range(len(sizes)):
        flow, base, size = first_flow, 4, sizes[read]
        for place in range(size + len(adapter)):
            if place >= size:
                base = int(adapter[place - size])
            elif len(pool):
                base = int(pool[starts[read] + place])
            else:
                base = _draw_base(rng, cumulative, base)
            flow = next_flow[flow, base]
            if place < size:
                ends[read] = min(flow + 1, flows)
            if flow == flows:
                break
            if lengths[read, flow] < MAX_LENGTH:
                lengths[read, flow] += 1
                tails[read] += place >= size and flow == ends[read] - 1


@kernel
def adopt_possible_errors(
    wrong: np.ndarray, bases: np.ndarray, next_flow: np.ndarray, calls: np.ndarray
) -> None:
    """Copy into the true ``calls`` each value of ``wrong`` that leaves a pattern a template could give."""
    flows = len(bases)
    for read in range(len(calls)):
        previous = 0  # the last positive flow
        for flow in range(flows):
            possible = True
            if (wrong[read, flow] > 0) != (calls[read, flow] > 0):
                following = flow + 1
                while following < flows and calls[read, following] == 0:
                    following += 1
                last = flow if wrong[read, flow] else previous
                possible = next_flow[previous, bases[flow]] == flow and (
                    following == flows or next_flow[last, bases[following]] == following
                )
            if possible:
                calls[read, flow] = wrong[read, flow]
            if calls[read, flow]:
                previous = flow
