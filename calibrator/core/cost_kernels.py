"""Probabilities as the costs that `Evidence` and `Alternatives` hold."""

import math

import numpy as np

from calibrator.core.evidence import IMPOSSIBLE, STEPS_PER_NAT
from calibrator.core.jit import borrowing_helper


@borrowing_helper
def cost_of(probability: float) -> int:
    cost = 0.5 - STEPS_PER_NAT * math.log(np.float32(probability))
    return int(min(max(cost, 0), IMPOSSIBLE))
