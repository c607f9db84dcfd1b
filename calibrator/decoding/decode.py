"""Likelihoods become calls, under the chain of a template's bases or under a sample's k-mers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from calibrator.core.evidence import BASE_COST, IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import NUCLEOTIDES, previous_same_flows
from calibrator.core.reads import MAX_LENGTH

if TYPE_CHECKING:
    from calibrator.priors.kmers import KmerModel

_CHAIN_LIMIT = 100.0  # the chain's own odds are mild, so it never needs to look further


def decode_chain(
    evidence: Evidence,
    nucleotides: np.ndarray,
    ends: np.ndarray,
    transitions: np.ndarray,
    longest_charged: int = MAX_LENGTH,
) -> Evidence:
    """Posteriors for a first-order Markov template, up to each read's end.

    Long homopolymers are far commoner in real DNA than a chain expects. So only their first
    ``longest_charged`` bases make them less probable.
    """
    from calibrator.decoding.chain_kernels import Chain, decode

    flow_order = np.frombuffer(NUCLEOTIDES.encode(), np.uint8)[nucleotides].tobytes().decode()
    chain = Chain(np.log(transitions), longest_charged, nucleotides, previous_same_flows(flow_order))
    posterior = Evidence(*(values.copy() for values in evidence))
    decode(chain, evidence, ends, posterior)
    return posterior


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
