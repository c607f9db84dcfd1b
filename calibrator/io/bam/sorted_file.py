"""Reading a file that is sorted by position: all of it in one pass, a region, or windows from all across it.

The records of one read may lie anywhere, and joining them would take a pass over the whole file for each
region. So they are not joined here. A read that is split over several records keeps its calls, and its other
records become parts (see `parts`). All of them then still agree.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from pysam import AlignedSegment

from calibrator.core.headers import fields_of
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.bam.families import NOT_PRIMARY, Family
from calibrator.io.bam.file import InputFile
from calibrator.io.bam.index import Cursor, index_beside, records_in
from calibrator.io.bam.parts import read_positions
from calibrator.io.bam.reader import batches_of
from calibrator.io.bam.regions import Genome, Region
from calibrator.io.source import Source
from calibrator.notices import regions as notices

logger = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 2_000


@dataclass(frozen=True, eq=False)
class Layout:
    """What can be known of an aligned file without calling it."""

    genome: Genome
    index: Path | None
    is_sorted: bool
    records: int  # Counting stops early in an indexed file.


def layout_of(source: Source, enough: int) -> Layout | None:
    """The layout of BAM, SAM or CRAM, or None if it is unaligned. ``enough`` records end the counting."""
    with InputFile(source) as file:
        if not file.contigs:
            return None
        genome = Genome(file.contigs)
        handle = file.open()
        index = None
        if source.path() == source.original_path and not handle.is_sam and handle.has_index():
            index = index_beside(source.path(), handle.is_cram)
        stated = [fields_of(line).get("SO") for line in file.lines if line.startswith("@HD\t")]
        if stated[:1] != ["coordinate"]:
            return Layout(genome, index, is_sorted=False, records=0)
        # Only a sorted file can be indexed. Without an index, the header's word is checked to the end.
        with file.guarded():
            records = islice(file.checked(handle.fetch(until_eof=True)), enough if index else None)
            count = _count_if_sorted(records, genome)
    logger.debug("%s: its index is %s, and %s records were found in order", source.name, index, count)
    return Layout(genome, index, is_sorted=count is not None, records=count or 0)


def read_in_order(source: Source, layout: Layout, region: Region | None, with_parts: bool) -> Iterator[Reads]:
    """The reads that start in a region, or else all."""
    with InputFile(source) as file:
        handle = file.open()
        records: Iterator[AlignedSegment] = handle.fetch(until_eof=True)
        if region is not None:
            records = (record for span in region.spans for record in records_in(handle, layout.genome, span))
        unjoined = _Unjoined(file, records, with_parts)
        latest = 0
        for reads in unjoined.batches():
            positions = read_positions(reads, layout.genome)
            _check_order(reads, np.diff(positions, prepend=latest), source)
            latest = positions[-1]
            file.note_progress(handle)
            yield reads
        if unjoined.split_reads or unjoined.parts:
            source.warn(notices.RECORDS_NOT_JOINED, reads=unjoined.split_reads, records=unjoined.parts)


def read_windows(source: Source, layout: Layout, windows: int, size: int) -> Iterator[Reads]:
    """So many windows of ``size`` reads in a row, spaced evenly over the bytes of an indexed file."""

    def records(cursor: Cursor) -> Iterator[AlignedSegment]:
        for window in range(windows):
            following = cursor.records_at((window + 0.5) / windows)
            yield from islice((record for record in following if not record.flag & NOT_PRIMARY), size)

    with InputFile(source) as file:
        yield from _Unjoined(file, records(_cursor(file, layout)), with_parts=False).batches()


def even_cuts(source: Source, layout: Layout, count: int) -> list[int]:
    """The positions that divide an indexed file into ``count`` pieces of about as many bytes."""
    with InputFile(source) as file:
        cursor = _cursor(file, layout)
        firsts: list[AlignedSegment] = []
        with file.guarded():
            for piece in range(1, count):
                firsts += islice(cursor.records_at(piece / count), 1)
            return layout.genome.positions_of(firsts).tolist()


class _Unjoined:
    """Makes each record a row of its own, and counts those that belong with others."""

    def __init__(self, file: InputFile, records: Iterator[AlignedSegment], with_parts: bool) -> None:
        self.split_reads = 0
        self.parts = 0
        self._file = file
        self._records = records
        self._with_parts = with_parts
        # These are for the rows that have been taken, and are not yet in a batch.
        self._are_parts: list[bool] = []
        self._are_split: list[bool] = []

    def batches(self) -> Iterator[Reads]:
        # The kind of reads is told from the start of the file, so that every region sees them alike.
        start = self._file.checked(self._file.open().fetch(until_eof=True))
        head = (Family(0, record) for record in start if not record.flag & NOT_PRIMARY)
        for reads in batches_of(self._file, self._families(), head):
            is_part = _take(self._are_parts, len(reads))
            is_kept = is_part | _take(self._are_split, len(reads)) | reads.columns["keep_stored"]
            yield replace(reads, columns=reads.columns | {"keep_stored": is_kept, "is_part": is_part})

    def _families(self) -> Iterator[Family]:
        for number, record in enumerate(self._file.checked(self._records)):
            is_part = bool(record.flag & NOT_PRIMARY)
            is_split = not is_part and record.has_tag("SA")
            self.parts += is_part
            self.split_reads += is_split
            if self._with_parts or not is_part:
                self._are_parts.append(is_part)
                self._are_split.append(is_split)
                yield Family(number, record)


def _take(flags: list[bool], count: int) -> np.ndarray:
    taken = np.array(flags[:count], bool)
    del flags[:count]
    return taken


def _cursor(file: InputFile, layout: Layout) -> Cursor:
    assert layout.index is not None
    handle = file.open()
    with file.guarded():
        return Cursor(handle, layout.genome, layout.index)


def _count_if_sorted(records: Iterable[AlignedSegment], genome: Genome) -> int | None:
    count = 0
    latest = 0
    while some := list(islice(records, _RECORDS_AT_ONCE)):
        positions = genome.positions_of(some)
        if (np.diff(positions, prepend=latest) < 0).any():
            return None
        latest = positions[-1]
        count += len(some)
    return count


def _check_order(reads: Reads, steps: np.ndarray, source: Source) -> None:
    if (steps < 0).any():
        name = reads.names[int(np.argmax(steps < 0))]
        cause = f"read {name!r} is out of order, although the file has an index: sort it, and index it again"
        raise InputError(source.name, cause)
