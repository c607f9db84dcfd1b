"""The regression's two passes over all features. Each reads them from memory once, where BLAS needs twice."""

import numpy as np
from numpy import float32 as f32

from calibrator.core.jit import vector_kernel

_CHUNK = 2048  # The values of so many rows stay in the processor's cache while the features stream by.


@vector_kernel
def sum_scores(features: np.ndarray, positions: np.ndarray, scores: np.ndarray, sums: np.ndarray) -> None:
    """Add to ``sums`` each feature times the scores, and in a second row the same times the positions."""
    for start in range(0, len(scores), _CHUNK):
        rows = slice(start, start + _CHUNK)
        own_scores = scores[rows]
        own_positions = positions[rows]
        for feature in range(len(features)):
            values = features[feature, rows]
            constant = f32(0)
            trend = f32(0)
            for row in range(len(values)):
                product = values[row] * own_scores[row]
                constant += product
                trend += product * own_positions[row]
            sums[0, feature] += constant
            sums[1, feature] += trend


@vector_kernel
def add_effects(
    features: np.ndarray, positions: np.ndarray, coefficients: np.ndarray, effects: np.ndarray
) -> None:
    """Add each row's features to ``effects``. ``coefficients`` is (constant, trend) × features."""
    for start in range(0, len(effects), _CHUNK):
        rows = slice(start, start + _CHUNK)
        own_effects = effects[rows]
        own_positions = positions[rows]
        for feature in range(len(features)):
            values = features[feature, rows]
            constant = coefficients[0, feature]
            trend = coefficients[1, feature]
            for row in range(len(values)):
                own_effects[row] += values[row] * (constant + trend * own_positions[row])
