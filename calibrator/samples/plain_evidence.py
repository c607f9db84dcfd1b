"""The likelihoods of a run that has no fitted signal model."""

from functools import cache

import numpy as np

from calibrator.core.evidence import IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.reads import Reads

# Student's t around each whole number. It is wider than real runs are, so that doubtful reads stay doubtful.
_WIDTH = 0.15
_DEGREES_OF_FREEDOM = 10
_STEPS_PER_BASE = 100


@cache
def _costs_of_longer() -> np.ndarray:
    """The cost of one base more than the nearest length, for residuals from -0.5 to 0.5."""
    residuals = np.linspace(-0.5, 0.5, _STEPS_PER_BASE + 1)
    distances = np.stack([residuals, residuals - 1]) / _WIDTH
    log_densities = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(distances**2 / _DEGREES_OF_FREEDOM)
    nats = log_densities[0] - log_densities[1]
    return np.minimum(np.round(nats * STEPS_PER_NAT), IMPOSSIBLE).astype(np.uint8)


def plain_evidence(reads: Reads) -> Evidence:
    """The stored calls, each as doubtful as its signal is far from it."""
    lengths = reads.stored_lengths()
    if reads.phased:  # Such signals say little about a length until the phasing is modelled.
        return Evidence.certain(lengths)
    residuals = np.clip(reads.signals - lengths, -0.5, 0.5)
    cells = ((residuals + np.float32(0.505)) * _STEPS_PER_BASE).astype(np.uint8)
    costs = _costs_of_longer()
    return Evidence(lengths, costs[::-1].take(cells), costs.take(cells))
