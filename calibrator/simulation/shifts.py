"""Places whose signal is off in all the reads of one strand, as is common in real runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from calibrator.errors import UsageError
from calibrator.simulation.bases import MAX_GENOME_SIZE
from calibrator.simulation.checks import check_range
from calibrator.simulation.origins import Origins
from calibrator.theory.arguments import whole_number


@dataclass(frozen=True)
class StrandShift:
    """A shift of one homopolymer's signal, in the reads of one strand.

    Parameters
    ----------
    position : int
        Any base of the homopolymer, counted from 0 along the template as it is written.
    shift : float
        What is added to the signal, in bases.
    strand : {"+", "-"}, default "+"
        The strand whose reads are shifted. ``"+"`` reads spell the template as it is written.
    template : int, default 0
        The template's number, from 0. In a barcoded run this is that template of every sample.
    spread : float, default 0
        The standard deviation of the shift from read to read.

    Examples
    --------
    >>> StrandShift(120, 0.6, strand="-", spread=0.15)
    StrandShift(position=120, shift=0.6, strand='-', template=0, spread=0.15)
    """

    position: int
    shift: float
    _: KW_ONLY
    strand: str = "+"
    template: int = 0
    spread: float = 0.0

    def __post_init__(self) -> None:
        whole_number(self.position, "a shift's position", most=MAX_GENOME_SIZE)
        whole_number(self.template, "a shift's template", most=MAX_GENOME_SIZE)
        check_range("a shift", self.shift, -100, 100)
        check_range("a shift's spread", self.spread, 0, 100)
        if self.strand not in ("+", "-"):
            raise UsageError(f"a shift's strand must be + or -, not {self.strand!r}")


def signal_shifts(
    shifts: Sequence[StrandShift],
    lengths: np.ndarray,
    origins: Origins,
    key_size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Reads × flows: what the shifts add to each signal."""
    added = np.zeros(lengths.shape, np.float32)
    bases_built = lengths.cumsum(axis=1, dtype=np.int64)
    for shift in shifts:
        if shift.strand == "+":
            in_fragment = shift.position - origins.start
            is_on_strand = ~origins.is_reverse
        else:
            in_fragment = origins.stop - 1 - shift.position
            is_on_strand = origins.is_reverse
        in_read = key_size + origins.leading_bases + in_fragment
        is_covered = (origins.start <= shift.position) & (shift.position < origins.stop)
        is_reached = in_read < bases_built[:, -1]
        rows = np.flatnonzero((origins.template == shift.template) & is_on_strand & is_covered & is_reached)
        flows = (bases_built[rows] > in_read[rows, None]).argmax(axis=1)
        added[rows, flows] += rng.normal(shift.shift, shift.spread, len(rows))
    return added
