"""Finding oligos in reads by the likelihoods of their flows.

A read is taken as a row of possible bases, each with a probability of being there. It is aligned to an oligo
at two kinds of cost: a flow's signal may have misled, which is cheap where the signal is doubtful, or the
molecule itself may differ from the oligo. Costs and scores are in the steps of `Evidence`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.evidence import BASE_COST, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.samples.tries import Tries

NO_MATCH = -(10**6)  # The score where nothing was found.

QUERY = np.dtype(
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
MATCH = np.dtype(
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
    """An array of `QUERY`. Fields that are not given are 0."""
    result = np.zeros(count, QUERY)
    for name, values in fields.items():
        result[name] = values
    return result


def following(matches: np.ndarray, reads: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Queries for what comes right after each match."""
    return queries(len(reads), read=reads, flow=matches["last_flow"], lead=matches["lead"], end=ends)


def no_matches(shape: int | tuple[int, int]) -> np.ndarray:
    matches = np.zeros(shape, MATCH)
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
        """The best `MATCH` for each query."""
        return self.several(tries, wanted, costs, 1)[:, 0]

    def several(self, tries: Tries, wanted: np.ndarray, costs: Costs, most: int) -> np.ndarray:
        """Queries × ``most``: the best matches, in no order."""
        from calibrator.samples.matching_kernels import match_oligos

        matches = no_matches((len(wanted), most))
        match_oligos(self.evidence, self.nucleotides, tries, wanted, costs, matches)
        return matches
