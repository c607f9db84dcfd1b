"""Finds the one stretch of a reference on which all versions of a read are judged."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from calibrator.core.cleanup import temporary_folder
from calibrator.errors import OutputError

SHORTEST_SEED = 13


class Hit(NamedTuple):
    """A stretch of the reference to which a read maps."""

    record: str
    strand: int  # 1 or -1
    start: int
    end: int
    score: int  # matching bases, less edits

    def overlap(self, other: Hit) -> int:
        """The bases that both cover. For hits that lie apart on one strand, it is minus their distance."""
        if self.record != other.record or self.strand != other.strand:
            return 0
        return min(self.end, other.end) - max(self.start, other.start)


class Mapper:
    """minimap2, set for reads that are short and whose errors are mostly insertions and deletions."""

    def __init__(self, records: Iterable[str]) -> None:
        import mappy

        with temporary_folder() as folder:
            path = Path(folder, "reference.fasta")
            with path.open("w") as file:
                # The records are numbered, since the user's names need not be unique.
                for number, bases in enumerate(records):
                    file.write(f">{number}\n{bases}\n")
            seed_length = _seed_length(path.stat().st_size)
            self._aligner = mappy.Aligner(
                str(path),
                preset="map-ont",
                k=seed_length,
                w=seed_length - 8,
                min_chain_score=25,
                min_dp_score=50,
                n_threads=1,
            )
            if not self._aligner:
                raise OutputError(path, "minimap2 could not index this copy of the reference")

    def hits(self, bases: str) -> list[Hit]:
        """Every stretch to which these bases map."""
        return [
            Hit(record=hit.ctg, strand=hit.strand, start=hit.r_st, end=hit.r_en, score=hit.mlen - hit.NM)
            for hit in self._aligner.map(bases)
        ]

    def common_stretch(self, hits_by_input: Sequence[list[Hit]]) -> str:
        """The bases that every input covers where they map best together, or "" for none.

        The order of the inputs plays no part, so that none is favoured.
        """
        import mappy

        anchors = chain.from_iterable(hits_by_input)
        candidates = [_shared_hit(anchor, hits_by_input) for anchor in anchors]
        shared = [hit for hit in candidates if hit is not None]
        if not shared:
            return ""
        # Of equal scores, the position decides.
        best = max(shared, key=lambda hit: (hit.score, hit))
        bases = self._aligner.seq(best.record, best.start, best.end)
        # An alignment may stop inside a homopolymer, whose true length would then be misjudged.
        bases = bases.lstrip(bases[0]).rstrip(bases[-1])
        return bases if best.strand > 0 else mappy.revcomp(bases)


def _seed_length(reference_size: int) -> int:
    """Short seeds find noisy reads, but they must be long enough to stay rare in a large reference."""
    occurs_about_once = math.ceil(math.log(reference_size, 4))
    return max(SHORTEST_SEED, occurs_about_once + 2)


def _shared_hit(anchor: Hit, hits_by_input: Sequence[list[Hit]]) -> Hit | None:
    """The part of ``anchor`` that every input covers, with their total score, if there is such a part."""
    closest = [max(hits, key=anchor.overlap) for hits in hits_by_input]
    if any(anchor.overlap(hit) <= 0 for hit in closest):
        return None
    start = max(hit.start for hit in closest)
    end = min(hit.end for hit in closest)
    if start >= end:
        return None
    score = sum(hit.score for hit in closest)
    return Hit(anchor.record, anchor.strand, start, end, score)
