"""Compressing records for BAM.

The htslib in pysam uses zlib, which would take longer than all the rest of writing. ISA-L, which xopen brings
on the usual processors, is three times as fast as zlib's level 3, and its files are about as small.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

try:
    from isal import isal_zlib as fast_zlib
except ImportError:
    import zlib as fast_zlib  # type: ignore[no-redef]

_LEVEL = 1
_RAW_DEFLATE = -15
_BLOCK_BYTES = 0xFF00  # So much data still fits a block if it does not shrink.
# A block is a gzip member, whose header goes on to give the block's size.
_HEADER = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
_END_OF_FILE_BYTES = 28


def compress(data: bytes | memoryview) -> bytes:
    return fast_zlib.compress(data, _LEVEL, _RAW_DEFLATE)


def decompress(deflated: bytes) -> bytes:
    return fast_zlib.decompress(deflated, _RAW_DEFLATE)


def append_records(path: Path, batches: Iterable[list[bytes]]) -> None:
    """Add packed records to a BAM file that htslib has closed."""
    with path.open("r+b") as file:
        file.seek(-_END_OF_FILE_BYTES, 2)
        end_of_file = file.read()
        file.seek(-_END_OF_FILE_BYTES, 2)
        file.writelines(map(_block, _pieces(batches)))
        file.write(end_of_file)


def _pieces(batches: Iterable[list[bytes]]) -> Iterator[memoryview]:
    """The data of each block. They are the same however the records were batched."""
    rest = memoryview(b"")
    for records in batches:
        rest = memoryview(b"".join([rest, *records]))
        while len(rest) >= _BLOCK_BYTES:
            yield rest[:_BLOCK_BYTES]
            rest = rest[_BLOCK_BYTES:]
    if rest:
        yield rest


def _block(data: memoryview) -> bytes:
    deflated = compress(data)
    if len(deflated) > len(data):
        deflated = zlib.compress(data, 0, _RAW_DEFLATE)
    trailer = struct.pack("<II", fast_zlib.crc32(data), len(data))
    size = len(_HEADER) + 2 + len(deflated) + len(trailer)
    return b"".join([_HEADER, struct.pack("<H", size - 1), deflated, trailer])
