"""The phasing model at full precision, for simulation."""

import numpy as np

from calibrator.core.jit import kernel

_NEGLIGIBLE = 1e-7  # a share of the strands


@kernel
def simulate_strands(
    lengths: np.ndarray, nucleotides: np.ndarray, extension: np.ndarray, survival: float, signals: np.ndarray
) -> None:
    flows = lengths.shape[1]
    shares = np.zeros(flows)  # of the strands that build the latest homopolymer, by flow
    for read in range(len(lengths)):
        shares[0], start, stop = 1.0, 0, 1
        for own in range(flows):
            length = lengths[read, own]
            if length == 0:
                continue
            chance, waiting, flow = extension[nucleotides[own]], 0.0, start
            while flow < flows and (flow < stop or waiting > _NEGLIGIBLE):
                ready = waiting + (shares[flow] if flow < stop else 0.0)
                shares[flow] = survival * ready * chance[flow]
                signals[read, flow] += length * shares[flow]
                waiting = ready * (1.0 - chance[flow])
                flow += 1
            stop = flow
            while start < stop and shares[start] < _NEGLIGIBLE:
                start += 1
            while start < stop and shares[stop - 1] < _NEGLIGIBLE:
                stop -= 1
