"""The model of phasing: how the strands on a bead fall out of step, and the signals that follow.

Phasing is also called CAFIE, after its two causes. With *carry-forward* (CAF), some of a nucleotide lingers
into later flows, so a few strands run ahead. With *incomplete extension* (IE), a few strands miss an
incorporation and fall behind. *Droop* is the loss of strands for good.
"""

import numpy as np

from calibrator.core.flow_order import encode, latest_flows
from calibrator.errors import UsageError


def nucleotide_ages(flow_order: str) -> np.ndarray:
    """Nucleotides × flows: how many flows ago each nucleotide was washed in. It is huge if it never was."""
    return np.arange(len(flow_order)) - latest_flows(flow_order)


def phased_signals(
    lengths: np.ndarray, flow_order: str, carry_forward: float, incomplete: float, droop: float
) -> np.ndarray:
    """The noiseless signals, reads × flows, of templates with these homopolymer lengths.

    ``carry_forward`` is the share of a nucleotide that lingers into the next flow, ``incomplete`` the
    share of strands that miss an incorporation, and ``droop`` the share lost for good at each one.
    """
    from calibrator.phasing.model_kernels import Chemistry, simulate_strands

    lengths = np.ascontiguousarray(lengths, np.uint8)
    if lengths.ndim != 2 or lengths.shape[1] != len(flow_order):
        raise UsageError("the lengths must be reads × flows, with a letter of the flow order for each flow")
    if not all(0 <= rate < 1 for rate in (carry_forward, incomplete, droop)):
        raise UsageError("phasing rates must be at least 0 and below 1")

    concentrations = float(carry_forward) ** nucleotide_ages(flow_order)
    chemistry = Chemistry(
        nucleotides=encode(flow_order),
        extension=(1.0 - incomplete) * concentrations,
        survival=1.0 - droop,
    )
    signals = np.zeros(lengths.shape, np.float32)
    simulate_strands(lengths, chemistry, signals)
    return signals
