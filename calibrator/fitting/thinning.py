"""Taking a bounded share of a run's flows."""

import numpy as np


def spread_out(count: int, most: int) -> tuple[np.ndarray, int]:
    """At most ``most`` places among ``count``, and how many each stands for.

    A plain stride falls in step with amplicons and repeats, and then sees only some of their flows.
    """
    stride = count // most + 1
    starts = np.arange(count // stride) * stride
    return starts + np.random.default_rng(0).integers(stride, size=len(starts)), stride
