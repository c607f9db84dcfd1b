"""The model of phasing at full precision, for simulation.

This is the plainest statement of the model. `prediction_kernels` and `node_kernels` follow the same steps in
single precision and without droop, for speed.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel

_NEGLIGIBLE_SHARE = 1e-7


class Chemistry(NamedTuple):
    """What happens to a strand in each flow."""

    nucleotides: np.ndarray  # The nucleotide of each flow.
    extension: np.ndarray  # Nucleotides × flows: the probability that a strand waiting for it extends.
    survival: float  # The probability that a strand outlives an incorporation.


@kernel
def simulate_strands(lengths: np.ndarray, chemistry: Chemistry, signals: np.ndarray) -> None:
    """Add to ``signals`` what the templates in ``lengths`` give. Both are reads × flows."""
    shares = np.zeros(lengths.shape[1])
    for row in range(len(lengths)):
        _simulate_read(lengths[row], chemistry, shares, signals[row])


@borrowing_helper
def _simulate_read(
    lengths: np.ndarray, chemistry: Chemistry, shares: np.ndarray, signals: np.ndarray
) -> None:
    """Follow one template's strands, homopolymer by homopolymer.

    ``shares[start:stop]`` holds the share of strands that build the latest homopolymer in each flow.
    """
    flows = len(lengths)
    shares[0] = 1.0
    start = 0
    stop = 1
    for own_flow in range(flows):
        length = lengths[own_flow]
        if length == 0:
            continue
        extension = chemistry.extension[chemistry.nucleotides[own_flow]]
        waiting = 0.0
        flow = start
        while flow < flows and (flow < stop or waiting > _NEGLIGIBLE_SHARE):
            if flow < stop:
                waiting += shares[flow]
            shares[flow] = chemistry.survival * waiting * extension[flow]
            signals[flow] += length * shares[flow]
            waiting *= 1.0 - extension[flow]
            flow += 1
        start, stop = _without_negligible_ends(shares, start, flow)


@borrowing_helper
def _without_negligible_ends(shares: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    while start < stop and shares[start] < _NEGLIGIBLE_SHARE:
        start += 1
    while start < stop and shares[stop - 1] < _NEGLIGIBLE_SHARE:
        stop -= 1
    return start, stop
