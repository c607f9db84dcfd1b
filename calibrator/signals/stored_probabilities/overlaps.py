"""The true lengths of flows, as far as other reads that overlap them agree."""

from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads


class Judged(NamedTuple):
    """Some flows, each with the length that the other reads have at its place."""

    cells: np.ndarray  # The index of each in an array of reads × flows.
    true_lengths: np.ndarray


def judge_by_overlaps(reads: Reads, lengths: np.ndarray) -> Judged:
    """The flows at whose places enough other reads agree. A read has no say about itself.

    Unlike the prior, this uses the calls alone. So the probabilities that are tested do not choose the truth.
    """
    from calibrator.signals.stored_probabilities.overlap_kernels import MOST_CELLS, name_places, vote

    is_witness = ~reads.columns.no_witness & ~reads.columns.keep_stored
    nucleotides = encode(reads.flow_order).astype(np.int64)
    witnesses = np.flatnonzero(is_witness[: MOST_CELLS // reads.flows])
    named = name_places(lengths, nucleotides, witnesses)
    named.sort()
    true_lengths = np.full(lengths.size, -1, np.int16)
    vote(named, lengths.ravel(), true_lengths)
    judged = np.flatnonzero(true_lengths >= 0)
    return Judged(judged, true_lengths[judged])
