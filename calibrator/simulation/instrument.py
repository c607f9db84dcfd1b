"""What a simulated instrument records for true lengths: noisy signals, and its own calls."""

from __future__ import annotations

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import round_half_up
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.library import next_flows

# The shape of 454 noise, on the first flow of a typical read.
ZERO_MEDIAN = 0.08  # 0-mers are log-normal
ZERO_LOG_SD = 0.5
BASE_SD = 0.08  # an n-mer is normal, with standard deviation BASE_SD + n × SD_PER_BASE
SD_PER_BASE = 0.028
GROWTH = 0.6  # by the last flow, every spread has grown by this share
READ_LOG_SD = 0.2  # each read's spreads have their own log-normal factor

MAX_RESIDUAL = 0.49  # the furthest that a signal can lie from its call and still round to it
MAX_SIGNAL = 655.35  # the most that SFF can hold


def measure(
    lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Signals in hundredths, and the stored calls, both reads × flows."""
    noise = _noise(lengths, experiment, rng)
    signals = _drifted(lengths + noise, experiment).clip(0, MAX_SIGNAL)
    calls = round_half_up(signals)
    if experiment.mended is None and experiment.phasing is None:
        return signals, calls
    calls = _mend(calls, lengths, experiment, rng)
    if experiment.phasing is None:
        return np.round(signals.clip(calls - MAX_RESIDUAL, calls + MAX_RESIDUAL), 2).astype(np.float32), calls
    from calibrator.frontends.ion_phasing.model import phased_signals

    return _drifted(phased_signals(lengths, experiment.order, *experiment.phasing) + noise, experiment), calls


def _noise(lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator) -> np.ndarray:
    normal = rng.standard_normal(lengths.shape, np.float32)
    noise = normal * (np.float32(BASE_SD) + np.float32(SD_PER_BASE) * lengths)
    if experiment.phasing is None:
        skewed = ZERO_MEDIAN * np.exp(ZERO_LOG_SD * normal)
        noise += (lengths == 0) * (skewed - noise)  # much faster than np.where on so random a mask
    noise *= experiment.noise * np.linspace(1, 1 + GROWTH, lengths.shape[1], dtype=np.float32)
    noise *= np.exp(READ_LOG_SD * rng.standard_normal((len(lengths), 1), np.float32))
    # Instruments report only the reads whose key they could read.
    key = noise[:, : max(experiment.key_flows, default=-1) + 1]
    key.clip(-MAX_RESIDUAL, MAX_RESIDUAL, out=key)
    return noise


def _drifted(signals: np.ndarray, experiment: Experiment) -> np.ndarray:
    gains = experiment.gain * np.linspace(1, 1 - experiment.decay, signals.shape[1])
    return np.round(signals * gains.astype(np.float32) + np.float32(experiment.offset), 2)


def _mend(
    rounded: np.ndarray, lengths: np.ndarray, experiment: Experiment, rng: np.random.Generator
) -> np.ndarray:
    """The calls of a caller that, like Ion's, sees more than it stores and calls no impossible pattern."""
    from calibrator.simulation.kernels import adopt_possible_errors

    errors = np.flatnonzero(rounded != lengths)
    mended = errors[rng.random(len(errors)) < (experiment.mended or 0)]
    rounded.flat[mended] = lengths.flat[mended]
    calls, order = lengths.copy(), experiment.order
    adopt_possible_errors(rounded, encode(order), next_flows(order), calls)
    return calls
