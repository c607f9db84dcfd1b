"""The Markov chain of a run's bases, as far as it can be trusted."""

import logging

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.priors.composition import estimate_background
from calibrator.priors.markov import MarkovPrior

logger = logging.getLogger(__name__)

_RAREST_TRANSITION = 0.01  # A few amplicons must not rule out a pair of bases.
# The chain never prefers the shorter of two lengths beyond this one. There the signal is so noisy that the
# preference would miscall a real long homopolymer in many of its reads, to save a few errors elsewhere.
_LONGEST_CHARGED = 6
_BY_CHANCE = 10  # So many homopolymers of a length say nothing against the chain.


def fit_chain(reads: Reads, lengths: np.ndarray) -> MarkovPrior:
    """The chain that fits ``lengths``, which are calls from the signals alone."""
    background = estimate_background(lengths, encode(reads.flow_order), reads.inserts, "markov")
    transitions = np.maximum(background.transitions, _RAREST_TRANSITION)
    counts = np.bincount(lengths[reads.inserts.mask(reads.flows, margin=1)], minlength=_LONGEST_CHARGED + 1)
    longest_charged = _longest_rarer_length(counts, continuation=float(np.diag(transitions).mean()))
    logger.debug("the chain makes homopolymers less probable up to length %d", longest_charged)
    return MarkovPrior(transitions, longest_charged)


def _longest_rarer_length(counts: np.ndarray, continuation: float) -> int:
    """How far each length is rarer than the one before, as the chain expects. In an amplicon it may not be.

    The chain expects the ratio ``continuation`` between their counts. Beyond its root, even odds are nearer
    to the truth.
    """
    for length in range(1, _LONGEST_CHARGED):
        if counts[length + 1] > np.sqrt(continuation) * counts[length] + _BY_CHANCE:
            return length
    return _LONGEST_CHARGED
