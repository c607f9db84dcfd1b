"""Telling a length that a run really has from the tail of the peak beside it.

A repeat, a skewed genome or an amplicon can lack a length. If the fit learned that length from the miscalls
that land on it, its mean would move into the next peak and draw ever more of them.
"""

import numpy as np

_KINDS = 9  # the last stands for all longer runs
# A length with fewer signals than this share of the next one's may be no more than its tail.
_TAIL = 0.05
_TAIL_ON_A_FLOW = 0.125  # half of what random bases give; a flow that loses a length still has the others'
_BY_CHANCE = 3  # signals that one flow may lack although its reads can have that length


def _cells(groups: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return groups * _KINDS + np.minimum(lengths, _KINDS - 1).astype(np.int64)


def _tallest_tails(counts: np.ndarray, tail: float) -> np.ndarray:
    """Groups × lengths: the most signals that any one peak may put on each length, its own included."""
    distances = np.abs(np.arange(_KINDS)[:, None] - np.arange(_KINDS))
    return (counts[:, None] * tail**distances).max(axis=2)


def has_own_peak(
    nucleotides: np.ndarray, lengths: np.ndarray, shares: np.ndarray | None = None
) -> np.ndarray:
    """For each signal, whether its nucleotide has that length more often than miscalls alone would give."""
    cells = _cells(nucleotides, lengths)
    counts = np.bincount(cells, shares, 4 * _KINDS).reshape(4, _KINDS)
    return (counts >= _tallest_tails(counts, _TAIL)).take(cells)


class FlowPeaks:
    """The same for each flow, judged once from rounded signals so that the fit cannot confirm itself."""

    def __init__(self, flows: np.ndarray, rounded: np.ndarray, run_flows: int) -> None:
        counts = np.bincount(_cells(flows, rounded), minlength=run_flows * _KINDS).reshape(-1, _KINDS)
        self._is_peak = counts + _BY_CHANCE >= _tallest_tails(counts, _TAIL_ON_A_FLOW)

    def has(self, flows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self._is_peak.take(_cells(flows, lengths))
