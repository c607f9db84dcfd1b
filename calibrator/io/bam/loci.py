"""Where the homopolymer of a flow lies on the reference, by the alignment that its read came with."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pysam

from calibrator.core.calls import Calls
from calibrator.core.headers import fields_of, lines_of
from calibrator.core.reads import Reads
from calibrator.io.bam.htslib import DamagedRecordError
from calibrator.io.bam.packed import PackedRecords, split_all

_PAIRING = [pysam.CMATCH, pysam.CEQUAL, pysam.CDIFF]
_ALONG_READ = [*_PAIRING, pysam.CINS, pysam.CSOFT_CLIP]
_ALONG_REFERENCE = [*_PAIRING, pysam.CDEL, pysam.CREF_SKIP]
# A read's number times this, plus a flow or a base of that read, rises all through a batch.
_READ = 1 << 32


class Locus(NamedTuple):
    """The reference's bases of a homopolymer. If it has none, both bounds are those of the gap."""

    contig: str
    start: int  # Counted from 0.
    stop: int
    is_reverse: bool


def loci_of(reads: Reads, rows: np.ndarray, flows: np.ndarray) -> list[Locus | None]:
    """The locus of each of these flows, or None where the read's main record does not align it.

    Aligners put an indel at the left end of its homopolymer, so a gap belongs to the bases on its right.
    """
    used, owners = np.unique(rows, return_inverse=True)
    records = _main_records(reads.columns.record[used].tolist())
    if records is None:
        return [None] * len(rows)
    lines = lines_of(reads.header, "SQ")
    contigs = records.fields["contig"][owners]
    is_reverse = records.has_flag(pysam.FREVERSE)[owners]

    bounds, is_held = _bases_of(reads.stored_calls().take(used), records, owners, flows)
    bounds = np.where(is_reverse, records.fields["bases"][owners] - bounds[::-1], bounds)
    (starts, stops), is_aligned = _on_reference(records, owners, bounds)
    is_aligned &= is_held & ~records.has_flag(pysam.FUNMAP)[owners] & (contigs >= 0) & (contigs < len(lines))
    names = {contig: fields_of(lines[contig]).get("SN", "") for contig in set(contigs[is_aligned].tolist())}
    columns = (each.tolist() for each in (is_aligned, contigs, starts, stops, is_reverse))
    return [
        Locus(names[contig], *rest) if has_locus else None
        for has_locus, contig, *rest in zip(*columns, strict=True)
    ]


def _main_records(column: list[bytes]) -> PackedRecords | None:
    """Reads from memory or from an HDF5 file may have none, or anything in their place."""
    if column and all(isinstance(joined, bytes) for joined in column):
        with suppress(DamagedRecordError):
            records = PackedRecords.of(split_all(column).mains)
            return records if records.are_whole() else None
    return None


def _bases_of(
    calls: Calls, records: PackedRecords, owners: np.ndarray, flows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each flow's bases start and stop in its record as sequenced, and whether that holds the calls."""
    sizes = records.fields["bases"].astype(np.int64)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    held, spelled = records.sequenced_bases(offsets)[0].tobytes(), calls.bases.tobytes()
    # The calls also have the key and the barcode, and their clips may have moved since they were read.
    spans = np.column_stack([offsets[:-1], offsets[1:], calls.offsets[:-1], calls.offsets[1:]]).tolist()
    firsts = np.array([spelled.find(held[start:stop], *within) for start, stop, *within in spans])[owners]
    each_base = np.repeat(np.arange(len(sizes)) * _READ, np.diff(calls.offsets)) + calls.flows
    return each_base.searchsorted(owners * _READ + [flows, flows + 1]) - firsts, firsts >= 0


def _on_reference(
    records: PackedRecords, owners: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The position after the last paired base before each bound, and whether the alignment reaches them."""
    counts = records.fields["cigar_size"].astype(np.int64)
    record = np.repeat(np.arange(len(counts)), counts)
    first_of_record = (counts.cumsum() - counts)[record]
    offsets = records.cigars[record] + 4 * (np.arange(len(record)) - first_of_record)
    words = records.data[offsets[:, None] + np.arange(4)].view("<u4")[:, 0].astype(np.int64)
    sizes, codes = np.divmod(words, 16)
    is_block = np.isin(codes, _PAIRING)
    if not is_block.any():
        return bounds, np.zeros(len(owners), bool)

    def before_blocks(moving: list[int]) -> np.ndarray:
        steps = sizes * np.isin(codes, moving)
        passed = steps.cumsum() - steps
        return (passed - passed[first_of_record])[is_block]

    positions = records.fields["position"]
    block_owners, block_sizes = record[is_block], sizes[is_block]
    in_reads = block_owners * _READ + before_blocks(_ALONG_READ)
    in_reference = positions[block_owners] + before_blocks(_ALONG_REFERENCE)

    wanted = owners * _READ + bounds
    blocks = in_reads.searchsorted(wanted) - 1
    has_block = (blocks >= 0) & (block_owners[blocks] == owners)
    after = in_reference[blocks] + np.minimum(wanted - in_reads[blocks], block_sizes[blocks])
    ends = (in_reads + block_sizes)[block_owners.searchsorted(owners, "right") - 1]
    return np.where(has_block, after, positions[owners]), has_block[1] & (wanted[0] < ends)
