"""What must be known about a CRAM file before htslib decodes it, read from the headers of its containers.

htslib has no call that says which contigs it is going to need. It just looks for each when it gets there.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import BinaryIO

SEVERAL_CONTIGS = -2  # This stands for any contig, in a container that does not name its own.
_UNMAPPED = -1
_FIRST_CONTAINER = 26
_END_MARKER_BYTES = 38
_CHECKSUM_BYTES = 4
_UNCOMPRESSED = 0
_MAP_BYTES = 64
_REFERENCE_NOT_REQUIRED = b"RR\0"


def has_end_marker(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _END_MARKER_BYTES, 0))
        return b"EOF" in file.read()


def needed_contigs(path: Path) -> set[int]:
    """The numbers of the contigs whose bases must come from a reference."""
    needed = set()
    with path.open("rb") as file:
        major_version = file.read(_FIRST_CONTAINER)[4]
        if major_version != 3:
            return {SEVERAL_CONTIGS}
        is_sam_header = True
        while size_field := file.read(4):
            contig, slices = _container_header(file)
            start = file.tell()
            if not is_sam_header and contig != _UNMAPPED and slices and _needs_reference(file, slices[0]):
                needed.add(contig)
            file.seek(start + int.from_bytes(size_field, "little"))
            is_sam_header = False
    return needed


def _container_header(file: BinaryIO) -> tuple[int, list[int]]:
    """The container's contig, and where each of its slices starts."""
    contig = _integer(file)
    _skip_integers(file, 3)  # These are the position, the span and the number of records.
    _skip_long_integer(file)
    _skip_long_integer(file)
    _skip_integers(file, 1)
    slices = [_integer(file) for _ in range(_integer(file))]
    file.read(_CHECKSUM_BYTES)
    return contig, slices


def _needs_reference(file: BinaryIO, first_slice: int) -> bool:
    """A container may instead spell out all its bases, or hold its own stretch of the reference."""
    start = file.tell()
    if _open_block(file) and _REFERENCE_NOT_REQUIRED in file.read(_MAP_BYTES):
        return False
    file.seek(start + first_slice)
    if not _open_block(file):
        return True
    _skip_integers(file, 4)  # These are the contig, the position, the span and the number of records.
    _skip_long_integer(file)
    _skip_integers(file, 1)
    _skip_integers(file, _integer(file))
    block_of_embedded_reference = _integer(file)
    return block_of_embedded_reference < 0


def _open_block(file: BinaryIO) -> bool:
    """Move to a block's content, and say whether that can be read as it is."""
    method = _byte(file)
    _byte(file)
    _skip_integers(file, 3)
    return method == _UNCOMPRESSED


def _integer(file: BinaryIO) -> int:
    """A number in the code ITF-8, in which each leading 1 bit stands for one more byte."""
    first = _byte(file)
    more = min(_leading_ones(first), 4)
    rest = int.from_bytes(file.read(more), "big")
    if more < 4:
        return (first & (0x7F >> more)) << (8 * more) | rest
    # Of the fifth byte only the lower half counts, and the 32 bits have a sign.
    value = (first & 0x0F) << 28 | (rest >> 8) << 4 | (rest & 0x0F)
    return value - (1 << 32) if value >= 1 << 31 else value


def _skip_integers(file: BinaryIO, count: int) -> None:
    for _ in range(count):
        _integer(file)


def _skip_long_integer(file: BinaryIO) -> None:
    file.read(_leading_ones(_byte(file)))


def _leading_ones(byte: int) -> int:
    return 8 - (byte ^ 0xFF).bit_length()


def _byte(file: BinaryIO) -> int:
    data = file.read(1)
    if not data:
        raise EOFError("it ends inside a container")
    return data[0]
