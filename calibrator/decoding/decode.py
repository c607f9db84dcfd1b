"""Likelihoods become calls, under the chain of a template's bases or under a sample's k-mers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence

if TYPE_CHECKING:
    from calibrator.priors.kmers import KmerModel

_CHAIN_LIMIT = 100.0  # the chain's own odds are mild, so it never needs to look further


def decode_chain(
    evidence: Evidence, nucleotides: np.ndarray, ends: np.ndarray, transitions: np.ndarray
) -> Evidence:
    """Posteriors for a first-order Markov template."""
    return _decode(evidence, nucleotides, ends, transitions, None, _CHAIN_LIMIT, 0.0)


def decode_context(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    transitions: np.ndarray,
    kmers: KmerModel,
    limit: float,
    shared_noise: float,
) -> Evidence:
    """Posteriors for a template that resembles the other reads. ``kmers`` has counted these too."""
    return _decode(evidence, nucleotides, ends, transitions, kmers, limit, shared_noise)


def _decode(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    transitions: np.ndarray,
    kmers: KmerModel | None,
    limit: float,
    shared_noise: float,
) -> Evidence:
    from calibrator.decoding.decode_kernels import Prior, decode

    if kmers is None:
        prior = Prior(transitions, np.zeros((0, 3), np.uint64), np.zeros(0), np.zeros((0, 4), np.uint16))
    else:
        prior = Prior(transitions, kmers.tables, kmers.weights, kmers.counts)
    # Where other reads mended a call before it was counted, they vouch for it anyway.
    counted = evidence.lengths if kmers is None else evidence.plain_calls()
    steps = min(int(np.log(limit) * STEPS_PER_NAT), IMPOSSIBLE - 1 - BASE_COST)
    posterior = Evidence(*(values.copy() for values in evidence))
    decode(evidence, counted, nucleotides, ends, prior, steps, ODDS, shared_noise * ODDS, posterior)
    return posterior
