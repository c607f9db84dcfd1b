"""Where the 3′ adapter lies along the flows."""

import numpy as np

from calibrator.core.jit import kernel

# Set to end inserts where Torrent Suite does, which is lenient: where the run ends within the adapter, a
# chance match costs a few real bases, but a missed one leaves foreign bases in the read.
_FEWEST_BASES = 6
_WORST_DISTANCE = 0.24  # squared, for each flow; unrelated sequence has about 1
_SLACK = 0.3  # squared distance that is allowed on top


@kernel
def find_adapters(
    values: np.ndarray,
    nucleotides: np.ndarray,
    first: np.ndarray,
    ends: np.ndarray,
    adapter: np.ndarray,
    found: np.ndarray,
) -> None:
    """For each read, the flow of the adapter's first base (or -1) and how many of its bases were flowed."""
    for read in range(len(values)):
        best, end, found[read, 0], found[read, 1] = -1.0, ends[read], -1, 0
        for start in range(first[read], end):
            if nucleotides[start] != adapter[0]:
                continue
            place, squares, flow = 0, -_SLACK, start
            while flow < end and place < len(adapter) and squares < 3 * len(adapter) * _WORST_DISTANCE:
                excess = values[read, flow] + 0.0
                while place < len(adapter) and adapter[place] == nucleotides[flow]:
                    excess, place = excess - 1, place + 1
                if flow > start or excess < 0:  # the first flow may hold the insert's last bases as well
                    squares += excess * excess
                flow += 1
            distance = squares / (flow - start)
            matched = (flow == end or place == len(adapter)) and place >= _FEWEST_BASES
            if matched and distance <= _WORST_DISTANCE and place / len(adapter) - distance > best:
                best, found[read, 0], found[read, 1] = place / len(adapter) - distance, start, place
