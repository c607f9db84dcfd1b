"""Dividing a sorted run into tiles, whose reads inform only each other.

Only reads that lie near each other can inform each other. So the reference is cut at fixed positions, and a
tile holds the reads that start on it or within a margin of it. Its calls depend on those reads alone, which
keeps memory flat and makes regions independent. That is all that the alignments are used for.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from weakref import WeakSet

import numpy as np

from calibrator.core.subsample import ceil_div
from calibrator.engine.batch import Batch, input_of
from calibrator.io.streams import Spool

logger = logging.getLogger(__name__)

# A run with no more records than this fits in memory, and all its reads inform each other.
SMALL_RUN = 50_000
# A tile's length in positions. Its reads are also informed by those that start within the margin of it.
TILE = 50_000
MARGIN = 1_000
# A pile-up has no limit, so the reads of a tile with more flows than this wait on disk.
_FLOWS_IN_MEMORY = 6_000_000


class Tile:
    """The batches of one tile and its margins. They come input by input, however they were mixed."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.size = 0
        self._flows = 0
        self._by_input: dict[int, Spool[tuple[Batch, bool]]] = {}

    def add(self, batch: Batch, is_own: bool) -> None:
        """Reads that are not the tile's own lie in a margin."""
        was_pile_up = self.is_pile_up
        self.size += len(batch)
        self._flows += len(batch) * batch.reads.flows
        if self.is_pile_up and not was_pile_up:
            logger.debug("tile %d is a pile-up, and waits on disk", self.number)
        spool = self._by_input.setdefault(input_of(batch), Spool(in_memory=True))
        spool.add((batch, is_own))
        if self.is_pile_up:
            spool.spill()

    @property
    def is_pile_up(self) -> bool:
        return self._flows > _FLOWS_IN_MEMORY

    def batches(self, *, margins: bool) -> Iterator[Batch]:
        for number in sorted(self._by_input):
            yield from (batch for batch, is_own in self._by_input[number] if is_own or margins)

    def close(self) -> None:
        for spool in self._by_input.values():
            spool.close()


class Tiler:
    """Deals batches out to tiles, and gives each tile up as soon as no further read can reach it."""

    def __init__(self) -> None:
        self._open: dict[int, Tile] = {}
        self._given: WeakSet[Tile] = WeakSet()  # After a failure, those that are still in use must be closed.

    def add(self, batch: Batch, positions: np.ndarray) -> None:
        """``positions`` rise."""
        reached = np.union1d((positions - MARGIN) // TILE, (positions + MARGIN) // TILE)
        for number in reached.tolist():
            start = number * TILE
            edges = [start - MARGIN, start, start + TILE, start + TILE + MARGIN]
            first, own_first, own_end, end = np.searchsorted(positions, edges).tolist()
            self._give(number, batch, slice(first, own_first), is_own=False)
            self._give(number, batch, slice(own_first, own_end), is_own=True)
            self._give(number, batch, slice(own_end, end), is_own=False)

    def complete(self, position: int | None = None) -> Iterator[Tile]:
        """The tiles that are complete if no later read starts before ``position``, or else all, in order."""
        for number in sorted(self._open):
            end = (number + 1) * TILE + MARGIN
            if position is not None and end > position:
                return
            self._given.add(self._open[number])
            yield self._open.pop(number)

    def close(self) -> None:
        for tile in [*self._open.values(), *self._given]:
            tile.close()

    def _give(self, number: int, batch: Batch, rows: slice, is_own: bool) -> None:
        if rows.start == rows.stop:
            return
        if number not in self._open:
            self._open[number] = Tile(number)
        self._open[number].add(batch.take(rows), is_own)


def reach_of(start: int, stop: int) -> tuple[int, int]:
    """The whole tiles that these positions touch, and their margins."""
    return start // TILE * TILE - MARGIN, ceil_div(stop, TILE) * TILE + MARGIN


def nearest_edge(position: int) -> int:
    """The closest position at which a tile starts."""
    return (position + TILE // 2) // TILE * TILE
