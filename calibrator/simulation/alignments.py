"""The alignments of simulated reads, which follow from their truth with no search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.simulation.variants import INSERTED


class ReadAlignment(NamedTuple):
    """A read on the reference, in the terms of a SAM record."""

    contig: str
    position: int  # of the first aligned base, counted from 0
    is_reverse: bool
    cigar: str  # with indels to the left
    bases: str  # on the reference's strand
    edit_distance: int  # the NM tag
    mismatches: str  # the MD tag


@dataclass
class _Operation:
    code: str
    size: int


def called_positions(positions: np.ndarray, true_lengths: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """The reference position of each called base of a read, given that of each true base.

    Both ``true_lengths`` and ``calls`` count the insert's bases on each flow. Where a homopolymer is called
    too long the spare bases are inserted, and where it is called too short it loses its last ones.
    """
    flows = np.repeat(np.arange(len(calls)), calls)
    true_starts = np.cumsum(true_lengths) - true_lengths
    called_starts = np.cumsum(calls) - calls
    within_flow = np.arange(len(flows)) - called_starts[flows]
    is_true = within_flow < true_lengths[flows]
    true_bases = true_starts[flows] + within_flow
    called = np.full(len(flows), INSERTED)
    called[is_true] = positions[true_bases[is_true]]
    return called


def align(
    bases: str, positions: np.ndarray, contig: str, reference: str, is_reverse: bool
) -> ReadAlignment | None:
    """The alignment of bases on the reference's strand whose positions are known. None if none has one."""
    aligned = np.flatnonzero(positions != INSERTED)
    if len(aligned) == 0:
        return None
    first = int(aligned[0])
    stop = int(aligned[-1]) + 1
    start = int(positions[first])
    query = bases[first:stop]
    target = reference[start : positions[stop - 1] + 1]

    operations = _shift_indels_left(_operations(positions[first:stop]), query, target)
    edit_distance, mismatches = _describe_edits(operations, query, target)
    clipped = [_Operation("S", first), *operations, _Operation("S", len(bases) - stop)]
    cigar = "".join(f"{operation.size}{operation.code}" for operation in clipped if operation.size)
    return ReadAlignment(contig, start, is_reverse, cigar, bases, edit_distance, mismatches)


def _append(operations: list[_Operation], code: str, size: int) -> None:
    if size == 0:
        return
    if operations and operations[-1].code == code:
        operations[-1].size += size
    else:
        operations.append(_Operation(code, size))


def _operations(positions: np.ndarray) -> list[_Operation]:
    operations: list[_Operation] = []
    expected = int(positions[0])
    for position in positions.tolist():
        if position == INSERTED:
            _append(operations, "I", 1)
            continue
        _append(operations, "D", position - expected)
        _append(operations, "M", 1)
        expected = position + 1
    return operations


def _shift_indels_left(operations: list[_Operation], query: str, target: str) -> list[_Operation]:
    """Move each indel to the left as far as the same bases stay paired, as aligners do."""
    shifted: list[_Operation] = []
    in_query = 0
    in_target = 0
    for operation in operations:
        steps = 0
        if operation.code != "M" and shifted[-1].code == "M":
            # An alignment has to start with a paired base.
            room = shifted[-1].size - 1 if len(shifted) == 1 else shifted[-1].size
            if operation.code == "I":
                steps = _steps_left(query, in_query, operation.size, room)
            else:
                steps = _steps_left(target, in_target, operation.size, room)
            shifted[-1].size -= steps
            if shifted[-1].size == 0:
                shifted.pop()
        _append(shifted, operation.code, operation.size)
        _append(shifted, "M", steps)
        if operation.code != "D":
            in_query += operation.size
        if operation.code != "I":
            in_target += operation.size
    return shifted


def _steps_left(bases: str, start: int, size: int, room: int) -> int:
    """How far a gap opposite ``bases[start : start + size]`` can move left and leave the same bases."""
    steps = 0
    while steps < room and bases[start - steps - 1] == bases[start + size - steps - 1]:
        steps += 1
    return steps


def _describe_edits(operations: list[_Operation], query: str, target: str) -> tuple[int, str]:
    """The values of the tags NM and MD."""
    edits = 0
    description = ""
    matches = 0
    for operation in operations:
        size = operation.size
        if operation.code == "M":
            for read_base, reference_base in zip(query[:size], target[:size], strict=True):
                if read_base == reference_base:
                    matches += 1
                    continue
                description += f"{matches}{reference_base}"
                matches = 0
                edits += 1
        else:
            edits += size
        if operation.code == "D":
            description += f"{matches}^{target[:size]}"
            matches = 0
        else:
            query = query[size:]
        if operation.code != "I":
            target = target[size:]
    return edits, f"{description}{matches}"
