"""The prior of a read that is called by itself: a first-order Markov chain of bases."""

from dataclasses import dataclass

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import MAX_LENGTH, Reads
from calibrator.decoding.decode import decode_chain
from calibrator.places.interface import Prior, PriorSettings, RunEvidence, SamplePriors


@dataclass(frozen=True, eq=False)
class MarkovPrior(Prior):
    transitions: np.ndarray
    longest_charged: int = MAX_LENGTH

    def posterior(self, evidence: Evidence, reads: Reads, residuals: np.ndarray | None = None) -> Evidence:
        nucleotides = encode(reads.flow_order)
        return decode_chain(evidence, nucleotides, reads.inserts.end, self.transitions, self.longest_charged)


def learn_markov(run: RunEvidence, settings: PriorSettings) -> SamplePriors:
    """The chain was fitted with the calibration, so nothing is left to learn."""
    return SamplePriors(MarkovPrior(settings.transitions, settings.longest_charged))
