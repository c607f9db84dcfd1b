"""Using htslib without its messages, turning its records into bytes and back, and compressing those for BAM.

pysam gives a record's bytes only to a file, so `pack` and `unpack` hand it one that lies in memory.

The htslib in pysam compresses with zlib, which would take longer than all the rest of writing. ISA-L is three
times as fast as zlib's level 3, and its files are about as small. It exists only for the usual processors.
"""

from __future__ import annotations

import os
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import pysam
from pysam import AlignedSegment
from xopen import xopen

from calibrator.core.cleanup import temporary_folder
from calibrator.core.threads import in_order
from calibrator.errors import OutputError
from calibrator.io.source import reason

try:
    from isal import isal_zlib as fast_zlib
except ImportError:
    import zlib as fast_zlib  # type: ignore[no-redef]

_TEMPORARY_FOLDER = "the temporary folder (TMPDIR)"
_SIZE_BYTES = 4  # A BAM record starts with the size of the rest of it.

_LEVEL = 1
_RAW_DEFLATE = -15
_BLOCK_BYTES = 0xFF00  # So much data still fits a block if it does not shrink.
# A block is a gzip member, whose header goes on to give the block's size.
_HEADER = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
_END_OF_FILE_BYTES = 28


class _Settings:
    """Silences htslib, and lets text that is not UTF-8 pass, for as long as any thread is inside.

    Both settings belong to the whole process, so those of the user's own program are put back afterwards.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._verbosity = pysam.set_verbosity(0)
                self._handler = pysam.set_encoding_error_handler("surrogateescape")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                pysam.set_verbosity(self._verbosity)
                pysam.set_encoding_error_handler(self._handler)


quietly = _Settings()


class AlignmentFile(pysam.AlignmentFile):
    """A file that is closed if it fails to open. Left open, it would print a traceback when collected."""

    def _open(self, *arguments: Any, **options: Any) -> None:
        try:
            super()._open(*arguments, **options)  # type: ignore[misc]
        except Exception:
            with suppress(OSError):
                self.close()
            raise


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for htslib, which needs real files. A failure to write there is one clear line."""
    with quietly, ExitStack() as resources:
        try:
            yield resources.enter_context(temporary_folder())
        except BrokenPipeError:
            raise
        except OSError as error:
            raise cannot_spool(error) from error


def cannot_spool(error: Exception) -> OutputError:
    """The error for a temporary file. htslib does not say why it failed to write one."""
    return OutputError(_TEMPORARY_FOLDER, f"cannot be written, perhaps for lack of space: {reason(error)}")


def pack(records: Iterable[AlignedSegment], contigs: int) -> list[bytes]:
    """Each record as it would stand in a BAM file. Unlike pysam's objects, bytes can be pickled."""
    data = _as_uncompressed_bam(records, contigs)
    start = len(_empty_bam(contigs))
    packed = []
    while start < len(data):
        stop = start + packed_size(data, start)
        packed.append(data[start:stop])
        start = stop
    return packed


def unpack(packed: Iterable[bytes], contigs: int) -> list[AlignedSegment]:
    """The records that `pack` was given. They know their contig's number, but not its name."""
    with _memory_file() as memory:
        memory.write(b"".join([_empty_bam(contigs), *packed]))
        memory.seek(0)
        try:
            with AlignmentFile(memory, "rb", check_sq=False, ignore_truncation=True) as file:
                return list(file.fetch(until_eof=True))
        except (OSError, ValueError) as error:
            raise DamagedRecordError from error


class DamagedRecordError(Exception):
    """The bytes are no BAM records. They may have come from a damaged HDF5 file."""

    def __str__(self) -> str:
        return "a record is not valid"


def packed_size(data: bytes, start: int) -> int:
    """The size of the record that starts at this offset."""
    return _SIZE_BYTES + int.from_bytes(data[start : start + _SIZE_BYTES], "little")


@contextmanager
def _memory_file() -> Iterator[IO[bytes]]:
    """A file with a descriptor and no name. Only Linux can keep it off the disk."""
    try:
        in_memory = hasattr(os, "memfd_create")
        with quietly, os.fdopen(os.memfd_create("records"), "r+b") if in_memory else TemporaryFile() as file:
            yield file
    except OSError as error:
        raise cannot_spool(error) from error


def _as_uncompressed_bam(records: Iterable[AlignedSegment], contigs: int) -> bytes:
    with _memory_file() as memory:
        with AlignmentFile(memory, "wbu", header=_numbered_header(contigs)) as file:
            for record in records:
                file.write(record)
        memory.seek(0)
        with xopen(memory, "rb", format="gz", threads=0) as blocks:
            return blocks.read()


@lru_cache(maxsize=4)
def _empty_bam(contigs: int) -> bytes:
    return _as_uncompressed_bam([], contigs)


@lru_cache(maxsize=4)
def _numbered_header(contigs: int) -> pysam.AlignmentHeader:
    names = [str(number) for number in range(max(contigs, 1))]
    return pysam.AlignmentHeader.from_references(names, [1] * len(names), add_sq_text=False)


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
        # Nothing else is left to do by now, so other threads compress while this one fetches the records.
        file.writelines(in_order(_block, _pieces(batches), 2))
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
