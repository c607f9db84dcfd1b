"""Writing a record anew from its old bytes, with new bases, qualities, ``tp`` and ``t0``."""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, kernel
from calibrator.io.bam import realign_kernels as alignment
from calibrator.io.bam.packed import FIELDS, PackedRecords, tag_code
from calibrator.io.bam.packed_kernels import (
    ARRAY,
    DAMAGED,
    TEXT,
    copy_values,
    end_of_tag,
    read_number,
    unpack_letters,
)
from calibrator.io.bam.ultima.codec import PHRED_OFFSET
from calibrator.io.bam.ultima.editing import KEPT, NEEDS_REBUILD, REPLACED, NewReads, Templates

_UNMAPPED = 4
_HARD_CLIP = 5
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
def _worst_fate(records: PackedRecords, row: int, fates: np.ndarray) -> int:
    """The highest of the fates of a record's tags, or `DAMAGED`."""
    worst = KEPT
    start = records.tags[row]
    while start < records.stops[row]:
        end = end_of_tag(records.data, start, records.stops[row])
        if end == DAMAGED:
            return DAMAGED
        worst = max(worst, fates[read_number(records.data, start, 2)])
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
        fate = fates[read_number(tags, start, 2)]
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
