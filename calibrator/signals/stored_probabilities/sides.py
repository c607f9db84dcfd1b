"""A flow's stated probabilities as two costs: that it is shorter than its call, and that it is longer."""

from functools import cache
from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.columns import MOST_ALTERNATIVES
from calibrator.core.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT

SHORTER = 0
LONGER = 1
UNSTATED = IMPOSSIBLE
# A side with no entry starts from this probability, which is just below what the highest qualities state.
_UNSTATED_PROBABILITY = 5e-5

# A side's *certainty* is a bin of its stated cost. A homopolymer of one or two bases has room for only one
# entry, so a side may be unstated although it is in doubt. Its bin then comes from the other side's cost.
_STATED_EDGES = np.array([4, 9, 14, 20, 26, 33, 42, 52, 62, 72])
_UNSTATED_EDGES = np.array([16, 32, 48, UNSTATED])
STATED_CERTAINTIES = len(_STATED_EDGES) + 1
CERTAINTIES = STATED_CERTAINTIES + len(_UNSTATED_EDGES) + 1


class SideTables(NamedTuple):
    """Both are indexed by a side's stated cost, and then by that of the other side."""

    odds_costs: np.ndarray  # The negative log odds of the side against the call.
    certainties: np.ndarray


@cache
def side_tables() -> SideTables:
    own = np.arange(UNSTATED + 1)[:, None]
    other = own.T
    probabilities = np.append(ODDS[:UNSTATED], _UNSTATED_PROBABILITY)
    # Rounded qualities can leave the call less than another length, but the instrument found it likeliest.
    likelier_side = np.maximum(probabilities[own], probabilities[other])
    of_call = np.maximum(1 - probabilities[own] - probabilities[other], likelier_side)
    costs = np.round(STEPS_PER_NAT * np.log(of_call / probabilities[own]))
    stated = np.searchsorted(_STATED_EDGES, own, "right")
    unstated = STATED_CERTAINTIES + np.searchsorted(_UNSTATED_EDGES, other, "right")
    certainties = np.where(own == UNSTATED, unstated, stated)
    return SideTables(np.maximum(costs, 1).astype(np.int16), certainties.astype(np.uint8))


def stated_costs(alternatives: Alternatives) -> np.ndarray:
    """Reads × flows × sides: the cost of all the lengths on that side together, or `UNSTATED`."""
    from calibrator.signals.stored_probabilities.kernels import sum_sides

    costs = np.empty((*alternatives.steps.shape[:2], 2), np.uint8)
    by_flow = Alternatives(*(values.reshape(-1, MOST_ALTERNATIVES) for values in alternatives))
    sum_sides(by_flow, costs.reshape(-1, 2))
    return costs
