"""Making a record's position, CIGAR, NM and MD right for its new bases.

An alignment is handled as *columns*: one operation for each base of the read or of the reference. The old
columns are first edited to suit the new bases. Then a window around each change is aligned afresh, and all
other columns stay as the aligner had them. ``reference`` holds only the bases of M and D columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.core.jit import borrowing_helper, helper, kernel
from calibrator.errors import InputError
from calibrator.io.bam.reference import Contig, Reference

_NO_BASES = (pysam.CHARD_CLIP, pysam.CPAD)
_ON_REFERENCE = (pysam.CMATCH, pysam.CDEL, pysam.CEQUAL, pysam.CDIFF)
_LONGEST_DELETION = 1 << 20

# These are the operations of a CIGAR, with BAM's numbers. A whole skip (N) takes one column.
MATCH = 0
INSERTION = 1
DELETION = 2
SKIP = 3
SOFT_CLIP = 4
_EQUAL = 7
_UNEQUAL = 8

ANY_BASE = ord("?")  # This stands for a reference base that is unknown, and matches all.
_C = ord("C")
_N = ord("N")
_ZERO = ord("0")
_CARET = ord("^")

# The costs are close to those of TMAP and BWA. At an end of the alignment, a gap only moves that end.
_MISMATCH = 4
_GAP_OPEN = 5
_GAP_EXTEND = 2
_END_DELETION = 1
_END_INSERTION = 2
_INFINITE = 1 << 28

_MARGIN = 8  # A window reaches so many bases past the last change, gap or repeat.
_LONGEST_PERIOD = 6  # Tandem repeats are recognised up to this size of their unit.
_REPEATED_BASES = 4
_MOST_EDITS = 1_000  # Reads that differ more than this are treated as unrelated.


class Realigner:
    """Realigns the records of one batch, to ``reference`` if there is one and otherwise to what MD says."""

    def __init__(self, contigs: Sequence[Contig], reference: Reference | None) -> None:
        self.without_reference = 0  # So many records had neither.
        self._contigs = contigs
        self._reference = reference

    def realign(self, record: AlignedSegment, old: bytes, new: bytes) -> None:
        """Edit an alignment of the ``old`` bases to suit the ``new``. Both are in the record's order."""
        parts = record.cigartuples or []
        cigar = np.array([part for part in parts if part[0] not in _NO_BASES], np.int64).reshape(-1, 2)
        _check(record, cigar, len(old))
        old_bases = np.frombuffer(old, np.uint8)
        bases = self._reference_bases(record, old_bases, cigar)
        is_known = bases is not None
        if bases is None:
            bases = reference_from_read(old_bases, cigar)
        cigar, shift, distance, md = realign(old_bases, np.frombuffer(new, np.uint8), cigar, bases)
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
        if record.has_tag("XM") and isinstance(record.get_tag("XM"), int):
            # To TMAP this is the span on the reference. To other aligners it counts the old mismatches.
            record.set_tag("XM", record.reference_length if record.get_tag("XM") == old_span else None)

    def _reference_bases(
        self, record: AlignedSegment, old: np.ndarray, cigar: np.ndarray
    ) -> np.ndarray | None:
        """The reference under a record, without what it skips."""
        if self._reference is not None:
            contig = self._contigs[record.reference_id]
            self._reference.check(contig)
            spans = _spans(record.reference_start, cigar)
            text = "".join(self._reference.fetch(contig, *span) for span in spans)
            return np.frombuffer(text.encode("ascii", "replace"), np.uint8).copy()
        md = record.get_tag("MD") if record.has_tag("MD") else None
        if not isinstance(md, str):
            return None
        bases = reference_from_read(old, cigar)
        letters = np.frombuffer(md.upper().encode("ascii", "replace"), np.uint8)
        return bases if apply_md(bases, letters) else None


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
    drop_cigar(record)


def drop_cigar(record: AlignedSegment) -> None:
    record.cigartuples = None
    record.set_tag("NM", None)
    record.set_tag("MD", None)


class Columns(NamedTuple):
    operations: np.ndarray
    changed: np.ndarray  # Whether each column is at or near a change.


class Costs(NamedTuple):
    """The three tables of Gotoh's algorithm: the least cost of aligning a prefix of read and of reference."""

    best: np.ndarray
    inserting: np.ndarray  # The alignment must end in an insertion.
    deleting: np.ndarray  # The alignment must end in a deletion.


@kernel
def realign(
    old: np.ndarray, new: np.ndarray, cigar: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, int, int, np.ndarray]:
    """The new CIGAR, how far its start moves, NM, and the text of MD. The CIGAR is empty if nothing aligns.

    A CIGAR has a row of operation and length for each of its parts, and here it has no hard clips.
    """
    columns = _edit_columns(cigar, _pair_bases(old, new), len(new))
    _widen_changes(columns, reference)
    operations = _align_windows(columns, new, reference)
    skips = cigar[:, 1][cigar[:, 0] == SKIP]
    operations, deleted, skipped = _tidy_ends(operations)
    shift = deleted + skips[:skipped].sum()
    distance, text = _describe(operations, new, reference[deleted:])
    return _as_cigar(operations, skips[skipped:]), shift, distance, text


@kernel
def describe_alignment(read: np.ndarray, cigar: np.ndarray, reference: np.ndarray) -> tuple[int, np.ndarray]:
    """NM and the text of MD, for an alignment that stays as it is."""
    return _describe(_spell_out(cigar), read, reference)


@kernel
def moved_boundaries(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """For each place between or around the old bases, the same place among the new ones."""
    partners = _pair_bases(old, new)
    boundaries = np.zeros(len(old) + 1, np.int64)
    boundaries[len(old)] = len(new)
    for place in range(len(old) - 1, 0, -1):
        boundaries[place] = partners[place] if partners[place] >= 0 else boundaries[place + 1]
    return boundaries


@kernel
def pair_for_tags(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """For each old base, its place among the new ones, or -1.

    A homopolymer changes at its end, but one of C at its start, so that a CpG keeps its values.
    """
    partners = _pair_bases(old, new)
    free_old = len(old)
    free_new = len(new)
    for base in range(len(old) - 1, -1, -1):
        place = partners[base]
        if place < 0:
            continue
        partners[base] = -1
        last = base
        while old[base] == _C and last + 1 < free_old and old[last + 1] == _C:
            last += 1
        while old[base] == _C and place + 1 < free_new and new[place + 1] == _C:
            place += 1
        partners[last] = place
        free_old = last
        free_new = place
    return partners


@kernel
def reference_from_read(old: np.ndarray, cigar: np.ndarray) -> np.ndarray:
    """A stand-in for an unknown reference: the read where it is aligned, and `ANY_BASE` in its deletions."""
    reference = np.full(cigar[:, 1][cigar[:, 0] != SKIP].sum(), ANY_BASE, np.uint8)
    in_read = 0
    size = 0
    for part in range(len(cigar)):
        operation = _plain(cigar[part, 0])
        for _ in range(0 if operation == SKIP else cigar[part, 1]):
            if operation == MATCH:
                reference[size] = old[in_read]
            in_read += _has_read_base(operation)
            size += _has_reference_base(operation)
    return reference[:size]


@kernel
def apply_md(reference: np.ndarray, md: np.ndarray) -> bool:
    """Turn the result of `reference_from_read` into the true reference. False if MD contradicts the CIGAR."""
    position = 0
    matches = 0
    in_deletion = False
    for letter in md:
        if _ZERO <= letter <= _ZERO + 9:
            matches = min(10 * matches + int(letter) - _ZERO, _INFINITE)
            in_deletion = False
            continue
        position += matches
        matches = 0
        if letter == _CARET:
            in_deletion = True
        elif position < len(reference) and in_deletion == (reference[position] == ANY_BASE):
            reference[position] = letter
            position += 1
        else:
            return False
    return position + matches == len(reference) and not (reference == ANY_BASE).any()


@helper
def _plain(operation: int) -> int:
    return MATCH if operation in (_EQUAL, _UNEQUAL) else operation


@helper
def _has_read_base(operation: int) -> bool:
    return operation in (MATCH, INSERTION, SOFT_CLIP)


@helper
def _has_reference_base(operation: int) -> bool:
    return operation in (MATCH, DELETION)


@helper
def _differs(base: int, reference_base: int) -> bool:
    """A masked base says nothing about where a read belongs, although NM and MD count it."""
    return reference_base != ANY_BASE and reference_base != _N and base != reference_base


@kernel
def _pair_bases(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """For each old base, its place among the new ones, or -1 if it is gone.

    This is Myers's difference algorithm. ``reach[edits][step]`` is how many old bases can be passed with so
    many edits, of which ``step`` remove a base and the rest add one.
    """
    partners = np.full(len(old), -1, np.int64)
    reach = [np.full(1, _slide(old, new, 0, 0), np.int64)]
    for edits in range(_MOST_EDITS):
        twice_removed = edits + len(old) - len(new)
        step = twice_removed // 2
        if twice_removed % 2 == 0 and 0 <= step <= edits and reach[edits][step] >= len(old):
            _trace_pairs(reach, step, partners)
            break
        row = np.empty(edits + 2, np.int64)
        for step in range(len(row)):
            start, _ = _after_edit(reach[edits], step)
            row[step] = _slide(old, new, start, start + edits + 1 - 2 * step)
        reach.append(row)
    return partners


@borrowing_helper
def _slide(old: np.ndarray, new: np.ndarray, in_old: int, in_new: int) -> int:
    """The end, among the old bases, of the stretch from these two places on that is the same in both."""
    while in_old < len(old) and in_new < len(new) and old[in_old] == new[in_new]:
        in_old += 1
        in_new += 1
    return in_old


@borrowing_helper
def _after_edit(earlier: np.ndarray, step: int) -> tuple[int, int]:
    """The furthest old base that one more edit reaches, and the step in the earlier row that leads there."""
    if step == 0 or (step < len(earlier) and earlier[step - 1] < earlier[step]):
        return earlier[step], step
    return earlier[step - 1] + 1, step - 1


@helper
def _trace_pairs(reach: list[np.ndarray], step: int, partners: np.ndarray) -> None:
    for edits in range(len(reach) - 1, -1, -1):
        start = 0
        earlier_step = 0
        if edits > 0:
            start, earlier_step = _after_edit(reach[edits - 1], step)
        for place in range(start, min(reach[edits][step], len(partners))):
            partners[place] = place + edits - 2 * step
        step = earlier_step


@helper
def _spell_out(cigar: np.ndarray) -> np.ndarray:
    """A CIGAR as columns."""
    operations = np.empty(cigar[:, 1][cigar[:, 0] != SKIP].sum() + len(cigar), np.uint8)
    size = 0
    for part in range(len(cigar)):
        for _ in range(1 if cigar[part, 0] == SKIP else cigar[part, 1]):
            operations[size] = _plain(cigar[part, 0])
            size += 1
    return operations[:size]


@kernel
def _edit_columns(cigar: np.ndarray, partners: np.ndarray, new_size: int) -> Columns:
    """The old alignment with added bases as insertions, and removed ones as deletions."""
    old = _spell_out(cigar)
    # The spare column takes the mark of a change at the very end.
    columns = Columns(
        np.empty(len(old) + new_size + 1, np.uint8), np.zeros(len(old) + new_size + 1, np.bool_)
    )
    size = 0
    in_old = 0
    in_new = 0
    for operation in old:
        if _has_read_base(operation):
            partner = partners[in_old]
            in_old += 1
            if partner >= 0:
                size = _add_bases(columns, size, partner - in_new, operation == SOFT_CLIP)
                in_new = partner + 1
            elif operation == MATCH:
                operation = np.uint8(DELETION)
                columns.changed[size] = True
            else:
                if operation == INSERTION:
                    columns.changed[size] = True
                continue
        columns.operations[size] = operation
        size += 1
    size = _add_bases(columns, size, new_size - in_new, False)
    return Columns(columns.operations[:size], columns.changed[:size])


@borrowing_helper
def _add_bases(columns: Columns, size: int, count: int, before_clip: bool) -> int:
    """Append new bases, and give the new number of columns. What was clipped is never aligned."""
    after_clip = size > 0 and columns.operations[size - 1] == SOFT_CLIP
    for column in range(size, size + count):
        columns.operations[column] = SOFT_CLIP if before_clip or after_clip else INSERTION
        columns.changed[column] = True
    return size + count


@kernel
def _widen_changes(columns: Columns, reference: np.ndarray) -> None:
    """Mark the windows. Each must hold every place to which a gap could move at no cost."""
    operations = columns.operations
    changes = columns.changed.copy()
    # Some variant callers stop at an insertion beside a deletion, and a new alignment never has one.
    for column in range(1, len(operations)):
        pair = (operations[column - 1], operations[column])
        changes[column] |= min(pair) == INSERTION and max(pair) == DELETION
    _spread(operations, changes, reference, columns.changed, 1)
    _spread(operations, changes, reference, columns.changed, -1)


@borrowing_helper
def _spread(
    operations: np.ndarray, changes: np.ndarray, reference: np.ndarray, marks: np.ndarray, direction: int
) -> None:
    remaining = 0
    passed = 0  # The number of the reference's bases on the side from which this comes.
    for step in range(len(operations)):
        column = step if direction > 0 else len(operations) - 1 - step
        if operations[column] in (SKIP, SOFT_CLIP):
            remaining = 0
            marks[column] = False
        elif changes[column] or (remaining > 0 and operations[column] != MATCH):
            remaining = _MARGIN
        if remaining > 0:
            marks[column] = True
            # Only matches outside repeats count towards the margin.
            position = passed if direction > 0 else len(reference) - 1 - passed
            remaining -= operations[column] == MATCH and not _in_repeat(reference, position)
        passed += _has_reference_base(operations[column])


@borrowing_helper
def _in_repeat(reference: np.ndarray, position: int) -> bool:
    if position > 0 and reference[position] == reference[position - 1]:
        return True
    for period in range(2, _LONGEST_PERIOD + 1):
        if _slide(reference[: position + _REPEATED_BASES], reference, position, position + period) == (
            position + _REPEATED_BASES
        ):
            return True
    return False


@kernel
def _align_windows(columns: Columns, read: np.ndarray, reference: np.ndarray) -> np.ndarray:
    old = columns.operations
    result = np.empty(len(old) + len(read) + len(reference), np.uint8)
    size = 0
    column = 0
    in_read = 0
    position = 0
    while column < len(old):
        first = column
        read_start = in_read
        start = position
        while column < len(old) and columns.changed[column] == columns.changed[first]:
            in_read += _has_read_base(old[column])
            position += _has_reference_base(old[column])
            column += 1
        stretch = old[first:column]
        if columns.changed[first] and _are_same(read[read_start:in_read], reference[start:position]):
            # Most changes mend an error, and what then matches needs no search.
            stretch = np.full(position - start, MATCH, np.uint8)
        elif columns.changed[first]:
            free_start = first == 0 or old[first - 1] == SOFT_CLIP
            free_end = column == len(old) or old[column] == SOFT_CLIP
            stretch = _align(read[read_start:in_read], reference[start:position], free_start, free_end)
        for operation in stretch:
            result[size] = operation
            size += 1
    return result[:size]


@borrowing_helper
def _are_same(read: np.ndarray, reference: np.ndarray) -> bool:
    if len(read) != len(reference):
        return False
    differences = 0
    for base in range(len(read)):
        differences += _differs(read[base], reference[base])
    return differences == 0


@kernel
def _align(read: np.ndarray, reference: np.ndarray, free_start: bool, free_end: bool) -> np.ndarray:
    """The best columns for one window. They are found from the end, which moves gaps to the left."""
    costs = _fill_costs(read, reference, free_start)
    in_read, position = _best_end(costs.best) if free_end else (len(read), len(reference))
    backwards = np.empty(len(read) + len(reference), np.uint8)
    size = _end_gap(backwards, 0, len(read) - in_read, len(reference) - position)
    operation = MATCH
    while in_read > 0 and position > 0:
        if operation == MATCH:
            operation = _last_operation(costs, in_read, position, read[in_read - 1], reference[position - 1])
        backwards[size] = operation
        size += 1
        gaps = costs.inserting if operation == INSERTION else costs.deleting
        cost = gaps[in_read, position]
        in_read -= _has_read_base(operation)
        position -= _has_reference_base(operation)
        if cost != gaps[in_read, position] + _GAP_EXTEND:
            operation = MATCH  # The gap, if this was one, opened here.
    size = _end_gap(backwards, size, in_read, position)
    return backwards[:size][::-1].copy()


@helper
def _fill_costs(read: np.ndarray, reference: np.ndarray, free_start: bool) -> Costs:
    tables = np.full((3, len(read) + 1, len(reference) + 1), _INFINITE, np.int32)
    best, inserting, deleting = tables[0], tables[1], tables[2]
    best[0, 0] = 0
    for row in range(1, len(read) + 1):
        best[row, 0] = row * _END_INSERTION if free_start else _GAP_OPEN + row * _GAP_EXTEND
    for cell in range(1, len(reference) + 1):
        best[0, cell] = cell * _END_DELETION if free_start else _GAP_OPEN + cell * _GAP_EXTEND
    for row in range(1, len(read) + 1):
        for cell in range(1, len(reference) + 1):
            inserting[row, cell] = (
                min(best[row - 1, cell] + _GAP_OPEN, inserting[row - 1, cell]) + _GAP_EXTEND
            )
            deleting[row, cell] = min(best[row, cell - 1] + _GAP_OPEN, deleting[row, cell - 1]) + _GAP_EXTEND
            matching = best[row - 1, cell - 1] + _MISMATCH * _differs(read[row - 1], reference[cell - 1])
            best[row, cell] = min(matching, inserting[row, cell], deleting[row, cell])
    return Costs(best, inserting, deleting)


@borrowing_helper
def _best_end(best: np.ndarray) -> tuple[int, int]:
    """Where an alignment should stop, if the rest of either the read or the reference may be left over."""
    rows = best.shape[0] - 1
    cells = best.shape[1] - 1
    end = (rows, cells)
    least = best[rows, cells] + 0
    for cell in range(cells - 1, -1, -1):
        cost = best[rows, cell] + (cells - cell) * _END_DELETION
        if cost < least:
            least = cost
            end = (rows, cell)
    for row in range(rows - 1, -1, -1):
        cost = best[row, cells] + (rows - row) * _END_INSERTION
        if cost < least:
            least = cost
            end = (row, cells)
    return end


@borrowing_helper
def _last_operation(costs: Costs, in_read: int, position: int, base: int, reference_base: int) -> int:
    cost = costs.best[in_read, position]
    if cost == costs.best[in_read - 1, position - 1] + _MISMATCH * _differs(base, reference_base):
        return MATCH
    return INSERTION if cost == costs.inserting[in_read, position] else DELETION


@borrowing_helper
def _end_gap(operations: np.ndarray, size: int, inserted: int, deleted: int) -> int:
    for step in range(inserted + deleted):
        operations[size + step] = INSERTION if step < inserted else DELETION
    return size + inserted + deleted


@helper
def _tidy_ends(operations: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Columns that start and end with a match or a clip; also the deletions and skips cut from the start."""
    first = 0
    while first < len(operations) and operations[first] != MATCH:
        first += 1
    last = len(operations) - 1
    while last > first and operations[last] != MATCH:
        last -= 1
    tidy = np.empty(len(operations), np.uint8)
    size = 0
    deleted = 0
    skipped = 0
    for column in range(len(operations) if first < len(operations) else 0):
        operation = operations[column]
        is_inside = first <= column <= last
        if is_inside or _has_read_base(operation):
            tidy[size] = operation if is_inside else SOFT_CLIP
            size += 1
        elif column < first:
            deleted += operation == DELETION
            skipped += operation == SKIP
    return tidy[:size], deleted, skipped


@helper
def _as_cigar(operations: np.ndarray, skips: np.ndarray) -> np.ndarray:
    cigar = np.empty((len(operations), 2), np.int64)
    parts = 0
    skip = 0
    start = 0
    while start < len(operations):
        stop = start + 1
        while stop < len(operations) and operations[stop] == operations[start]:
            stop += 1
        cigar[parts, 0] = operations[start]
        cigar[parts, 1] = stop - start
        if operations[start] == SKIP:
            cigar[parts, 1] = skips[skip : skip + stop - start].sum()
            skip += stop - start
        parts += 1
        start = stop
    return cigar[:parts]


@kernel
def _describe(operations: np.ndarray, read: np.ndarray, reference: np.ndarray) -> tuple[int, np.ndarray]:
    """NM and MD, as ``samtools calmd`` has them."""
    text = np.empty(3 * len(operations) + 20, np.uint8)
    size = 0
    distance = 0
    matches = 0
    in_read = 0
    position = 0
    for column, operation in enumerate(operations):
        if operation == DELETION and operations[column - 1] != DELETION:
            size = _append_number(text, size, matches)
            text[size] = _CARET
            size += 1
        is_mismatch = operation == MATCH and (
            _differs(read[in_read], reference[position]) or reference[position] == _N
        )
        if is_mismatch:
            size = _append_number(text, size, matches)
        if is_mismatch or operation == DELETION:
            text[size] = reference[position]
            size += 1
            matches = 0
        elif operation == MATCH:
            matches += 1
        distance += is_mismatch or operation in (INSERTION, DELETION)
        in_read += _has_read_base(operation)
        position += _has_reference_base(operation)
    size = _append_number(text, size, matches)
    return distance, text[:size]


@borrowing_helper
def _append_number(text: np.ndarray, size: int, number: int) -> int:
    power = 1
    while power * 10 <= number:
        power *= 10
    while power > 0:
        text[size] = _ZERO + number // power % 10
        size += 1
        power //= 10
    return size
