"""What is left of each signal once the calls are made, and how sure each call is."""

import math

import numpy as np

from calibrator.core.jit import helper, kernel

_LEAST_SHARE = 0.02  # keeps a hopelessly dephased read from dividing by nothing
_TAIL = 5.0  # nats beyond which a margin grows ever more slowly, because real noise has outliers
_SHORTFALL = 0.4  # long homopolymers often give too little signal: the doubt that each base past 2 adds
_SURE = 10.0  # nats that give the best quality
_BEST_QUALITY = 41


@helper
def _misfit(table: np.ndarray, length: int, signal: float, predicted: float, precision: float) -> float:
    """As in the search. It is repeated because numba's cache would not see a change in another file."""
    column = min(length, len(table) - 1)
    residual = signal - table[column, 0] * predicted - table[column, 1]
    return precision * table[column, 2] * residual * residual + table[column, 3]


@helper
def _softened(margin: float) -> float:
    return margin / math.sqrt(math.sqrt(1 + (margin / _TAIL) ** 2))


@kernel
def weigh_calls(
    signals: np.ndarray,
    lengths: np.ndarray,
    measured: np.ndarray,
    predicted: np.ndarray,
    in_phase: np.ndarray,
    noise: np.ndarray,
    tables: np.ndarray,
    corrected: np.ndarray,
    qualities: np.ndarray,
) -> None:
    """Fill the last two arrays. A call that has no signal stands in for it."""
    for read in range(len(lengths)):
        precision = 1 / noise[read]
        for flow in range(measured[read], lengths.shape[1]):
            corrected[read, flow] = lengths[read, flow]
        for flow in range(measured[read]):
            table, signal, expected = tables[flow], signals[read, flow], predicted[read, flow]
            length, share = int(lengths[read, flow]), max(in_phase[read, flow], _LEAST_SHARE)
            gain = table[min(length, len(table) - 1), 0]
            corrected[read, flow] = length + (signal - gain * expected - table[0, 1]) / (gain * share)
            own, fewer = _misfit(table, length, signal, expected, precision), math.inf
            if length > 0:
                fewer = _softened(_misfit(table, length - 1, signal, expected - share, precision) - own)
            more = _misfit(table, length + 1, signal, expected + share, precision) - own
            doubt = 1 + _SHORTFALL * max(length - 2, 0)
            more = _softened(more / doubt)
            qualities[read, flow] = _BEST_QUALITY
            fewer /= math.sqrt(doubt)
            if min(fewer, more) < _SURE:
                # The search had other evidence too, so its call is at least as likely as either neighbour.
                against = math.exp(-max(fewer, 0.0)) + math.exp(-max(more, 0.0))
                qualities[read, flow] = min(10 * math.log10(1 + 1 / against) + 0.5, _BEST_QUALITY)
