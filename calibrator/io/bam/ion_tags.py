"""The values of Ion Torrent's tags, with whatever is missing or senseless marked as such."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pysam

from calibrator.core.limits import MAX_BASES
from calibrator.io.bam.file import Records

FZ_SCALE = 100
# Our own tag has the flow of each base, where the bases do not follow the flow order, as after a 454 N.
BASE_FLOWS = "zf"
# Torrent Suite moves molecular tags and trimmed bases into these. The molecule is KS, ZT, ZE, SEQ, YE, YT.
BEFORE_INSERT = ("ZT", "ZE")
AFTER_INSERT = ("YE", "YT")

# These are BAM's letters for the types of numbers.
_INTEGERS = {"c": "<i1", "C": "<u1", "s": "<i2", "S": "<u2", "i": "<i4", "I": "<u4"}
_NUMBERS = _INTEGERS | {"f": "<f4"}
_CIGAR_CODES = 16  # An operation of a CIGAR is its length times this, plus its code.


def signal_counts(records: Records, tag: str) -> np.ndarray:
    """How many signals each read has in a tag."""
    found = records.packed.find(tag)
    sizes = np.zeros(len(records), np.int32)
    for own, dtype in _by_type(found.kinds, _INTEGERS):
        sizes[own] = found.sizes[own] // dtype.itemsize
    # Some versions of Torrent Suite write a single value as a placeholder.
    return np.where(sizes > 1, sizes, 0)


def signals(records: Records, tag: str, sizes: np.ndarray, flows: int) -> np.ndarray:
    """Reads × flows: the first ``sizes`` values of a tag, and then zeros."""
    found = records.packed.find(tag)
    result = np.zeros((len(records), flows), np.float32)
    for own, dtype in _by_type(found.kinds, _INTEGERS):
        values = _numbers(records, found.starts[own], flows, dtype)
        result[own] = values * (np.arange(flows, dtype=np.int32) < sizes[own, None])
    return result


def counts(records: Records, tag: str) -> np.ndarray:
    """A tag that counts bases or flows, or -1."""
    found = records.packed.find(tag)
    # The letter of a single number's type comes just before it.
    is_single = (found.kinds == 0) & (found.sizes > 0)
    kinds = records.packed.data[found.starts - 1] * is_single
    values = np.full(len(records), -1, np.int64)
    for own, dtype in _by_type(kinds, _INTEGERS):
        values[own] = _numbers(records, found.starts[own], 1, dtype)[:, 0]
    return sensible_counts(values)


def sensible_counts(values: np.ndarray) -> np.ndarray:
    is_sensible = (values >= 0) & (values <= MAX_BASES)
    return np.where(is_sensible, values, -1).astype(np.int64)


def rows(records: Records, tag: str, size: int) -> np.ndarray:
    """Reads × ``size``: a tag that is an array of that size, or NaN."""
    found = records.packed.find(tag)
    result = np.full((len(records), size), np.nan)
    for own, dtype in _by_type(found.kinds, _NUMBERS):
        whole = own[found.sizes[own] == size * dtype.itemsize]
        with np.errstate(invalid="ignore"):  # A damaged tag may hold any kind of NaN.
            result[whole] = _numbers(records, found.starts[whole], size, dtype)
    return result


def bases(records: Records, tags: tuple[str, ...]) -> list[str]:
    """The bases that these tags hold together."""
    return list(map(str.upper, map("".join, zip(*map(records.packed.texts, tags), strict=True))))


def base_flows(records: Records) -> Iterator[tuple[int, np.ndarray]]:
    """The row and the flows of each read that has our own tag, with at least one flow for each base."""
    found = records.packed.find(BASE_FLOWS)
    dtype = np.dtype(_INTEGERS["S"])
    sizes = found.sizes // dtype.itemsize
    for row in np.flatnonzero(found.are(b"S") & (sizes >= records.sizes) & (records.sizes > 0)).tolist():
        yield row, np.frombuffer(records.packed.data, dtype, sizes[row], found.starts[row]).astype(np.int32)


def hard_clips(records: Records) -> np.ndarray:
    """Reads × 2: the bases that were clipped off the start and the end, in the order of sequencing."""
    packed = records.packed
    dtype = np.dtype(_INTEGERS["I"])
    has_cigar = packed.fields["cigar_size"] > 0
    outer = (packed.cigars, packed.bases - dtype.itemsize)
    operations = np.hstack([_numbers(records, starts, 1, dtype) for starts in outer]).astype(np.int64)
    lengths, codes = np.divmod(operations, _CIGAR_CODES)
    clips = lengths * ((codes == pysam.CHARD_CLIP) & has_cigar[:, None])
    return np.where(packed.has_flag(pysam.FREVERSE)[:, None], clips[:, ::-1], clips)


def _by_type(kinds: np.ndarray, types: dict[str, str]) -> Iterator[tuple[np.ndarray, np.dtype]]:
    """For each of these types that occurs, the rows that have it."""
    for letter, dtype in types.items():
        own = np.flatnonzero(kinds == ord(letter))
        if len(own):
            yield own, np.dtype(dtype)


def _numbers(records: Records, starts: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    """Starts × count: the numbers that lie at these offsets in the records' bytes."""
    data = records.packed.data
    size = count * dtype.itemsize
    if starts.max(initial=0) + size > len(data):
        data = np.concatenate([data, np.zeros(size, np.uint8)])
    return np.lib.stride_tricks.sliding_window_view(data, size)[starts].view(dtype)
