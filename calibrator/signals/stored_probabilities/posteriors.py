"""New calls' posteriors, in the form in which reads hold probabilities."""

from functools import cache

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence


def restate(
    stated: Alternatives, stored: np.ndarray, posterior: Evidence, calls: np.ndarray, highest: int
) -> Alternatives:
    """The alternatives of the new calls, without those that no quality up to ``highest`` could state.

    ``posterior`` is that of each read by itself. Where other reads have made another call, the read's own
    length keeps its probability, up to the half that a call can leave to another length.

    A posterior only says shorter or longer. So where a call stays, lengths that the instrument stated two or
    more bases away keep their part of that side, and are never made likelier.
    """
    from calibrator.signals.stored_probabilities.kernels import Restating, fill_alternatives

    weakest = min(round(STEPS_PER_NAT * np.log(10) * (highest + 0.5) / 10), IMPOSSIBLE - 1)
    restated = Alternatives.none(*stored.shape)
    fill_alternatives(Restating(stated, stored, posterior, calls, _probability_costs(), weakest), restated)
    return restated


@cache
def _probability_costs() -> np.ndarray:
    """The cost of a side's probability, by the cost of its odds and then by that of the other side's."""
    totals = 1 + ODDS[:, None] + ODDS
    costs = np.arange(IMPOSSIBLE + 1)[:, None] + np.round(STEPS_PER_NAT * np.log(totals))
    return np.minimum(costs, IMPOSSIBLE).astype(np.uint8)
