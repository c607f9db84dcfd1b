"""Exact distributions of positive signals, after Yong Kong, "Distributions of positive signals in
pyrosequencing". This package needs numpy alone.
"""

from calibrator.theory.background import Background
from calibrator.theory.chain import (
    ffcm,
    next_base_probabilities,
    positive_probabilities,
    window_distributions,
)
from calibrator.theory.distribution import CountDistribution, Normal

__all__ = [
    "Background",
    "CountDistribution",
    "Normal",
    "ffcm",
    "next_base_probabilities",
    "positive_probabilities",
    "window_distributions",
]
