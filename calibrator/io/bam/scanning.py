"""A BAM file's records, taken straight from its bytes.

Through pysam, each record would become an object and then bytes again, which takes three times as long.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from io import BufferedReader
from typing import BinaryIO

import numpy as np
import pysam
from xopen import xopen

from calibrator.core.jit import borrowing_helper, kernel
from calibrator.io.bam.htslib import pack, packed_size, unpack
from calibrator.io.bam.packed import FIELDS, PackedRecords, read_number

_GZIP_START = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 20
_LARGEST_RECORD = 1 << 26
_FIELD_BYTES = FIELDS.itemsize
_NUMBER = struct.Struct("<I")
# A bit for the code of each CIGAR operation that has bases of the read.
_HAS_BASES = sum(
    1 << code for code in (pysam.CMATCH, pysam.CINS, pysam.CSOFT_CLIP, pysam.CEQUAL, pysam.CDIFF)
)


def scan(file: BufferedReader, contigs: int) -> Iterator[PackedRecords]:
    """The records of a file whose header htslib has accepted. Damage is raised once it is reached."""
    is_compressed = file.peek().startswith(_GZIP_START)
    with xopen(file, "rb", format="gz", threads=0) if is_compressed else file as content:
        _skip_header(content)
        rest = b""
        while more := content.read(max(_CHUNK_BYTES, len(rest))):
            data = rest + more
            stops = find_stops(np.frombuffer(data, np.uint8))
            end = int(stops[-1]) if len(stops) else 0
            if end:
                yield from _checked(PackedRecords.in_bytes(memoryview(data)[:end], stops), contigs)
            rest = data[end:]
            if len(rest) >= _FIELD_BYTES and not _FIELD_BYTES <= packed_size(rest, 0) <= _LARGEST_RECORD:
                raise ValueError("a record has an impossible size")
        if rest:
            raise ValueError("it ends inside a record")


def _skip_header(content: BinaryIO) -> None:
    def number() -> int:
        return _NUMBER.unpack(content.read(_NUMBER.size))[0]

    number()  # These are the magic bytes.
    content.read(number())
    for _ in range(number()):
        content.read(number() + _NUMBER.size)  # A contig has a name and a length.


def _checked(records: PackedRecords, contigs: int) -> Iterator[PackedRecords]:
    """From the first unusual record on, htslib repairs them or refuses them."""
    fields = records.fields
    is_usual = (fields["bases"] >= 0) & (records.tags <= records.stops) & (fields["name_size"] > 0)
    is_usual &= records.data.take(records.cigars - 1, mode="clip") == 0
    for name in ("contig", "mate_contig"):
        is_usual &= (fields[name] >= -1) & (fields[name] < contigs)
    check_cigars(records, records.has_flag(pysam.FUNMAP), is_usual)
    if is_usual.all():
        yield records
        return
    listed = records.listed()
    usual = int(np.argmin(is_usual))
    if usual:
        yield PackedRecords.of(listed[:usual])
    yield PackedRecords.of(pack(unpack(listed[usual:], contigs), contigs))


@kernel
def find_stops(data: np.ndarray) -> np.ndarray:
    """Where each record ends, up to the first that is incomplete or too short for its fields."""
    stops = np.empty(len(data) // _FIELD_BYTES, np.int64)
    count = 0
    stop = 0
    while stop + _FIELD_BYTES <= len(data):
        size = 4 + read_number(data, stop, 4)
        stop += size
        if size < _FIELD_BYTES or stop > len(data):
            break
        stops[count] = stop
        count += 1
    return stops[:count]


@kernel
def check_cigars(records: PackedRecords, is_unmapped: np.ndarray, is_usual: np.ndarray) -> None:
    """Clear ``is_usual`` for each mapped record whose CIGAR is for another number of bases than it has."""
    for row in range(len(is_usual)):
        size = records.tags[row] - records.qualities[row]
        if is_usual[row] and size and not is_unmapped[row] and records.bases[row] > records.cigars[row]:
            is_usual[row] = _bases_in_cigar(records.data, records.cigars[row], records.bases[row]) == size


@borrowing_helper
def _bases_in_cigar(data: np.ndarray, start: int, stop: int) -> int:
    bases = 0
    for offset in range(start, stop, 4):
        operation = read_number(data, offset, 4)
        bases += (operation >> 4) * (_HAS_BASES >> (operation & 15) & 1)
    return bases
