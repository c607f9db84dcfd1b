"""A reference with long homopolymers, its planted variants, and the fragments that are read from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.simulation.bases import random_genome
from calibrator.simulation.variants import (
    VARIANT_KINDS,
    Haplotype,
    PlantedVariant,
    Region,
    random_variant,
)

CONTIG = "genome"
CYCLE = "TGCA"
FLOWS = 464
LONGEST_READ = 450
_SHORTEST_READ = 50
_READ_LENGTH = 300
_READ_LENGTH_SD = 40

# The genome is a row of slots, each with one variant in its first half. No two can then overlap.
_SLOT = 1_000
_LONG_EVERY = 3  # Every third slot has a long homopolymer in its second half, roughly as in a human.
LONG_LENGTHS = (8, 17)
_LONG_VARIANT_SHARE = 0.25  # So many of those have an indel too.
_KIND_SHARES = (0.6, 0.2, 0.2)  # These are for `VARIANT_KINDS`.


def draw_template(size: int, seed: int, shares: Sequence[float]) -> tuple[str, list[PlantedVariant]]:
    """A reference, and variants that each take one of ``shares``."""
    rng = np.random.default_rng([seed, 0])
    letters = bytearray(random_genome(size, seed).encode())
    slots = range(0, size - _SLOT + 1, _SLOT)
    long_starts = [slot + _SLOT * 3 // 4 for slot in slots[::_LONG_EVERY]]
    for start in long_starts:
        length = int(rng.integers(*LONG_LENGTHS))
        letters[start : start + length] = rng.choice(["A", "T"]).encode() * length
    reference = {CONTIG: letters.decode()}

    sites = [(Region(CONTIG, slot + _SLOT // 10, slot + _SLOT // 2), _KIND_SHARES) for slot in slots]
    for start in long_starts:
        if rng.random() < _LONG_VARIANT_SHARE:
            sites.append((Region(CONTIG, start, start + 1), (0, 0.5, 0.5)))
    variants = []
    for region, kind_shares in sorted(sites) if len(shares) else []:
        kind = VARIANT_KINDS[rng.choice(len(VARIANT_KINDS), p=kind_shares)]
        variants.append(random_variant(reference, region, kind, float(rng.choice(shares)), rng))
    return reference[CONTIG], variants


class Fragments(NamedTuple):
    """The true bases of some reads, end to end and along the reference, in the order of their starts."""

    offsets: np.ndarray
    bases: np.ndarray  # ASCII
    positions: np.ndarray  # The reference position of each base, or `INSERTED`.
    is_reverse: np.ndarray


def draw_fragments(
    versions: Sequence[Haplotype], window: Region, depth: float, rng: np.random.Generator
) -> Fragments:
    """The fragments that start in ``window``. The haplotypes reach far enough beyond it."""
    count = rng.poisson(depth * (window.stop - window.start) / _READ_LENGTH)
    first_positions = np.sort(rng.integers(window.start, window.stop, count))
    sizes = rng.normal(_READ_LENGTH, _READ_LENGTH_SD, count).clip(_SHORTEST_READ, LONGEST_READ).astype(int)
    origins = rng.choice(len(versions), count, p=[version.share for version in versions])

    starts, stops = np.zeros((2, count), np.int64)
    before = 0
    for number, version in enumerate(versions):
        own = origins == number
        own_starts, own_stops = _spans(version, first_positions[own], sizes[own])
        starts[own] = before + own_starts
        stops[own] = before + own_stops
        before += len(version.bases)
    bases = np.frombuffer("".join(version.bases for version in versions).encode(), np.uint8)
    positions = np.concatenate([version.positions for version in versions])

    # A fragment cannot start at a base that its molecule lacks.
    is_kept = stops - starts >= _SHORTEST_READ
    is_kept &= positions.take(starts, mode="clip") == first_positions
    sizes = (stops - starts)[is_kept]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    chosen = np.arange(offsets[-1]) + np.repeat(starts[is_kept] - offsets[:-1], sizes)
    return Fragments(offsets, bases[chosen], positions[chosen], rng.random(len(sizes)) < 0.5)


def _spans(
    version: Haplotype, first_positions: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where fragments start and stop in a haplotype. They are cut short where the flows would run out."""
    starts = np.searchsorted(np.maximum.accumulate(version.positions), first_positions)
    phases = np.array([CYCLE.index(base) for base in NUCLEOTIDES])[encode(version.bases)]
    # The cycle is its own reverse complement, so both strands need the same number of flows.
    flows = np.cumsum(np.diff(phases, prepend=0) % len(CYCLE))
    last_flows = flows.take(starts, mode="clip") + FLOWS - len(CYCLE)
    return starts, np.minimum(starts + sizes, np.searchsorted(flows, last_flows, "right"))
