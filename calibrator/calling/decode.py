"""Likelihoods become calls, under the chain of a template's bases or under a sample's k-mers."""

import numpy as np

from calibrator.calling.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence
from calibrator.calling.kmers import KmerModel

_CHAIN_LIMIT = 100.0  # the chain's own odds are mild, so it never needs to look further


def _limits(odds: np.ndarray | float) -> np.ndarray:
    """The highest cost that may be paid, by the longer of the two lengths in question."""
    steps = np.minimum(np.log(odds) * STEPS_PER_NAT, IMPOSSIBLE - 1).astype(np.int16)
    limits = np.broadcast_to(steps, 257).copy()
    limits[0] = limits[256] = -1
    return limits


def _run(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    limits: np.ndarray,
    transitions: np.ndarray,
    *kmers: np.ndarray,
) -> Evidence:
    from calibrator.calling.decode_kernels import decode

    posterior = Evidence(*(values.copy() for values in evidence))
    decode(*evidence, nucleotides, ends, limits, ODDS, transitions, *kmers, *posterior)
    return posterior


def decode_chain(
    evidence: Evidence, nucleotides: np.ndarray, ends: np.ndarray, transitions: np.ndarray
) -> Evidence:
    """Posteriors for a first-order Markov template."""
    no_kmers = np.zeros((0, 3), np.uint64), np.zeros(0), np.zeros((0, 4), np.uint16)
    return _run(evidence, nucleotides, ends, _limits(_CHAIN_LIMIT), transitions, *no_kmers)


def decode_context(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    transitions: np.ndarray,
    kmers: KmerModel,
    limit: float,
) -> Evidence:
    """Posteriors for a template that resembles the other reads. ``kmers`` has counted ``evidence.lengths``."""
    return _run(
        evidence, nucleotides, ends, _limits(limit), transitions, kmers.tables, kmers.weights, kmers.counts
    )
