"""How much of a signal's error comes from the sequence, and so recurs in every read of that place."""

import logging

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.thresholds.levels import Levels

logger = logging.getLogger(__name__)

_NAMING_BASES = 16  # So many bases before a homopolymer name its place. They are seldom shared by chance.
_PRIOR_PAIRS = 500  # The correlation is shrunk as if so many more pairs showed none.
_LONGEST = 8


def shared_noise(reads: Reads, lengths: np.ndarray, levels: Levels) -> float:
    """The correlation between the residuals of two reads' positive flows at the same place."""
    rows, flows = np.nonzero(reads.inserts.mask(reads.flows, margin=1) & (lengths > 0))
    called = np.minimum(lengths[rows, flows], _LONGEST).astype(np.int64)
    scaled = levels.at(flows).to_lengths(reads.signals[rows, flows])
    residuals = _centred_residuals(scaled, called)

    has_name, places = _name_places(rows, encode(reads.flow_order)[flows], called)
    order = np.argsort(places, kind="stable")
    residuals = residuals[has_name][order]
    pairs = np.flatnonzero(np.diff(places[order]) == 0)
    one = residuals[pairs]
    other = residuals[pairs + 1]
    correlation = one @ other / max(np.sqrt((one @ one) * (other @ other)), 1e-12)
    logger.debug("residuals at the same place correlate by %.2f, in %d pairs", correlation, len(pairs))
    shrunk = correlation * len(pairs) / (len(pairs) + _PRIOR_PAIRS)
    return float(np.clip(shrunk, 0, 1))


def _centred_residuals(scaled: np.ndarray, called: np.ndarray) -> np.ndarray:
    """Each signal's distance from the mean signal of its length."""
    residuals = (scaled - called).clip(-0.5, 0.5)
    counts = np.bincount(called, minlength=_LONGEST + 1)
    means = np.bincount(called, residuals, _LONGEST + 1) / np.maximum(counts, 1)
    return residuals - means[called]


def _name_places(
    rows: np.ndarray, nucleotides: np.ndarray, called: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which homopolymers have enough bases before them in their read, and a number that spells those."""
    bases = np.repeat(nucleotides, called).astype(np.int64)
    starts = np.cumsum(called) - called
    read_starts = starts[np.searchsorted(rows, rows)]
    has_name = starts - read_starts >= _NAMING_BASES
    starts = starts[has_name]
    places = np.zeros(len(starts), np.int64)
    for back in range(_NAMING_BASES + 1):
        places = 4 * places + bases[starts - back]
    return has_name, places
