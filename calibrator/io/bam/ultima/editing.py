"""The quick way to give aligned records their new calls, which edits their bytes in a kernel.

It gives the same bytes as `rebuild` does through pysam, in a fraction of the time. It takes only the plain
case: a record whose name and IDs stay, and whose reference is known. All others are left to `rebuild`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pysam

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.io.bam.editing import OLD_ALIGNMENT_TAGS, OLD_BASES_TAGS
from calibrator.io.bam.packed import PackedRecords, tag_code
from calibrator.io.bam.reference import Contig, Reference
from calibrator.io.bam.ultima.codec import BaseValues, Spans
from calibrator.io.bam.ultima.writing import UltimaTagWriter

# What becomes of a tag when its record gets new values.
KEPT = 0
REPLACED = 1
OUTDATED_BY_BASES = 2
NEEDS_REBUILD = 3  # It has to be worked out again if the bases change.

_FATES = np.full(1 << 16, KEPT, np.uint8)
_FATES[list(map(tag_code, ["tp", "t0"]))] = REPLACED
_FATES[list(map(tag_code, ["NM", "MD", *OLD_BASES_TAGS, *OLD_ALIGNMENT_TAGS]))] = OUTDATED_BY_BASES
_FATES[list(map(tag_code, ["SA", "XM"]))] = NEEDS_REBUILD
_LONGEST_GAP = 1_000  # Records that lie closer share one stretch of the reference.


class NewReads(NamedTuple):
    """What the records are to hold. The bases are in the order of sequencing."""

    spans: Spans
    letters: np.ndarray
    qualities: np.ndarray  # These are the ordinary ones, which only tell whether a read has changed.
    values: BaseValues
    is_called: np.ndarray
    is_reverse: np.ndarray
    turns_tags: np.ndarray


class Templates(NamedTuple):
    """Where the reference under each record comes from: ``bases`` if there are any, and otherwise MD."""

    bases: np.ndarray
    starts: np.ndarray  # Where each record starts in ``bases``.
    md_starts: np.ndarray
    md_sizes: np.ndarray


def edit_records(
    reads: Reads, records: PackedRecords, contigs: Sequence[Contig], reference: Reference | None
) -> list[bytes]:
    """Each read's main record with its new calls, or no bytes if it is not a plain case."""
    from calibrator.io.bam.ultima.editing_kernels import edit_all

    is_plain = _keeps_labels(reads, records) & (records.fields["contig"] < len(contigs))
    is_plain &= ~records.has_flag(pysam.FSECONDARY)
    md = records.find("MD")
    templates = Templates(np.zeros(0, np.uint8), records.starts, md.starts, md.sizes * md.are(b"Z"))
    if reference is not None:
        bases, starts = _stretches_under(records, is_plain, contigs, reference)
        templates = templates._replace(bases=bases, starts=starts)
    data, stops = edit_all(records, _new_reads(reads, records), templates, _FATES, is_plain)
    edited = data.tobytes()
    edges = [0, *stops.tolist()]
    return [edited[span] for span in map(slice, edges, edges[1:])]


def _keeps_labels(reads: Reads, records: PackedRecords) -> np.ndarray:
    is_same = np.array(records.names(), object) == np.array(reads.names, object)
    is_same &= np.array(records.texts("RG"), object) == reads.columns["group"]
    programs = column(reads, "program")
    if programs is not None and programs.any():
        is_same &= np.array(records.texts("PG"), object) == programs
    return is_same


def _new_reads(reads: Reads, records: PackedRecords) -> NewReads:
    calls = reads.stored_calls()
    writer = UltimaTagWriter(reads, calls)
    is_reverse = records.has_flag(pysam.FREVERSE)
    # Reads that are only copied need not be encoded.
    no_values = BaseValues(np.zeros(0, np.uint8), np.zeros(0, np.int8), np.zeros(0, np.uint8))
    return NewReads(
        spans=writer.spans,
        letters=calls.bases,
        qualities=calls.qualities,
        values=writer.values if writer.is_called.any() else no_values,
        is_called=writer.is_called,
        is_reverse=is_reverse,
        turns_tags=is_reverse & writer.follows_reference,
    )


def _stretches_under(
    records: PackedRecords, is_plain: np.ndarray, contigs: Sequence[Contig], reference: Reference
) -> tuple[np.ndarray, np.ndarray]:
    """The stretches of the reference that the records cover, end to end, and where each record starts."""
    from calibrator.io.bam.ultima.editing_kernels import reference_spans

    fields = records.fields
    rows = np.flatnonzero(is_plain & (fields["contig"] >= 0) & (fields["position"] >= 0))
    rows = rows[np.lexsort((fields["position"][rows], fields["contig"][rows]))]
    positions = fields["position"].astype(np.int64)
    ends = positions + reference_spans(records)
    is_apart = (np.diff(positions[rows]) > _LONGEST_GAP) | (np.diff(fields["contig"][rows]) != 0)
    starts = np.zeros(len(positions), np.int64)
    bases = bytearray(b"N")  # The kernel tells from any bases at all that there is a reference.
    with reference.opened() as fasta:
        for near in np.split(rows, np.flatnonzero(is_apart) + 1) if len(rows) else []:
            contig = contigs[fields["contig"][near[0]]]
            reference.check(contig)
            first = int(positions[near[0]])
            starts[near] = len(bases) + positions[near] - first
            bases += reference.fetch(fasta, contig, first, int(ends[near].max())).encode("ascii", "replace")
    return np.frombuffer(bases, np.uint8), starts
