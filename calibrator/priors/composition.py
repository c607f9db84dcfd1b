"""The model of a run's bases, estimated from its calls."""

import numpy as np

from calibrator.core.reads import Inserts
from calibrator.theory import Background

_LONGEST_COUNTED = 12  # so that one wild signal cannot tilt the composition


def estimate_background(
    lengths: np.ndarray, nucleotides: np.ndarray, inserts: Inserts, kind: str
) -> Background:
    """Independent bases (``"iid"``) or a first-order chain (``"markov"``) that fits the inserts' calls."""
    counted = np.minimum(lengths, _LONGEST_COUNTED) * inserts.mask(lengths.shape[1], margin=1)
    if kind == "iid":
        counts = np.bincount(nucleotides, counted.sum(axis=0, dtype=np.uint32), 4) + 1
        return Background.iid(counts / counts.sum())
    reads, flows = np.nonzero(counted)
    bases, runs = nucleotides[flows], counted[reads, flows]
    follows = (reads[1:] == reads[:-1]) & (bases[1:] != bases[:-1])
    pairs = np.bincount(4 * bases[:-1] + bases[1:], follows, 16).reshape(4, 4)
    pairs = pairs + np.diag(np.bincount(bases, runs - 1, 4)) + 1
    return Background.markov(pairs / pairs.sum(axis=1, keepdims=True))
