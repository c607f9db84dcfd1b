"""How much of a signal's error comes from the sequence, and so recurs in every read of that place."""

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.emission.levels import Levels

_SITE_BASES = 16  # before a flow; enough that two reads hardly ever share them by chance
_FEWEST_PAIRS = 500  # added to the count, so that a handful of pairs shows nothing


def shared_noise(reads: Reads, lengths: np.ndarray, levels: Levels) -> float:
    """The correlation between the residuals of two reads' positive flows at the same place."""
    rows, flows = np.nonzero(reads.inserts.mask(reads.flows, margin=1) & (lengths > 0))
    runs = np.minimum(lengths[rows, flows], 8).astype(np.int64)
    residuals = (levels.at(flows).to_lengths(reads.signals[rows, flows]) - runs).clip(-0.5, 0.5)
    residuals -= (np.bincount(runs, residuals, 9) / np.maximum(np.bincount(runs, minlength=9), 1))[runs]

    bases, last = np.repeat(encode(reads.flow_order)[flows], runs).astype(np.int64), np.cumsum(runs) - runs
    within_read = last - last[np.searchsorted(rows, rows)] >= _SITE_BASES
    last, residuals = last[within_read], residuals[within_read]
    sites = np.zeros(len(last), np.int64)
    for back in range(_SITE_BASES + 1):
        sites = 4 * sites + bases[last - back]
    order = np.argsort(sites, kind="stable")
    pairs = np.flatnonzero(np.diff(sites[order]) == 0)
    one, other = residuals[order[pairs]], residuals[order[pairs + 1]]
    correlation = one @ other / max(np.sqrt((one @ one) * (other @ other)), 1e-12)
    return float(np.clip(correlation * len(pairs) / (len(pairs) + _FEWEST_PAIRS), 0, 1))
