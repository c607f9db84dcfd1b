"""Finding oligos in reads by the likelihoods of their flows.

A read is taken as a row of possible bases, each with a probability of being there. It is aligned to an oligo
at two kinds of cost: a flow's signal may have misled, which is cheap where the signal is doubtful, or the
molecule itself may differ from the oligo. Costs and scores are in the steps of `Evidence`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.reads import Reads
from calibrator.samples.oligos import Tries, information, spellings

NO_MATCH = -(10**6)  # The score where nothing was found.

_QUERY_RECORD = np.dtype(
    [
        ("read", np.int32),
        ("set", np.int32),  # Which set of oligos to look for.
        ("flow", np.int32),  # The oligo is expected after the first ``lead`` bases of this flow.
        ("lead", np.int32),
        ("latest", np.int32),  # It may also start later, on any flow before this one.
        ("end", np.int32),  # The flow at which the read ends.
        ("most_cost", np.int32),  # A match that costs more is none.
    ]
)
_MATCH_RECORD = np.dtype(
    [
        ("oligo", np.int32),  # Its number in the set.
        ("score", np.int32),  # The log-likelihood ratio against random bases.
        ("cost", np.int32),  # How far that falls short of a perfect match.
        ("is_whole", np.int32),  # False if the read ends inside the oligo.
        ("first_flow", np.int32),
        ("before", np.int32),  # The bases of the first flow that precede the oligo.
        ("first_bases", np.int32),  # The bases of the first flow that belong to it.
        ("last_flow", np.int32),
        ("lead", np.int32),  # The bases of the last flow up to the oligo's end.
    ]
)

# Student's t around each whole number. It is wider than real runs are, so that doubtful reads stay doubtful.
_PLAIN_WIDTH = 0.15
_PLAIN_FREEDOM = 10
_PLAIN_STEPS = 100

FLOWS_PER_BASE = 3  # Hardly any stretch of bases takes more, under any flow order.
_SPARE_SEED_BASES = 2  # For insertions.
_LEAST_SEED_INFORMATION = 0.6  # As a share of that of plain bases. Vaguer seeds would be found everywhere.

_POSSIBLE_BASE = np.dtype(
    [
        ("flow", np.int32),
        ("rank", np.int32),  # Its number among the bases of that flow, from 1.
        ("nucleotide", np.int32),
        ("present", np.int32),  # The cost of taking it to be there.
        ("absent", np.int32),  # The cost of passing over it, as a miscall or as an insertion.
    ]
)
_MOST_BASES = 1023
_BASES_BEYOND_OLIGO = 4  # Beyond the longest oligo, to leave room for insertions.
# A cell holds cost × _UNIT - start, so taking the least of several cells carries the start along.
_UNIT = _MOST_BASES + 1
_UNREACHED = 1 << 30
_CLEAN = STEPS_PER_NAT  # A match that costs no more than this needs no wider search.

# The cost of a base's presence, by the log odds against it plus _EVEN.
_EVEN = IMPOSSIBLE + BASE_COST
_NATS = np.arange(-_EVEN, _EVEN + 1) / STEPS_PER_NAT
_PRESENCE_COSTS = np.round(np.logaddexp(0, _NATS) * STEPS_PER_NAT).astype(np.int32)


def steps(odds: float) -> int:
    """The logarithm of ``odds``, in the steps of `Evidence`."""
    return round(math.log(odds) * STEPS_PER_NAT)


class Costs(NamedTuple):
    """The cost of each way in which a molecule can differ from an oligo.

    The defaults suit synthesis and PCR, which get a few bases in 1,000 wrong.
    """

    substitution: int = steps(3 / 0.002)
    insertion: int = steps(1 / 0.001)
    deletion: int = steps(1 / 0.002) + BASE_COST  # A missing base also forgoes the gain of a match.
    late_start: int = steps(1 / 0.001)
    # An oligo that costs this much more than the best one is too unlikely to matter. This is less than any
    # error of the molecule, so the search for a clean read never leaves the tree's one right path.
    margin: int = steps(700)
    # What a match gains if the read ends inside the oligo, or -1 if it must be whole.
    partial_bonus: int = -1


def queries(count: int, **fields: ArrayLike) -> np.ndarray:
    """An array of `_QUERY_RECORD`. Fields that are not given are 0."""
    result = np.zeros(count, _QUERY_RECORD)
    for name, values in fields.items():
        result[name] = values
    return result


def following(matches: np.ndarray, reads: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Queries for what comes right after each match."""
    return queries(len(reads), read=reads, flow=matches["last_flow"], lead=matches["lead"], end=ends)


def no_matches(shape: int | tuple[int, int]) -> np.ndarray:
    matches = np.zeros(shape, _MATCH_RECORD)
    matches["score"] = NO_MATCH
    return matches


def is_found(matches: np.ndarray) -> np.ndarray:
    return matches["score"] > NO_MATCH


class Matcher:
    """Looks for oligos in one batch of reads."""

    def __init__(self, evidence: Evidence, flow_order: str) -> None:
        self.evidence = Evidence(*map(np.ascontiguousarray, evidence[:3]))
        self.nucleotides = encode(flow_order)

    def best(self, tries: Tries, wanted: np.ndarray, costs: Costs) -> np.ndarray:
        """The best match for each query."""
        return self.several(tries, wanted, costs, 1)[:, 0]

    def several(self, tries: Tries, wanted: np.ndarray, costs: Costs, most: int) -> np.ndarray:
        """Queries × ``most``: the best matches, in no order."""
        matches = no_matches((len(wanted), most))
        _match_oligos(self.evidence, self.nucleotides, tries, wanted, costs, matches)
        return matches


@cache
def _costs_of_longer() -> np.ndarray:
    """The cost of one base more than the nearest length, for residuals from -0.5 to 0.5."""
    residuals = np.linspace(-0.5, 0.5, _PLAIN_STEPS + 1)
    distances = np.stack([residuals, residuals - 1]) / _PLAIN_WIDTH
    log_densities = -(_PLAIN_FREEDOM + 1) / 2 * np.log1p(distances**2 / _PLAIN_FREEDOM)
    nats = log_densities[0] - log_densities[1]
    return np.minimum(np.round(nats * STEPS_PER_NAT), IMPOSSIBLE).astype(np.uint8)


def plain_evidence(reads: Reads) -> Evidence:
    """For a run with no signal model: the stored calls, each as doubtful as its signal is far from it."""
    lengths = reads.stored_lengths()
    # Phased signals say little about a length until the phasing is modelled.
    if not reads.kind.rounds:
        return Evidence.certain(lengths)
    evidence = Evidence(lengths, np.empty_like(lengths), np.empty_like(lengths))
    _fill_plain_costs(np.ascontiguousarray(reads.signals), _costs_of_longer(), evidence)
    return evidence


@kernel
def _fill_plain_costs(signals: np.ndarray, costs: np.ndarray, evidence: Evidence) -> None:
    half = np.float32(0.5)
    for read in range(len(signals)):
        for flow in range(np.uint64(signals.shape[1])):
            residual = min(max(signals[read, flow] - np.float32(evidence.lengths[read, flow]), -half), half)
            cell = np.uint8((residual + np.float32(0.505)) * np.float32(_PLAIN_STEPS))
            evidence.shorter[read, flow] = costs[np.uint8(_PLAIN_STEPS - cell)]
            evidence.longer[read, flow] = costs[cell]


# A match anywhere among a few hundred bases needs these odds against chance. If the read ends inside the
# oligo there was only one place to try, so five bases are enough.
_LEAST_SCORE = steps(20_000)
_SEEDED_COSTS = Costs(late_start=0, partial_bonus=steps(30))
_MOST_COST_AT_END = _SEEDED_COSTS.margin + _SEEDED_COSTS.insertion


class SeededSearch:
    """Finds oligos that may lie anywhere along a read: reverse primers, or adapters. A set may be empty.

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
        matches = no_matches(len(stretches))
        rows = np.flatnonzero(self._is_filled[stretches["set"]])
        scans = stretches[rows]
        while len(rows):
            found = np.zeros((2, len(rows)), np.int32)
            _find_seeds(matcher.evidence.lengths, matcher.nucleotides, self._seeds, scans, found)
            rows = rows[found[1] > 0]
            seeds, stops = found[:, found[1] > 0]
            earliest = seeds - FLOWS_PER_BASE * (stops + _SPARE_SEED_BASES)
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
        return matcher.best(self._tries, wanted, _SEEDED_COSTS)


def _only_sure(matches: np.ndarray) -> np.ndarray:
    matches[matches["score"] < _LEAST_SCORE] = no_matches(1)
    return matches


def _as_seeds(window: str) -> list[int]:
    """The k-mers that a stretch of an oligo stands for, at two bits a base."""
    if information(window) < _LEAST_SEED_INFORMATION * information("A" * len(window)):
        return []
    place_values = 4 ** np.arange(len(window))[::-1]
    return [int(encode(kmer) @ place_values) for kmer in spellings(window)]


# The Viterbi alignment of a read's possible bases to a tree of oligos. It has a column for each letter on the
# path from the root, and in it a cell for each number of possible bases used. Only the band of cells within a
# limit of cost is filled.


@borrowing_helper
def _log_odds(length: int, shorter: int, longer: int, rank: int) -> int:
    """That a flow has at least ``rank`` bases, in a template of random bases."""
    if rank < length:
        return IMPOSSIBLE
    if rank == length:
        return shorter - BASE_COST
    return -longer - BASE_COST


@borrowing_helper
def _list_bases(
    evidence: Evidence, nucleotides: np.ndarray, query: np.void, wanted: int, costs: Costs, bases: np.ndarray
) -> tuple[int, bool]:
    """Fill ``bases`` until ``wanted`` follow the latest start. Returns how many, and if the read ended."""
    read = query["read"]
    count = 0
    for flow in range(query["flow"], query["end"]):
        length: Any = np.int64(evidence.lengths[read, flow])
        shorter: Any = np.int64(evidence.shorter[read, flow])
        longer: Any = np.int64(evidence.longer[read, flow])
        lead = query["lead"] if flow == query["flow"] else 0
        # Where one more base is less likely than a deletion, the deletion stands in for it.
        most = length + (longer + BASE_COST < costs.deletion)
        if wanted <= 0 or count + most > _MOST_BASES:
            return count, False
        for rank in range(lead + 1, most + 1):
            log_odds = _log_odds(length, shorter, longer, rank)
            present = _PRESENCE_COSTS[_EVEN - log_odds]
            base = bases[count]
            base["flow"] = flow
            base["rank"] = rank
            base["nucleotide"] = nucleotides[flow]
            base["present"] = present
            base["absent"] = min(_PRESENCE_COSTS[_EVEN + log_odds], present + costs.insertion)
            count += 1
        if flow >= query["latest"]:
            wanted -= max(length - lead, 0)
    return count, True


@borrowing_helper
def _first_column(bases: np.ndarray, latest: int, late_start: int, limit: int, column: np.ndarray) -> int:
    """The cost of starting at each base. Returns the last cell of the band."""
    column[0] = 0
    for used in range(1, len(bases) + 1):
        cell = column[used - 1] + bases[used - 1]["absent"] * _UNIT
        if used < len(bases) and bases[used]["flow"] < latest:
            cell = min(cell, late_start * _UNIT - used)
        if cell > limit * _UNIT:
            return used - 1
        column[used] = cell
    return len(bases)


@borrowing_helper
def _next_column(
    bases: np.ndarray, node: np.void, costs: Costs, limit: int, cells: np.ndarray, bands: np.ndarray
) -> bool:
    """Align one more letter. Returns whether any cell is still within the limit."""
    depth = node["depth"]
    low = bands[depth - 1, 0]
    high = bands[depth - 1, 1]
    first = _UNREACHED
    last = -1
    cell = cells[depth - 1, low] + costs.deletion * _UNIT
    used = low
    while True:
        cells[depth, used] = cell
        if cell <= limit * _UNIT:
            first = min(first, used)
            last = used
        elif used > high:
            break
        if used == len(bases):
            break
        base = bases[used]
        cell += base["absent"] * _UNIT
        if used <= high:
            differs = (node["bits"] >> base["nucleotide"]) & 1 == 0
            cost = base["present"] + costs.substitution * differs
            cell = min(cell, cells[depth - 1, used] + cost * _UNIT)
        used += 1
        if used <= high:
            cell = min(cell, cells[depth - 1, used] + costs.deletion * _UNIT)
    bands[depth, 0] = first
    bands[depth, 1] = last
    return last >= 0


@borrowing_helper
def _cost_of(cell: int) -> int:
    return (cell + _UNIT - 1) // _UNIT


@borrowing_helper
def _best_end(cells: np.ndarray, bands: np.ndarray, depth: int) -> int:
    best = bands[depth, 0]
    for used in range(best + 1, bands[depth, 1] + 1):
        if _cost_of(cells[depth, used]) < _cost_of(cells[depth, best]):
            best = used
    return best


@borrowing_helper
def _locate(match: np.void, query: np.void, bases: np.ndarray, start: int, stop: int) -> None:
    """Say on which flows the match of ``bases[start:stop]`` lies."""
    if stop <= start:
        match["first_flow"] = match["last_flow"] = query["flow"]
        match["before"] = match["lead"] = query["lead"]
        match["first_bases"] = 0
        return
    flow = bases[start]["flow"]
    own = 1
    while start + own < stop and bases[start + own]["flow"] == flow:
        if bases[start + own]["present"] > bases[start + own]["absent"]:
            break
        own += 1
    match["first_flow"] = flow
    match["before"] = bases[start]["rank"] - 1
    match["first_bases"] = own
    match["last_flow"] = bases[stop - 1]["flow"]
    match["lead"] = bases[stop - 1]["rank"]


@borrowing_helper
def _keep(
    matches: np.ndarray, query: np.void, bases: np.ndarray, node: np.void, cell: int, used: int, bonus: int
) -> None:
    """Put a match in place of the worst so far, if it is better."""
    worst = 0
    for slot in range(1, len(matches)):
        if matches[slot]["score"] < matches[worst]["score"]:
            worst = slot
    match = matches[worst]
    cost = _cost_of(cell)
    score = node["gain"] - cost + bonus
    if score > match["score"]:
        match["oligo"] = node["oligo"]
        match["score"] = score
        match["cost"] = cost
        match["is_whole"] = node["is_end"]
        _locate(match, query, bases, cost * _UNIT - cell, used)


@borrowing_helper
def _search(
    tries: Tries,
    query: np.void,
    bases: np.ndarray,
    costs: Costs,
    limit: int,
    may_be_partial: bool,
    table: tuple[np.ndarray, np.ndarray],
    matches: np.ndarray,
) -> int:
    """Find the oligos that cost at most ``limit``. Returns the least cost of a whole one."""
    cells, bands = table
    for slot in range(len(matches)):
        matches[slot]["score"] = NO_MATCH
    bands[0, 0] = 0
    bands[0, 1] = _first_column(bases, query["latest"], costs.late_start, limit, cells[0])
    least = _UNREACHED
    number = tries.roots[query["set"]]
    stop = tries.nodes[number]["after"]
    while number < stop:
        node = tries.nodes[number]
        depth = node["depth"]
        if depth > 0 and not _next_column(bases, node, costs, limit, cells, bands):
            number = node["after"]
            continue
        if node["is_end"]:
            used = _best_end(cells, bands, depth)
            least = min(least, _cost_of(cells[depth, used]))
            _keep(matches, query, bases, node, cells[depth, used], used, 0)
        elif may_be_partial and bands[depth, 1] == len(bases):
            _keep(matches, query, bases, node, cells[depth, len(bases)], len(bases), costs.partial_bonus)
        number += 1
    return least


@kernel
def _match_oligos(
    evidence: Evidence,
    nucleotides: np.ndarray,
    tries: Tries,
    queries: np.ndarray,
    costs: Costs,
    matches: np.ndarray,
) -> None:
    """Fill a row of ``matches`` for each query. The search starts narrow, and widens only if it must."""
    room = np.empty(_MOST_BASES, _POSSIBLE_BASE)
    columns = tries.longest.max() + 1
    table = (np.empty((columns, _MOST_BASES + 1), np.int64), np.empty((columns, 2), np.int64))
    wants_rivals = matches.shape[1] > 1
    for number in range(len(queries)):
        query = queries[number]
        oligos = query["set"]
        wanted = tries.longest[oligos] + _BASES_BEYOND_OLIGO
        count, has_ended = _list_bases(evidence, nucleotides, query, wanted, costs, room)
        may_be_partial = has_ended and costs.partial_bonus >= 0
        # A longer oligo can cost more than a shorter one and still score higher.
        margin = costs.margin + tries.most_gain[oligos] - tries.least_gain[oligos]
        limit = min(margin, query["most_cost"])
        while True:
            least = _search(tries, query, room[:count], costs, limit, may_be_partial, table, matches[number])
            if least == _UNREACHED:
                needed = query["most_cost"]
            elif wants_rivals and least + margin > limit + _CLEAN:
                needed = least + margin
            else:
                break
            if needed <= limit:
                break
            limit = needed


@kernel
def _find_seeds(
    lengths: np.ndarray, nucleotides: np.ndarray, seeds: np.ndarray, queries: np.ndarray, found: np.ndarray
) -> None:
    """For each query, the first flow from ``latest`` on that ends a seed of its set, and that seed's entry.

    ``seeds`` has a row for each set, and a column for each k-mer at two bits a base. It is 0 for no seed.
    """
    mask = np.uint64(seeds.shape[1] - 1)
    for number in range(len(queries)):
        query = queries[number]
        row = lengths[query["read"]]
        entries = seeds[query["set"]]
        kmer = np.uint64(0)
        for flow in range(np.uint64(query["flow"]), np.uint64(query["end"])):
            # The whole homopolymer is shifted in at once, which spares a loop that cannot be predicted.
            shift = np.uint64(2 * min(row[flow], 16))
            homopolymer = np.uint64(0x55555555) * np.uint64(nucleotides[flow]) >> (np.uint64(32) - shift)
            kmer = kmer << shift | homopolymer
            if entries[kmer & mask] and flow >= query["latest"]:
                found[0, number] = flow
                found[1, number] = entries[kmer & mask]
                break
