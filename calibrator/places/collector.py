"""Collecting one sample's witnesses in bounded memory, and fitting its places."""

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.subsample import every_nth
from calibrator.core.threads import in_order
from calibrator.places.layout import (
    BINS_PER_BASE,
    GROUP,
    ORIGINS,
    SHALLOW,
    UNFITTED,
    Flowgrams,
    PlaceFits,
    Places,
    PlaceTable,
)
from calibrator.places.likelihood_grid import Grids

logger = logging.getLogger(__name__)

# All samples together stay within these, which take about 220, 130 and 35 MB. That holds the places of a
# bacterial genome, with 16 witnesses each.
_MOST_PLACES = 5_500_000
_LARGEST_POOL = 65_000_000
_MOST_GROUPS = 1_500_000
# The blocks that a place has outgrown and the room in its last one take at most so many cells for each
# witness.
_CELLS_PER_WITNESS = 6
_MOST_COMPARED = 20_000
_FEWEST_COMPARED = 1_000  # Fewer shared names are a few amplicons, or too few to matter.
_PLACES_PER_TASK = 4_000


class Observations(NamedTuple):
    """The witnesses of one batch, in the order of its reads."""

    keys: np.ndarray
    witnesses: np.ndarray
    unnamed: int  # The runs that name no place, because they lie in a repeat of two nucleotides.

    @classmethod
    def of(cls, batch: Flowgrams, reads: np.ndarray, is_padded: bool = False) -> "Observations":
        """Those of the rows ``reads``. This is the slow part of collecting, and threads may share it out."""
        from calibrator.places.table_kernels import observe

        most = np.count_nonzero(batch.lengths)
        keys = np.empty(most, np.int64)
        witnesses = np.empty(most, np.uint16)
        count, unnamed = observe(batch, reads, is_padded, keys, witnesses)
        return cls(keys[:count], witnesses[:count], unnamed)


class PlaceCollector:
    """The witnesses of a sample with at most so many ``runs``, which takes this ``share`` of the memory."""

    def __init__(self, runs: int, share: float = 1.0, is_padded: bool = False) -> None:
        places = min(runs, int(_MOST_PLACES * share))
        pool = min(_CELLS_PER_WITNESS * runs, int(_LARGEST_POOL * share))
        self._table = PlaceTable.empty(places, pool, is_padded)
        self._most_groups = int(_MOST_GROUPS * share)
        self._unnamed = 0

    def add(self, observations: Observations) -> None:
        """Batches must come in the run's order, and from one thread."""
        from calibrator.places.table_kernels import add_witnesses

        add_witnesses(self._table, observations.keys, observations.witnesses)
        self._unnamed += observations.unnamed

    def share_deeper_than(self, depth: int) -> float:
        """The share of the runs whose place has more than so many witnesses."""
        depths = self._table.depths[: self._table.used[0]]
        return float(depths.sum(where=depths > depth) / max(depths.sum() + self._unnamed, 1))

    def names_collide(self) -> bool:
        """Whether most reads that share a name are unrelated, as in a genome that lacks a nucleotide.

        Two witnesses of one place then differ in length nearly as often as those of two places.
        """
        table = self._table
        shared = np.flatnonzero(table.depths[: table.used[0]] > 1)
        starts = table.starts[shared[every_nth(len(shared), _MOST_COMPARED)]]
        if len(starts) < _FEWEST_COMPARED:
            return False
        first, second = (
            np.round(table.witnesses[starts + index] // ORIGINS / BINS_PER_BASE) for index in (0, 1)
        )
        differing = np.mean(first != second)
        by_chance = np.mean(first != np.roll(second, len(second) // 2))
        return bool(differing > by_chance / 2)

    def fit(self, grids: Grids, threads: int = 1) -> Places:
        """End the collecting."""
        count = int(self._table.used[0])
        fits = PlaceFits(
            lengths=np.zeros(count, np.uint8),
            is_settled=np.zeros(count, bool),
            first_group=np.zeros(count, np.int32),
            groups=np.zeros(0, GROUP),
        )
        tasks = [
            slice(first, min(first + _PLACES_PER_TASK, count)) for first in range(0, count, _PLACES_PER_TASK)
        ]
        results = in_order(lambda task: self._fit_some(grids, fits, task), tasks, threads)
        kept = [fits.groups]
        rows = 0
        for task, groups in zip(tasks, results, strict=True):
            first_group = fits.first_group[task]
            has_groups = first_group >= 0
            if rows + len(groups) <= self._most_groups:
                first_group[has_groups] += rows
                kept.append(groups)
                rows += len(groups)
            else:
                first_group[has_groups] = UNFITTED
                fits.is_settled[task][has_groups] = False
        logger.debug("%d places of at most %d, with %d groups", count, len(self._table.keys), rows)
        fits = fits._replace(groups=np.concatenate(kept))
        return Places(self._table, fits, grids.usual.typical_widths, grids.usual.freedom)

    def _fit_some(self, grids: Grids, fits: PlaceFits, task: slice) -> np.ndarray:
        """Fill in ``fits`` for these places, and return their groups."""
        from calibrator.places.fit_kernels import MOST_GROUPS, fit_places

        deep = np.count_nonzero(self._table.depths[task] > SHALLOW)
        groups = np.empty(deep * MOST_GROUPS, GROUP)
        rows = fit_places(self._table, grids, task.start, task.stop, fits._replace(groups=groups))
        return groups[:rows].copy()
