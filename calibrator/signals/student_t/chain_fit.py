"""The Markov chain of a run's bases, as far as it can be trusted."""

import logging

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.reads import Reads
from calibrator.decoding.decode import MarkovPrior
from calibrator.thresholds.counts import estimate_background

logger = logging.getLogger(__name__)

_RAREST_TRANSITION = 0.01  # A few amplicons must not rule out a pair of bases.
# The chain never prefers the shorter of two lengths beyond this one. There the signal is so noisy that the
# preference would miscall a real long homopolymer in many of its reads, to save a few errors elsewhere.
_LONGEST_CHARGED = 6
_BY_CHANCE = 10  # So many homopolymers of a length say nothing against the chain.


def fit_chain(reads: Reads, lengths: np.ndarray) -> MarkovPrior:
    """The chain that fits ``lengths``, which are calls from the signals alone."""
    nucleotides = encode(reads.flow_order)
    background = estimate_background(lengths, nucleotides, reads.inserts, "markov")
    transitions = np.maximum(background.transitions, _RAREST_TRANSITION)
    inside = reads.inserts.mask(reads.flows, margin=1)
    counts = np.array(
        [
            np.bincount(lengths[:, own][inside[:, own]], minlength=MAX_LENGTH + 1)
            for own in nucleotides == np.arange(4)[:, None]
        ]
    )
    longest_charged = _longest_rarer_length(counts, continuations=np.diag(transitions))
    logger.debug("the chain makes homopolymers less probable up to length %d", longest_charged)
    return MarkovPrior(transitions, longest_charged)


def _longest_rarer_length(counts: np.ndarray, continuations: np.ndarray) -> int:
    """How far each length is rarer than the one before, as the chain expects. In an amplicon it may not be.

    ``counts`` is nucleotides × lengths. The chain expects each nucleotide's to fall by its ratio in
    ``continuations``. Beyond the root of that ratio, even odds are nearer to the truth.
    """
    # A surplus of 2-mers is let pass. Their signals are clear, and it is no reason to expect more 3-mers.
    for length in range(2, _LONGEST_CHARGED):
        if counts[:, length + 1].sum() > np.sqrt(continuations) @ counts[:, length] + _BY_CHANCE:
            return length
    return _LONGEST_CHARGED
