"""Many records in BAM's own bytes, whose fields are read all at once.

pysam takes some microseconds for each field of each record, which is too long for a genome. Nothing checks a
record's tags before the kernels here do, so they trust no size in them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pysam

from calibrator.core.calls import UNKNOWN_QUALITY
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.io.bam.htslib import DamagedRecordError, packed_size

# A record starts with these fields. Its name, CIGAR, bases, qualities and tags follow in that order.
FIELDS = np.dtype(
    [
        ("size", "<i4"),  # This counts the bytes after itself.
        ("contig", "<i4"),
        ("position", "<i4"),
        ("name_size", "u1"),
        ("mapping_quality", "u1"),
        ("bin", "<u2"),
        ("cigar_size", "<u2"),
        ("flag", "<u2"),
        ("bases", "<i4"),
        ("mate_contig", "<i4"),
        ("mate_position", "<i4"),
        ("template_length", "<i4"),
    ]
)
_CONTIG_AND_POSITION = slice(4, 12)
_ALL = slice(None)
NO_QUALITY = 0xFF  # A record with no qualities has this in their place.
MISSING = -1  # This is the size of a tag that a record lacks, or that follows a damaged one.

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

ELSEWHERE = -1  # A record with this number belongs to another region, and is not written.
_NUMBER_BYTES = 8
_HEAD = np.dtype([("number", "<i8"), ("size", "<u4")])  # A value of the column "record" starts with these.


class TagValues(NamedTuple):
    """Where one tag's values lie in the records' bytes."""

    kinds: np.ndarray  # BAM's letter for text or for the items of an array, and otherwise 0.
    starts: np.ndarray
    sizes: np.ndarray  # In bytes, or `MISSING`.

    def are(self, kinds: bytes) -> np.ndarray:
        return np.any([self.kinds == kind for kind in kinds], axis=0)


class PackedRecords(NamedTuple):
    """Some records end to end. All but ``data`` have a value for each, and most are offsets into ``data``."""

    data: np.ndarray
    fields: np.ndarray
    starts: np.ndarray
    cigars: np.ndarray
    bases: np.ndarray
    qualities: np.ndarray
    tags: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, records: Sequence[bytes]) -> PackedRecords:
        """The records must be as htslib wrote them, or else be checked with `are_whole`."""
        return cls.in_bytes(b"".join(records), np.cumsum(list(map(len, records)), dtype=np.int64))

    @classmethod
    def in_bytes(cls, joined: bytes | memoryview, stops: np.ndarray) -> PackedRecords:
        """Likewise, for records that lie end to end already."""
        data = np.frombuffer(joined, np.uint8)
        starts = stops - np.diff(stops, prepend=0)
        fields = data[starts[:, None] + np.arange(FIELDS.itemsize)].view(FIELDS)[:, 0]
        cigars = starts + FIELDS.itemsize + fields["name_size"]
        bases = cigars + 4 * fields["cigar_size"].astype(np.int64)
        qualities = bases + (fields["bases"].astype(np.int64) + 1) // 2
        return cls(data, fields, starts, cigars, bases, qualities, qualities + fields["bases"], stops)

    def listed(self, rows: np.ndarray | slice = _ALL) -> list[bytes]:
        """The bytes of each of some records."""
        data = self.data.data
        spans = map(slice, self.starts[rows].tolist(), self.stops[rows].tolist())
        return [data[span].tobytes() for span in spans]

    def are_whole(self) -> bool:
        """Whether each record is as long as it says, and has room for all that its fields announce."""
        has_own_size = self.fields["size"] == self.stops - self.starts - FIELDS["size"].itemsize
        return bool(np.all(has_own_size & (self.fields["bases"] >= 0) & (self.tags <= self.stops)))

    def has_flag(self, flags: int) -> np.ndarray:
        """Whether each record has any of these flags."""
        return self.fields["flag"] & flags != 0

    def has_qualities(self) -> np.ndarray:
        first_qualities = self.data.take(self.qualities, mode="clip")
        return (self.fields["bases"] == 0) | (first_qualities != NO_QUALITY)

    def sequenced_bases(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All letters and qualities, end to end, in the order of sequencing. Each starts at its offset."""
        return sequenced_bases(self, self.has_flag(pysam.FREVERSE), offsets)

    def names(self) -> list[str]:
        starts = self.starts + FIELDS.itemsize
        return self._texts(starts, np.maximum(self.cigars - 1 - starts, 0))

    def has_equal_sign(self, row: int) -> bool:
        """Whether a record has = for a base that matches the reference, as SAM allows."""
        pairs = self.data[self.bases[row] : self.qualities[row]]
        return not np.column_stack([pairs >> 4, pairs & 15]).ravel()[: self.fields["bases"][row]].all()

    def find(self, tag: str, *, only_arrays: bool = False) -> TagValues:
        found = TagValues(np.zeros(len(self.starts), np.uint8), *np.zeros((2, len(self.starts)), np.int64))
        find_tag(self, tag_code(tag), only_arrays, found)
        return found

    def texts(self, tag: str) -> list[str]:
        """A tag's text in each record, which is empty if it has none."""
        found = self.find(tag)
        return self._texts(found.starts, np.where(found.are(b"Z"), found.sizes, 0))

    def _texts(self, starts: np.ndarray, sizes: np.ndarray) -> list[str]:
        joined = join_texts(self.data, starts, sizes).tobytes()
        first = joined[: joined.find(0) + 1]
        # Most tags are the same in all records, and one string for all is quicker to compare and to spool.
        if len(first) * len(starts) == len(joined) and first * len(starts) == joined:
            return [first[:-1].decode(errors="surrogateescape")] * len(starts)
        return joined.decode(errors="surrogateescape").split("\0")[:-1]


def starts_of(records: Sequence[bytes]) -> np.ndarray:
    """Two rows: the contig and the position of each record."""
    fields = b"".join([data[_CONTIG_AND_POSITION] for data in records])
    return np.frombuffer(fields, "<i4").reshape(-1, 2).T


def lost_tags(old: Sequence[bytes], new: Sequence[bytes]) -> dict[str, int]:
    """How many tags of each name the ``old`` records have, which the same records in ``new`` lack."""
    counts = count_lost_tags(PackedRecords.of(old), PackedRecords.of(new))
    codes = np.flatnonzero(counts).tolist()
    return {code.to_bytes(2, "little").decode("ascii", "replace"): int(counts[code]) for code in codes}


def tag_code(tag: str) -> int:
    """A tag's two letters as one number."""
    return int.from_bytes(tag.encode(), "little")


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
def find_tag(records: PackedRecords, code: int, only_arrays: bool, found: TagValues) -> None:
    for row in range(len(records.starts)):
        found.sizes[row] = MISSING
        start = records.tags[row]
        while start < records.stops[row]:
            end = end_of_tag(records.data, start, records.stops[row])
            if end == DAMAGED:
                break
            is_wanted = not only_arrays or records.data[start + 2] == ARRAY
            if is_wanted and read_number(records.data, start, 2) == code:
                _note_value(records.data, start, end, row, found)
                break
            start = end


@borrowing_helper
def _list_tags(records: PackedRecords, row: int, codes: np.ndarray) -> int:
    """Fill in the codes of a record's tags, and count them."""
    count = 0
    start = records.tags[row]
    while start < records.stops[row]:
        end = end_of_tag(records.data, start, records.stops[row])
        if end == DAMAGED:
            break
        codes[count] = read_number(records.data, start, 2)
        count += 1
        start = end
    return count


@kernel
def count_lost_tags(old: PackedRecords, new: PackedRecords) -> np.ndarray:
    lost = np.zeros(1 << 16, np.int64)
    unmatched = np.zeros(1 << 16, np.int64)
    old_codes = np.empty(len(old.data) // TAG_HEAD, np.uint16)
    new_codes = np.empty(len(new.data) // TAG_HEAD, np.uint16)
    for row in range(len(old.starts)):
        kept = new_codes[: _list_tags(new, row, new_codes)]
        for code in kept:
            unmatched[code] += 1
        for code in old_codes[: _list_tags(old, row, old_codes)]:
            if unmatched[code]:
                unmatched[code] -= 1
            else:
                lost[code] += 1
        for code in kept:
            unmatched[code] = 0
    return lost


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


class Packed(NamedTuple):
    """A record as bytes."""

    number: int  # Its place in its file, which orders the records that start at one position.
    data: bytes


class Originals(NamedTuple):
    """The records that some reads came with."""

    mains: list[bytes]
    numbers: np.ndarray  # Those of the main records.
    has_others: np.ndarray
    others: list[bytes]  # Those of all the reads together.


def join(records: Iterable[tuple[int, bytes]]) -> bytes:
    """A value of the column ``"record"``: each record after its number, and the main one first."""
    numbered = [number.to_bytes(_NUMBER_BYTES, "little", signed=True) + data for number, data in records]
    return b"".join(numbered)


def start_of_main(joined: bytes) -> bytes:
    """The fields of fixed size with which the main record starts."""
    return joined[_NUMBER_BYTES : _NUMBER_BYTES + FIELDS.itemsize]


def split_all(column: Sequence[bytes]) -> Originals:
    """As `split` for many reads, and much sooner for those that have only one record."""
    if min(map(len, column)) < _NUMBER_BYTES + FIELDS.itemsize:
        raise DamagedRecordError
    heads = np.frombuffer(b"".join([joined[: _HEAD.itemsize] for joined in column]), _HEAD)
    has_others = _HEAD.itemsize + heads["size"].astype(np.int64) < list(map(len, column))
    mains = [joined[_NUMBER_BYTES:] for joined in column]
    others = []
    for row in np.flatnonzero(has_others).tolist():
        mains[row], *own = (record.data for record in split(column[row]))
        if min(map(len, [mains[row], *own])) < FIELDS.itemsize:
            raise DamagedRecordError
        others += own
    return Originals(mains, heads["number"], has_others, others)


def split(joined: bytes) -> list[Packed]:
    """The records that `join` was given."""
    records = []
    offset = 0
    while offset < len(joined):
        start = offset + _NUMBER_BYTES
        stop = start + packed_size(joined, start)
        number = int.from_bytes(joined[offset:start], "little", signed=True)
        records.append(Packed(number, joined[start:stop]))
        offset = stop
    return records
