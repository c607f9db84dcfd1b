"""Choosing each read's sample by its posterior, and finding where its insert lies."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import end_of_key
from calibrator.core.reads import Inserts, Reads
from calibrator.samples.clipping import overlap
from calibrator.samples.constructs import Construct
from calibrator.samples.far_end import FarEnd, FarEndFinder
from calibrator.samples.matching import Costs, Matcher, following, is_found, no_matches, queries, steps
from calibrator.samples.tries import Tries, gain_of, numbered

_LEAST_ODDS = 99  # In favour of a read's sample, against all others and none.
_FOREIGN_ODDS = 0.05  # The prior odds that a read's barcode is not in the sheet.
_MISSING_ODDS = 0.1  # The prior odds that a read's reverse barcode cannot be read.
_COSTS = Costs()
# A barcode may hold one error that the signals do not explain. With two, it is more likely one that the sheet
# leaves out, and all the reads of that foreign sample would follow it.
_MOST_BARCODE_COST = 2 * _COSTS.insertion - steps(5)
_RIVAL_BARCODES = 4
_RIVAL_PRIMERS = 3
_PRIMER_REACH = 64  # The flows by which a primer may be late, as after a barcode that the sheet leaves out.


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
    primers: np.ndarray  # A `MATCH` for each read. That of an empty primer lies at the end of the barcode.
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
        self._far_end = FarEndFinder(constructs)
        self._samples = numbered(each.sample for each in constructs)[1]
        self._barcode_gains = np.array([gain_of(each.barcode) for each in constructs])
        self._barcode_count = len({each.barcode for each in constructs})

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
        is_sure = self._is_sure(candidates, rows, scores, best, tag_scores[best])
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
        wanted["most_cost"] = np.maximum(gains - steps(_LEAST_ODDS), _COSTS.margin)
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
        self, far_end: FarEnd, rows: np.ndarray, constructs: np.ndarray
    ) -> np.ndarray:
        """What each candidate gains or loses by the barcode at the other end."""
        expected = self._far_end.reverse_barcode_numbers[constructs]
        matches = far_end.barcodes[rows]
        is_expected = matches["oligo"] == expected[:, None]
        scores = np.max(matches["score"], axis=1, where=is_expected, initial=steps(_MISSING_ODDS))
        return np.where(expected >= 0, scores, 0)

    def _has_other_reverse_barcode(
        self, far_end: FarEnd, constructs: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """A chimera has the barcodes of two samples, in a pair that the sheet does not list."""
        expects_one = self._far_end.reverse_barcode_numbers[constructs] >= 0
        return expects_one & (far_end.barcodes["score"].max(axis=1) > own + steps(_LEAST_ODDS))

    def _is_sure(
        self,
        candidates: _Candidates,
        rows: np.ndarray,
        scores: np.ndarray,
        best: np.ndarray,
        tag_scores: np.ndarray,
    ) -> np.ndarray:
        """Whether the best candidate's sample has the odds needed, against other samples and against none."""
        odds = np.exp((scores - scores[best][rows]) / STEPS_PER_NAT)
        samples = self._samples[candidates.constructs]
        is_own = samples == samples[best][rows]
        own = np.bincount(rows, odds * is_own, len(best))
        rivals = np.bincount(rows, odds * ~is_own, len(best))

        # A foreign barcode is random bases, followed by the same primer.
        has_barcode = self._barcode_gains[candidates.constructs[best]] > 0
        foreign = _FOREIGN_ODDS * self._barcode_count * np.exp(-tag_scores / STEPS_PER_NAT)
        return own >= _LEAST_ODDS * (rivals + np.where(has_barcode, foreign, 0))

    def _assignment(
        self, reads: Reads, evidence: Evidence, outcomes: np.ndarray, chosen: _Candidates, far_end: FarEnd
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
