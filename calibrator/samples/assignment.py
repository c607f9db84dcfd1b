"""Choosing each read's sample by its posterior, and finding where its insert lies.

The bases of barcodes and primers are known with no reference, so their errors are counted here too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import end_of_key
from calibrator.core.reads import Inserts, Reads
from calibrator.samples.matching import (
    FLOWS_PER_BASE,
    Costs,
    Matcher,
    SeededSearch,
    following,
    is_found,
    no_matches,
    queries,
    steps,
)
from calibrator.samples.oligos import ADAPTERS, Tries, gain_of, numbered
from calibrator.samples.sheet import Construct, SampleSheet
from calibrator.samples.trimming import overlap

_ODDS_TO_ASSIGN = 99  # In favour of a read's sample, against all others and none.
_FOREIGN_ODDS = 0.05  # The prior odds that a read's barcode is not in the sheet.
_MISSING_ODDS = 0.1  # The prior odds that a read's reverse barcode cannot be read.
_COSTS = Costs()
# A barcode may hold one error that the signals do not explain. With two, it is more likely one that the sheet
# leaves out, and all the reads of that foreign sample would follow it.
_MOST_BARCODE_COST = 2 * _COSTS.insertion - steps(5)
_RIVAL_BARCODES = 4
_RIVAL_PRIMERS = 3
_PRIMER_REACH = 64  # The flows by which a primer may be late, as after a barcode that the sheet leaves out.

# A primer of 20 bases with two errors nearly always keeps 7 in a row. Adapters are longer, and are looked for
# in most reads, so their seeds must be rarer.
_PRIMER_SEED = 7
_ADAPTER_SEED = 9
_UNANCHORED = Costs(late_start=0)
_LEAST_UNANCHORED_SCORE = steps(1000)

_EDIT_DISTANCE = Costs(substitution=1, insertion=1, deletion=1, late_start=0, margin=0)


class Outcome(IntEnum):
    ASSIGNED = 0
    NO_BARCODE = 1
    NO_PRIMER = 2
    DOUBTFUL = 3
    MISMATCHED_ENDS = 4

    @property
    def reason(self) -> str:
        return ("", "no barcode", "no primer", "doubtful barcode", "barcodes of two samples")[self]


class Assignment(NamedTuple):
    """What was found in each read of a batch."""

    constructs: np.ndarray  # Its number in the sheet, or -1 if the read is unassigned.
    outcomes: np.ndarray
    inserts: Inserts  # Without the oligos. An unassigned read keeps its own.
    primers: np.ndarray  # A match for each read. That of an empty primer lies at the end of the barcode.
    reverse_primers: np.ndarray


class _Candidates(NamedTuple):
    """Explanations of the reads' starts. A read may have several or none, and reads are in order."""

    reads: np.ndarray
    constructs: np.ndarray
    tag_costs: np.ndarray
    primers: np.ndarray

    def take(self, rows: np.ndarray) -> _Candidates:
        return _Candidates(*(values[rows] for values in self))


class Demultiplexer:
    """Assigns reads to the constructs of a sheet. A read's result depends on that read alone."""

    def __init__(self, constructs: Sequence[Construct], *, keep_primers: bool = False) -> None:
        self.constructs = constructs
        self._keep_primers = keep_primers
        self._far_end = _FarEndFinder(constructs)
        self._samples = numbered(each.sample for each in constructs)[1]
        self._barcode_gains = np.array([gain_of(each.barcode) for each in constructs])
        self._barcode_count = len({each.barcode or each.reverse_barcode for each in constructs})

        # Each tag is followed by one of a set of primers, and each such start belongs to some constructs.
        starts: dict[str, dict[str, list[int]]] = {}
        for number, each in enumerate(constructs):
            starts.setdefault(each.tag, {}).setdefault(each.primer, []).append(number)
        primer_sets, self._primer_sets = numbered(tuple(primers) for primers in starts.values())
        self._tags = Tries.of([list(starts)])
        self._primers = Tries.of(primer_sets)
        self._rival_primers = min(max(map(len, primer_sets)), _RIVAL_PRIMERS)
        owners = [numbers for primers in starts.values() for numbers in primers.values()]
        self._first_starts = _offsets([len(primers) for primers in starts.values()])
        self._first_owners = _offsets([len(numbers) for numbers in owners])
        self._owners = np.concatenate(owners)

    def assign(self, reads: Reads, evidence: Evidence) -> Assignment:
        """``evidence`` has the likelihoods of the reads' flows, with no prior for their sequence."""
        matcher = Matcher(evidence, reads.flow_order)
        tags = self._match_tags(matcher, reads)
        candidates = self._match_primers(matcher, reads, tags)
        outcomes = np.where(is_found(tags).any(axis=1), Outcome.NO_PRIMER, Outcome.NO_BARCODE)

        tag_scores = self._barcode_gains[candidates.constructs] - candidates.tag_costs
        scores = tag_scores + candidates.primers["score"]
        leaders = candidates.take(_best_of_each_read(candidates.reads, scores))
        stretches = following(leaders.primers, leaders.reads, reads.inserts.end[leaders.reads])
        far_end = self._far_end.find(matcher, stretches, leaders.constructs)

        # From here on, the reads that have a candidate are numbered as in ``leaders``.
        rows = np.searchsorted(leaders.reads, candidates.reads)
        far_scores = self._score_reverse_barcodes(far_end, rows, candidates.constructs)
        scores = scores + far_scores
        best = _best_of_each_read(rows, scores)
        chosen = candidates.take(best)
        # Where only the far end has a barcode, that one must rule out a foreign sample.
        barcode_scores = np.where(
            self._barcode_gains[chosen.constructs] > 0, tag_scores[best], far_scores[best]
        )
        is_sure = self._is_sure(candidates, rows, scores, best, barcode_scores)
        outcomes[chosen.reads] = np.where(is_sure, Outcome.ASSIGNED, Outcome.DOUBTFUL)
        is_mismatched = self._has_other_reverse_barcode(far_end, chosen.constructs, far_scores[best])
        outcomes[chosen.reads[is_mismatched]] = Outcome.MISMATCHED_ENDS

        kept = np.flatnonzero(is_sure & ~is_mismatched)
        return self._assignment(reads, evidence, outcomes, chosen.take(kept), far_end.take(kept))

    def _match_tags(self, matcher: Matcher, reads: Reads) -> np.ndarray:
        """A tag follows the key, wherever the instrument has put the left clip."""
        flow, lead = end_of_key(reads.key, reads.flow_order)
        count = len(reads)
        wanted = queries(
            count,
            read=np.arange(count),
            flow=flow,
            lead=lead,
            end=reads.inserts.end,
            most_cost=_MOST_BARCODE_COST,
        )
        return matcher.several(self._tags, wanted, _COSTS, _RIVAL_BARCODES)

    def _match_primers(self, matcher: Matcher, reads: Reads, tag_matches: np.ndarray) -> _Candidates:
        found = is_found(tag_matches)
        tags = tag_matches[found]
        rows = np.nonzero(found)[0]
        wanted = following(tags, rows, reads.inserts.end[rows])
        wanted["set"] = self._primer_sets[tags["oligo"]]
        wanted["most_cost"] = _COSTS.margin
        primer_matches = matcher.several(self._primers, wanted, _COSTS, self._rival_primers)

        # Few reads need the slower search for a primer that is late or has errors.
        again = ~is_found(primer_matches).any(axis=1)
        wanted["latest"] = wanted["flow"] + _PRIMER_REACH
        gains = self._primers.most_gain[wanted["set"]]
        wanted["most_cost"] = np.maximum(gains - steps(_ODDS_TO_ASSIGN), _COSTS.margin)
        primer_matches[again] = matcher.several(self._primers, wanted[again], _COSTS, self._rival_primers)

        found = is_found(primer_matches)
        primers = primer_matches[found]
        tag_rows = np.nonzero(found)[0]
        starts = self._first_starts[tags["oligo"][tag_rows]] + primers["oligo"]
        rows, positions = _members(self._first_owners, starts)
        tag_rows = tag_rows[rows]
        return _Candidates(
            wanted["read"][tag_rows], self._owners[positions], tags["cost"][tag_rows], primers[rows]
        )

    def _score_reverse_barcodes(
        self, far_end: _FarEnd, rows: np.ndarray, constructs: np.ndarray
    ) -> np.ndarray:
        """What each candidate gains or loses by the barcode at the other end."""
        expected = self._far_end.reverse_barcode_numbers[constructs]
        matches = far_end.barcodes[rows]
        is_expected = matches["oligo"] == expected[:, None]
        scores = np.max(matches["score"], axis=1, where=is_expected, initial=steps(_MISSING_ODDS))
        return np.where(expected >= 0, scores, 0)

    def _has_other_reverse_barcode(
        self, far_end: _FarEnd, constructs: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """A chimera has the barcodes of two samples, in a pair that the sheet does not list."""
        expects_one = self._far_end.reverse_barcode_numbers[constructs] >= 0
        return expects_one & (far_end.barcodes["score"].max(axis=1) > own + steps(_ODDS_TO_ASSIGN))

    def _is_sure(
        self,
        candidates: _Candidates,
        rows: np.ndarray,
        scores: np.ndarray,
        best: np.ndarray,
        barcode_scores: np.ndarray,
    ) -> np.ndarray:
        """Whether the best candidate's sample has the odds needed, against other samples and against none."""
        odds = np.exp((scores - scores[best][rows]) / STEPS_PER_NAT)
        samples = self._samples[candidates.constructs]
        is_own = samples == samples[best][rows]
        own = np.bincount(rows, odds * is_own, len(best))
        rivals = np.bincount(rows, odds * ~is_own, len(best))

        # A foreign barcode is random bases, followed by the same primer.
        chosen = candidates.constructs[best]
        has_barcode = (self._barcode_gains[chosen] > 0) | (self._far_end.reverse_barcode_numbers[chosen] >= 0)
        foreign = _FOREIGN_ODDS * self._barcode_count * np.exp(-barcode_scores / STEPS_PER_NAT)
        return own >= _ODDS_TO_ASSIGN * (rivals + np.where(has_barcode, foreign, 0))

    def _assignment(
        self, reads: Reads, evidence: Evidence, outcomes: np.ndarray, chosen: _Candidates, far_end: _FarEnd
    ) -> Assignment:
        rows = chosen.reads
        cuts = Inserts(*(values.copy() for values in reads.inserts))
        cuts.first[rows] = chosen.primers["first_flow" if self._keep_primers else "last_flow"]
        cuts.lead[rows] = chosen.primers["before" if self._keep_primers else "lead"]

        is_cut = is_found(far_end.first_oligos)
        cuts.end[rows[is_cut]] = far_end.first_oligos["first_flow"][is_cut] + 1
        cuts.tail[rows[is_cut]] = far_end.first_oligos["first_bases"][is_cut]
        if self._keep_primers:
            has_primer = is_found(far_end.primers)
            primers = far_end.primers[has_primer]
            lengths = evidence.lengths[rows[has_primer], primers["last_flow"]]
            cuts.end[rows[has_primer]] = primers["last_flow"] + 1
            cuts.tail[rows[has_primer]] = np.maximum(lengths - primers["lead"], 0)

        count = len(reads)
        inserts = overlap(reads.inserts, cuts)
        result = Assignment(
            np.full(count, -1, np.int32), outcomes, inserts, no_matches(count), no_matches(count)
        )
        result.constructs[rows] = chosen.constructs
        result.primers[rows] = chosen.primers
        result.reverse_primers[rows] = far_end.primers
        return result


class SheetDemultiplexer:
    """Assigns reads that start from either end of a sheet's amplicons."""

    def __init__(self, sheet: SampleSheet, *, keep_primers: bool = False) -> None:
        first = list(sheet.constructs)
        last: list[Construct] = []
        # Any read has the empty tag, so the layouts with no other are tried only on the reads that are left.
        for each in sheet.mirrored():
            (last if each.reverse_barcode and not each.tag else first).append(each)
        self.constructs = first + last
        self._first = Demultiplexer(first, keep_primers=keep_primers)
        self._last = Demultiplexer(last, keep_primers=keep_primers) if last else None

    def assign(self, reads: Reads, evidence: Evidence) -> Assignment:
        found = self._first.assign(reads, evidence)
        rows = np.flatnonzero(np.isin(found.outcomes, [Outcome.NO_BARCODE, Outcome.NO_PRIMER]))
        if self._last is None or len(rows) == 0:
            return found
        more = self._last.assign(reads[rows], evidence.take(rows))
        is_new = more.constructs >= 0
        more.constructs[:] += len(self._first.constructs)
        for whole, part in zip(_arrays_of(found), _arrays_of(more), strict=True):
            whole[rows[is_new]] = part[is_new]
        return found


def _arrays_of(found: Assignment) -> list[np.ndarray]:
    return [found.constructs, found.outcomes, *found.inserts, found.primers, found.reverse_primers]


def _best_of_each_read(reads: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The index of the highest score for each distinct read, in the order of the reads."""
    order = np.lexsort((-scores, reads))
    return order[np.unique(reads[order], return_index=True)[1]]


def _offsets(sizes: Sequence[int]) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


def _members(offsets: np.ndarray, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every member of some lists that lie end to end: its list's index in ``lists``, and its position."""
    sizes = offsets[lists + 1] - offsets[lists]
    rows = np.repeat(np.arange(len(lists)), sizes)
    within = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]
    return rows, offsets[lists][rows] + within


class _FarEnd(NamedTuple):
    """Matches, for each of some reads."""

    primers: np.ndarray
    barcodes: np.ndarray  # Several for each read.
    first_oligos: np.ndarray  # Whichever oligo ends the insert.

    def take(self, rows: np.ndarray) -> _FarEnd:
        return _FarEnd(*(values[rows] for values in self))


class _FarEndFinder:
    """Finds what follows a read's insert: its reverse primer, its reverse barcode and an adapter."""

    def __init__(self, constructs: Sequence[Construct]) -> None:
        primer_sets, self._primer_sets = numbered(each.reverse_primers for each in constructs)
        self._primers = SeededSearch(primer_sets, _PRIMER_SEED)
        self._has_primers = np.array([bool(each.reverse_primers) for each in constructs])
        stated = [adapter for each in constructs for adapter in each.adapters]
        self._adapters = SeededSearch([numbered([*stated, *ADAPTERS])[0]], _ADAPTER_SEED)

        # The empty barcode is numbered first, so that constructs without one end up with -1.
        barcodes, numbers = numbered(["", *(each.reverse_barcode for each in constructs)])
        self.reverse_barcode_numbers = numbers[1:] - 1
        self._barcodes = Tries.of([barcodes[1:] or [""]])

    def find(self, matcher: Matcher, stretches: np.ndarray, constructs: np.ndarray) -> _FarEnd:
        """``stretches`` are queries for all that follows the forward primer, in reads of ``constructs``."""
        wanted = stretches.copy()
        wanted["set"] = self._primer_sets[constructs]
        primers = self._primers.find(matcher, wanted)

        rest = np.flatnonzero(~is_found(primers))
        adapters = no_matches(len(stretches))
        adapters[rest] = self._adapters.find(matcher, stretches[rest])
        # From here on, a read ends where its template does.
        wanted["end"] = np.where(is_found(adapters), adapters["first_flow"] + 1, stretches["end"])
        primers[rest] = self._primers.find_at_end(matcher, wanted[rest])
        first_oligos = np.where(is_found(primers), primers, adapters)

        barcodes = no_matches((len(stretches), _RIVAL_BARCODES))
        has_barcode = self.reverse_barcode_numbers[constructs] >= 0
        rows = np.flatnonzero(has_barcode & (primers["is_whole"] > 0))
        barcodes[rows] = self._barcodes_after(matcher, stretches[rows], primers[rows])
        rows = np.flatnonzero(has_barcode & ~self._has_primers[constructs])
        barcodes[rows] = self._barcodes_at_end(matcher, wanted[rows])
        best = barcodes[rows, barcodes["score"][rows].argmax(axis=1)]
        first_oligos[rows[is_found(best)]] = best[is_found(best)]
        return _FarEnd(primers, barcodes, first_oligos)

    def _barcodes_after(self, matcher: Matcher, stretches: np.ndarray, primers: np.ndarray) -> np.ndarray:
        wanted = following(primers, stretches["read"], stretches["end"])
        wanted["most_cost"] = _MOST_BARCODE_COST
        return matcher.several(self._barcodes, wanted, _COSTS, _RIVAL_BARCODES)

    def _barcodes_at_end(self, matcher: Matcher, stretches: np.ndarray) -> np.ndarray:
        """With no primer to mark its place, a barcode counts only if it ends where the template does."""
        wanted = stretches.copy()
        wanted["set"] = 0
        wanted["flow"] = np.maximum(
            wanted["end"] - FLOWS_PER_BASE * self._barcodes.longest[0], wanted["flow"]
        )
        wanted["latest"] = wanted["end"]
        wanted["most_cost"] = _MOST_BARCODE_COST
        matches = matcher.several(self._barcodes, wanted, _UNANCHORED, _RIVAL_BARCODES)
        # The adapter's first base is flowed within a few flows of the barcode's last one.
        ends_early = matches["last_flow"] < wanted["end"][:, None] - 3 * FLOWS_PER_BASE
        matches[ends_early | (matches["score"] < _LEAST_UNANCHORED_SCORE)] = no_matches(1)
        return matches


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
    for name, oligos, wanted in _known_oligos(constructs, reads, assignment):
        if bases := sum(map(len, oligos)):
            parts[name] = {
                "bases": bases,
                "errors_before": None if before is None else _edits(oligos, wanted, before, reads),
                "errors_after": _edits(oligos, wanted, after, reads),
            }
    if not parts:
        return None
    totals: dict[str, Any] = {}
    for figure in ("bases", "errors_before", "errors_after"):
        values = [counts[figure] for counts in parts.values()]
        totals[figure] = None if None in values else sum(filter(None, values))
    return totals | {"parts": parts}


def _known_oligos(
    constructs: Sequence[Construct], reads: Reads, assignment: Assignment
) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """For each kind of oligo: its name, the oligo of each of some reads, and where they start."""
    rows = np.flatnonzero(assignment.constructs >= 0)
    own = [constructs[number] for number in assignment.constructs[rows]]
    if not _has_barcodes_from_header(reads):
        flow, lead = end_of_key(reads.key, reads.flow_order)
        yield "barcode", [each.tag for each in own], queries(len(rows), read=rows, flow=flow, lead=lead)

    starts = assignment.primers[rows]
    wanted = queries(len(rows), read=rows, flow=starts["first_flow"], lead=starts["before"])
    yield "primer", [each.primer for each in own], wanted

    rows = np.flatnonzero(assignment.reverse_primers["is_whole"])
    matches = assignment.reverse_primers[rows]
    pairs = zip(assignment.constructs[rows], matches["oligo"], strict=True)
    primers = [_reverse_primer(constructs[number], index) for number, index in pairs]
    flows = matches["first_flow"]
    yield "reverse primer", primers, queries(len(rows), read=rows, flow=flows, latest=flows + 1)


def _edits(oligos: list[str], starts: np.ndarray, lengths: np.ndarray, reads: Reads) -> int:
    """The sum of the edit distances between the oligos and what ``lengths`` spell from each start."""
    wanted = starts.copy()
    distinct, wanted["set"] = numbered(oligos)
    tries = Tries.of([[oligo] for oligo in distinct])
    wanted["end"] = reads.inserts.end[wanted["read"]]
    wanted["most_cost"] = tries.longest[wanted["set"]]
    matcher = Matcher(Evidence.certain(lengths), reads.flow_order)
    return int(matcher.best(tries, wanted, _EDIT_DISTANCE)["cost"].sum())


def _reverse_primer(construct: Construct, index: int) -> str:
    """Or nothing, in the rare read whose reverse primer was looked for as that of another construct."""
    return construct.reverse_primers[index] if index < len(construct.reverse_primers) else ""


def _has_barcodes_from_header(reads: Reads) -> bool:
    """An Ion BAM states each read group's barcode, and does not store how a read's own was called."""
    groups = reads.header.get("read_groups")
    if not isinstance(groups, list):
        return False
    return any(len(group.get("KS", "")) > len(reads.key) for group in groups if isinstance(group, dict))
