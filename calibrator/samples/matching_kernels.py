"""The Viterbi alignment of a read's possible bases to a tree of oligos, and the scan for seeds.

The alignment has a column for each letter on the path from the root, and in it a cell for each number of
possible bases used. Only the band of cells within a limit of cost is filled.
"""

from typing import Any

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.samples.matching import NO_MATCH, Costs
from calibrator.samples.tries import Tries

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
_SPARE_BASES = 4  # Beyond the longest oligo, to leave room for insertions.
# A cell holds cost × _UNIT - start, so taking the least of several cells carries the start along.
_UNIT = _MOST_BASES + 1
_NEVER = 1 << 30
_CLEAN = STEPS_PER_NAT  # A match that costs no more than this needs no wider search.

# The cost of a base's presence, by the log odds against it plus _EVEN.
_EVEN = IMPOSSIBLE + BASE_COST
_NATS = np.arange(-_EVEN, _EVEN + 1) / STEPS_PER_NAT
_PRESENCE_COSTS = np.round(np.logaddexp(0, _NATS) * STEPS_PER_NAT).astype(np.int32)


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
    first = _NEVER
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
    least = _NEVER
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
def match_oligos(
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
        wanted = tries.longest[oligos] + _SPARE_BASES
        count, has_ended = _list_bases(evidence, nucleotides, query, wanted, costs, room)
        may_be_partial = has_ended and costs.partial_bonus >= 0
        # A longer oligo can cost more than a shorter one and still score higher.
        margin = costs.margin + tries.most_gain[oligos] - tries.least_gain[oligos]
        limit = min(margin, query["most_cost"])
        while True:
            least = _search(tries, query, room[:count], costs, limit, may_be_partial, table, matches[number])
            if least == _NEVER:
                needed = query["most_cost"]
            elif wants_rivals and least + margin > limit + _CLEAN:
                needed = least + margin
            else:
                break
            if needed <= limit:
                break
            limit = needed


@kernel
def find_seeds(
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
