"""Finding a file's index, and from it the records that lie at any byte of the file.

htslib finds records by position. It has no call that says where a file's records are dense, which an even
subsample and regions of equal size both need. So the offsets are read from the index here.
"""

from __future__ import annotations

import gzip
import os
import struct
from bisect import bisect_right
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.io.bam.regions import UNMAPPED, UNMAPPED_NAME, Genome, Span

_BLOCK_BITS = 16  # The lowest bits of a virtual offset count within a compressed block.
_BAI_DEPTH = 5
# An index says nothing about the inside of a pile-up, so records are passed over there, but only so many.
_MOST_SKIPPED = 20_000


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
