"""The beam of the search: a few hypotheses about a read's template, sorted by cost.

A cost is a negative log posterior in nats, up to a constant.
"""

from typing import Any, NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper

BEAM_WIDTH = 8
PRUNING_MARGIN = 7.0  # A hypothesis that costs this much more than the best is given up.
NO_SLOT = -1


class Hypothesis(NamedTuple):
    """A length for each flow so far. Only what the search needs to go on is kept."""

    cost: float
    gain: float  # The read's gain and offset, as this hypothesis has tracked them.
    offset: float
    history: int  # The lengths of the last 16 flows, in four bits each.
    ruled_out: int  # A bit for each nucleotide that cannot be the template's next base.
    node: int  # Where its strands are; see `node_kernels`.
    latest_length: int  # The length of its latest homopolymer.
    parent: int  # The slot of the hypothesis, one flow earlier, that it continues.
    length: int  # The length of the latest flow.


# A beam is an array of records with the same fields.
HYPOTHESIS_RECORD = np.dtype(list(Hypothesis.__annotations__.items()), align=True)


class Beam(NamedTuple):
    """A beam while it is being filled."""

    size: int
    cost_limit: float  # A hypothesis that costs more than this is not worth adding.


@borrowing_helper
def empty_template() -> Hypothesis:
    return Hypothesis(
        cost=0.0, gain=1.0, offset=0.0, history=0, ruled_out=0, node=0, latest_length=0, parent=0, length=0
    )


@borrowing_helper
def load_hypothesis(record: Any) -> Hypothesis:
    return Hypothesis(
        cost=record.cost,
        gain=record.gain,
        offset=record.offset,
        history=record.history,
        ruled_out=record.ruled_out,
        node=record.node,
        latest_length=record.latest_length,
        parent=record.parent,
        length=record.length,
    )


@borrowing_helper
def store_hypothesis(record: Any, hypothesis: Hypothesis) -> None:
    record.cost = hypothesis.cost
    record.gain = hypothesis.gain
    record.offset = hypothesis.offset
    record.history = hypothesis.history
    record.ruled_out = hypothesis.ruled_out
    record.node = hypothesis.node
    record.latest_length = hypothesis.latest_length
    record.parent = hypothesis.parent
    record.length = hypothesis.length


@borrowing_helper
def longer_history(history: int, length: int) -> int:
    """Append a length. The oldest one falls off the top of the 64 bits."""
    return history << 4 | min(length, 15)


@borrowing_helper
def make_room(hypotheses: np.ndarray, beam: Beam, cost: float, history: int) -> tuple[int, Beam]:
    """Free the slot where a hypothesis of this cost belongs. Returns it, or NO_SLOT, and the new beam.

    Of two hypotheses with the same history only the better is kept, as little can tell them apart later.
    """
    size = beam.size
    slot = min(size, BEAM_WIDTH - 1)
    for other in range(size):
        if hypotheses[other].history == history:
            slot = other
    if slot == size:
        size += 1
    elif hypotheses[slot].cost <= cost:
        return NO_SLOT, beam
    while slot > 0 and hypotheses[slot - 1].cost > cost:
        hypotheses[slot] = hypotheses[slot - 1]
        slot -= 1
    return slot, Beam(size, min(beam.cost_limit, cost + PRUNING_MARGIN))
