"""Hotelling's T² test, for totals over reads."""

from __future__ import annotations

import numpy as np

from calibrator.qc.result import Outcome


def hotelling_test(totals: np.ndarray, covariance: np.ndarray, reads: int) -> Outcome:
    """Test whether ``totals``, whose ``covariance`` was measured on so many ``reads``, are zero."""
    from scipy.special import fdtrc

    variances, axes = np.linalg.eigh(covariance)
    departures = axes.T @ totals
    # Contrasts that sum to zero, or that were fitted, leave axes with neither variance nor departure.
    least_variance = 1e-8 * variances.max(initial=1)
    is_free = (variances > least_variance) | (np.abs(departures) > 1)
    freedom = int(is_free.sum())
    if not freedom:
        return Outcome()
    squares = departures**2 / variances.clip(min=least_variance)
    statistic = float(squares[is_free].sum())
    f_ratio = statistic * (reads - freedom) / (freedom * (reads - 1))
    return Outcome(statistic, freedom, float(fdtrc(freedom, reads - freedom, f_ratio)))
