"""The quick way to give aligned records their new calls, which edits their bytes in a kernel.

It gives the same bytes as `editing` does through pysam, in a fraction of the time. It takes only the plain
case: a record whose name and IDs stay, and whose reference is known. All others are left to `editing`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pysam

from calibrator.core.jit import borrowing_helper, helper, kernel
from calibrator.core.reads import Reads
from calibrator.io.bam import realign as alignment
from calibrator.io.bam.packed import (
    ARRAY,
    DAMAGED,
    FIELDS,
    TEXT,
    PackedRecords,
    copy_values,
    end_of_tag,
    read_number,
    tag_code,
    unpack_letters,
)
from calibrator.io.bam.reference import Contig, Reference
from calibrator.io.bam.tags import Fate, TagRules, rules_of
from calibrator.io.bam.ultima import UltimaTagWriter
from calibrator.io.bam.ultima_codec import PHRED_OFFSET, BaseValues, Spans

# What becomes of a tag when its record gets new values.
KEPT = 0
REPLACED = 1  # It goes, and may be written anew.
OUTDATED_BY_BASES = 2
NEEDS_REBUILD = 3  # It has to be worked out again if the bases change.

_IN_KERNEL = {
    Fate.PER_BASE: NEEDS_REBUILD,
    Fate.MODIFICATIONS: NEEDS_REBUILD,
    Fate.OF_BASES: OUTDATED_BY_BASES,
    Fate.OF_QUALITIES: REPLACED,
    Fate.OF_ALIGNMENT: KEPT,
    Fate.REALIGNED: NEEDS_REBUILD,
    Fate.OF_ALIGNED_BASES: OUTDATED_BY_BASES,
}
_KINDS = np.zeros(256, np.int64)  # A small number for each of BAM's letters for a type.
_KINDS[list(b"AcCsSiIfZB")] = range(1, 11)
_LONGEST_GAP = 1_000  # Records that lie closer share one stretch of the reference.

_UNMAPPED = 4
_PAIRED_OPERATIONS = (alignment.MATCH, 7, 8)  # These are M, = and X.
_LONGEST_SPAN = 1 << 16  # A record that covers more of the reference is no plain case.
_MOST_PARTS = 0xFFFF  # A longer CIGAR has to go in a tag.
_NEW_TAG_BYTES = 32  # NM, MD, tp and t0 take no more than this, besides their values.
_SPARE_BYTES = 1_000
_FIELD_BYTES = FIELDS.itemsize
_TP, _T0, _NM, _MD = map(tag_code, ["tp", "t0", "NM", "MD"])
_SIGNED_BYTE = ord("c")
_UNSIGNED_BYTE = ord("C")

_CODES = np.full(256, 15, np.int64)
_CODES[list(b"ACGT")] = [1, 2, 4, 8]
_COMPLEMENTS = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)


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
    is_plain = _keeps_labels(reads, records) & (records.fields["contig"] < len(contigs))
    is_plain &= ~records.has_flag(pysam.FSECONDARY)
    md = records.find("MD")
    templates = Templates(np.zeros(0, np.uint8), records.starts, md.starts, md.sizes * md.are(b"Z"))
    if reference is not None:
        bases, starts = _stretches_under(records, is_plain, contigs, reference)
        templates = templates._replace(bases=bases, starts=starts)
    data, stops = edit_all(
        records, _new_reads(reads, records), templates, _fates(rules_of(reads.header)), is_plain
    )
    edited = data.tobytes()
    edges = [0, *stops.tolist()]
    return [edited[span] for span in map(slice, edges, edges[1:])]


@cache
def _fates(rules: TagRules) -> np.ndarray:
    """Names × types of tags."""
    fates = np.full((1 << 16, _KINDS.max() + 1), KEPT, np.uint8)
    for name, by_kind in rules.fates.items():
        for kind, fate in by_kind.items():
            fates[tag_code(name), _KINDS[ord(kind)]] = _IN_KERNEL[fate]
    fates[[_TP, _T0]] = REPLACED
    fates[[_NM, _MD]] = OUTDATED_BY_BASES
    return fates


def _keeps_labels(reads: Reads, records: PackedRecords) -> np.ndarray:
    is_same = np.array(records.names(), object) == np.array(reads.names, object)
    is_same &= np.array(records.texts("RG"), object) == reads.columns.group
    programs = reads.columns.program
    if programs.any():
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
    fields = records.fields
    rows = np.flatnonzero(is_plain & (fields["contig"] >= 0) & (fields["position"] >= 0))
    rows = rows[np.lexsort((fields["position"][rows], fields["contig"][rows]))]
    positions = fields["position"].astype(np.int64)
    ends = positions + reference_spans(records)
    is_apart = (np.diff(positions[rows]) > _LONGEST_GAP) | (np.diff(fields["contig"][rows]) != 0)
    starts = np.zeros(len(positions), np.int64)
    bases = bytearray(b"N")  # The kernel tells from any bases at all that there is a reference.
    for near in np.split(rows, np.flatnonzero(is_apart) + 1) if len(rows) else []:
        contig = contigs[fields["contig"][near[0]]]
        reference.check(contig)
        first = int(positions[near[0]])
        starts[near] = len(bases) + positions[near] - first
        bases += reference.fetch(contig, first, int(ends[near].max())).encode("ascii", "replace")
    return np.frombuffer(bases, np.uint8), starts


class _Alignment(NamedTuple):
    """A record's alignment. If it has an ``md``, that and ``distance`` are new."""

    cigar: np.ndarray
    shift: int
    distance: int
    md: np.ndarray


@borrowing_helper
def _operation(records: PackedRecords, row: int, part: int) -> tuple[int, int]:
    """The code and the length of one part of a CIGAR."""
    packed = read_number(records.data, records.cigars[row] + 4 * part, 4)
    return packed & 15, packed >> 4


@borrowing_helper
def _plain_span(records: PackedRecords, row: int) -> int:
    """The bases of the reference under a record, or 0 unless its CIGAR is plain and suits its bases."""
    span = 0
    bases = 0
    for part in range(records.fields[row]["cigar_size"]):
        code, length = _operation(records, row, part)
        is_paired = code in _PAIRED_OPERATIONS
        has_bases = is_paired or code in (alignment.INSERTION, alignment.SOFT_CLIP)
        if not has_bases and code != alignment.DELETION:
            return 0
        span += length if is_paired or code == alignment.DELETION else 0
        bases += length if has_bases else 0
    return span if bases == records.fields[row]["bases"] and span <= _LONGEST_SPAN else 0


@kernel
def reference_spans(records: PackedRecords) -> np.ndarray:
    spans = np.zeros(len(records.starts), np.int64)
    for row in range(len(spans)):
        spans[row] = _plain_span(records, row)
    return spans


@borrowing_helper
def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    if len(one) != len(other):
        return False
    differences = 0
    for index in range(np.uint64(len(one))):
        differences += one[index] != other[index]
    return differences == 0


@borrowing_helper
def _fate_at(data: np.ndarray, start: int, fates: np.ndarray) -> int:
    return fates[read_number(data, start, 2), _KINDS[data[start + 2]]]


@borrowing_helper
def _worst_fate(records: PackedRecords, row: int, fates: np.ndarray) -> int:
    """The highest of the fates of a record's tags, or `DAMAGED`."""
    worst = KEPT
    start = records.tags[row]
    while start < records.stops[row]:
        end = end_of_tag(records.data, start, records.stops[row])
        if end == DAMAGED:
            return DAMAGED
        worst = max(worst, _fate_at(records.data, start, fates))
        start = end
    return worst


@helper
def _old_alignment(records: PackedRecords, row: int) -> _Alignment:
    cigar = np.empty((records.fields[row]["cigar_size"], 2), np.int64)
    for part in range(len(cigar)):
        cigar[part, 0], cigar[part, 1] = _operation(records, row, part)
    return _Alignment(cigar, 0, 0, np.zeros(0, np.uint8))


@kernel
def _realigned(records: PackedRecords, row: int, templates: Templates, new: np.ndarray) -> _Alignment:
    """The alignment of the new bases. It has no ``md`` if this is no plain case."""
    old_alignment = _old_alignment(records, row)
    fields = records.fields[row]
    span = _plain_span(records, row)
    if span == 0 or min(fields["contig"], fields["position"]) < 0:
        return old_alignment
    old = np.empty(fields["bases"], np.uint8)
    unpack_letters(records.data[records.bases[row] :], old, False)
    if len(templates.bases):
        reference = templates.bases[templates.starts[row] :][:span].copy()
    else:
        reference = alignment.reference_from_read(old, old_alignment.cigar)
        md = records.data[templates.md_starts[row] :][: templates.md_sizes[row]]
        if len(md) == 0 or md.max() > ord("^") or not alignment.apply_md(reference, md):
            return old_alignment
    cigar, shift, distance, new_md = alignment.realign(old, new, old_alignment.cigar, reference)
    if len(cigar) == 0 or distance > np.iinfo(np.uint8).max:
        return old_alignment
    return _Alignment(cigar, shift, distance, new_md)


@borrowing_helper
def _put_number(output: np.ndarray, size: int, number: int, count: int) -> int:
    """This and the next few add to the ``size`` bytes of ``output``, and return its new size."""
    for byte in range(count):
        output[size + byte] = (number >> (8 * byte)) & 255
    return size + count


@borrowing_helper
def _put_bytes(output: np.ndarray, size: int, values: np.ndarray, is_turned: bool) -> int:
    copy_values(values, output[size : size + len(values)], is_turned)
    return size + len(values)


@borrowing_helper
def _put_tag_head(output: np.ndarray, size: int, code: int, kind: int) -> int:
    return _put_number(output, _put_number(output, size, code, 2), kind, 1)


@borrowing_helper
def _put_letters(output: np.ndarray, size: int, letters: np.ndarray) -> int:
    for base in range(0, len(letters), 2):
        second = _CODES[letters[base + 1]] if base + 1 < len(letters) else 0
        output[size + base // 2] = _CODES[letters[base]] << 4 | second
    return size + (len(letters) + 1) // 2


@borrowing_helper
def _put_old_tags(
    output: np.ndarray, size: int, tags: np.ndarray, fates: np.ndarray, is_outdated: bool
) -> int:
    start = 0
    while start < len(tags):
        end = end_of_tag(tags, start, len(tags))
        fate = _fate_at(tags, start, fates)
        if fate == KEPT or (fate != REPLACED and not is_outdated):
            size = _put_bytes(output, size, tags[start:end], False)
        start = end
    return size


@borrowing_helper
def _put_alignment_tags(output: np.ndarray, size: int, aligned: _Alignment) -> int:
    size = _put_tag_head(output, size, _NM, _UNSIGNED_BYTE)
    size = _put_number(output, size, aligned.distance, 1)
    size = _put_tag_head(output, size, _MD, TEXT)
    size = _put_bytes(output, size, aligned.md, False)
    return _put_number(output, size, 0, 1)


@borrowing_helper
def _put_flow_tags(output: np.ndarray, size: int, new: NewReads, row: int) -> int:
    span = slice(new.spans.starts[row], new.spans.stops[row])
    tp = new.values.tp[span]
    size = _put_tag_head(output, size, _TP, ARRAY)
    size = _put_number(output, size, _SIGNED_BYTE, 1)
    size = _put_number(output, size, len(tp), 4)
    size = _put_bytes(output, size, tp, new.turns_tags[row])
    size = _put_tag_head(output, size, _T0, TEXT)
    t0 = output[size : size + len(tp)]
    copy_values(new.values.t0[span], t0, new.turns_tags[row])
    for base in range(np.uint64(len(t0))):
        t0[base] += PHRED_OFFSET
    return _put_number(output, size + len(t0), 0, 1)


@borrowing_helper
def _bin_of(start: int, stop: int) -> int:
    """The smallest bin of BAM's index that holds this stretch of the reference."""
    for level in range(5, 0, -1):
        shift = 29 - 3 * level
        if start >> shift == (stop - 1) >> shift:
            return (8**level - 1) // 7 + (start >> shift)
    return 0


@borrowing_helper
def _move(fields: np.void, aligned: _Alignment) -> None:
    """Make a record's fields those of its new alignment."""
    span = 0
    for part in range(len(aligned.cigar)):
        if aligned.cigar[part, 0] in (alignment.MATCH, alignment.DELETION):
            span += aligned.cigar[part, 1]
    start = fields["position"] + aligned.shift
    fields["position"] = start
    fields["bin"] = _bin_of(start, start + span)
    fields["cigar_size"] = len(aligned.cigar)


@helper
def _letters_along_record(new: NewReads, row: int) -> np.ndarray:
    letters = new.letters[new.spans.starts[row] : new.spans.stops[row]].copy()
    if new.is_reverse[row]:
        last = new.spans.stops[row] - 1
        for base in range(len(letters)):
            letters[base] = _COMPLEMENTS[new.letters[last - base]]
    return letters


class _Job(NamedTuple):
    records: PackedRecords
    new: NewReads
    templates: Templates
    fates: np.ndarray


@kernel
def _is_unchanged(job: _Job, row: int) -> bool:
    records, new, _, _ = job
    span = slice(new.spans.starts[row], new.spans.stops[row])
    values = np.empty(records.fields[row]["bases"], np.uint8)
    copy_values(records.data[records.qualities[row] :], values, new.is_reverse[row])
    if not _are_equal(values, new.qualities[span]):
        return False
    unpack_letters(records.data[records.bases[row] :], values, new.is_reverse[row])
    return _are_equal(values, new.letters[span])


@kernel
def _edit(job: _Job, row: int, output: np.ndarray) -> int:
    """Write a record with its new values. The result is its size, or 0 if it is no plain case."""
    records, new, templates, fates = job
    letters = _letters_along_record(new, row)
    old = np.empty(records.fields[row]["bases"], np.uint8)
    unpack_letters(records.data[records.bases[row] :], old, False)
    is_changed = not _are_equal(old, letters)
    fate = _worst_fate(records, row, fates)
    is_unmapped = records.fields[row]["flag"] & _UNMAPPED != 0
    if len(letters) == 0 or fate == DAMAGED or (is_changed and (fate == NEEDS_REBUILD or is_unmapped)):
        return 0
    aligned = _realigned(records, row, templates, letters) if is_changed else _old_alignment(records, row)
    if is_changed and len(aligned.md) == 0:
        return 0
    tags = records.data[records.tags[row] : records.stops[row]]
    growth = 4 * len(letters) + 4 * len(aligned.cigar) + len(aligned.md) + _NEW_TAG_BYTES
    if records.stops[row] - records.starts[row] + growth > len(output) or len(aligned.cigar) > _MOST_PARTS:
        return 0

    size = _put_bytes(output, 0, records.data[records.starts[row] : records.cigars[row]], False)
    for part in range(len(aligned.cigar)):
        size = _put_number(output, size, aligned.cigar[part, 1] << 4 | aligned.cigar[part, 0], 4)
    size = _put_letters(output, size, letters)
    qualities = new.values.qualities[new.spans.starts[row] : new.spans.stops[row]]
    size = _put_bytes(output, size, qualities, new.is_reverse[row])
    size = _put_old_tags(output, size, tags, fates, is_changed)
    fields = output[:_FIELD_BYTES].view(FIELDS)[0]
    if is_changed:
        size = _put_alignment_tags(output, size, aligned)
        _move(fields, aligned)
    size = _put_flow_tags(output, size, new, row)
    fields["size"] = size - 4
    fields["bases"] = len(letters)
    return size


@kernel
def edit_all(
    records: PackedRecords, new: NewReads, templates: Templates, fates: np.ndarray, is_plain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The new records end to end, and where each stops. One that is no plain case takes no bytes."""
    job = _Job(records, new, templates, fates)
    output = np.empty(2 * len(records.data) + 4 * len(new.letters) + _SPARE_BYTES, np.uint8)
    stops = np.zeros(len(is_plain), np.int64)
    size = 0
    for row in range(len(is_plain)):
        old = records.data[records.starts[row] : records.stops[row]]
        if is_plain[row] and size + len(old) <= len(output):
            if _is_unchanged(job, row):
                size = _put_bytes(output, size, old, False)
            elif new.is_called[row]:
                size += _edit(job, row, output[size:])
        stops[row] = size
    return output[:size], stops
