"""The table of thresholds, and the lookup table of the denoisers."""

from __future__ import annotations

import numpy as np
import scipy

from calibrator.signals.model import Peaks
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

# The lookup table is for the denoisers of mothur and AmpliconNoise.
# They fix these two: lengths run from 0 to 9, and signals from 0.00 to 9.99.
_LOOKUP_LENGTHS = 10
_LOOKUP_SIGNALS = 1000
# The peaks are Student t distributions. With normal tails, one stray flow would keep a read out of its
# cluster.
_LOOKUP_FREEDOM = 5
_LEAST_MASS = 1e-100


def threshold_table(thresholds: Thresholds) -> bytes:
    """The thresholds as a tab-separated table, for a base-caller in any language."""
    header = ["flow", "nucleotide", *(f"min_{length + 1}" for length in range(TABLE_LENGTHS))]
    lines = ["\t".join(header)]
    cuts = thresholds.by_flow(thresholds.cuts).tolist()
    for flow, base in enumerate(thresholds.flow_order):
        lines.append("\t".join([str(flow + 1), base, *map(repr, cuts[flow])]))
    return ("\n".join(lines) + "\n").encode()


def lookup_table(peaks: Peaks) -> bytes:
    """For each length, -ln P(length) and then -ln P(signal | length) for each signal in hundredths."""
    shares = peaks.shares[:_LOOKUP_LENGTHS, None]
    centres = peaks.centres[:_LOOKUP_LENGTHS, None]
    widths = peaks.spreads[:_LOOKUP_LENGTHS, None] * np.sqrt((_LOOKUP_FREEDOM - 2) / _LOOKUP_FREEDOM)
    # Signals are written from 0 and read up to 9.99, so the two outer bins take the tails.
    edges = np.r_[-np.inf, (np.arange(1, _LOOKUP_SIGNALS) - 0.5) / 100, np.inf]
    standard = (edges - centres) / widths
    # Far above a peak the distribution function rounds to 1, so that side is taken from its mirror image.
    below = np.diff(scipy.special.stdtr(_LOOKUP_FREEDOM, standard))
    above = -np.diff(scipy.special.stdtr(_LOOKUP_FREEDOM, -standard))
    masses = np.where(standard[:, 1:] < 0, below, above)
    probabilities = np.hstack([shares / shares.sum(), masses]).clip(_LEAST_MASS, 1)
    costs = np.abs(np.log(probabilities))
    return "".join(f"{cost:.6f}\n" for cost in costs.ravel()).encode()
