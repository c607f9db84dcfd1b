"""Where the 3′ adapter lies along the flows."""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel

NOT_FOUND = -1

# These are set to end inserts where Torrent Suite does, which is lenient. Where the run ends within the
# adapter, a chance match costs a few real bases, but a missed one leaves foreign bases in the read.
_FEWEST_BASES = 6
_WORST_DISTANCE = 0.24  # A distance is a mean squared residual. Unrelated sequence has about 1.
_FORGIVEN_SQUARES = 0.3
_MOST_FLOWS_PER_BASE = 3


class AdapterSearch(NamedTuple):
    """What to look for, and where."""

    adapter: np.ndarray  # The nucleotide of each of its bases.
    nucleotides: np.ndarray  # The nucleotide of each flow.
    signals: np.ndarray  # Reads × flows, free of phasing.
    first: np.ndarray  # For each read, the first flow to search.
    end: np.ndarray  # For each read, the flow after the last.


class AdapterMatches(NamedTuple):
    """The best match in each read."""

    flows: np.ndarray  # The flow of the adapter's first base, or NOT_FOUND.
    bases: np.ndarray  # How many of its bases were flowed.


@kernel
def find_adapters(search: AdapterSearch, matches: AdapterMatches) -> None:
    """Fill ``matches``. A longer match wins over a shorter one, unless it fits much worse."""
    for row in range(len(search.signals)):
        matches.flows[row] = NOT_FOUND
        matches.bases[row] = 0
        best_score = -1.0
        for start in range(search.first[row], search.end[row]):
            if search.nucleotides[start] != search.adapter[0]:
                continue
            bases, distance = _match_at(search, row, start)
            score = bases / len(search.adapter) - distance
            if bases >= _FEWEST_BASES and distance <= _WORST_DISTANCE and score > best_score:
                best_score = score
                matches.flows[row] = start
                matches.bases[row] = bases


@borrowing_helper
def _match_at(search: AdapterSearch, row: int, start: int) -> tuple[int, float]:
    """Lay the adapter on the flows from ``start``. Returns how many of its bases fit in, and the distance."""
    adapter = search.adapter
    hopeless_squares = _MOST_FLOWS_PER_BASE * len(adapter) * _WORST_DISTANCE
    bases = 0
    squares = -_FORGIVEN_SQUARES
    flow = start
    while flow < search.end[row] and bases < len(adapter):
        if squares >= hopeless_squares:
            return 0, np.inf
        residual = np.float64(search.signals[row, flow])
        while bases < len(adapter) and adapter[bases] == search.nucleotides[flow]:
            residual -= 1
            bases += 1
        # The first flow may hold the insert's last bases as well, so only a shortfall counts there.
        if flow > start or residual < 0:
            squares += residual * residual
        flow += 1
    return bases, squares / (flow - start)
