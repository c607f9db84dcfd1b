"""The model of a long homopolymer's witnesses, for reads that have no signals.

Such a witness's signal only encodes the odds of two lengths. In a long homopolymer those are all near even,
so the two alleles of a heterozygote look like one wide peak between them, and a shift would explain the rarer
one away. Here the odds are taken as they are, and nothing is shifted.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import EXACT_COST, STEPS_PER_NAT
from calibrator.places.grid import IMPOSSIBLE_SCORE, MIXTURES, REACH, WIDTHS, Grid, explanation_priors
from calibrator.places.layout import BINS_PER_BASE, LONGEST

# From this length on, a polymerase slips so often that a second length is no surprise.
_FIRST_LONG = 6
_SECOND_LENGTH_COST = 1.0
# With such weak witnesses, a strand that seems to lack an allele mostly does so by chance.
_UNEVEN_COST = 6.0
_LEAST_LIKELIHOOD = 1e-3  # Even a clear witness may be of a molecule with a length of its own.


class Grids(NamedTuple):
    """The grid for each place, by its commonest length."""

    usual: Grid
    long: Grid
    first_long: int

    @classmethod
    def of(cls, grid: Grid, has_signals: bool) -> "Grids":
        if has_signals:
            return cls(grid, grid, LONGEST + 1)
        signals, shifts = _tables(grid.shifts.shape)
        explanations, departures = explanation_priors(_SECOND_LENGTH_COST, _UNEVEN_COST)
        long = grid._replace(
            signals=signals,
            shifts=shifts,
            widths=np.zeros_like(grid.widths),
            explanations=explanations,
            departures=departures.astype(np.float32),
        )
        return cls(grid, long, _FIRST_LONG)


@cache
def _tables(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """`Grid.signals` and `Grid.shifts`. This undoes `Evidence.implied_residuals`."""
    signals = np.arange(REACH, -REACH - 1, -1) / BINS_PER_BASE
    beyond_halfway = np.maximum(np.abs(signals[:, None] - [-1, 0, 1]) - 0.5, 0)
    likelihoods = np.exp(-2 * beyond_halfway * EXACT_COST / STEPS_PER_NAT) + _LEAST_LIKELIHOOD
    by_shape = np.repeat(np.log(likelihoods @ MIXTURES.T), len(WIDTHS), axis=1)
    shifts = np.full(shape, IMPOSSIBLE_SCORE, np.float32)
    shifts[:, REACH] = 0
    return by_shape.astype(np.float32), shifts
