"""What a simulated instrument records for true lengths: noisy signals, and its own calls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import round_half_up
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.fragments import next_flows

# These give the shape of 454 noise on the first flow of a typical read. A 0-mer is log-normal, and an n-mer
# is normal with standard deviation BASE_SD + n × SD_PER_BASE.
ZERO_MEDIAN = 0.08
ZERO_LOG_SD = 0.5
BASE_SD = 0.08
SD_PER_BASE = 0.028

GROWTH = 0.6  # By the last flow, every spread has grown by this share.
READ_LOG_SD = 0.2  # Each read's spreads have their own log-normal factor.

MAX_RESIDUAL = 0.49  # A signal can lie this far from its call and still round to it.
MAX_SIGNAL = 655.35  # SFF can hold no more.


class Distortions(NamedTuple):
    """The systematic faults that differ from read to read."""

    shifts: np.ndarray | None  # float32, reads × flows: is added to the signals
    gains: np.ndarray | None  # float32, one for each read


def measure(
    lengths: np.ndarray, distortions: Distortions, experiment: Experiment, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Signals in hundredths, and the stored calls, both reads × flows."""
    noise = _draw_noise(lengths, experiment, rng)
    if distortions.shifts is not None:
        noise += distortions.shifts
    signals = _apply_drift(lengths + noise, distortions.gains, experiment).clip(0, MAX_SIGNAL)
    rounded = round_half_up(signals)
    if experiment.mended is None and experiment.phasing is None:
        return signals, rounded

    calls = _ion_calls(rounded, lengths, experiment, rng)
    if experiment.phasing is None:
        return _near_calls(signals, calls), calls

    from calibrator.phasing.model import phased_signals

    phased = phased_signals(lengths, experiment.order, *experiment.phasing)
    return _apply_drift(phased + noise, distortions.gains, experiment), calls


def _draw_noise(lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator) -> np.ndarray:
    reads, flows = lengths.shape
    normal = rng.standard_normal(lengths.shape, np.float32)
    spreads = np.float32(BASE_SD) + np.float32(SD_PER_BASE) * lengths
    noise = normal * spreads
    if experiment.phasing is None:
        skewed = ZERO_MEDIAN * np.exp(ZERO_LOG_SD * normal)
        # Multiplying is much faster than np.where when the mask is so random.
        noise += (lengths == 0) * (skewed - noise)

    flow_factors = np.linspace(1, 1 + GROWTH, flows, dtype=np.float32)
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


def _ion_calls(
    rounded: np.ndarray, lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator
) -> np.ndarray:
    """The calls of a caller that, like Ion's, sees more than it stores and calls no impossible pattern."""
    from calibrator.simulation.kernels import adopt_possible_errors

    errors = np.flatnonzero(rounded != lengths)
    corrected_share = experiment.mended or 0
    corrected = errors[rng.random(len(errors)) < corrected_share]
    proposed = rounded.copy()
    proposed.flat[corrected] = lengths.flat[corrected]

    calls = lengths.copy()
    adopt_possible_errors(proposed, encode(experiment.order), next_flows(experiment.order), calls)
    return calls


def _near_calls(signals: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """The signals as Ion stores them: each is its call plus a residual too small to change the rounding."""
    clipped = signals.clip(calls - MAX_RESIDUAL, calls + MAX_RESIDUAL)
    return np.round(clipped, 2).astype(np.float32)
