"""Signals that round to our calls, for programs that round at n + 0.5 whatever they are told."""

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT, Evidence

_FARTHEST = np.float32(0.49)  # from the call; n.50 is rounded up by some programs and to even by others
# A signal's distance from a boundary, in bases for each nat of certainty. mothur ends a read at a signal
# within _CLEAR above 0.5, and the least slope takes a flow that far at odds of about 30 to 1: by default,
# context does not look at surer flows, and so cannot settle them.
_LEAST_SLOPE, _MOST_SLOPE = 0.06, 0.1
_CLEAR = 0.2


def signals_for(calls: np.ndarray, straightened: np.ndarray, posterior: Evidence | None = None) -> np.ndarray:
    """Each measured signal, moved only as far as is needed to agree with its call, in hundredths.

    With a ``posterior``, a doubtful flow lies near the boundary in doubt and a settled one clear of it.
    """
    whole = calls.astype(np.float32)
    residuals = straightened - whole
    if posterior is not None:
        shorter, longer = (cost * np.float32(1 / STEPS_PER_NAT) for cost in posterior[1:])
        side = np.where(longer <= shorter, np.float32(1), np.float32(-1))
        certainty = np.minimum(shorter, longer)
        pulled = 0.5 - certainty * _MOST_SLOPE
        residuals = np.where(pulled > 0.25, side * np.maximum(side * residuals, pulled), residuals)
        residuals = residuals.clip(
            np.minimum(shorter * _LEAST_SLOPE, _CLEAR) - 0.5, 0.5 - np.minimum(longer * _LEAST_SLOPE, _CLEAR)
        )
    hundredths = np.round((whole + residuals.clip(-_FARTHEST, _FARTHEST)) * 100).clip(min=0)
    return hundredths / np.float32(100)
