"""Telling a length that a run really has from the tail of the peak beside it.

A repeat, a skewed genome or an amplicon can lack a length. If the fit learned that length from the miscalls
that land on it, its mean would move into the next peak and draw ever more of them.
"""

import numpy as np

_LENGTHS = 9  # Lengths from 0 are counted apart, and the last of these stands for all longer ones.
# A length with fewer signals than this share of its neighbour's may be no more than that neighbour's tail.
_TAIL_OF_A_NUCLEOTIDE = 0.05
# A single flow can be judged more strictly, since the other flows still teach a length that it loses.
_TAIL_OF_A_FLOW = 0.125
# One template has one length on each flow, or two alleles with like shares, however noisy its signals are.
_TAIL_OF_ONE_TEMPLATE = 0.6
_CONTEXTS = 8
_BY_CHANCE = 3  # One flow may lack this many signals of a length although its reads can have it.


def _cells(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Flat indices into a table of rows × lengths."""
    columns = np.minimum(lengths, _LENGTHS - 1).astype(np.int64)
    return rows * _LENGTHS + columns


def _tallest_tails(counts: np.ndarray, tail: float) -> np.ndarray:
    """Rows × lengths: the most signals that any one peak may put on each length, its own included."""
    lengths = np.arange(_LENGTHS)
    distances = np.abs(lengths[:, None] - lengths)
    return (counts[:, None] * tail**distances).max(axis=2)


def contexts_of(nucleotides: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """For consecutive flows, a number for the nucleotide and for whether the homopolymer before is a 1-mer.

    The two strands of a repeat such as CGG give each nucleotide two lengths, but only one in each context.
    """
    is_positive = rounded > 0
    is_long = np.append(False, rounded[is_positive] > 1)
    return nucleotides + 4 * is_long[np.cumsum(is_positive) - is_positive]


def has_own_peak(contexts: np.ndarray, lengths: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """For each signal, whether its context has that length more often than miscalls alone would give.

    ``contexts`` are plain nucleotides, or come from `contexts_of`.
    """
    cells = _cells(contexts, lengths)
    counts = np.bincount(cells, weights, _CONTEXTS * _LENGTHS).reshape(_CONTEXTS, _LENGTHS)
    is_peak = counts >= _tallest_tails(counts, _TAIL_OF_A_NUCLEOTIDE)
    return is_peak.take(cells)


class FlowPeaks:
    """The lengths that each flow has, judged once from rounded signals so that no fit can confirm itself."""

    def __init__(self, flows: np.ndarray, rounded: np.ndarray, run_flows: int, is_one_template: bool) -> None:
        counts = np.bincount(_cells(flows, rounded), minlength=run_flows * _LENGTHS)
        counts = counts.reshape(run_flows, _LENGTHS)
        tail = _TAIL_OF_ONE_TEMPLATE if is_one_template else _TAIL_OF_A_FLOW
        self._is_peak = counts + _BY_CHANCE >= _tallest_tails(counts, tail)

    def has(self, flows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """For each signal, whether its flow has that length more often than miscalls alone would give."""
        return self._is_peak.take(_cells(flows, lengths))
