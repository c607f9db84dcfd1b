"""Making a record's position, CIGAR, NM and MD right for its new bases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.errors import InputError
from calibrator.io.bam.reference import Contig, Reference

_NO_BASES = (pysam.CHARD_CLIP, pysam.CPAD)
_ON_REFERENCE = (pysam.CMATCH, pysam.CDEL, pysam.CEQUAL, pysam.CDIFF)
_LONGEST_DELETION = 1 << 20


class Realigner:
    """Realigns the records of one batch, to ``fasta`` if there is one and otherwise to what MD says."""

    def __init__(
        self, contigs: Sequence[Contig], reference: Reference | None, fasta: pysam.FastaFile | None
    ) -> None:
        self.without_reference = 0  # So many records had neither.
        self._contigs = contigs
        self._reference = reference
        self._fasta = fasta

    def realign(self, record: AlignedSegment, old: bytes, new: bytes) -> None:
        """Edit an alignment of the ``old`` bases to suit the ``new``. Both are in the record's order."""
        from calibrator.io.bam import realign_kernels as kernels

        parts = record.cigartuples or []
        cigar = np.array([part for part in parts if part[0] not in _NO_BASES], np.int64).reshape(-1, 2)
        _check(record, cigar, len(old))
        old_bases = np.frombuffer(old, np.uint8)
        bases = self._reference_bases(record, old_bases, cigar)
        is_known = bases is not None
        if bases is None:
            bases = kernels.reference_from_read(old_bases, cigar)
        cigar, shift, distance, md = kernels.realign(old_bases, np.frombuffer(new, np.uint8), cigar, bases)
        if not len(cigar):
            _unmap(record)
            return
        left = [part for part in parts[:1] if part[0] == pysam.CHARD_CLIP]
        right = [part for part in parts[-1:] if part[0] == pysam.CHARD_CLIP]
        old_span = record.reference_length
        record.reference_start += shift
        record.cigartuples = left + [(code, length) for code, length in cigar.tolist()] + right
        record.set_tag("NM", distance if is_known else None)
        record.set_tag("MD", md.tobytes().decode("latin-1") if is_known else None)
        self.without_reference += not is_known
        if record.has_tag("XM"):
            # To TMAP this is the span on the reference. To other aligners it counts the old mismatches.
            record.set_tag("XM", record.reference_length if record.get_tag("XM") == old_span else None)

    def _reference_bases(
        self, record: AlignedSegment, old: np.ndarray, cigar: np.ndarray
    ) -> np.ndarray | None:
        """The reference under a record, without what it skips."""
        from calibrator.io.bam import realign_kernels as kernels

        if self._reference is not None and self._fasta is not None:
            contig = self._contigs[record.reference_id]
            self._reference.check(contig)
            spans = _spans(record.reference_start, cigar)
            text = "".join(self._reference.fetch(self._fasta, contig, *span) for span in spans)
            return np.frombuffer(text.encode("ascii", "replace"), np.uint8).copy()
        md = record.get_tag("MD") if record.has_tag("MD") else None
        if not isinstance(md, str):
            return None
        bases = kernels.reference_from_read(old, cigar)
        letters = np.frombuffer(md.upper().encode("ascii", "replace"), np.uint8)
        return bases if kernels.apply_md(bases, letters) else None


def _check(record: AlignedSegment, cigar: np.ndarray, size: int) -> None:
    """The kernels trust a CIGAR to suit the bases, and keep a column for each deleted one."""
    deleted = sum(length for code, length in cigar.tolist() if code == pysam.CDEL)
    is_known = cigar[:, 0].max(initial=0) <= pysam.CDIFF
    if record.infer_query_length() != size or deleted > _LONGEST_DELETION or not is_known:
        raise InputError(f"read {record.query_name!r}", "its CIGAR does not suit its bases")


def _spans(start: int, cigar: np.ndarray) -> list[list[int]]:
    """The start and stop of each stretch of the reference between skips."""
    spans = [[start, start]]
    for code, length in cigar.tolist():
        if code == pysam.CREF_SKIP:
            after_skip = spans[-1][1] + length
            spans.append([after_skip, after_skip])
        elif code in _ON_REFERENCE:
            spans[-1][1] += length
    return spans


def _unmap(record: AlignedSegment) -> None:
    """No aligned base is left. The record keeps its position, so that a sorted file stays sorted."""
    record.is_unmapped = True
    record.is_proper_pair = False
    record.mapping_quality = 0
    record.cigartuples = None
    record.set_tag("NM", None)
    record.set_tag("MD", None)
