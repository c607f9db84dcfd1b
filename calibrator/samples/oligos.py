"""Barcodes, primers and adapters: as text with the IUPAC codes for mixed bases, and as prefix trees.

In a tree, a start that many oligos share is aligned only once.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from Bio.Data.IUPACData import ambiguous_dna_complement, ambiguous_dna_values

from calibrator.core.evidence import STEPS_PER_NAT
from calibrator.core.flow_order import NUCLEOTIDES

# The nucleotides that each letter stands for. Biopython's X is no IUPAC code.
BASES_OF = {letter: bases for letter, bases in ambiguous_dna_values.items() if letter != "X"}
_OLIGO_COMPLEMENTS = str.maketrans(ambiguous_dna_complement)

# What a read runs into once its template ends, as the read spells it.
ADAPTERS = (
    "CTGAGACTGCCAAGGCACACAGGGGATAGG",  # 454 Titanium B, which early Ion libraries use too
    "CTGAGCGGGCTGGCAAGGC",  # 454 FLX and Lib-A B
    "CTGATGGCGCGAGGGAGGC",  # 454 FLX and Lib-A A, for reads from the B end
    "GGTCGGCGTCTCTCAAGGCACACAGGGGATAGG",  # 454 Rapid Library
    "ATCACCGACTGCCCATAGAGAGGCTGAGAC",  # Ion P1
)

Item = TypeVar("Item", bound=Hashable)

NODE = np.dtype(
    [
        ("depth", np.int32),  # The number of letters up to here. It is 0 for the root.
        ("bits", np.int32),  # The nucleotides that the last letter stands for.
        ("gain", np.int32),  # The score of a perfect match up to here.
        ("oligo", np.int32),  # The first oligo that passes through here, by its number in the set.
        ("is_end", np.int32),  # Whether that oligo ends here.
        ("after", np.int32),  # The next node that is no descendant of this one.
    ]
)


def reverse_complement(oligo: str) -> str:
    return oligo.translate(_OLIGO_COMPLEMENTS)[::-1]


def nucleotide_bits(letter: str) -> int:
    """A bit for each nucleotide that the letter stands for, in the order of ``NUCLEOTIDES``."""
    return sum(1 << NUCLEOTIDES.index(base) for base in BASES_OF[letter])


def information(oligo: str) -> float:
    """The log-likelihood ratio of a perfect match against random bases, in nats."""
    return sum(math.log(4 / len(BASES_OF[letter])) for letter in oligo)


def spellings(oligo: str) -> list[str]:
    """Every sequence of plain bases that the oligo stands for."""
    choices = [BASES_OF[letter] for letter in oligo]
    return ["".join(bases) for bases in product(*choices)]


_BITS = {letter: nucleotide_bits(letter) for letter in BASES_OF}
_GAINS = {letter: round(information(letter) * STEPS_PER_NAT) for letter in BASES_OF}


class Tries(NamedTuple):
    """A tree for each set of oligos. Nodes are listed depth first, so a search is one loop over them."""

    nodes: np.ndarray
    roots: np.ndarray  # Each set's first node.
    longest: np.ndarray  # The length of each set's longest oligo.
    least_gain: np.ndarray  # The lowest and highest scores of a perfect match in each set.
    most_gain: np.ndarray

    @classmethod
    def of(cls, sets: Sequence[Sequence[str]]) -> Tries:
        """No set may be empty, or hold an oligo twice. An oligo may be empty."""
        nodes: list[dict[str, int]] = []
        roots = []
        for oligos in sets:
            roots.append(len(nodes))
            _add_tree(nodes, oligos)
        gains = [[gain_of(oligo) for oligo in oligos] for oligos in sets]
        return cls(
            nodes=np.array([tuple(node.values()) for node in nodes], NODE),
            roots=np.array(roots, np.int32),
            longest=np.array([max(map(len, oligos)) for oligos in sets], np.int32),
            least_gain=np.array([min(values) for values in gains], np.int32),
            most_gain=np.array([max(values) for values in gains], np.int32),
        )


def gain_of(oligo: str) -> int:
    """The score of a perfect match, in the steps of `Evidence`."""
    return sum(_GAINS[letter] for letter in oligo)


def numbered(items: Iterable[Item]) -> tuple[list[Item], np.ndarray]:
    """The distinct items in order, and each item's number among them."""
    distinct: dict[Item, int] = {}
    numbers = [distinct.setdefault(item, len(distinct)) for item in items]
    return list(distinct), np.array(numbers, np.int32)


def _add_tree(nodes: list[dict[str, int]], oligos: Sequence[str]) -> None:
    path: list[dict[str, int]] = []  # The nodes from the root to the end of the previous oligo.
    previous = ""
    for number in sorted(range(len(oligos)), key=oligos.__getitem__):
        oligo = oligos[number]
        shared = _shared_length(previous, oligo)
        for node in path[shared + 1 :]:
            node["after"] = len(nodes)
        del path[shared + 1 :]
        for depth in range(len(path), len(oligo) + 1):
            node = _node(oligo, depth, number, path[-1]["gain"] if path else 0)
            nodes.append(node)
            path.append(node)
        previous = oligo
    for node in path:
        node["after"] = len(nodes)


def _shared_length(one: str, other: str) -> int:
    length = 0
    while length < min(len(one), len(other)) and one[length] == other[length]:
        length += 1
    return length


def _node(oligo: str, depth: int, number: int, parent_gain: int) -> dict[str, int]:
    letter = oligo[depth - 1] if depth else "N"
    return {
        "depth": depth,
        "bits": _BITS[letter],
        "gain": parent_gain + _GAINS[letter],
        "oligo": number,
        "is_end": depth == len(oligo),
        "after": 0,
    }
