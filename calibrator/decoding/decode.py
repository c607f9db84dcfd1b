"""Likelihoods become calls, under the chain of a template's bases."""

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import NUCLEOTIDES, previous_same_flows
from calibrator.core.reads import MAX_LENGTH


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
