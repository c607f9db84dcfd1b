"""Dividing a sorted run into tiles, each of which is a small run of its own.

Only reads that lie near each other can inform each other. So the reference is cut at fixed positions, and a
tile holds the reads that start on it or within a margin of it. Its calls depend on those reads alone, which
keeps memory flat and makes regions independent. That is all that the alignments are used for.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from calibrator.core.subsample import ceil_div
from calibrator.engine.batch import Batch
from calibrator.engine.run import Run, no_progress
from calibrator.engine.spool import Spool

logger = logging.getLogger(__name__)

# A run with no more records than this fits in memory, and all its reads inform each other.
SMALL_RUN = 50_000
# A tile is so many positions. Its reads are also informed by those that start within the margin of it.
TILE = 50_000
MARGIN = 1_000
# A pile-up has no limit, so the reads of a tile with more than so many flows wait on disk.
_FLOWS_IN_MEMORY = 6_000_000


class _Piece(NamedTuple):
    batch: Batch
    is_own: bool  # Otherwise its reads lie in a margin.


class Tile(Run):
    """The reads of one tile and its margins. They come input by input, however their batches were mixed."""

    def __init__(self, number: int) -> None:
        super().__init__(no_progress)
        self.number = number
        self.size = 0
        self._flows = 0
        self._pieces: dict[int, list[_Piece]] = {}
        self._spools: dict[int, Spool[_Piece]] = {}

    def add(self, batch: Batch, is_own: bool) -> None:
        source = int(batch.inputs[0])
        held = self._pieces.setdefault(source, [])
        self.size += len(batch)
        self._flows += len(batch) * batch.reads.flows
        held.append(_Piece(batch, is_own))
        if not self.is_pile_up:
            return
        if source not in self._spools:
            logger.debug("tile %d is a pile-up, and waits on disk", self.number)
            self._spools[source] = Spool()
            self.callback(self._spools[source].close)
        while held:
            self._spools[source].add(held.pop(0))

    @property
    def is_pile_up(self) -> bool:
        return self._flows > _FLOWS_IN_MEMORY

    def batches(self, stage: str) -> Iterator[Batch]:
        return (piece.batch for piece in self._all_pieces())

    def own_batches(self) -> Iterator[Batch]:
        """Without the margins."""
        return (piece.batch for piece in self._all_pieces() if piece.is_own)

    def _all_pieces(self) -> Iterator[_Piece]:
        for source in sorted(self._pieces):
            yield from self._pieces[source]
            for piece, _ in self._spools.get(source, ()):
                yield piece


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


def numbered(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Each read with a number by which it can be put back: input after input, and in order within each."""
    next_numbers: dict[int, int] = {}
    for batch in batches:
        source = int(batch.inputs[0])
        first = next_numbers.get(source, source << 40)
        next_numbers[source] = first + len(batch)
        yield replace(batch, numbers=first + np.arange(len(batch)))
