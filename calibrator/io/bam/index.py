"""What htslib does not say of an index: where a file's records are dense, and whether it is this file's."""

from __future__ import annotations

import gzip
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.io.bam.regions import UNMAPPED_NAME, Genome

BLOCK_BITS = 16  # The lowest bits of a virtual offset count within a compressed block.
_BAI_DEPTH = 5
_CRAM_END_BYTES = 1_000  # The last container's header and the end marker take less, and any records more.


class Landmark(NamedTuple):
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


def landmarks_of(index: Path, genome: Genome, is_cram: bool) -> list[Landmark]:
    """In the order of the file."""
    return sorted(_cram_landmarks(index, genome) if is_cram else _bam_landmarks(index))


def is_index_of(index: Path, handle: pysam.AlignmentFile) -> bool:
    """Whether an index leads to both ends of a file. Dates cannot tell, since copying changes them.

    Any change to the records moves the last of them. ``handle`` must be at the first, and is used up.
    """
    try:
        if handle.is_cram:
            return _fits_cram(index, Path(os.fsdecode(handle.filename)))
        return _fits_bam(index, handle)
    except (OSError, ValueError, EOFError, OverflowError, struct.error, zlib.error):
        return False


def _fits_bam(index: Path, handle: pysam.AlignmentFile) -> bool:
    """The ends are the first record, the last that has a position, and the first that has none."""
    ends = list(islice(handle, 1))
    landmarks = _bam_landmarks(index)
    if landmarks:
        handle.seek(max(landmarks).address)
        last = {record.reference_id < 0: record for record in islice(handle, 1)}
        if not last:
            return False
        with suppress(OSError):  # Damage further on is the file's fault, and its reader will say so.
            while True not in last and (record := next(handle, None)):
                last[record.reference_id < 0] = record
        ends += last.values()
    return all(record in _at_start_of(record, handle) for record in ends)


def _at_start_of(record: AlignedSegment, handle: pysam.AlignmentFile) -> Iterator[AlignedSegment]:
    if record.reference_id < 0:
        return islice((each for each in handle.fetch(UNMAPPED_NAME) if each.reference_id < 0), 1)
    start = max(record.reference_start, 0)
    return handle.fetch(tid=record.reference_id, start=start, stop=start + 1)


def _fits_cram(index: Path, cram: Path) -> bool:
    """Each container starts with its size, which is where its last slice ends."""
    sizes: dict[int, int] = {}
    for *_, byte, offset, size in _cram_slices(index):
        sizes[byte] = max(sizes.get(byte, 0), offset + size)
    if not sizes:
        return False
    with cram.open("rb") as file:
        for byte in (min(sizes), max(sizes)):
            file.seek(byte)
            if int.from_bytes(file.read(4), "little") != sizes[byte]:
                return False
        return file.seek(0, os.SEEK_END) - byte - sizes[byte] < _CRAM_END_BYTES


def _cram_slices(index: Path) -> list[list[int]]:
    """The contig, start and span of each slice, its container's offset, and its own offset and size."""
    with gzip.open(index) as lines:
        return [list(map(int, line.split())) for line in lines]


def _cram_landmarks(index: Path, genome: Genome) -> list[Landmark]:
    """The first container that starts at each position."""
    first_bytes: dict[int, int] = {}
    for contig, start, _, byte, *_ in _cram_slices(index):
        position = int(genome.positions(np.array(contig), np.array(start - 1)))
        first_bytes.setdefault(position, byte)
    # A container may hold several contigs, and then starts with the first of them.
    first_positions: dict[int, int] = {}
    for position, byte in sorted(first_bytes.items()):
        first_positions.setdefault(byte, position)
    return [Landmark(byte, position) for byte, position in first_positions.items()]


def _bam_landmarks(index: Path) -> list[Landmark]:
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
    return [Landmark(offset >> BLOCK_BITS, offset) for offset in offsets if offset]
