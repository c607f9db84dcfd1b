"""Collecting one sample's observations in bounded memory, and fitting its places."""

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.threads import in_order
from calibrator.places.calls import Places
from calibrator.places.mixture import MOST_PEAKS, PEAK, UNFITTED, PlaceFits, fit_places
from calibrator.places.noise import Noise
from calibrator.places.table import CLEAR, Flowgrams, PlaceTable, add_observations, observe

logger = logging.getLogger(__name__)

# All samples together stay within these, which take about 220, 130 and 50 MB. That holds the places of a
# bacterial genome, with 16 observations each.
_MOST_PLACES = 5_500_000
_LARGEST_POOL = 65_000_000
_MOST_PEAKS = 1_500_000
# The blocks that a place has outgrown and the room in its last one take at most so many cells for each
# observation.
_CELLS_PER_OBSERVATION = 6
_PLACES_PER_TASK = 4_000


class Observations(NamedTuple):
    """Those of one batch, in the order of its reads."""

    keys: np.ndarray
    values: np.ndarray
    unnamed: int  # The runs that name no place, because they lie in a repeat of two nucleotides.
    cells: np.ndarray  # On request, the place of each in the flattened array of reads × flows.

    @classmethod
    def of(
        cls, batch: Flowgrams, reads: np.ndarray, is_padded: bool = False, with_cells: bool = False
    ) -> "Observations":
        """Those of the rows ``reads``. This is the slow part of collecting, and threads may share it out."""
        most = np.count_nonzero(batch.lengths) + np.count_nonzero(batch.longer <= CLEAR)
        keys = np.empty(most, np.int64)
        values = np.empty(most, np.uint16)
        cells = np.empty(most * with_cells, np.int64)
        count, unnamed = observe(batch, reads, is_padded, keys, values, cells)
        return cls(keys[:count], values[:count], unnamed, cells[:count])


class PlaceCollector:
    """The observations of a sample, at most ``size``, which takes this ``share`` of the memory."""

    def __init__(self, size: int, share: float = 1.0, is_padded: bool = False) -> None:
        places = min(size, int(_MOST_PLACES * share))
        pool = min(_CELLS_PER_OBSERVATION * size, int(_LARGEST_POOL * share))
        self._table = PlaceTable.empty(places, pool, is_padded)
        self._most_peaks = int(_MOST_PEAKS * share)
        self._unnamed = 0

    def add(self, observations: Observations) -> None:
        """Batches must come in the run's order, and from one thread."""
        add_observations(self._table, observations.keys, observations.values)
        self._unnamed += observations.unnamed

    def share_deeper_than(self, depth: int) -> float:
        """The share of the observations whose place has more than so many."""
        depths = self._table.depths[: self._table.used[0]]
        return float(depths.sum(where=depths > depth) / max(depths.sum() + self._unnamed, 1))

    def fit(self, noise: Noise, is_consensus: bool = False, threads: int = 1) -> Places:
        """End the collecting."""
        count = int(self._table.used[0])
        fits = PlaceFits(
            np.zeros(count, np.uint8),
            np.zeros(count, bool),
            np.zeros(count, bool),
            np.zeros(count, np.int32),
            np.zeros(0, PEAK),
        )

        def fit_some(first: int) -> list[tuple[slice, np.ndarray]]:
            """Fill in ``fits`` for a task's places, and return their peaks."""
            end = min(first + _PLACES_PER_TASK, count)
            room = fits._replace(peaks=np.empty(4 * MOST_PEAKS, PEAK))
            parts = []
            while first < end:
                stop, rows = fit_places(self._table, noise, is_consensus, first, end, room)
                parts.append((slice(first, stop), room.peaks[:rows].copy()))
                first = stop
            return parts

        kept = [fits.peaks]
        rows = 0
        for parts in in_order(fit_some, range(0, count, _PLACES_PER_TASK), threads):
            for places, peaks in parts:
                first_peak = fits.first_peak[places]
                if rows + len(peaks) <= self._most_peaks:
                    first_peak[first_peak >= 0] += rows
                    kept.append(peaks)
                    rows += len(peaks)
                else:
                    first_peak[first_peak >= 0] = UNFITTED
        logger.debug("%d places of at most %d, with %d peaks", count, len(self._table.keys), rows)
        return Places(self._table, fits._replace(peaks=np.concatenate(kept)), noise)
