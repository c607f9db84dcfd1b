"""How much the reads of a run repeat each other.

Part of a signal's error belongs to its place, so a thousand reads of one amplicon say little more about the
levels than a few dozen do. Survey statistics calls this the design effect of a clustered sample.
"""

import logging

import numpy as np

logger = logging.getLogger(__name__)

# A place is named by so many homopolymers up to it: by their nucleotides, and which are single bases. Exact
# lengths are left out, because those are what the reads get wrong.
_NAMING_HOMOPOLYMERS = 15
# This share of a signal's variance is taken to belong to its place. An amplicon has too few to measure it.
PLACE_VARIANCE = 0.1
_DEPTH_REACH = 8  # The depth is averaged over so many flows on either side, so that empty flows have one too.


def independence_weights(lengths: np.ndarray, nucleotides: np.ndarray) -> np.ndarray:
    """For each flow, what one read's signal is worth, where a read of a place of its own is worth 1.

    ``lengths`` is reads × flows, and 0 beyond each read's end.
    """
    rows, flows = np.nonzero(lengths)
    names = _name_places(rows, nucleotides[flows], lengths[rows, flows])
    _, places, reads_of_place = np.unique(names, return_inverse=True, return_counts=True)
    other_reads = _sum_nearby(np.bincount(flows, reads_of_place[places] - 1, len(nucleotides)))
    signals = _sum_nearby(np.bincount(flows, minlength=len(nucleotides)))
    depth = other_reads / np.maximum(signals, 1)
    logger.debug("on a typical flow, %.1f other reads show the same place", np.median(depth[signals > 0]))
    return 1 / (1 + PLACE_VARIANCE * depth)


def _name_places(rows: np.ndarray, nucleotides: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each homopolymer, a number that spells it and those before it, as far back as its read goes."""
    # The digits run from 1 to 8, which leaves 0 for what lies before the read.
    digits = 1 + 2 * nucleotides.astype(np.int64) + (lengths > 1)
    names = digits.copy()
    for back in range(1, _NAMING_HOMOPOLYMERS):
        is_same_read = rows[back:] == rows[:-back]
        names[back:] += 9**back * digits[:-back] * is_same_read
    return names


def _sum_nearby(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(2 * _DEPTH_REACH + 1))[_DEPTH_REACH:-_DEPTH_REACH]
