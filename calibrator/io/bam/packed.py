"""Many records in BAM's own bytes, whose fields are read all at once.

pysam takes some microseconds for each field of each record, which is too long for a genome.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pysam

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
NO_QUALITY = 0xFF  # A record with no qualities has this in their place.
MISSING = -1  # This is the size of a tag that a record lacks, or that follows a damaged one.


class TagValues(NamedTuple):
    """Where one tag's values lie in the records' bytes."""

    kinds: np.ndarray  # BAM's letter for text or for the items of an array, and otherwise 0.
    starts: np.ndarray
    sizes: np.ndarray  # In bytes, or `MISSING`.

    def are(self, kinds: bytes) -> np.ndarray:
        return np.isin(self.kinds, list(kinds))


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
        data = np.frombuffer(b"".join(records), np.uint8)
        sizes = np.array(list(map(len, records)), np.int64)
        stops = np.cumsum(sizes)
        starts = stops - sizes
        fields = data[starts[:, None] + np.arange(FIELDS.itemsize)].view(FIELDS)[:, 0]
        cigars = starts + FIELDS.itemsize + fields["name_size"]
        bases = cigars + 4 * fields["cigar_size"].astype(np.int64)
        qualities = bases + (fields["bases"].astype(np.int64) + 1) // 2
        return cls(data, fields, starts, cigars, bases, qualities, qualities + fields["bases"], stops)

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
        from calibrator.io.bam.packed_kernels import sequenced_bases

        return sequenced_bases(self, self.has_flag(pysam.FREVERSE), offsets)

    def names(self) -> list[str]:
        starts = self.starts + FIELDS.itemsize
        return self._texts(starts, np.maximum(self.cigars - 1 - starts, 0))

    def find(self, tag: str) -> TagValues:
        from calibrator.io.bam.packed_kernels import find_tag

        found = TagValues(np.zeros(len(self.starts), np.uint8), *np.zeros((2, len(self.starts)), np.int64))
        find_tag(self, tag_code(tag), found)
        return found

    def texts(self, tag: str) -> list[str]:
        """A tag's text in each record, which is empty if it has none."""
        found = self.find(tag)
        return self._texts(found.starts, np.where(found.are(b"Z"), found.sizes, 0))

    def _texts(self, starts: np.ndarray, sizes: np.ndarray) -> list[str]:
        from calibrator.io.bam.packed_kernels import join_texts

        joined = join_texts(self.data, starts, sizes).tobytes()
        return joined.decode(errors="surrogateescape").split("\0")[:-1]


def starts_of(records: Sequence[bytes]) -> np.ndarray:
    """Two rows: the contig and the position of each record."""
    fields = b"".join([data[_CONTIG_AND_POSITION] for data in records])
    return np.frombuffer(fields, "<i4").reshape(-1, 2).T


def tag_code(tag: str) -> int:
    """A tag's two letters as one number."""
    return int.from_bytes(tag.encode(), "little")
