"""The offsets under which the stored probabilities best predict the true lengths.

Each side is a logistic regression of "the truth lies on this side" against "the call is right". A Gaussian
prior draws the offsets to zero and neighbouring ones together, so that few overlaps change little.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import expit

from calibrator.core.evidence import STEPS_PER_NAT
from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.signals.stored_probabilities.offsets import FLOWS_PER_BAND, LENGTH_CLASSES, LENGTHS, Offsets
from calibrator.signals.stored_probabilities.sides import (
    CERTAINTIES,
    LONGER,
    SHORTER,
    STATED_CERTAINTIES,
    side_tables,
)

# The prior's standard deviations in nats. A single nucleotide may depart from the rest by a share of them.
_SPREAD_BY_LENGTH = 0.7
_SPREAD_BY_FLOW = 0.3
_SPREAD_BY_CERTAINTY = 1.5
_NUCLEOTIDE_SHARE = 0.4
_REACH = 4.0  # Entries of a table that lie so far apart have a correlation of 1 / e.
_MOST_ROUNDS = 50
_LARGEST_STEP = 1.0  # Newton's method overshoots where errors are far commoner than stated.
_CONVERGED = 1e-3


class _Classes(NamedTuple):
    """Judged flows that the model cannot tell apart, counted together."""

    nucleotides: np.ndarray
    lengths: np.ndarray
    bands: np.ndarray
    costs: np.ndarray  # Classes × sides.
    outcomes: np.ndarray  # The true length less the call, as -1, 0 or 1.
    counts: np.ndarray


def fit_offsets(
    judged: np.ndarray,
    true_lengths: np.ndarray,
    lengths: np.ndarray,
    costs: np.ndarray,
    nucleotides: np.ndarray,
) -> Offsets:
    """``judged`` are flat indices into the true lengths, the stored ones and their `stated_costs`."""
    offsets = Offsets.zero(lengths.shape[1])
    classes = _classes_of(judged, true_lengths, lengths, costs, nucleotides)
    precision = _prior_precision(offsets.by_flow.shape[-1])
    for side in (SHORTER, LONGER):
        tables = [table[side] for table in offsets]
        fitted = _fit_side(classes, side, [table.shape for table in tables], precision)
        for table, values in zip(tables, np.split(fitted, np.cumsum([t.size for t in tables])), strict=False):
            table.flat = values
    # An empty flow has no shorter side, so these entries only echo the prior.
    offsets.by_length[SHORTER, :, 0] = 0
    return offsets


def _classes_of(
    judged: np.ndarray,
    true_lengths: np.ndarray,
    lengths: np.ndarray,
    costs: np.ndarray,
    nucleotides: np.ndarray,
) -> _Classes:
    flows = judged % lengths.shape[1]
    calls = lengths.take(judged)
    sides = costs.reshape(-1, 2)[judged]
    outcomes = np.sign(true_lengths.take(judged).astype(np.int16) - calls) + 1
    parts = (nucleotides[flows], np.minimum(calls, LENGTHS - 1), flows // FLOWS_PER_BAND, *sides.T, outcomes)
    shape = (len(NUCLEOTIDES), LENGTHS, lengths.shape[1], 256, 256, 3)
    keys, counts = np.unique(np.ravel_multi_index(parts, shape), return_counts=True)
    nucleotide, length, band, shorter, longer, outcome = np.unravel_index(keys, shape)
    return _Classes(nucleotide, length, band, np.column_stack([shorter, longer]), outcome - 1, counts)


def _fit_side(
    classes: _Classes, side: int, shapes: list[tuple[int, ...]], precision: np.ndarray
) -> np.ndarray:
    """One side's three tables, flat and end to end."""
    step = 1 if side == LONGER else -1
    is_relevant = (classes.outcomes != -step) & (classes.lengths + step >= 0)
    own = _Classes(*(values[is_relevant] for values in classes))
    stated = (own.costs[:, side], own.costs[:, 1 - side])
    length_classes = np.minimum(own.lengths, LENGTH_CLASSES - 1)
    entries = [
        (own.nucleotides, own.lengths),
        (length_classes, own.nucleotides, own.bands),
        (length_classes, side_tables().certainties[stated]),
    ]
    design = sparse.hstack([_indicators(*table) for table in zip(entries, shapes, strict=True)], "csr")
    log_odds = -side_tables().odds_costs[stated] / STEPS_PER_NAT
    return _maximise(design, log_odds, own.outcomes == step, own.counts, precision)


def _indicators(entries: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> sparse.csr_array:
    """Classes × entries of one table: 1 at the entry that serves each class."""
    columns = np.ravel_multi_index(entries, shape)
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), np.prod(shape)))


def _maximise(
    design: sparse.csr_array,
    log_odds: np.ndarray,
    is_wrong: np.ndarray,
    counts: np.ndarray,
    precision: np.ndarray,
) -> np.ndarray:
    """Newton's method for the mode of the posterior."""
    offsets = np.zeros(len(precision))
    for _ in range(_MOST_ROUNDS):
        probabilities = expit(log_odds + design @ offsets)
        gradient = design.T @ (counts * (is_wrong - probabilities)) - precision @ offsets
        weights = counts * probabilities * (1 - probabilities)
        curvature = (design.T @ design.multiply(weights[:, None])).toarray() + precision
        step = np.linalg.solve(curvature, gradient)
        size = np.abs(step).max()
        offsets += step * _LARGEST_STEP / max(size, _LARGEST_STEP)
        if size < _CONVERGED:
            break
    return offsets


def _prior_precision(bands: int) -> np.ndarray:
    nucleotides = 1 + _NUCLEOTIDE_SHARE**2 * np.eye(len(NUCLEOTIDES))
    classes = np.eye(LENGTH_CLASSES)
    certainties = block_diag(_neighbourly(STATED_CERTAINTIES), _neighbourly(CERTAINTIES - STATED_CERTAINTIES))
    covariances = [
        _SPREAD_BY_LENGTH**2 * np.kron(nucleotides, _neighbourly(LENGTHS)),
        _SPREAD_BY_FLOW**2 * np.kron(classes, np.kron(nucleotides, _neighbourly(bands))),
        _SPREAD_BY_CERTAINTY**2 * np.kron(classes, certainties),
    ]
    return block_diag(*map(np.linalg.inv, covariances))


def _neighbourly(size: int) -> np.ndarray:
    """The correlations of a row of entries, which fall with their distance."""
    positions = np.arange(size)
    return np.exp(-np.abs(positions[:, None] - positions) / _REACH)
