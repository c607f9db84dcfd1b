"""What SFF's reader and writer, and those of its text dump, agree on.

A file is a header and then a record for each read. A record has two parts, each padded to 8 bytes: a header
with the clips and the name, and then the signals and, for each base, a flow step, a letter and a quality.
"""

import struct
from typing import NamedTuple, TypeVar

import numpy as np

from calibrator import notices
from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Calls
from calibrator.io.source import Source

MAGIC = b".sff"
VERSION = 1
FLOWGRAM_FORMAT = 1
ALIGNMENT = 8
FILE_HEADER = struct.Struct(">4sIQIIHHHB")

# Where each field lies in a read's header, which starts with its own length. The name follows them.
NAME_LENGTH_OFFSET = 2
BASE_COUNT_OFFSET = 4
CLIPS_OFFSET = 8
READ_HEADER_BYTES = 16
BYTES_PER_FLOW = 2
BYTES_PER_BASE = 3

# The columns of `Calls.clips`. Clips count bases from 1, and 0 means that there is none.
QUALITY_LEFT = 0
QUALITY_RIGHT = 1
LEFT_CLIPS = slice(0, None, 2)
RIGHT_CLIPS = slice(1, None, 2)

Size = TypeVar("Size", int, np.ndarray)


class FileHeader(NamedTuple):
    """The fields of `FILE_HEADER`. The flow order and the key follow them."""

    magic: bytes
    version: int
    index_offset: int
    index_length: int
    reads: int
    length: int
    key_length: int
    flows: int
    flowgram_format: int


class RecordArrays(NamedTuple):
    """The records of a batch as the kernels take them. Read i has the part offsets[i]:offsets[i + 1]."""

    signals: np.ndarray  # reads × flows: float32 when they are read, and hundredths when they are written
    name_offsets: np.ndarray
    names: np.ndarray
    base_offsets: np.ndarray
    bases: np.ndarray
    flows: np.ndarray
    qualities: np.ndarray
    clips: np.ndarray


def padded(size: Size) -> Size:
    """The size rounded up to a multiple of `ALIGNMENT`."""
    return size + -size % ALIGNMENT


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where parts of these sizes start when they lie end to end, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


def file_header(reads: int, flow_order: str, key: str) -> bytes:
    """The header of a file with no index."""
    letters = (flow_order + key).encode()
    fields = FileHeader(
        magic=MAGIC,
        version=VERSION,
        index_offset=0,
        index_length=0,
        reads=reads,
        length=padded(FILE_HEADER.size + len(letters)),
        key_length=len(key),
        flows=len(flow_order),
        flowgram_format=FLOWGRAM_FORMAT,
    )
    header = FILE_HEADER.pack(*fields) + letters
    return header.ljust(fields.length, b"\0")


def settle_key(source: Source, stated: str) -> str:
    """The user's key, or else the file's."""
    if source.key is not None:
        return source.key
    key = stated.upper()
    if not set(key) <= set(NUCLEOTIDES):
        source.warn(notices.KEY_IGNORED)
        return ""
    return key


def warn_of_odd_clips(source: Source, calls: Calls) -> None:
    sizes = np.diff(calls.offsets)[:, None]
    rights = calls.clips[:, RIGHT_CLIPS]
    if (rights > sizes).any():
        source.warn(notices.CLIPS_BEYOND_READS)
    first_bases = calls.clips[:, LEFT_CLIPS].max(axis=1)
    last_bases = np.where(rights > 0, rights, sizes).min(axis=1)
    # A left clip just after the right one is the ordinary way to mark an empty insert.
    if (first_bases > last_bases + 1).any():
        source.warn(notices.CROSSED_CLIPS)
