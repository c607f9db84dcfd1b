"""The loops of `packed`. Nothing checks a record's tags before these do, so they trust no size in them."""

import numpy as np

from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.core.reads import UNKNOWN_QUALITY
from calibrator.io.bam.packed import MISSING, NO_QUALITY, PackedRecords, TagValues

DAMAGED = -2
TAG_HEAD = 3  # A tag starts with its name and its type.
ARRAY_HEAD = 5  # An array then has the type of its items and their number.
TEXT = ord("Z")
ARRAY = ord("B")
_HEXADECIMAL = ord("H")

_ITEM_SIZES = np.zeros(256, np.int64)
_ITEM_SIZES[list(b"AcCsSiIfd")] = [1, 1, 1, 2, 2, 4, 4, 4, 8]
# These are the letters of BAM's codes for bases, on the record's strand and on the other.
_LETTERS = np.frombuffer(b"NACNGNNNTNNNNNNN" + b"NTGNCNNNANNNNNNN", np.uint8).reshape(2, 16)


@borrowing_helper
def read_number(data: np.ndarray, start: int, size: int) -> int:
    """An unsigned number of so many bytes."""
    number = 0
    for byte in range(size):
        number |= to_int(data[start + byte]) << (8 * byte)
    return number


@borrowing_helper
def end_of_tag(data: np.ndarray, start: int, stop: int) -> int:
    """Where the tag at ``start`` ends, or `DAMAGED` if that is not by ``stop``."""
    value = start + TAG_HEAD
    if value >= stop:
        return DAMAGED
    kind = data[value - 1]
    if kind == TEXT or kind == _HEXADECIMAL:  # noqa: SIM109
        for byte in range(np.uint64(value), np.uint64(stop)):
            if data[byte] == 0:
                return int(np.int64(byte)) + 1
        return DAMAGED
    if kind == ARRAY:
        if value + ARRAY_HEAD > stop:
            return DAMAGED
        kind = data[value]
        end = value + ARRAY_HEAD + _ITEM_SIZES[kind] * read_number(data, value + 1, 4)
    else:
        end = value + _ITEM_SIZES[kind]
    return end if _ITEM_SIZES[kind] and end <= stop else DAMAGED


@borrowing_helper
def _note_value(data: np.ndarray, start: int, end: int, row: int, found: TagValues) -> None:
    value = start + TAG_HEAD
    if data[value - 1] == TEXT:
        found.kinds[row] = TEXT
        end -= 1
    elif data[value - 1] == ARRAY:
        found.kinds[row] = data[value]
        value += ARRAY_HEAD
    found.starts[row] = value
    found.sizes[row] = end - value


@kernel
def find_tag(records: PackedRecords, code: int, found: TagValues) -> None:
    for row in range(len(records.starts)):
        found.sizes[row] = MISSING
        start = records.tags[row]
        while start < records.stops[row]:
            end = end_of_tag(records.data, start, records.stops[row])
            if end == DAMAGED:
                break
            if read_number(records.data, start, 2) == code:
                _note_value(records.data, start, end, row, found)
                break
            start = end


@kernel
def join_texts(data: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each text up to any zero byte in it, and then a zero byte."""
    joined = np.zeros(sizes.sum() + len(sizes), np.uint8)
    size = 0
    for row in range(len(starts)):
        for byte in data[starts[row] : starts[row] + sizes[row]]:
            if byte == 0:
                break
            joined[size] = byte
            size += 1
        size += 1
    return joined[:size]


@borrowing_helper
def copy_values(source: np.ndarray, target: np.ndarray, is_turned: bool) -> None:
    """Copy as many values as ``target`` takes, from the last to the first if ``is_turned``."""
    if is_turned:
        last = np.uint64(len(target) - 1)
        for index in range(np.uint64(len(target))):
            target[index] = source[last - index]
    else:
        for index in range(np.uint64(len(target))):
            target[index] = source[index]


@borrowing_helper
def unpack_letters(codes: np.ndarray, letters: np.ndarray, is_turned: bool) -> None:
    """Spell a record's bases, as the other strand has them if ``is_turned``. Any ambiguous base is an N."""
    table = _LETTERS[np.uint8(is_turned)]
    for base in range(len(letters)):
        pair = np.int64(codes[np.uint64(base >> 1)])
        code = pair >> (4 - 4 * (base & 1)) & 15
        letters[np.uint64(len(letters) - 1 - base if is_turned else base)] = table[np.uint64(code)]


@kernel
def sequenced_bases(
    records: PackedRecords, is_reverse: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The letters and qualities of all records, end to end, in the order in which they were sequenced."""
    letters = np.empty(offsets[-1], np.uint8)
    qualities = np.full(offsets[-1], UNKNOWN_QUALITY, np.uint8)
    for row in range(len(is_reverse)):
        span = slice(offsets[row], offsets[row + 1])
        unpack_letters(records.data[records.bases[row] :], letters[span], is_reverse[row])
        stored = records.data[records.qualities[row] : records.tags[row]]
        if len(stored) and stored[0] != NO_QUALITY:
            copy_values(stored, qualities[span], is_reverse[row])
    return letters, qualities


@kernel
def values_of_bases(
    data: np.ndarray, starts: np.ndarray, is_turned: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """A tag's byte for each base, end to end. A record whose start is negative gets zeros."""
    values = np.zeros(offsets[-1], np.uint8)
    for row in range(len(starts)):
        if starts[row] >= 0:
            copy_values(data[starts[row] :], values[offsets[row] : offsets[row + 1]], is_turned[row])
    return values
