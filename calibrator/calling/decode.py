"""Likelihoods become calls, under the chain of a template's bases or under a sample's k-mers."""

import numpy as np

from calibrator.calling.evidence import BASE_COST, IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence
from calibrator.calling.kmers import KmerModel

_CHAIN_LIMIT = 100.0  # the chain's own odds are mild, so it never needs to look further


def decode_chain(
    evidence: Evidence, nucleotides: np.ndarray, ends: np.ndarray, transitions: np.ndarray
) -> Evidence:
    """Posteriors for a first-order Markov template."""
    no_kmers = np.zeros((0, 3), np.uint64), np.zeros(0), np.zeros((0, 4), np.uint16), evidence.lengths
    return _decode(evidence, nucleotides, ends, _CHAIN_LIMIT, 0.0, transitions, *no_kmers)


def decode_context(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    transitions: np.ndarray,
    kmers: KmerModel,
    limit: float,
    shared_noise: float,
) -> Evidence:
    """Posteriors for a template that resembles the other reads. ``kmers`` has counted these plain calls."""
    counts = kmers.tables, kmers.weights, kmers.counts, evidence.plain_calls()
    return _decode(evidence, nucleotides, ends, limit, shared_noise, transitions, *counts)


def _decode(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    limit: float,
    shared_noise: float,
    *prior: np.ndarray,
) -> Evidence:
    from calibrator.calling.decode_kernels import decode

    steps = min(int(np.log(limit) * STEPS_PER_NAT), IMPOSSIBLE - 1 - BASE_COST)
    posterior = Evidence(*(values.copy() for values in evidence))
    decode(*evidence, nucleotides, ends, steps, shared_noise, ODDS, *prior, *posterior)
    return posterior
