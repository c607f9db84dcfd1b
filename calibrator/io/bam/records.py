"""A batch of reads as their records hold them, before a platform has given their tags a meaning."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pysam

from calibrator.io.bam import families
from calibrator.io.bam.families import Family
from calibrator.io.bam.file import InputFile
from calibrator.io.bam.htslib import pack
from calibrator.io.bam.packed import PackedRecords

_REPEATS_ANOTHER = pysam.FDUP | families.NOT_PRIMARY


class Records:
    """The main records of some reads. Bases are in the order in which they were sequenced.

    Attributes
    ----------
    main : list of pysam.AlignedSegment
    packed : PackedRecords
        The same records, in the form that is quick to read.
    before : int
        The number of reads in the file before these, for messages.
    bases, qualities : numpy.ndarray
        Those of all reads, end to end. Read ``i`` has ``offsets[i]:offsets[i + 1]``.
    """

    def __init__(self, file: InputFile, reads: Sequence[Family], before: int = 0) -> None:
        self.file = file
        self.before = before
        self.main = [family.main for family in reads]
        self._families = reads
        self._bytes = pack(self.main, len(file.contigs))
        self.packed = PackedRecords.of(self._bytes)
        self.names = self.packed.names()
        self.sizes = self.packed.fields["bases"].astype(np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.bases, self.qualities = self.packed.sequenced_bases(self.offsets)
        self._refuse_equal_signs()

    def __len__(self) -> int:
        return len(self.main)

    @cached_property
    def groups(self) -> list[str]:
        """Each read's group. Some programs lose the tag, which does no harm if there is only one."""
        stated = self.file.read_groups
        only = stated[0].get("ID", "") if len(stated) == 1 else ""
        return [name or only for name in self.packed.texts("RG")]

    def has_masked_end(self) -> np.ndarray:
        """Which reads start or end with an N, as when a primer was masked in place of being cut."""
        rows = np.flatnonzero(self.sizes)
        ends = self.bases[np.stack([self.offsets[rows], self.offsets[rows + 1] - 1])]
        is_masked = np.zeros(len(self), bool)
        is_masked[rows] = (ends == ord("N")).any(axis=0)
        return is_masked

    def _refuse_equal_signs(self) -> None:
        """SAM allows = for a base that matches the reference. It has been unpacked as an N."""
        rows = self.offsets.searchsorted(np.flatnonzero(self.bases == ord("N")), "right") - 1
        for row in np.unique(rows).tolist():
            if "=" in (self.main[row].query_sequence or ""):
                cause = "its bases are written as =, as by samtools calmd -e: give the file from before that"
                raise self.file.source.error(cause, self.before + row + 1)

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of `Reads` from which a writer gets these records back."""
        joined = list(map(families.join_family, self._families, self._bytes))
        return {
            "record": np.array(joined, object),
            "group": np.array(self.groups, object),
            "program": np.array(self.packed.texts("PG"), object),
            "no_witness": self.packed.has_flag(_REPEATS_ANOTHER),
        }
