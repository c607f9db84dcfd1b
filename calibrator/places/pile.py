"""Sorting the observations of one place into groups.

A *group* is the reads of one strand that reach a place in one stretch of flows. They share their flow
pattern, and so whatever that does to their signals.
"""

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, to_int
from calibrator.places.noise import NO_RUN, Noise, is_run, origin_of
from calibrator.places.table import MOST_OBSERVATIONS, NOWHERE, ORIGINS, PlaceTable, kept_of, place_without

# An origin with fewer reads joins the rest of its strand, whose origin is ``ORIGINS`` plus the strand.
_FEWEST_IN_GROUP = 5
MOST_GROUPS = ORIGINS + 2
MOST_ENTRIES = MOST_OBSERVATIONS + MOST_GROUPS
_GROUP_BITS = 40

_ENTRY = np.dtype(
    [("key", np.int64), ("observation", np.int64), ("signal", np.float64), ("reads", np.float64)]
)
_GROUP = np.dtype(
    [
        ("origin", np.int64),
        ("start", np.int64),  # Its entries.
        ("stop", np.int64),
        ("reads", np.float64),
        ("stretch", np.int64),
        ("median", np.float64),
        ("weight", np.float64),  # The groups of one strand tend to be shifted alike, so each counts for less.
    ]
)
_ORIGIN = np.dtype([("reads", np.float64), ("without_run", np.float64), ("stretch_sum", np.float64)])


class Pile(NamedTuple):
    """Space for one place at a time."""

    entries: np.ndarray  # The observations, by group and then by signal. Equal ones are counted together.
    groups: np.ndarray
    sizes: np.ndarray  # The numbers of entries and of groups.
    origins: np.ndarray
    members: np.ndarray  # The origin of each observation's group.


@helper
def new_pile() -> Pile:
    return Pile(
        np.empty(MOST_ENTRIES, _ENTRY),
        np.empty(MOST_GROUPS, _GROUP),
        np.empty(2, np.int64),
        np.empty(MOST_GROUPS, _ORIGIN),
        np.empty(MOST_OBSERVATIONS, np.uint8),
    )


@borrowing_helper
def _count_origins(table: PlaceTable, noise: Noise, place: int, origins: np.ndarray) -> float:
    """Count each origin's reads, also those that lack the run. Returns the weight of an observation."""
    for origin in range(MOST_GROUPS):
        origins[origin]["reads"] = origins[origin]["without_run"] = origins[origin]["stretch_sum"] = 0.0
    weight = 1.0
    without, is_flipped = place_without(table, table.keys[place])
    if without != NOWHERE:
        # The two places may have kept unlike shares of their observations. The larger share is scaled down.
        ratio = kept_of(table, place) / table.depths[place] * table.depths[without] / kept_of(table, without)
        weight = min(1 / ratio, 1.0)
        for index in range(kept_of(table, without)):
            observation = to_int(table.observations[table.starts[without] + index])
            if is_run(noise, observation):
                origins[origin_of(noise, observation) ^ is_flipped]["without_run"] += min(ratio, 1.0)
    for index in range(kept_of(table, place)):
        observation = to_int(table.observations[table.starts[place] + index])
        tally = origins[origin_of(noise, observation)]
        tally["reads"] += weight
        if not is_run(noise, observation):
            # A read whose empty flow is in doubt was observed at both places.
            tally["without_run"] = max(tally["without_run"] - weight, 0.0)
    for origin in range(ORIGINS):
        tally = origins[origin]
        reads = tally["reads"] + tally["without_run"]
        tally["reads"] = 0
        group = tally if reads >= _FEWEST_IN_GROUP else origins[ORIGINS + origin % 2]
        group["reads"] += reads
        group["stretch_sum"] += reads * (origin // 2)
        if reads < _FEWEST_IN_GROUP:
            group["without_run"] += tally["without_run"]
    return weight


@borrowing_helper
def _insert(pile: Pile, noise: Noise, origin: int, observation: int, reads: float) -> None:
    entries = pile.entries
    signal = noise.signals[observation]
    key = (origin << _GROUP_BITS) | (int(signal * 2**16) << 17) | observation
    low = 0
    high = pile.sizes[0]
    while low < high:
        middle = (low + high) // 2
        if entries[middle]["key"] < key:
            low = middle + 1
        else:
            high = middle
    if low == pile.sizes[0] or entries[low]["key"] != key:
        for index in range(pile.sizes[0], low, -1):
            entries[index] = entries[index - 1]
        pile.sizes[0] += 1
        entries[low]["key"] = key
        entries[low]["observation"] = observation
        entries[low]["signal"] = signal
        entries[low]["reads"] = 0
    entries[low]["reads"] += reads


@borrowing_helper
def _add_group(pile: Pile, origin: int) -> None:
    row = pile.groups[pile.sizes[1] - 1]["stop"] if pile.sizes[1] else 0
    group = pile.groups[pile.sizes[1]]
    pile.sizes[1] += 1
    group["origin"] = origin
    group["reads"] = pile.origins[origin]["reads"]
    group["stretch"] = int(pile.origins[origin]["stretch_sum"] / group["reads"])
    group["start"] = row
    below = 0.0
    while row < pile.sizes[0] and pile.entries[row]["key"] >> _GROUP_BITS == origin:
        if below <= group["reads"] / 2:
            group["median"] = pile.entries[row]["signal"]
        below += pile.entries[row]["reads"]
        row += 1
    group["stop"] = row


@borrowing_helper
def gather(table: PlaceTable, noise: Noise, place: int, pile: Pile) -> None:
    """Fill in the pile with a place's observations, and with the reads that clearly lack its run."""
    weight = _count_origins(table, noise, place, pile.origins)
    pile.sizes[0] = pile.sizes[1] = 0
    observations = table.observations[table.starts[place] :][: kept_of(table, place)]
    for index in range(len(observations)):
        origin = origin_of(noise, to_int(observations[index]))
        pile.members[index] = origin if pile.origins[origin]["reads"] else ORIGINS + origin % 2
    reverse_groups = 0
    # One group is filled after another, so that an insertion moves only the entries of its own.
    for origin in range(MOST_GROUPS):
        if pile.origins[origin]["reads"] == 0:
            continue
        if pile.origins[origin]["without_run"]:
            _insert(pile, noise, origin, to_int(NO_RUN), pile.origins[origin]["without_run"])
        for index in range(len(observations)):
            if pile.members[index] == origin:
                observation = to_int(observations[index])
                _insert(pile, noise, origin, observation - origin_of(noise, observation), weight)
        _add_group(pile, origin)
        reverse_groups += origin % 2
    for group in range(pile.sizes[1]):
        alike = reverse_groups if pile.groups[group]["origin"] % 2 else pile.sizes[1] - reverse_groups
        pile.groups[group]["weight"] = alike**-0.5
