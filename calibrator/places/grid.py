"""The model of one group's signals, tabulated on a grid.

A *group* is the witnesses of one place from one strand and one stretch of flows. Its signals have a main
peak, and may have further peaks a base to either side. The peaks share a width, and a shift from their whole
numbers. The reads of a group share their flow pattern and so their shift, and are no independent witnesses.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from calibrator.core.evidence import RESIDUAL_STEPS
from calibrator.core.subsample import evenly_spaced
from calibrator.places.layout import BINS_PER_BASE, FLOWS_PER_STRETCH, LONGEST, STRETCHES, Flowgrams

# A signal follows Student's t around its peak. The signal model sees no tail beyond the next peak, and so
# finds too many degrees of freedom. This share of them is taken, within these bounds.
_FREEDOM_SHARE = 0.4
_FREEDOM_BOUNDS = (4, 30)
# Shifts and the logarithms of widths follow Student's t too.
_SHIFT_FREEDOM = 4.0
_WIDTH_FREEDOM = 8.0
_LOG_WIDTH_SCALE = 0.45
# Shifts scale with a group's width, by the root of the run's shared noise but by no less than this.
_LEAST_SHIFT_PER_WIDTH = 0.25
_LEAST_SHIFT = 0.03
_UPWARD_STRETCH = 1.2  # Shifts up reach so much further than shifts down.
# A group that lies near another length and is no wider than usual is another strain. So a shift costs more as
# it nears a whole base: the first cost at the first multiple of the usual width, and the second at the
# second.
_WHOLE_BASE_COSTS = (12.0, 2.0)
_WHOLE_BASE_SHIFTS = (0.7, 0.9)
_TELLING_WIDTHS = (1.2, 2.0)
# Any peak sheds this share of its reads to each neighbouring length, so one odd read overrules nothing.
_PRIVATE_SHARE = 0.0015
# These are negative log probabilities: of each further base, of a second and a third length at a place, and
# of a group whose strains are entirely unlike its place's.
_BASE_COST = 1.0
_SECOND_LENGTH_COST = 6.5
_THIRD_LENGTH_COST = 2.0
_UNEVEN_COST = 2.5

# The shares of one base fewer, of a group's main length, and of one base more.
MIXTURES = np.array(
    [
        [0.0, 1.0, 0.0],
        *([share, 1 - share, 0.0] for share in (0.02, 0.07, 0.2, 0.45)),
        *([0.0, 1 - share, share] for share in (0.02, 0.07, 0.2, 0.45)),
        *([share, 1 - 2 * share, share] for share in (0.02, 0.07, 0.22)),
    ]
)
WIDTH_RATIO = 1.4
WIDTHS = 0.05 * WIDTH_RATIO ** np.arange(8)
# A *shape* is a mixture with a width.
SHAPES = len(MIXTURES) * len(WIDTHS)
# An *explanation* is a main length with a mixture. The length is a place's commonest, or a step off that.
STEPS = np.repeat([-1, 0, 1], len(MIXTURES))
EXPLANATIONS = len(STEPS)
MEAN_STEPS = STEPS + np.tile(MIXTURES @ [-1, 0, 1], 3)
# The main peak is tried at so many bins, which lie around a place's commonest length.
CENTRES = 3 * BINS_PER_BASE
# The tables reach so many bins to either side of a peak.
REACH = 6 * BINS_PER_BASE
IMPOSSIBLE_SCORE = -1e9

_OFFSETS = np.arange(-REACH, REACH + 1) / BINS_PER_BASE


class Grid(NamedTuple):
    """The first six are log probabilities. Offsets are in bins, and ``REACH`` is added to them."""

    signals: np.ndarray  # Of a signal that lies an offset below the main peak: offsets × shapes.
    lower_signals: np.ndarray  # Of any signal lower than that.
    shifts: np.ndarray  # Of the main peak lying an offset above its length: width classes × offsets × shapes.
    widths: np.ndarray  # Stretches × lengths × widths.
    explanations: np.ndarray  # Of a place's explanation.
    departures: np.ndarray  # Of a group's explanation, given its place's: the place's × the group's.
    typical_widths: np.ndarray  # Stretches × lengths.
    width_classes: np.ndarray  # The index of the nearest of ``WIDTHS`` to each of those.
    freedom: float  # Of a signal around its peak.


def make_grid(typical_widths: np.ndarray, shared_noise: float, tail_freedom: float = 10.0) -> Grid:
    """The model for a run whose signals are so wide, and share that part of their noise at one place."""
    freedom = float(np.clip(round(_FREEDOM_SHARE * tail_freedom), *_FREEDOM_BOUNDS))
    signals, lower_signals = _signal_tables(freedom)
    width_ratios = np.log(WIDTHS / typical_widths[..., None])
    widths = _log_student_t(width_ratios / _LOG_WIDTH_SCALE, _WIDTH_FREEDOM)
    explanations, departures = explanation_priors(_SECOND_LENGTH_COST, _UNEVEN_COST)
    return Grid(
        signals=signals,
        lower_signals=lower_signals,
        shifts=_shift_prior(shared_noise),
        widths=widths.astype(np.float32),
        explanations=explanations,
        departures=departures.astype(np.float32),
        typical_widths=typical_widths,
        width_classes=np.abs(width_ratios).argmin(axis=-1),
        freedom=freedom,
    )


class WidthSums:
    """Measures how widely a run's signals scatter, by stretch of flows and by length."""

    _LONGEST_MEASURED = 5  # Longer ones overlap, so that their residuals understate their width.
    _PSEUDOCOUNT = 50  # Each stretch starts with so many signals of the run's mean width.
    _LEAST_GROWTH = 0.1
    _MOST_READS = 500

    def __init__(self) -> None:
        shape = (STRETCHES, self._LONGEST_MEASURED + 1)
        self._counts = np.zeros(shape)
        self._sums = np.zeros(shape)

    def add(self, batch: Flowgrams, reads: np.ndarray) -> None:
        reads = reads[evenly_spaced(len(reads), self._MOST_READS)]
        lengths = batch.lengths[reads]
        flows = np.arange(lengths.shape[1])
        is_inside = (flows >= batch.firsts[reads, None]) & (flows < batch.ends[reads, None])
        is_measured = is_inside & (lengths > 0) & (lengths <= self._LONGEST_MEASURED)
        stretches = np.minimum(flows // FLOWS_PER_STRETCH, STRETCHES - 1)
        cells = (stretches * self._counts.shape[1] + lengths)[is_measured]
        distances = np.abs(batch.residuals[reads][is_measured] / RESIDUAL_STEPS)
        self._counts += np.bincount(cells, minlength=self._counts.size).reshape(self._counts.shape)
        self._sums += np.bincount(cells, distances, self._sums.size).reshape(self._sums.shape)

    def typical_widths(self) -> np.ndarray:
        """Stretches × lengths. A width is the mean absolute residual of 1-mers, and grows with length."""
        overall = (self._sums[:, 1].sum() + WIDTHS[0]) / (self._counts[:, 1].sum() + 1)
        of_one = (self._sums[:, 1] + self._PSEUDOCOUNT * overall) / (self._counts[:, 1] + self._PSEUDOCOUNT)
        excess = self._sums[:, 2:] / of_one[:, None] - self._counts[:, 2:]
        further_bases = self._counts[:, 2:] * np.arange(1, self._LONGEST_MEASURED)
        growth = max(excess.sum() / (further_bases.sum() + 1), self._LEAST_GROWTH)
        by_length = 1 + growth * np.maximum(np.arange(LONGEST + 3) - 1, 0)
        return np.maximum(np.outer(of_one, by_length), WIDTHS[0])


def _log_student_t(distances: np.ndarray, freedom: float) -> np.ndarray:
    """The log density, up to a constant."""
    return -(freedom + 1) / 2 * np.log1p(distances**2 / freedom)


@lru_cache(maxsize=4)
def _shift_prior(shared_noise: float) -> np.ndarray:
    """Typical widths × offsets × shapes. A shifted group is also wide, and more often high than low."""
    shift_per_width = max(math.sqrt(shared_noise), _LEAST_SHIFT_PER_WIDTH)
    scales = _LEAST_SHIFT + shift_per_width * WIDTHS
    offsets = np.where(_OFFSETS > 0, _OFFSETS / _UPWARD_STRETCH, _OFFSETS)
    scores = _log_student_t(offsets[:, None] / scales, _SHIFT_FREEDOM) - np.log(scales)
    is_whole_base = np.interp(np.abs(_OFFSETS), _WHOLE_BASE_SHIFTS, (0, 1))
    costs = np.interp(WIDTHS / WIDTHS[:, None], _TELLING_WIDTHS, _WHOLE_BASE_COSTS)
    scores = scores - is_whole_base[:, None] * costs[:, None, :]
    return np.tile(scores.astype(np.float32), len(MIXTURES))


@cache
def explanation_priors(second_length_cost: float, uneven_cost: float) -> tuple[np.ndarray, np.ndarray]:
    """The strains of a place can be uneven across strands, so a group may hold them in any shares."""
    shares = np.zeros((EXPLANATIONS, 5))
    for explanation, step in enumerate(STEPS):
        shares[explanation, step + 1 : step + 4] = MIXTURES[explanation % len(MIXTURES)]
    has_length = shares > 0
    lengths = has_length.sum(axis=1)
    priors = -_BASE_COST * MEAN_STEPS
    priors[lengths > 1] -= second_length_cost
    priors[lengths > 2] -= _THIRD_LENGTH_COST
    adds_no_length = (has_length[None] <= has_length[:, None]).all(axis=2)
    distances = np.abs(shares[None] - shares[:, None]).sum(axis=2) / 2
    return priors, np.where(adds_no_length, -uneven_cost * np.sqrt(distances), IMPOSSIBLE_SCORE)


@cache
def _signal_tables(freedom: float) -> tuple[np.ndarray, np.ndarray]:
    half_bin = 0.5 / BINS_PER_BASE
    in_bin = _share_below(half_bin - _OFFSETS, freedom) - _share_below(-half_bin - _OFFSETS, freedom)
    tables = np.log(np.stack([in_bin, _share_below(-_OFFSETS, freedom)]) + 1e-6).astype(np.float32)
    return tables[0], tables[1]


def _share_below(signals: np.ndarray, freedom: float) -> np.ndarray:
    """Signals × shapes: the probability of a lower signal, where the main peak lies at 0."""
    shedding = [_PRIVATE_SHARE, 1 - 2 * _PRIVATE_SHARE, _PRIVATE_SHARE]
    shares = np.array([np.convolve(mixture, shedding) for mixture in MIXTURES])
    distances = signals[:, None, None] - np.arange(-2, 3)[:, None]
    return (shares @ stdtr(freedom, distances / WIDTHS)).reshape(-1, SHAPES)
