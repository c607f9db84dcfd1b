"""The likelihoods of calibrated signals, as the denoisers of mothur and AmpliconNoise read them."""

import numpy as np

from calibrator.signals.peaks import Peaks

# The denoisers fix these two: lengths run from 0 to 9, and signals from 0.00 to 9.99.
_LENGTHS = 10
_SIGNALS = 1000
# The peaks are Student t distributions. With normal tails, one stray flow would keep a read out of its
# cluster.
_FREEDOM = 5
_LEAST_MASS = 1e-100


def lookup_table(peaks: Peaks) -> bytes:
    """For each length, -ln P(length) and then -ln P(signal | length) for each signal in hundredths."""
    from scipy.special import stdtr

    shares = peaks.shares[:_LENGTHS, None]
    centres = peaks.centres[:_LENGTHS, None]
    widths = peaks.spreads[:_LENGTHS, None] * np.sqrt((_FREEDOM - 2) / _FREEDOM)
    # Signals are written from 0 and read up to 9.99, so the two outer bins take the tails.
    edges = np.r_[-np.inf, (np.arange(1, _SIGNALS) - 0.5) / 100, np.inf]
    standard = (edges - centres) / widths
    # Far above a peak the distribution function rounds to 1, so that side is taken from its mirror image.
    below = np.diff(stdtr(_FREEDOM, standard))
    above = -np.diff(stdtr(_FREEDOM, -standard))
    masses = np.where(standard[:, 1:] < 0, below, above)
    probabilities = np.hstack([shares / shares.sum(), masses]).clip(_LEAST_MASS, 1)
    costs = np.abs(np.log(probabilities))
    return "".join(f"{cost:.6f}\n" for cost in costs.ravel()).encode()
