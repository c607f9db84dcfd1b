"""Reading a file that is sorted by position: all of it in one pass, a region, or windows from all across it.

The records of one read may lie anywhere, and each region writes those that start in it. So they are not
joined here. One is the read's main record, and the others become *parts*: rows of `Reads` that only carry
records to an aligned output, as they are. A read whose parts are written must agree with them, and so keeps
its calls.
"""

from __future__ import annotations

import logging
import os
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator import notices
from calibrator.core.headers import fields_of
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.bam.file import NOT_PRIMARY, InputFile, ReadRecords
from calibrator.io.bam.index import BLOCK_BITS, Landmark, index_beside, is_index_of, landmarks_of
from calibrator.io.bam.packed import ELSEWHERE, Packed, join, split, start_of_main, starts_of
from calibrator.io.bam.reader import batches_of
from calibrator.io.bam.regions import UNMAPPED, Genome, Region, Span, records_in, records_of
from calibrator.io.bam.relatives import Relatives, Role
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 2_000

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
            records = islice(file.checked(handle.fetch(until_eof=True)), enough if index else None)
            count = _count_if_sorted(records, genome)
    logger.debug("%s: its index is %s, and %s records were found in order", source.name, index, count)
    return Layout(genome, index, is_sorted=count is not None, records=count or 0, stale_index=stale)


def read_in_order(source: Source, layout: Layout, region: Region | None, with_parts: bool) -> Iterator[Reads]:
    """The reads that start in a region, or else all."""
    with InputFile(source) as file, closing(Relatives(file, layout.genome, region)) as relatives:
        handle = file.open()
        unjoined = _Unjoined(file, records_of(handle, layout.genome, region), relatives.role_of)
        latest = 0
        for reads in unjoined.batches(with_parts):
            positions = read_positions(reads, layout.genome)
            _check_order(reads, np.diff(positions, prepend=latest), source)
            latest = positions[-1]
            file.note_progress(handle)
            yield reads
        split_reads, parts = unjoined.counts[Role.SPLIT], unjoined.counts[Role.PART]
        if with_parts and (split_reads or parts):
            source.warn(notices.RECORDS_NOT_JOINED, reads=split_reads, records=parts)


def read_windows(source: Source, layout: Layout, windows: int, size: int) -> Iterator[Reads]:
    """So many windows of ``size`` reads in a row, spaced evenly over the bytes of an indexed file."""

    def role_of(record: AlignedSegment) -> Role:
        return Role.SPLIT if record.has_tag("SA") else Role.WHOLE

    def records(cursor: Cursor) -> Iterator[AlignedSegment]:
        for window in range(windows):
            following = cursor.records_at((window + 0.5) / windows)
            yield from islice((record for record in following if not record.flag & NOT_PRIMARY), size)

    with InputFile(source) as file:
        yield from _Unjoined(file, records(_cursor(file, layout)), role_of).batches(with_parts=True)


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

    def __init__(
        self, file: InputFile, records: Iterator[AlignedSegment], role_of: Callable[[AlignedSegment], Role]
    ) -> None:
        self.counts: Counter[Role] = Counter()
        self._file = file
        self._records = records
        self._role_of = role_of
        self._roles: list[Role] = []  # Of the rows that have been taken, and are not yet in a batch.

    def batches(self, with_parts: bool) -> Iterator[Reads]:
        # The kind of reads is told from the start of the file, so that every region sees them alike.
        start = self._file.checked(self._file.open().fetch(until_eof=True))
        head = (ReadRecords(0, record) for record in start if record.query_length or not record.is_secondary)
        for reads in batches_of(self._file, self._by_read(with_parts), head):
            roles = np.array(self._roles[: len(reads)])
            del self._roles[: len(reads)]
            is_bound = (roles != Role.WHOLE) & with_parts
            yield reads.with_columns(
                keep_stored=reads.columns.keep_stored | is_bound,
                # The other reads' calls must not depend on whether parts are written.
                no_witness=reads.columns.no_witness | (roles != Role.WHOLE),
                is_part=roles == Role.PART,
            )

    def _by_read(self, with_parts: bool) -> Iterator[ReadRecords]:
        for number, record in enumerate(self._file.checked(self._records)):
            role = self._role_of(record)
            self.counts[role] += 1
            if with_parts or role != Role.PART:
                self._roles.append(role)
                yield ReadRecords(number, record)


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


def read_positions(reads: Reads, genome: Genome) -> np.ndarray:
    """Where the main record of each read starts."""
    return _positions([start_of_main(joined) for joined in reads.columns.record], genome)


def cut_to(reads: Reads, region: Region, genome: Genome) -> tuple[Reads, np.ndarray]:
    """The reads with only their records inside a region left to be written, and which of them have any.

    A read whose main record lies outside becomes a part.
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
    return reads.with_columns(record=column, is_part=reads.columns.is_part | ~is_inside), is_needed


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
