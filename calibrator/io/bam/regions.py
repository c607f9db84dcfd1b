"""Positions on a reference, and the regions that users name.

The contigs are laid end to end, so that a *position* is one number, and rises through a sorted file.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.errors import InputError, UsageError
from calibrator.io.bam.file import InputFile
from calibrator.io.bam.packed import PackedRecords
from calibrator.io.bam.reference import Contig

UNMAPPED = 1 << 60  # Reads with no contig lie here, far beyond any reference.
UNMAPPED_NAME = "*"

_RANGE = re.compile(r"(\d[\d,]{0,24})(?:-(\d[\d,]{0,24})?)?", re.ASCII)
_CONTIGS_SHOWN = 3


class Span(NamedTuple):
    start: int
    stop: int


class Stretch(NamedTuple):
    """A part of one contig, counted from 0."""

    contig: int
    start: int
    stop: int | None  # None means the contig's end.


class Region:
    """A set of positions. Its ``spans`` rise, and do not touch."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self.spans: list[Span] = []
        for span in sorted(spans):
            if span.start >= span.stop:
                continue
            if self.spans and span.start <= self.spans[-1].stop:
                last = self.spans.pop()
                self.spans.append(Span(last.start, max(last.stop, span.stop)))
            else:
                self.spans.append(span)
        self._edges = np.array(self.spans, np.int64).ravel()

    def holds(self, positions: np.ndarray) -> np.ndarray:
        return self.edges_passed(positions) % 2 == 1

    def edges_passed(self, positions: np.ndarray) -> np.ndarray:
        """How many spans have started, plus how many have stopped, at each position."""
        return np.searchsorted(self._edges, positions, side="right")

    def without(self, other: Region) -> Region:
        edges = np.union1d(self._edges, other._edges)
        is_kept = self.holds(edges[:-1]) & ~other.holds(edges[:-1])
        return Region(map(Span, edges[:-1][is_kept].tolist(), edges[1:][is_kept].tolist()))


class Genome:
    """The contigs of one header."""

    def __init__(self, contigs: Sequence[Contig]) -> None:
        self.names = [contig.name for contig in contigs]
        self.lengths = np.array([max(contig.length, 1) for contig in contigs], np.int64)
        self.size = int(self.lengths.sum())
        self._starts = np.cumsum(self.lengths) - self.lengths
        self._numbers = {name: number for number, name in enumerate(self.names)}

    def is_like(self, other: Genome) -> bool:
        return self.names == other.names and np.array_equal(self.lengths, other.lengths)

    def positions(self, contigs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The positions of records. One that starts off the end of its contig counts to the nearest base."""
        within = np.clip(offsets, 0, self.lengths[contigs] - 1)
        return np.where(contigs < 0, UNMAPPED, self._starts[contigs] + within)

    def position(self, name: str, offset: int) -> int | None:
        """As `positions`, for a contig's name. It is None if there is no such contig."""
        if name not in self._numbers:
            return None
        return int(self.positions(np.array(self._numbers[name]), np.array(offset)))

    def stretches(self, span: Span) -> Iterator[Stretch]:
        """The parts of a span that lie on contigs."""
        first = int(np.searchsorted(self._starts + self.lengths, span.start, side="right"))
        for contig in range(first, int(np.searchsorted(self._starts, span.stop))):
            origin = int(self._starts[contig])
            stop = span.stop - origin
            yield Stretch(contig, max(span.start - origin, 0), stop if stop < self.lengths[contig] else None)

    def describe(self, span: Span) -> list[str]:
        """The texts that `region` turns back into this span."""
        texts = []
        for contig, start, stop in self.stretches(span):
            name = self.names[contig]
            is_whole = start == 0 and stop is None
            texts.append(name if is_whole else f"{name}:{start + 1}-{stop or self.lengths[contig]}")
        if span.start <= UNMAPPED < span.stop:
            texts.append(UNMAPPED_NAME)
        return texts

    def region(self, texts: Iterable[str], source: str) -> Region:
        """Each text is ``CONTIG[:START-END]``, as for samtools, or ``*``. ``source`` is the file's name."""
        return Region(self._span(text, source) for text in texts)

    def _span(self, text: str, source: str) -> Span:
        if text == UNMAPPED_NAME:
            return Span(UNMAPPED, UNMAPPED + 1)
        # A contig's own name may hold a colon, as those of the HLA alleles do.
        if text in self._numbers:
            return self._span_of(text, 1, None)
        name, _, numbers = text.rpartition(":")
        found = _RANGE.fullmatch(numbers)
        if name not in self._numbers:
            raise self._unknown(name if name and found else text, source)
        if found is None:
            raise UsageError(f"the region {text!r} must be CONTIG or CONTIG:START-END, with whole numbers")
        first = int(found[1].replace(",", ""))
        last = int(found[2].replace(",", "")) if found[2] else None
        if first < 1:
            raise UsageError(f"the region {text!r} starts at 0, but positions count from 1")
        if last is not None and last < first:
            raise UsageError(f"the region {text!r} ends before it starts")
        return self._span_of(name, first, last)

    def _span_of(self, name: str, first: int, last: int | None) -> Span:
        contig = self._numbers[name]
        origin = int(self._starts[contig])
        length = int(self.lengths[contig])
        return Span(origin + first - 1, origin + min(last or length, length))

    def _unknown(self, name: str, source: str) -> InputError:
        shown = ", ".join(map(repr, self.names[:_CONTIGS_SHOWN]))
        if len(self.names) > _CONTIGS_SHOWN:
            shown += ", ..."
        return InputError(source, f"it has no contig {name!r}; its header names {shown}")


def chunks_in(file: InputFile, genome: Genome, region: Region | None) -> Iterator[PackedRecords]:
    """The records that start in a region, or else all, in the order of the file."""
    if region is None:
        return file.chunks()
    handle = file.open()
    return file.chunks_of(record for span in region.spans for record in records_in(handle, genome, span))


def records_in(handle: pysam.AlignmentFile, genome: Genome, span: Span) -> Iterator[AlignedSegment]:
    """The records that start in a span, in the order of the file."""
    for contig, start, stop in genome.stretches(span):
        for record in handle.fetch(tid=contig, start=start, stop=stop):
            if record.reference_start >= start or start == 0:
                yield record
    if span.start <= UNMAPPED < span.stop:
        yield from (record for record in handle.fetch(UNMAPPED_NAME) if record.reference_id < 0)
