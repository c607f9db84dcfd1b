"""Where the records of a batch lie, and the records that travel apart from their read.

A *part* is a row of `Reads` that only carries secondary or supplementary records to an aligned output. Its
read is written and counted elsewhere: in another row, or in another region.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrator.core.reads import Reads
from calibrator.io.bam import families
from calibrator.io.bam.families import ELSEWHERE, Packed
from calibrator.io.bam.packed import starts_of
from calibrator.io.bam.regions import Genome, Region


def read_positions(reads: Reads, genome: Genome) -> np.ndarray:
    """Where the main record of each read starts."""
    return _positions([families.start_of_main(joined) for joined in reads.columns["record"]], genome)


def cut_to(reads: Reads, region: Region, genome: Genome) -> tuple[Reads, np.ndarray]:
    """The reads with only their records inside a region left to be written, and which of them have any.

    A read whose main record lies outside becomes a part.
    """
    is_inside = region.holds(read_positions(reads, genome))
    is_needed = is_inside.copy()
    column = reads.columns["record"].copy()
    for row, joined in enumerate(column):
        records = families.split(joined)
        if len(records) > 1:
            are_inside = region.holds(_positions([record.data for record in records], genome))
            is_needed[row] = are_inside.any()
            column[row] = families.join(map(_marked, records, are_inside))
    columns = {"record": column, "is_part": reads.columns.get("is_part", False) | ~is_inside}
    return replace(reads, columns=reads.columns | columns), is_needed


def _marked(record: Packed, is_inside: bool) -> Packed:
    return record if is_inside else record._replace(number=ELSEWHERE)


def _positions(packed: Sequence[bytes], genome: Genome) -> np.ndarray:
    return genome.positions(*starts_of(packed))
