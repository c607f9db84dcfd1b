"""Finds the one stretch of a reference on which all versions of a read are judged."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from calibrator.core.cleanup import temporary_folder
from calibrator.errors import OutputError


class Hit(NamedTuple):
    record: str
    strand: int
    start: int
    end: int
    score: int

    def overlap(self, other: Hit) -> int:
        if (self.record, self.strand) != (other.record, other.strand):
            return 0
        return min(self.end, other.end) - max(self.start, other.start)


class Mapper:
    """minimap2, set for reads that are short and whose errors are mostly insertions and deletions."""

    def __init__(self, records: Iterable[str]) -> None:
        import mappy

        with temporary_folder() as folder:
            path = Path(folder, "reference.fasta")
            with path.open("w") as file:  # numbered, since the user's names need not be unique
                file.writelines(f">{number}\n{bases}\n" for number, bases in enumerate(records))
            # Short seeds find noisy reads, but must stay rare in a large reference.
            k = max(13, math.ceil(math.log(path.stat().st_size, 4)) + 2)
            self._aligner = mappy.Aligner(
                str(path), preset="map-ont", k=k, w=k - 8, min_chain_score=25, min_dp_score=50, n_threads=1
            )
            if not self._aligner:
                raise OutputError(path, "minimap2 could not index this copy of the reference")

    def hits(self, bases: str) -> list[Hit]:
        return [
            Hit(hit.ctg, hit.strand, hit.r_st, hit.r_en, hit.mlen - hit.NM)
            for hit in self._aligner.map(bases)
        ]

    def common_stretch(self, hits: Sequence[list[Hit]]) -> str:
        """The bases that every input covers at the place that suits them best together, or "" for none.

        The order of the inputs plays no part, so that none is favoured.
        """
        import mappy

        places = []
        for anchor in (hit for own in hits for hit in own):
            chosen = [max(own, key=anchor.overlap) for own in hits]
            start, end = max(hit.start for hit in chosen), min(hit.end for hit in chosen)
            if start < end and all(anchor.overlap(hit) > 0 for hit in chosen):
                places.append(Hit(anchor.record, anchor.strand, start, end, sum(hit.score for hit in chosen)))
        if not places:
            return ""
        best = max(places, key=lambda place: (place.score, place))
        bases = self._aligner.seq(best.record, best.start, best.end)
        # An alignment may stop inside a homopolymer, whose true length would then be misjudged.
        bases = bases.lstrip(bases[0]).rstrip(bases[-1])
        return bases if best.strand > 0 else mappy.revcomp(bases)
