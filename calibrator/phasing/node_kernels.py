"""Where a hypothesis has its strands during the search.

A *node* is the state of the strands after a template's latest homopolymer. Making one is the costly step of
the search, so hypotheses share nodes: an empty flow keeps its parent's node, and the lengths tried at one
flow share a new one. Flows are counted in unsigned integers in the inner loops, which spares numba a check
for a negative index at every access.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper
from calibrator.phasing.beam_kernels import Hypothesis
from calibrator.phasing.kernel_arguments import (
    CARRY_FORWARD,
    INCOMPLETE_EXTENSION,
    LEAST_IN_PHASE,
    NEGLIGIBLE_SHARE,
    WASHED_OUT_AGE,
)

_ONE = np.uint64(1)


class Nodes(NamedTuple):
    """A pool of nodes. Each holds values only for the flows from its start to its stop."""

    shares: np.ndarray  # Nodes × flows: the share of strands that build the latest homopolymer then.
    earlier: np.ndarray  # Nodes × flows: the signal of the homopolymers before the latest.
    starts: np.ndarray
    stops: np.ndarray
    extension: np.ndarray  # By the age of a nucleotide: the probability that a strand waiting for it extends.


@helper
def new_nodes(count: int, flows: int) -> Nodes:
    return Nodes(
        shares=np.zeros((count, flows), np.float32),
        earlier=np.zeros((count, flows), np.float32),
        starts=np.zeros(count, np.int64),
        stops=np.zeros(count, np.int64),
        extension=np.zeros(WASHED_OUT_AGE + 1, np.float32),
    )


@borrowing_helper
def start_nodes(nodes: Nodes, rates: np.ndarray) -> None:
    """Begin a read with these two phasing rates. Node 0 has all strands at the start of the template."""
    nodes.extension[0] = 1.0 - rates[INCOMPLETE_EXTENSION]
    for age in range(1, WASHED_OUT_AGE):
        nodes.extension[age] = nodes.extension[age - 1] * rates[CARRY_FORWARD]
    nodes.shares[0, 0] = 1
    nodes.earlier[0, 0] = 0
    nodes.starts[0] = 0
    nodes.stops[0] = 1


@borrowing_helper
def first_free_node(nodes_in_use: int) -> int:
    """The lowest node whose bit is not set."""
    node = 0
    while nodes_in_use >> node & 1:
        node += 1
    return node


@borrowing_helper
def lagging_signal(nodes: Nodes, hypothesis: Hypothesis, flow: int) -> float:
    """The signal that the hypothesis' homopolymers so far give in a later flow, from strands that lag."""
    node = hypothesis.node
    if flow >= nodes.stops[node]:
        return 0.0
    return nodes.earlier[node, flow] + hypothesis.latest_length * nodes.shares[node, flow]


@borrowing_helper
def ready_share(nodes: Nodes, node: int, flow: int, ages: np.ndarray) -> float:
    """Roughly, the share of strands that would build a new homopolymer in this flow.

    They are nearly all strands that arrived since the flow's nucleotide, with these ``ages``, last flowed.
    """
    share = LEAST_IN_PHASE / 4
    arrival = flow
    while arrival >= nodes.starts[node] and (arrival == flow or ages[arrival] > 0 or arrival == 0):
        if arrival < nodes.stops[node]:
            share += nodes.shares[node, arrival]
        arrival -= 1
    return max(share, LEAST_IN_PHASE)


@borrowing_helper
def extend_node(
    nodes: Nodes, parent: Hypothesis, new: int, flow: int, ages: np.ndarray, measured: int
) -> None:
    """Make node ``new``, in which the strands of ``parent`` build one more homopolymer, due at ``flow``."""
    own_flow = np.uint64(flow)
    start = np.uint64(nodes.starts[parent.node])
    stop = np.uint64(nodes.stops[parent.node])
    waiting = _extend_arrivals(nodes, parent, new, ages)

    # No more strands arrive, but those that still wait go on into later flows.
    while stop < np.uint64(measured) and (stop <= own_flow or waiting > NEGLIGIBLE_SHARE):
        built = waiting * nodes.extension[ages[stop]]
        nodes.shares[new, stop] = built
        nodes.earlier[new, stop] = 0
        waiting -= built
        stop += _ONE
    _set_span(nodes, new, own_flow, start, stop)


@borrowing_helper
def _extend_arrivals(nodes: Nodes, parent: Hypothesis, new: int, ages: np.ndarray) -> np.float32:
    """Fill ``new`` over the flows in which strands finish the parent. Returns the share left waiting."""
    old = parent.node
    latest_length = np.float32(parent.latest_length)
    waiting = np.float32(0)
    for flow in range(np.uint64(nodes.starts[old]), np.uint64(nodes.stops[old])):
        arrived = nodes.shares[old, flow]
        extends = nodes.extension[ages[flow]]
        stays = np.float32(1) - extends
        nodes.shares[new, flow] = (waiting + arrived) * extends
        nodes.earlier[new, flow] = nodes.earlier[old, flow] + latest_length * arrived
        waiting = waiting * stays + arrived * stays
    return waiting


@borrowing_helper
def _set_span(nodes: Nodes, node: int, own_flow: np.uint64, start: np.uint64, stop: np.uint64) -> None:
    """Give a node these flows, less the negligible ones at both ends. It always keeps its own flow."""
    while start < own_flow and nodes.shares[node, start] < NEGLIGIBLE_SHARE:
        start += _ONE
    last = stop - _ONE
    while last > own_flow and nodes.shares[node, last] + nodes.earlier[node, last] < NEGLIGIBLE_SHARE:
        last -= _ONE
    nodes.starts[node] = start
    nodes.stops[node] = last + _ONE
