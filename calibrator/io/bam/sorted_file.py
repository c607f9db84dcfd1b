"""Reading a file that is sorted by position: all of it in one pass, a region, or windows from all across it.

The records of one read may lie anywhere, and each region writes those that start in it. So they are not
joined here. One is the read's main record, and the others become *parts*: they travel in batches of
their own, and reach an aligned output as they are. A read whose parts are written must agree with them, and
so keeps its calls.
"""

from __future__ import annotations

import logging
import math
import os
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator import notices
from calibrator.core.headers import fields_of
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.bam.file import NOT_PRIMARY, InputFile, ReadRecords, numbered
from calibrator.io.bam.index import BLOCK_BITS, Landmark, index_beside, is_index_of, landmarks_of
from calibrator.io.bam.packed import ELSEWHERE, Packed, PackedRecords, join, split, start_of_main, starts_of
from calibrator.io.bam.reader import batches_of
from calibrator.io.bam.regions import UNMAPPED, Genome, Region, Span, chunks_in, records_in
from calibrator.io.bam.relatives import Relatives, Role, are_linked
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

# An index says nothing about the inside of a pile-up, so records are passed over there, but only so many.
_MOST_SKIPPED = 20_000


@dataclass(frozen=True, eq=False)
class Layout:
    """What can be known of an aligned file without calling it."""

    genome: Genome
    index: Path | None
    is_sorted: bool
    records: int  # Counting stops early in an indexed file.
    stale_index: Path | None = None  # One that lies beside the file, but was made for other content.


def layout_of(source: Source, enough: int) -> Layout | None:
    """The layout of BAM, SAM or CRAM, or None if it is unaligned. ``enough`` records end the counting."""
    with InputFile(source) as file:
        if not file.contigs:
            return None
        genome = Genome(file.contigs)
        handle = file.open()
        index = stale = None
        if source.path() == source.original_path and not handle.is_sam and handle.has_index():
            index = index_beside(source.path(), handle.is_cram)
        with file.guarded():
            if index and not is_index_of(index, file.open()):
                index, stale = None, index
        stated = [fields_of(line).get("SO") for line in file.lines if line.startswith("@HD\t")]
        if stated[:1] != ["coordinate"]:
            return Layout(genome, index, is_sorted=False, records=0, stale_index=stale)
        # Only a sorted file can be indexed. Without an index, the header's word is checked to the end.
        with file.guarded():
            count = _count_if_sorted(file.chunks(), genome, enough if index else math.inf)
    logger.debug("%s: its index is %s, and %s records were found in order", source.name, index, count)
    return Layout(genome, index, is_sorted=count is not None, records=count or 0, stale_index=stale)


def read_in_order(
    source: Source, layout: Layout, region: Region | None, with_parts: bool
) -> Iterator[tuple[Reads, np.ndarray]]:
    """The records that start in a region, or else all, and which of them are parts."""
    with InputFile(source) as file, closing(Relatives(file, layout.genome, region)) as relatives:
        chunks = chunks_in(file, layout.genome, region) if region else file.chunks(shows_progress=True)
        unjoined = _Unjoined(file, chunks, relatives.roles_of)
        latest = 0
        for reads, are_parts in unjoined.batches(with_parts):
            positions = read_positions(reads, layout.genome)
            _check_order(reads, np.diff(positions, prepend=latest), source)
            latest = positions[-1]
            yield reads, are_parts
        split_reads, parts = unjoined.counts[Role.SPLIT], unjoined.counts[Role.PART]
        if with_parts and (split_reads or parts):
            source.warn(notices.RECORDS_NOT_JOINED, reads=split_reads, records=parts)


def read_windows(source: Source, layout: Layout, windows: int, size: int) -> Iterator[Reads]:
    """So many windows of ``size`` reads in a row, spaced evenly over a file."""
    shares = (np.arange(windows) + 0.5) / windows

    def through_index(cursor: Cursor) -> Iterator[AlignedSegment]:
        for share in shares:
            following = cursor.records_at(share)
            yield from islice((record for record in following if not record.flag & NOT_PRIMARY), size)

    def by_number(chunks: Iterable[PackedRecords]) -> Iterator[PackedRecords]:
        starts = (shares * layout.records).astype(int).tolist()
        wanted = Region(Span(start, start + size) for start in starts)
        for first, records in numbered(chunks):
            is_chosen = wanted.holds(first + np.arange(len(records.starts))) & ~records.has_flag(NOT_PRIMARY)
            if is_chosen.any():
                yield PackedRecords.of(records.listed(is_chosen))

    def roles_of(records: PackedRecords) -> np.ndarray:
        return np.where(are_linked(records), Role.SPLIT, Role.WHOLE)

    with InputFile(source) as file:
        chunks = (
            file.chunks_of(through_index(_cursor(file, layout))) if layout.index else by_number(file.chunks())
        )
        yield from (reads for reads, _ in _Unjoined(file, chunks, roles_of).batches(with_parts=True))


def even_cuts(source: Source, layout: Layout, count: int) -> list[int]:
    """The positions that divide an indexed file into ``count`` pieces of about as many bytes."""
    with InputFile(source) as file:
        cursor = _cursor(file, layout)
        firsts: list[AlignedSegment] = []
        with file.guarded():
            for piece in range(1, count):
                firsts += islice(cursor.records_at(piece / count), 1)
            return [
                position
                for records in file.chunks_of(iter(firsts))
                for position in _starts(records, layout.genome).tolist()
            ]


class _Unjoined:
    """Makes each record a row of its own, and counts those that belong with others."""

    def __init__(
        self,
        file: InputFile,
        chunks: Iterator[PackedRecords],
        roles_of: Callable[[PackedRecords], np.ndarray],
    ) -> None:
        self.counts: Counter[int] = Counter()
        self._file = file
        self._chunks = chunks
        self._roles_of = roles_of
        self._roles: list[int] = []  # Of the rows that have been taken, and are not yet in a batch.

    def batches(self, with_parts: bool) -> Iterator[tuple[Reads, np.ndarray]]:
        # The kind of reads is told from the start of the file, so that every region sees them alike.
        head = (ReadRecords(0, data) for data in chain.from_iterable(map(_with_bases, self._file.chunks())))
        for reads in batches_of(self._file, self._by_read(with_parts), head):
            roles = np.array(self._roles[: len(reads)])
            del self._roles[: len(reads)]
            is_bound = (roles != Role.WHOLE) & with_parts
            marked = reads.with_columns(
                keep_stored=reads.columns.keep_stored | is_bound,
                # The other reads' calls must not depend on whether parts are written.
                no_witness=reads.columns.no_witness | (roles != Role.WHOLE),
            )
            yield marked, roles == Role.PART

    def _by_read(self, with_parts: bool) -> Iterator[ReadRecords]:
        for first, records in numbered(self._chunks):
            roles = self._roles_of(records)
            self.counts.update(roles.tolist())
            rows = np.flatnonzero((roles != Role.PART) | with_parts)
            self._roles += roles[rows].tolist()
            yield from map(ReadRecords, (first + rows).tolist(), records.listed(rows))


def _with_bases(records: PackedRecords) -> list[bytes]:
    """All but the secondary records that leave their bases out."""
    return records.listed((records.fields["bases"] > 0) | ~records.has_flag(pysam.FSECONDARY))


def _cursor(file: InputFile, layout: Layout) -> Cursor:
    assert layout.index is not None
    handle = file.open()
    with file.guarded():
        return Cursor(handle, layout.genome, layout.index)


def _count_if_sorted(chunks: Iterable[PackedRecords], genome: Genome, enough: float) -> int | None:
    count = 0
    latest = 0
    for records in chunks:
        positions = _starts(records, genome)[: int(min(enough - count, len(records.starts)))]
        if (np.diff(positions, prepend=latest) < 0).any():
            return None
        latest = positions[-1]
        count += len(positions)
        if count >= enough:
            break
    return count


def _starts(records: PackedRecords, genome: Genome) -> np.ndarray:
    return genome.positions(records.fields["contig"], records.fields["position"])


def _check_order(reads: Reads, steps: np.ndarray, source: Source) -> None:
    if (steps < 0).any():
        name = reads.names[int(np.argmax(steps < 0))]
        cause = f"read {name!r} is out of order, although the file has an index: sort it, and index it again"
        raise InputError(source.name, cause)


def read_positions(reads: Reads, genome: Genome) -> np.ndarray:
    """Where the main record of each read starts."""
    return _positions([start_of_main(joined) for joined in reads.columns.record], genome)


def cut_to(reads: Reads, region: Region, genome: Genome) -> tuple[Reads, np.ndarray, np.ndarray]:
    """The reads with only their records inside a region left to be written.

    With them come the reads whose main records lie inside, and those of the others that have a record there.
    """
    is_inside = region.holds(read_positions(reads, genome))
    is_needed = is_inside.copy()
    column = reads.columns.record.copy()
    for row, joined in enumerate(column):
        records = split(joined)
        if len(records) > 1:
            are_inside = region.holds(_positions([record.data for record in records], genome))
            is_needed[row] = are_inside.any()
            column[row] = join(map(_marked, records, are_inside))
    return reads.with_columns(record=column), is_inside, is_needed & ~is_inside


def _marked(record: Packed, is_inside: bool) -> Packed:
    return record if is_inside else record._replace(number=ELSEWHERE)


def _positions(packed: Sequence[bytes], genome: Genome) -> np.ndarray:
    return genome.positions(*starts_of(packed))


class Cursor:
    """Moves forward through an indexed file, and reads little of what it passes. Use it inside `guarded`."""

    def __init__(self, handle: pysam.AlignmentFile, genome: Genome, index: Path) -> None:
        self._handle = handle
        self._genome = genome
        self._landmarks = landmarks_of(index, genome, handle.is_cram)
        self._bytes = [landmark.byte for landmark in self._landmarks]
        self._first_byte = self._byte()
        self._size = Path(os.fsdecode(handle.filename)).stat().st_size
        self._records: Iterator[AlignedSegment] = handle.fetch(until_eof=True)

    def records_at(self, share: float) -> Iterator[AlignedSegment]:
        """The records from this share of the file's bytes on, without any that have been taken before."""
        target = self._first_byte + share * (self._size - self._first_byte)
        passed = bisect_right(self._bytes, target)
        if passed and self._bytes[passed - 1] > self._byte():
            self._jump_to(self._landmarks[passed - 1])
        if self._byte() < target:
            for _ in islice(self._records, _MOST_SKIPPED):
                if self._byte() >= target:
                    break
        return self._records

    def _jump_to(self, landmark: Landmark) -> None:
        if self._handle.is_cram:
            self._records = records_in(self._handle, self._genome, Span(landmark.address, UNMAPPED + 1))
        else:
            self._handle.seek(landmark.address)
            self._records = iter(self._handle)

    def _byte(self) -> int:
        offset = self._handle.tell()
        return offset if self._handle.is_cram else offset >> BLOCK_BITS
