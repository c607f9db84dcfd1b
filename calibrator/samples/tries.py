"""Sets of oligos as prefix trees, so that a start which many oligos share is aligned only once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT
from calibrator.samples.oligos import BASES_OF, information, nucleotide_bits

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
