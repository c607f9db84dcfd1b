"""The inputs of a run that is aligned: whether they are worked through in tiles, and the region to call."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div
from calibrator.engine import tiles
from calibrator.engine.batch import Batch, InputReads
from calibrator.errors import InputError
from calibrator.io.bam import sorted_file
from calibrator.io.bam.regions import UNMAPPED, Genome, Region, Span
from calibrator.io.bam.sorted_file import Layout
from calibrator.io.source import Source


class AlignedInput(Protocol):
    def open_source(self, *, quiet: bool = False) -> Source:
        """The file from its start. With ``quiet``, what its reader has to say is dropped."""

    def holds_alignments(self) -> bool: ...

    def check_unchanged(self) -> None: ...


@dataclass(frozen=True, eq=False)
class SortedInputs:
    inputs: Sequence[AlignedInput]
    layouts: list[Layout]
    region: Region | None = None

    @classmethod
    def of(cls, inputs: Sequence[AlignedInput]) -> SortedInputs | None:
        """None unless all are aligned to one reference."""
        layouts: list[Layout] = []
        for each in inputs:
            layout = None
            with suppress(InputError):  # The input's own reader says more of what is wrong.
                layout = _layout_of(each)
            if layout is None or (layouts and not layout.genome.is_like(layouts[0].genome)):
                return None
            layouts.append(layout)
        return cls(inputs, layouts)

    @classmethod
    def of_region(cls, given: AlignedInput, texts: Sequence[str]) -> SortedInputs:
        layout = _layout_of(given) if given.holds_alignments() else None
        with given.open_source() as source:
            if layout is None:
                raise source.error("it is not an aligned BAM or CRAM file, so it has no regions")
            if layout.stale_index:
                raise source.error(f"its index {layout.stale_index.name} is out of date: make a new one")
            if layout.index is None:
                raise source.error("a region needs an index beside the file: make one with samtools index")
            return cls([given], [layout], layout.genome.region(texts, source.name))

    @property
    def genome(self) -> Genome:
        return self.layouts[0].genome

    @property
    def are_tiled(self) -> bool:
        records = sum(layout.records for layout in self.layouts)
        return records > tiles.SMALL_RUN and all(layout.is_sorted for layout in self.layouts)

    @property
    def are_indexed(self) -> bool:
        return all(layout.index for layout in self.layouts)

    def positions(self, reads: Reads) -> np.ndarray:
        return sorted_file.read_positions(reads, self.genome)

    def in_order(self, with_parts: bool) -> Iterator[InputReads]:
        """All that the region's tiles need. No batch starts at a lower position than the one before it."""
        passes = [self._read(number, self.region, with_parts) for number in range(len(self.inputs))]
        if self.region is not None:
            # Warnings should count the region's own reads, so those around it have a quiet pass of their own.
            around = Region(map(_with_margins, self.region.spans)).without(self.region)
            passes.append(self._read(0, around, with_parts, quiet=True))
        return heapq.merge(*passes, key=lambda batch: self.positions(batch.reads)[0])

    def _read(
        self, number: int, region: Region | None, with_parts: bool, quiet: bool = False
    ) -> Iterator[InputReads]:
        with self.inputs[number].open_source(quiet=quiet) as source:
            for reads, are_parts in sorted_file.read_in_order(
                source, self.layouts[number], region, with_parts
            ):
                self.inputs[number].check_unchanged()
                # Another pass has the reads between two spans, so no batch may reach across.
                spans = region.edges_passed(self.positions(reads)) if region else 0
                # Parts go in batches of their own.
                pieces = 2 * spans + are_parts
                for piece in dict.fromkeys(pieces.tolist()):
                    rows = pieces == piece
                    done = None if region else source.progress
                    yield InputReads(reads if rows.all() else reads[rows], number, done, bool(piece % 2))

    def even_regions(self, count: int) -> list[list[str]]:
        """At most ``count`` regions of about as many bytes, which cover one indexed file in its order.

        They are cut between tiles, so that no tile is learned twice.
        """
        with self.inputs[0].open_source(quiet=True) as source:
            cuts = sorted_file.even_cuts(source, self.layouts[0], count)
        edges = {0, UNMAPPED + 1}
        for cut in cuts:
            nearest = tiles.nearest_edge(cut)
            edges.add(nearest if nearest < self.genome.size else UNMAPPED)
        return [self.genome.describe(Span(*pair)) for pair in pairwise(sorted(edges))]

    def windows(self, count: int, size: int) -> Iterator[InputReads]:
        """About ``count`` windows of ``size`` reads in a row."""
        for_each = ceil_div(count, len(self.inputs))
        for number, each in enumerate(self.inputs):
            # Counts of odd reads would be those of the windows. The pass that calls the reads has them all.
            with each.open_source(quiet=True) as source:
                for reads in sorted_file.read_windows(source, self.layouts[number], for_each, size):
                    yield InputReads(reads, number, None)

    def inside(self, batch: Batch) -> list[Batch]:
        """What the region has of a batch: the reads that start in it, and parts of those that do not."""
        if self.region is None:
            return [batch]
        reads, is_inside, has_parts = sorted_file.cut_to(batch.reads, self.region, self.genome)
        cut = replace(batch, reads=reads)
        return list(filter(len, [cut.take(is_inside), replace(cut, are_parts=True).take(has_parts)]))


def _layout_of(given: AlignedInput) -> Layout | None:
    with given.open_source(quiet=True) as source:
        return sorted_file.layout_of(source, tiles.SMALL_RUN + 1)


def _with_margins(span: Span) -> Span:
    return Span(*tiles.reach_of(*span))
