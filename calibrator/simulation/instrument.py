"""What a simulated instrument records for true lengths: noisy signals, its own calls, and wells on a chip."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import round_half_up
from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Reads
from calibrator.phasing.base_caller import plain_calls, run_tables
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.model import phased_signals
from calibrator.phasing.traces import well_traces
from calibrator.simulation.experiment import Experiment, StrandShift
from calibrator.simulation.fragments import Origins, next_flows

# These give the shape of 454 noise on the first flow of a typical read. A 0-mer is log-normal, and an n-mer
# is normal with standard deviation BASE_SD + n × SD_PER_BASE.
ZERO_MEDIAN = 0.08
ZERO_LOG_SD = 0.5
BASE_SD = 0.08
SD_PER_BASE = 0.028

_NOISE_GROWTH = 0.6  # By the last flow, every spread has grown by this share.
READ_LOG_SD = 0.2  # Each read's spreads have their own log-normal factor.

MAX_RESIDUAL = 0.49  # A signal can lie this far from its call and still round to it.
_LARGEST_SFF_SIGNAL = 655.35  # SFF can hold no more.

_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


def measure(
    lengths: np.ndarray,
    shifts: np.ndarray | None,
    read_gains: np.ndarray | None,
    experiment: Experiment,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Signals in hundredths, and the stored calls, both reads × flows like the ``shifts`` that are added."""
    noise = _draw_noise(lengths, experiment, rng)
    if shifts is not None:
        noise += shifts
    if experiment.phasing is not None:
        phased = phased_signals(lengths, experiment.order, *experiment.phasing)
        signals = _apply_drift(phased + noise, read_gains, experiment)
        calls = _phased_calls(signals, experiment, *experiment.phasing)
        return signals, _ion_calls(calls, lengths, experiment, rng) if experiment.mended else calls

    signals = _apply_drift(lengths + noise, read_gains, experiment).clip(0, _LARGEST_SFF_SIGNAL)
    rounded = round_half_up(signals)
    if experiment.mended is None:
        return signals, rounded
    calls = _ion_calls(rounded, lengths, experiment, rng)
    return _near_calls(signals, calls), calls


def _draw_noise(lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator) -> np.ndarray:
    reads, flows = lengths.shape
    normal = rng.standard_normal(lengths.shape, np.float32)
    spreads = np.float32(BASE_SD) + np.float32(SD_PER_BASE) * lengths
    noise = normal * spreads
    if experiment.phasing is None:
        skewed = ZERO_MEDIAN * np.exp(ZERO_LOG_SD * normal)
        # Multiplying is much faster than np.where when the mask is so random.
        noise += (lengths == 0) * (skewed - noise)

    flow_factors = np.linspace(1, 1 + _NOISE_GROWTH, flows, dtype=np.float32)
    noise *= experiment.noise * flow_factors
    read_factors = np.exp(READ_LOG_SD * rng.standard_normal((reads, 1), np.float32))
    noise *= read_factors

    # Instruments report only the reads whose key they could read.
    key_end = max(experiment.key_flows, default=-1) + 1
    noise[:, :key_end] = noise[:, :key_end].clip(-MAX_RESIDUAL, MAX_RESIDUAL)
    return noise


def _apply_drift(signals: np.ndarray, read_gains: np.ndarray | None, experiment: Experiment) -> np.ndarray:
    flow_gains = experiment.gain * np.linspace(1, 1 - experiment.decay, signals.shape[1])
    scaled = signals * flow_gains.astype(np.float32)
    if read_gains is not None:
        scaled *= read_gains[:, None]
    return np.round(scaled + np.float32(experiment.offset), 2)


def _phased_calls(
    signals: np.ndarray, experiment: Experiment, carry_forward: float, incomplete: float, droop: float
) -> np.ndarray:
    """The calls of a caller that sees only the stored signals, and knows the phasing but no drift."""
    order = experiment.order
    traces = well_traces(Reads.from_signals(signals, order, experiment.key.upper())).traces
    traces = traces._replace(signals=signals)
    run = run_tables(order, np.array([carry_forward, incomplete]), PhasedLevels.initial(len(order)))
    return plain_calls(traces, run, droop)


def _ion_calls(
    rounded: np.ndarray, lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator
) -> np.ndarray:
    """The calls of a caller that, like Ion's, sees more than it stores and calls no impossible pattern."""
    errors = np.flatnonzero(rounded != lengths)
    corrected_share = experiment.mended or 0
    corrected = errors[rng.random(len(errors)) < corrected_share]
    proposed = rounded.copy()
    proposed.flat[corrected] = lengths.flat[corrected]

    calls = lengths.copy()
    _adopt_possible_errors(proposed, encode(experiment.order), next_flows(experiment.order), calls)
    return calls


def _near_calls(signals: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """The signals as Ion stores them: each is its call plus a residual too small to change the rounding."""
    clipped = signals.clip(calls - MAX_RESIDUAL, calls + MAX_RESIDUAL)
    return np.round(clipped, 2).astype(np.float32)


@helper
def _next_positive_flow(calls: np.ndarray, flow: int) -> int:
    following = flow + 1
    while following < len(calls) and calls[following] == 0:
        following += 1
    return following


@helper
def _can_flip(calls: np.ndarray, flow: int, previous: int, bases: np.ndarray, next_flow: np.ndarray) -> bool:
    """Whether some template gives the pattern that results if ``flow`` gains or loses all its bases.

    In such a pattern, each positive flow is the first to offer its base after the positive flow before it.
    """
    if next_flow[previous, bases[flow]] != flow:
        return False
    following = _next_positive_flow(calls, flow)
    if following == len(calls):
        return True
    before_following = flow if calls[flow] == 0 else previous
    return next_flow[before_following, bases[following]] == following


@kernel
def _adopt_possible_errors(
    wrong: np.ndarray, bases: np.ndarray, next_flow: np.ndarray, calls: np.ndarray
) -> None:
    """Copy into the true ``calls`` each value of ``wrong`` that leaves a pattern a template could give."""
    for read in range(len(calls)):
        row = calls[read]
        previous_positive = 0
        for flow in range(len(row)):
            keeps_pattern = (wrong[read, flow] > 0) == (row[flow] > 0)
            if keeps_pattern or _can_flip(row, flow, previous_positive, bases, next_flow):
                row[flow] = wrong[read, flow]
            if row[flow] > 0:
                previous_positive = flow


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


def scattered_wells(start: int, stop: int, shape: tuple[int, int]) -> np.ndarray:
    """The wells of the reads from number ``start`` to ``stop``, counted row by row.

    Each read lies a fixed stride after the one before. A stride of the golden section covers the chip evenly
    however few reads there are, and one that shares no factor with the number of wells visits each once.
    """
    wells = math.prod(shape)
    stride = round(wells * _GOLDEN_SECTION)
    while math.gcd(stride, wells) != 1:
        stride += 1
    return np.array([number * stride % wells for number in range(start, stop)], np.int64)


def well_names(wells: np.ndarray, columns: int) -> list[str]:
    """The names that Torrent Suite gives the reads of these wells."""
    return [f"run:{well // columns:05}:{well % columns:05}" for well in wells.tolist()]


def well_gains(wells: np.ndarray, columns: int, falloff: float) -> np.ndarray:
    """Each well's gain, which falls evenly from 1 in the first column to ``1 - falloff`` in the last."""
    column_gains = np.linspace(1, 1 - falloff, columns, dtype=np.float32)
    return column_gains[wells % columns]
