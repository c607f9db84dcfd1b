"""Errors in barcodes and primers, whose bases are known with no reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import end_of_key
from calibrator.core.reads import Reads
from calibrator.samples.assignment import Assignment
from calibrator.samples.constructs import Construct
from calibrator.samples.matching import Costs, Matcher, queries
from calibrator.samples.tries import Tries, numbered

_EDIT_DISTANCE = Costs(substitution=1, insertion=1, deletion=1, late_start=0, margin=0)


class _Part(NamedTuple):
    """One kind of oligo in some reads. Each query's set holds that read's own oligo."""

    oligos: list[str]
    wanted: np.ndarray

    def bases(self) -> int:
        sizes = np.array([len(oligo) for oligo in self.oligos], int)
        return int(sizes[self.wanted["set"]].sum())

    def errors(self, lengths: np.ndarray | None, flow_order: str) -> int | None:
        if lengths is None:
            return None
        tries = Tries.of([[oligo] for oligo in self.oligos])
        wanted = self.wanted.copy()
        wanted["most_cost"] = tries.longest[wanted["set"]]
        matcher = Matcher(Evidence.certain(lengths), flow_order)
        return int(matcher.best(tries, wanted, _EDIT_DISTANCE)["cost"].sum())


def known_base_errors(
    constructs: Sequence[Construct],
    reads: Reads,
    assignment: Assignment,
    before: np.ndarray | None,
    after: np.ndarray,
) -> dict[str, Any] | None:
    """The edit distances of two sets of calls from the oligos of the assigned reads, for the report.

    ``before`` and ``after`` are lengths, reads × flows. Neither may have been called with the sheet's help.
    """
    parts = {}
    for name, part in _parts(constructs, reads, assignment).items():
        if part.bases():
            parts[name] = {
                "bases": part.bases(),
                "errors_before": part.errors(before, reads.flow_order),
                "errors_after": part.errors(after, reads.flow_order),
            }
    if not parts:
        return None
    totals: dict[str, Any] = {}
    for figure in ("bases", "errors_before", "errors_after"):
        values = [counts[figure] for counts in parts.values()]
        totals[figure] = None if None in values else sum(filter(None, values))
    return totals | {"parts": parts}


def _parts(constructs: Sequence[Construct], reads: Reads, assignment: Assignment) -> dict[str, _Part]:
    rows = np.flatnonzero(assignment.constructs >= 0)
    own = [constructs[number] for number in assignment.constructs[rows]]
    parts = {}
    if not _has_barcodes_from_header(reads):
        flow, lead = end_of_key(reads.key, reads.flow_order)
        parts["barcode"] = _part([each.tag for each in own], reads, rows, flow=flow, lead=lead)

    starts = assignment.primers[rows]
    primers = [each.primer for each in own]
    parts["primer"] = _part(primers, reads, rows, flow=starts["first_flow"], lead=starts["before"])

    rows = np.flatnonzero(assignment.reverse_primers["is_whole"])
    matches = assignment.reverse_primers[rows]
    pairs = zip(assignment.constructs[rows], matches["oligo"], strict=True)
    primers = [_reverse_primer(constructs[number], index) for number, index in pairs]
    flows = matches["first_flow"]
    parts["reverse primer"] = _part(primers, reads, rows, flow=flows, latest=flows + 1)
    return parts


def _reverse_primer(construct: Construct, index: int) -> str:
    """Or nothing, in the rare read whose reverse primer was looked for as that of another construct."""
    return construct.reverse_primers[index] if index < len(construct.reverse_primers) else ""


def _part(oligos: list[str], reads: Reads, rows: np.ndarray, **start: Any) -> _Part:
    distinct, sets = numbered(oligos)
    return _Part(distinct, queries(len(rows), read=rows, set=sets, end=reads.inserts.end[rows], **start))


def _has_barcodes_from_header(reads: Reads) -> bool:
    """An Ion BAM states each read group's barcode, and does not store how a read's own was called."""
    groups = reads.header.get("read_groups")
    if not isinstance(groups, list):
        return False
    return any(len(group.get("KS", "")) > len(reads.key) for group in groups if isinstance(group, dict))
