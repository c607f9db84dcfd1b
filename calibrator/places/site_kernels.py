"""What sites.tsv tells about one place."""

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.places.layout import BINS_PER_BASE, FLANK, NOWHERE, ORIGINS, UNFITTED, Places
from calibrator.places.locate_kernels import start_at, step
from calibrator.places.witness_kernels import gather, new_witnesses


@borrowing_helper
def _length_at(places: Places, place: int) -> int:
    if places.fits.first_group[place] != UNFITTED:
        return to_int(places.fits.lengths[place])
    witness = places.table.witnesses[places.table.starts[place]]
    return round(witness // ORIGINS / BINS_PER_BASE)


@kernel
def describe_place(places: Places, place: int, lengths: np.ndarray, histograms: np.ndarray) -> None:
    """Fill in the length of each run of the place's window, and add each strand's signals to its histogram.

    Runs that are no places, such as those at the ends of an amplicon, are left as they are.
    """
    lengths[FLANK] = _length_at(places, place)
    for direction in (-1, 1):
        walker = start_at(places.table.keys[place], place, direction)
        for distance in range(1, FLANK + 1):
            walker = step(places.table, walker, NOWHERE)
            if walker.place == NOWHERE:
                break
            lengths[FLANK + direction * distance] = _length_at(places, walker.place)
    witnesses = new_witnesses()
    for index in range(gather(places.table, place, witnesses)):
        strand = witnesses.origins[index] % 2
        histograms[strand, max(witnesses.bins[index], 0)] += witnesses.weights[index]
