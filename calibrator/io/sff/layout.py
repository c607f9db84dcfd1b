"""What SFF's reader and writer, and those of its text dump, agree on."""

import struct
from typing import TypeVar

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Calls
from calibrator.io.source import Source
from calibrator.notices import reading

MAGIC = b".sff"
VERSION = 1
FLOWGRAM_FORMAT = 1
# Magic, version, index offset and length, reads, header length, key length, flows, flowgram format.
FILE_HEADER = struct.Struct(">4sIQIIHHHB")
READ_HEADER_BYTES = 16


Size = TypeVar("Size", int, np.ndarray)


def is_sff(source: Source) -> bool:
    return source.head.startswith(MAGIC)


def padded(size: Size) -> Size:
    return (size + 7) & ~7


def file_header(reads: int, flow_order: str, key: str) -> bytes:
    """The header of a file with no index."""
    length = padded(FILE_HEADER.size + len(flow_order) + len(key))
    fixed = FILE_HEADER.pack(MAGIC, VERSION, 0, 0, reads, length, len(key), len(flow_order), FLOWGRAM_FORMAT)
    return (fixed + (flow_order + key).encode()).ljust(length, b"\0")


def settle_key(source: Source, stated: str) -> str:
    """The user's key, or else the file's."""
    if source.key is not None:
        return source.key
    if set(stated.upper()) - set(NUCLEOTIDES):
        source.warn(reading.KEY_IGNORED)
        return ""
    return stated.upper()


def warn_of_odd_clips(source: Source, calls: Calls) -> None:
    sizes = np.diff(calls.offsets)[:, None]
    lefts, rights = calls.clips[:, ::2], calls.clips[:, 1::2]
    if (rights > sizes).any():
        source.warn(reading.CLIPS_BEYOND_READS)
    # A left clip just after the right one is the ordinary way to mark an empty insert.
    if (lefts.max(axis=1) > np.where(rights > 0, rights, sizes).min(axis=1) + 1).any():
        source.warn(reading.CROSSED_CLIPS)
