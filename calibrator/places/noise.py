"""How the observations at a place scatter around their lengths. The run itself shows how far."""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import BASE_COST, RESIDUAL_STEPS, STEPS_PER_NAT
from calibrator.core.jit import borrowing_helper
from calibrator.core.subsample import evenly_spaced
from calibrator.places.table import (
    BINS_PER_BASE,
    COST_BINS,
    FLOWS_PER_STRETCH,
    LENGTHS,
    ORIGINS,
    STEPS_PER_COST_BIN,
    STRETCHES,
    Flowgrams,
)

# This number, above those of all observations, stands for a read that clearly has no run at a place.
NO_RUN = 1 << 16

_FREEDOMS = np.arange(4, 31.0)  # The degrees of freedom that signals may have.
# Widths differ between groups, and the more so the more of the noise belongs to the sequence. These are the
# scales of their logarithms where none of it does, and where all does.
_WIDTH_SPREADS = (0.1, 0.55)

# Widths are measured on so many reads of each sample. Longer homopolymers overlap, so that their residuals
# understate their width.
_MEASURED_READS = 500
_LONGEST_MEASURED = 5
_PRIOR_SIGNALS = 50  # Each stretch starts with so many signals of the run's mean width.
_LEAST_RESIDUAL = 0.05
_LEAST_GROWTH = 0.1
# The density is tabulated in so many steps for each width, and so many widths far.
_DENSITY_STEPS = 16
_FARTHEST = 40


class Noise(NamedTuple):
    has_signals: bool  # Without them, only the next two fields are used.
    signals: np.ndarray  # That of each observation. For stored probabilities it is the expected length.
    longest_charged: int  # Further bases do not make a homopolymer less probable.
    widths: np.ndarray  # The usual scale of Student's t: stretches × lengths.
    freedom: float
    densities: np.ndarray
    shift_per_width: float  # The scale of a group's shift.
    log_width: float  # A group is narrower than the run, as its shift is no part of its width.
    log_width_spread: float


def measure_noise(
    batches: Iterable[tuple[Flowgrams, np.ndarray]],
    longest_charged: int,
    shared_noise: float,
) -> Noise:
    """From some rows of each batch. ``shared_noise`` is the part that all reads of a place have in common."""
    counts, sums, squares = tallies = np.zeros((3, STRETCHES, _LONGEST_MEASURED + 1))
    has_signals = True
    for batch, reads in batches:
        has_signals = batch.has_signals
        if has_signals:
            _add_residuals(batch, reads[evenly_spaced(len(reads), _MEASURED_READS)], tallies)

    # The heavier the tails, the larger the 1-mers' mean square is against their mean absolute residual.
    residuals = _mean_residuals(counts, sums)
    mean_square = (squares[:, 1] / residuals[:, 1] ** 2).sum() / max(counts[:, 1].sum(), 1)
    heights = np.array([math.gamma((each + 1) / 2) / math.gamma(each / 2) for each in _FREEDOMS])
    heights /= np.sqrt(_FREEDOMS * math.pi)
    mean_distances = 2 * _FREEDOMS * heights / (_FREEDOMS - 1)
    best = np.abs(_FREEDOMS / (_FREEDOMS - 2) / mean_distances**2 - mean_square).argmin()
    freedom = float(_FREEDOMS[best])
    distances = np.arange(_DENSITY_STEPS * _FARTHEST + 2) / _DENSITY_STEPS
    shift_per_width = math.sqrt(shared_noise)
    return Noise(
        has_signals=has_signals,
        signals=_signals_of_observations(has_signals, longest_charged),
        longest_charged=longest_charged,
        widths=residuals / mean_distances[best],
        freedom=freedom,
        densities=heights[best] * (1 + distances**2 / freedom) ** (-(freedom + 1) / 2),
        shift_per_width=shift_per_width,
        log_width=math.log(max(1 - shared_noise, 0.3)) / 2,
        log_width_spread=float(np.interp(shift_per_width, (0, 1), _WIDTH_SPREADS)),
    )


def _add_residuals(batch: Flowgrams, reads: np.ndarray, tallies: np.ndarray) -> None:
    """Add to the counts, sums and sums of squares of each stretch and length."""
    lengths = batch.lengths[reads]
    flows = np.arange(lengths.shape[1])
    is_inside = (flows >= batch.firsts[reads, None]) & (flows < batch.ends[reads, None])
    is_measured = is_inside & (lengths > 0) & (lengths <= _LONGEST_MEASURED)
    stretches = np.minimum(flows // FLOWS_PER_STRETCH, STRETCHES - 1)
    cells = (stretches * tallies.shape[2] + lengths)[is_measured]
    distances = np.abs(batch.residuals[reads][is_measured] / RESIDUAL_STEPS)
    for power, tally in enumerate(tallies):
        tally += np.bincount(cells, distances**power, tally.size).reshape(tally.shape)


def _mean_residuals(counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Stretches × lengths: the mean absolute residual of each stretch's 1-mers, which grows with length."""
    overall = (sums[:, 1].sum() + _LEAST_RESIDUAL) / (counts[:, 1].sum() + 1)
    of_one = (sums[:, 1] + _PRIOR_SIGNALS * overall) / (counts[:, 1] + _PRIOR_SIGNALS)
    excess = sums[:, 2:] / of_one[:, None] - counts[:, 2:]
    further_bases = counts[:, 2:] * np.arange(1, _LONGEST_MEASURED)
    growth = max(excess.sum() / (further_bases.sum() + 1), _LEAST_GROWTH)
    by_length = 1 + growth * np.maximum(np.arange(LENGTHS) - 1, 0)
    return np.maximum(np.outer(of_one, by_length), _LEAST_RESIDUAL)


@cache
def _signals_of_observations(has_signals: bool, longest_charged: int) -> np.ndarray:
    observations = np.arange(NO_RUN)
    if has_signals:
        signals = observations // ORIGINS / BINS_PER_BASE
    else:
        lengths, *bins = np.unravel_index(observations // 2, (LENGTHS, COST_BINS, COST_BINS))
        shorter, longer = np.exp(-np.array(bins) * STEPS_PER_COST_BIN / STEPS_PER_NAT)
        # The instrument's own prior goes back in, so that this rounds to the call of the read by itself.
        shorter *= np.where(lengths <= longest_charged, math.exp(BASE_COST / STEPS_PER_NAT), 1)
        longer /= np.where(lengths < longest_charged, math.exp(BASE_COST / STEPS_PER_NAT), 1)
        signals = np.maximum(lengths + (longer - shorter) / (1 + shorter + longer), 0)
    return np.append(signals, 0).astype(np.float32)


@borrowing_helper
def origin_of(noise: Noise, observation: int) -> int:
    """Stored probabilities are not shifted with the flows, so their origin is only their strand."""
    return observation & (ORIGINS - 1 if noise.has_signals else 1)


@borrowing_helper
def is_run(noise: Noise, observation: int) -> bool:
    """Whether an observation is of a run, and not of an empty flow that is in doubt."""
    return noise.signals[observation] >= 0.5 if noise.has_signals else observation >= 2 * COST_BINS**2


@borrowing_helper
def density(noise: Noise, distance: float) -> float:
    """Student's t, at so many widths from its centre."""
    position = min(abs(distance), _FARTHEST) * _DENSITY_STEPS
    index = int(position)
    return noise.densities[index] + (position - index) * (noise.densities[index + 1] - noise.densities[index])


@borrowing_helper
def student_cost(distance: float, freedom: float) -> float:
    """The negative logarithm of Student's t, up to a constant."""
    return (freedom + 1) / 2 * math.log1p(distance**2 / freedom)


@borrowing_helper
def cost_of_step(shorter: float, longer: float, step: int) -> float:
    """The cost of a length so many bases from the best, as normal noise continues those of its neighbours."""
    bases = abs(step)
    return bases * (longer if step > 0 else shorter) + bases * (bases - 1) / 2 * (shorter + longer)


@borrowing_helper
def stated_likelihood(observation: int, length: int) -> float:
    """What an observation of stored probabilities gives to a length, where its best length has 1."""
    if observation == NO_RUN:
        return 1.0 if length == 0 else 0.0
    longer = observation // 2 % COST_BINS
    shorter = observation // 2 // COST_BINS % COST_BINS
    step = length - observation // 2 // COST_BINS**2
    return math.exp(-cost_of_step(shorter, longer, step) * STEPS_PER_COST_BIN / STEPS_PER_NAT)
