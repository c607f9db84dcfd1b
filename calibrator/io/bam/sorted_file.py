"""Reading a file that is sorted by position: all of it in one pass, a region, or windows from all across it.

The records of one read may lie anywhere, and joining them would take a pass over the whole file for each
region. So they are not joined here. A read that is split over several records keeps its calls, and its other
records become *parts*: rows of `Reads` that only carry secondary or supplementary records to an aligned
output. Their read is written and counted elsewhere, in another row or in another region.

htslib has no call that says where a file's records are dense, which an even subsample and regions of equal
size both need. So the offsets are read from the index here.
"""

from __future__ import annotations

import gzip
import logging
import os
import struct
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator import notices
from calibrator.core.headers import fields_of
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.bam.file import NOT_PRIMARY, InputFile, ReadRecords
from calibrator.io.bam.packed import ELSEWHERE, Packed, join, split, start_of_main, starts_of
from calibrator.io.bam.reader import batches_of
from calibrator.io.bam.regions import UNMAPPED, UNMAPPED_NAME, Genome, Region, Span
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 2_000

_BLOCK_BITS = 16  # The lowest bits of a virtual offset count within a compressed block.
_BAI_DEPTH = 5
# An index says nothing about the inside of a pile-up, so records are passed over there, but only so many.
_MOST_SKIPPED = 20_000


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
        head = (ReadRecords(0, record) for record in start if not record.flag & NOT_PRIMARY)
        for reads in batches_of(self._file, self._by_read(), head):
            is_part = _take(self._are_parts, len(reads))
            is_kept = is_part | _take(self._are_split, len(reads)) | reads.columns.keep_stored
            yield reads.with_columns(keep_stored=is_kept, is_part=is_part)

    def _by_read(self) -> Iterator[ReadRecords]:
        for number, record in enumerate(self._file.checked(self._records)):
            is_part = bool(record.flag & NOT_PRIMARY)
            is_split = not is_part and record.has_tag("SA")
            self.parts += is_part
            self.split_reads += is_split
            if self._with_parts or not is_part:
                self._are_parts.append(is_part)
                self._are_split.append(is_split)
                yield ReadRecords(number, record)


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


class _Landmark(NamedTuple):
    """A point at which reading can start."""

    byte: int
    address: int  # A virtual offset in BAM, and a position in CRAM.


def index_beside(path: Path, is_cram: bool) -> Path | None:
    """The index that htslib would use."""
    for suffix in [".crai"] if is_cram else [".csi", ".bai"]:
        for candidate in (f"{path}{suffix}", f"{path.with_suffix('')}{suffix}"):
            if os.access(candidate, os.R_OK):
                return Path(candidate)
    return None


def records_in(handle: pysam.AlignmentFile, genome: Genome, span: Span) -> Iterator[AlignedSegment]:
    """The records that start in a span, in the order of the file."""
    for contig, start, stop in genome.stretches(span):
        for record in handle.fetch(tid=contig, start=start, stop=stop):
            if record.reference_start >= start or start == 0:
                yield record
    if span.start <= UNMAPPED < span.stop:
        yield from (record for record in handle.fetch(UNMAPPED_NAME) if record.reference_id < 0)


class Cursor:
    """Moves forward through an indexed file, and reads little of what it passes. Use it inside `guarded`."""

    def __init__(self, handle: pysam.AlignmentFile, genome: Genome, index: Path) -> None:
        self._handle = handle
        self._genome = genome
        self._landmarks = sorted(_cram_landmarks(index, genome) if handle.is_cram else _bam_landmarks(index))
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

    def _jump_to(self, landmark: _Landmark) -> None:
        if self._handle.is_cram:
            self._records = records_in(self._handle, self._genome, Span(landmark.address, UNMAPPED + 1))
        else:
            self._handle.seek(landmark.address)
            self._records = iter(self._handle)

    def _byte(self) -> int:
        offset = self._handle.tell()
        return offset if self._handle.is_cram else offset >> _BLOCK_BITS


def _cram_landmarks(index: Path, genome: Genome) -> list[_Landmark]:
    """The first container that starts at each position."""
    first_bytes: dict[int, int] = {}
    with gzip.open(index) as lines:
        for line in lines:
            contig, start, _, byte, *_ = map(int, line.split())
            position = int(genome.positions(np.array(contig), np.array(start - 1)))
            first_bytes.setdefault(position, byte)
    # A container may hold several contigs, and then starts with the first of them.
    first_positions: dict[int, int] = {}
    for position, byte in sorted(first_bytes.items()):
        first_positions.setdefault(byte, position)
    return [_Landmark(byte, position) for byte, position in first_positions.items()]


def _bam_landmarks(index: Path) -> list[_Landmark]:
    """Where the records of each bin begin. The SAM specification describes BAI, and CSI is much like it."""
    content = index.read_bytes()
    is_csi = not content.startswith(b"BAI\x01")
    stream = BytesIO(gzip.decompress(content) if is_csi else content)

    def take(layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, stream.read(struct.calcsize(layout)))

    stream.seek(4)
    depth = _BAI_DEPTH
    if is_csi:
        _, depth, extra_bytes = take("<3i")
        stream.seek(extra_bytes, os.SEEK_CUR)
    real_bins = (8 ** (depth + 1) - 1) // 7  # A bin with a higher number holds counts, and no offsets.
    offsets: set[int] = set()
    for _ in range(*take("<i")):
        for _ in range(*take("<i")):
            number, chunks = take("<I8xi" if is_csi else "<Ii")
            edges = take(f"<{2 * chunks}Q")
            if number < real_bins:
                offsets.update(edges[:1])
        if not is_csi:
            (windows,) = take("<i")
            offsets.update(take(f"<{windows}Q"))
    return [_Landmark(offset >> _BLOCK_BITS, offset) for offset in offsets if offset]
