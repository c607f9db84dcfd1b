"""Finding an oligo that may lie anywhere along a read: a reverse primer, or an adapter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.samples.matching import Costs, Matcher, no_matches, steps
from calibrator.samples.oligos import information, spellings
from calibrator.samples.tries import Tries

FLOWS_PER_BASE = 3  # Hardly any stretch of bases takes more, under any flow order.
_SPARE_BASES = 2  # For insertions.
# A match anywhere among a few hundred bases needs these odds against chance. If the read ends inside the
# oligo there was only one place to try, so five bases are enough.
_LEAST_SCORE = steps(20_000)
_COSTS = Costs(late_start=0, partial_bonus=steps(30))
_MOST_COST_AT_END = _COSTS.margin + _COSTS.insertion
_LEAST_SEED_INFORMATION = 0.6  # As a share of that of plain bases. Vaguer seeds would be found everywhere.


class SeededSearch:
    """Sets of oligos, as the reads spell them. A set may be empty.

    Aligning all of every read would be slow, so only the surroundings of an exact seed are aligned.
    """

    def __init__(self, sets: Sequence[Sequence[str]], seed_length: int) -> None:
        self._tries = Tries.of([oligos or [""] for oligos in sets])
        self._is_filled = np.array([bool(oligos) for oligos in sets])
        self._seed_length = seed_length
        # For each k-mer, how far into an oligo it ends at most.
        self._seeds = np.zeros((len(sets), 4**seed_length), np.uint8)
        for number, oligos in enumerate(sets):
            for oligo in oligos:
                for stop in range(seed_length, len(oligo) + 1):
                    kmers = _as_seeds(oligo[stop - seed_length : stop])
                    self._seeds[number, kmers] = np.maximum(self._seeds[number, kmers], stop)

    def find(self, matcher: Matcher, stretches: np.ndarray) -> np.ndarray:
        """The first match in each stretch, which is a query with its read, set, flow, lead and end."""
        from calibrator.samples.matching_kernels import find_seeds

        matches = no_matches(len(stretches))
        rows = np.flatnonzero(self._is_filled[stretches["set"]])
        scans = stretches[rows]
        while len(rows):
            found = np.zeros((2, len(rows)), np.int32)
            find_seeds(matcher.evidence.lengths, matcher.nucleotides, self._seeds, scans, found)
            rows = rows[found[1] > 0]
            seeds, stops = found[:, found[1] > 0]
            earliest = seeds - FLOWS_PER_BASE * (stops + _SPARE_BASES)
            matches[rows] = self._align(matcher, stretches[rows], earliest, seeds)

            failed = matches["score"][rows] < _LEAST_SCORE
            rows = rows[failed]
            scans = stretches[rows]
            scans["latest"] = seeds[failed] + self._seed_length
            scans["flow"] = np.maximum(scans["flow"], seeds[failed] - FLOWS_PER_BASE * self._seed_length)
        return _only_sure(matches)

    def find_at_end(self, matcher: Matcher, stretches: np.ndarray) -> np.ndarray:
        """A match that ends each stretch. This needs no seed, which a partial or noisy oligo may lack."""
        matches = no_matches(len(stretches))
        rows = np.flatnonzero(self._is_filled[stretches["set"]])
        ends = stretches["end"][rows]
        earliest = ends - FLOWS_PER_BASE * self._tries.longest[stretches["set"][rows]]
        matches[rows] = self._align(matcher, stretches[rows], earliest, ends, most_cost=_MOST_COST_AT_END)
        return _only_sure(matches)

    def _align(
        self,
        matcher: Matcher,
        stretches: np.ndarray,
        earliest: np.ndarray,
        latest: np.ndarray,
        most_cost: int | None = None,
    ) -> np.ndarray:
        wanted = stretches.copy()
        is_later = earliest > stretches["flow"]
        wanted["flow"][is_later] = earliest[is_later]
        wanted["lead"][is_later] = 0
        wanted["latest"] = latest
        wanted["most_cost"] = most_cost or self._tries.most_gain[stretches["set"]] - _LEAST_SCORE
        return matcher.best(self._tries, wanted, _COSTS)


def _only_sure(matches: np.ndarray) -> np.ndarray:
    matches[matches["score"] < _LEAST_SCORE] = no_matches(1)
    return matches


def _as_seeds(window: str) -> list[int]:
    """The k-mers that a stretch of an oligo stands for, at two bits a base."""
    if information(window) < _LEAST_SEED_INFORMATION * information("A" * len(window)):
        return []
    place_values = 4 ** np.arange(len(window))[::-1]
    return [int(encode(kmer) @ place_values) for kmer in spellings(window)]
