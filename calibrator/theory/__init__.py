"""Exact distributions of positive signals. This package needs numpy alone.

After Yong Kong (2014), "Distributions of positive signals in pyrosequencing", Journal of Mathematical
Biology 69(1), 39-54, doi:10.1007/s00285-013-0691-5.
"""

from calibrator.theory.background import Background
from calibrator.theory.distribution import CountDistribution, Normal
from calibrator.theory.exact import (
    ffcm,
    flowgram,
    frlm,
    frlm_normaliser,
    next_base_probabilities,
    positive_probabilities,
    read_length,
    rseq,
    run_count,
    window_distributions,
)
from calibrator.theory.moments import (
    Moments,
    ffcm_moments,
    frlm_moments,
    frlm_normaliser_limits,
    read_length_moments,
    run_count_moments,
)

__all__ = [
    "Background",
    "CountDistribution",
    "Moments",
    "Normal",
    "ffcm",
    "ffcm_moments",
    "flowgram",
    "frlm",
    "frlm_moments",
    "frlm_normaliser",
    "frlm_normaliser_limits",
    "next_base_probabilities",
    "positive_probabilities",
    "read_length",
    "read_length_moments",
    "rseq",
    "run_count",
    "run_count_moments",
    "window_distributions",
]
