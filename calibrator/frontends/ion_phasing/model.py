"""How the strands on a bead fall out of step, and the signals that follow."""

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.errors import UsageError


def flows_since(flow_order: str) -> np.ndarray:
    """Nucleotides × flows: how many flows ago each nucleotide was washed in; huge if it never was."""
    position = np.arange(len(flow_order))
    flowed = encode(flow_order) == np.arange(len(NUCLEOTIDES))[:, None]
    return position - np.maximum.accumulate(np.where(flowed, position, -(10**6)), axis=1)


def phased_signals(
    lengths: np.ndarray, flow_order: str, carry_forward: float, incomplete: float, droop: float
) -> np.ndarray:
    """The noiseless signals, reads × flows, of templates with these homopolymer lengths.

    ``carry_forward`` is the share of a nucleotide that lingers into the next flow, ``incomplete`` the
    share of strands that miss an incorporation, and ``droop`` the share lost for good at each one.
    """
    from calibrator.frontends.ion_phasing.model_kernels import simulate_strands

    lengths = np.ascontiguousarray(lengths, np.uint8)
    if lengths.ndim != 2 or lengths.shape[1] != len(flow_order):
        raise UsageError("the lengths must be reads × flows, with a letter of the flow order for each flow")
    if not all(0 <= rate < 1 for rate in (carry_forward, incomplete, droop)):
        raise UsageError("phasing rates must be at least 0 and below 1")
    extension = (1.0 - incomplete) * float(carry_forward) ** flows_since(flow_order)
    signals = np.zeros(lengths.shape, np.float32)
    simulate_strands(lengths, encode(flow_order), extension, 1.0 - droop, signals)
    return signals
