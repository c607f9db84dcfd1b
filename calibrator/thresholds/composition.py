"""The model of a run's bases, estimated from its calls."""

import numpy as np

from calibrator.core.reads import Inserts
from calibrator.theory import Background

# Longer homopolymers count as this long, so that one wild signal cannot tilt the composition.
_LONGEST_COUNTED = 12
# This is added to every count, so that nothing is impossible.
_PSEUDOCOUNT = 1


def estimate_background(
    lengths: np.ndarray, nucleotides: np.ndarray, inserts: Inserts, kind: str
) -> Background:
    """Independent bases (``"iid"``) or a first-order chain (``"markov"``) that fits the inserts' calls."""
    is_inside = inserts.mask(lengths.shape[1], margin=1)
    counted = np.minimum(lengths, _LONGEST_COUNTED) * is_inside
    if kind == "iid":
        bases = _count_bases(counted, nucleotides) + _PSEUDOCOUNT
        return Background.iid(bases / bases.sum())
    pairs = _count_pairs(counted, nucleotides) + _PSEUDOCOUNT
    return Background.markov(pairs / pairs.sum(axis=1, keepdims=True))


def _count_bases(lengths: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    by_flow = lengths.sum(axis=0, dtype=np.uint32)
    return np.bincount(nucleotides, weights=by_flow, minlength=4)


def _count_pairs(lengths: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    """How often each base follows each other, 4 × 4."""
    reads, flows = np.nonzero(lengths)
    bases = nucleotides[flows]
    first_bases = bases[:-1]
    second_bases = bases[1:]
    is_same_read = reads[:-1] == reads[1:]
    is_pair = is_same_read & (first_bases != second_bases)
    between_homopolymers = np.bincount(4 * first_bases + second_bases, weights=is_pair, minlength=16)
    within_homopolymers = np.bincount(bases, weights=lengths[reads, flows] - 1, minlength=4)
    return between_homopolymers.reshape(4, 4) + np.diag(within_homopolymers)
