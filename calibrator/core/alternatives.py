"""The probabilities of lengths, which reads from Ultima Genomics hold in place of signals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.columns import MOST_ALTERNATIVES
from calibrator.core.evidence import IMPOSSIBLE, STEPS_PER_NAT
from calibrator.core.jit import borrowing_helper
from calibrator.core.reads import Reads
from calibrator.errors import UsageError


class Alternatives(NamedTuple):
    """The lengths other than its call that each flow may have.

    Both arrays are reads × flows × `MOST_ALTERNATIVES`. A flow's entries end at its first step of 0, and a
    length that has no entry is too unlikely to be stated. The call has whatever probability is left.
    """

    steps: np.ndarray  # int8: the length less the call.
    costs: np.ndarray  # uint8: the negative log probability, in the unit of `Evidence`.

    @classmethod
    def none(cls, reads: int, flows: int) -> Alternatives:
        """Those of calls that are all certain."""
        shape = (reads, flows, MOST_ALTERNATIVES)
        return cls(np.zeros(shape, np.int8), np.zeros(shape, np.uint8))

    @classmethod
    def of(cls, reads: Reads) -> Alternatives:
        """Those that a batch holds."""
        steps = reads.columns.alternative_steps
        costs = reads.columns.alternative_costs
        if steps is None or costs is None:
            raise UsageError("the reads hold neither signals nor the probabilities of their lengths")
        return cls(np.ascontiguousarray(steps, np.int8), np.ascontiguousarray(costs, np.uint8))

    def as_columns(self) -> dict[str, np.ndarray]:
        return {"alternative_steps": self.steps, "alternative_costs": self.costs}


@borrowing_helper
def cost_of(probability: float) -> int:
    """A probability as the cost that `Evidence` and `Alternatives` hold."""
    cost = 0.5 - STEPS_PER_NAT * math.log(np.float32(probability))
    return int(min(max(cost, 0), IMPOSSIBLE))
