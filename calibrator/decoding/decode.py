"""Likelihoods become calls, under the chain of a template's bases."""

from dataclasses import dataclass

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import NUCLEOTIDES, encode, previous_same_flows
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.reads import Reads


@dataclass(frozen=True, eq=False)
class MarkovPrior:
    """The prior of a read that is called by itself: a first-order Markov chain of bases."""

    transitions: np.ndarray  # The probability of each base after each other, 4 × 4.
    longest_charged: int = MAX_LENGTH  # Further bases do not make a homopolymer less probable.

    def posterior(self, evidence: Evidence, reads: Reads) -> Evidence:
        """Decode a batch. No read's result depends on the others in it."""
        nucleotides = encode(reads.flow_order)
        return decode_chain(evidence, nucleotides, reads.inserts.end, self.transitions, self.longest_charged)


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
    posterior = evidence.copy()
    decode(chain, evidence.without_residuals(), ends, posterior)
    return posterior
