"""Which raw wells hold one template of the library, and so are worth a read."""

from __future__ import annotations

import numpy as np

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.phasing.base_caller import PhasedCaller
from calibrator.phasing.traces import Traces, WellTraces

# These are the values of the column ``left_out``.
KEPT = ""
EMPTY = "empty well"
MASKED = "masked"
BAD_KEY = "bad key"
MIXED = "mixed well"  # Such a well is also called polyclonal.
TOO_SHORT = "too short"

_FAINTEST_KEY = 0.25  # A well with at most this share of the usual key signal is empty.

# A well is found mixed by this many flows after the key, which is early enough for any real read to be clean.
_JUDGED_FLOWS = 88
_LONGEST_JUDGED_LENGTH = 2
_LARGEST_SQUARE = 0.25
# Signals from no one template leave a mean squared residual of 0.04 to 0.08, and a real read under 0.01.
_MIXED_LIMIT_RANGE = (0.037, 0.06)
_MIXED_OVER_CLEAN = 3.5


def reasons_to_leave_out(wells: Reads, traced: WellTraces, usual_key_signal: float) -> np.ndarray:
    """Why each well is not worth calling, by its key and the chip's mask, or else KEPT."""
    reasons = np.full(len(wells), KEPT, object)
    reasons[~traced.shows_key] = BAD_KEY
    reasons[traced.key_signals <= _FAINTEST_KEY * usual_key_signal] = EMPTY
    for name, reason in (("masked", MASKED), ("empty", EMPTY)):
        flags = column(wells, name)
        if flags is not None:
            reasons[flags != 0] = reason
    return reasons


def usual_key_signal(wells: Reads, traced: WellTraces) -> float:
    """The median key signal, weighted by itself: on a sparse chip most wells show the key only by chance."""
    is_candidate = reasons_to_leave_out(wells, traced, usual_key_signal=0.0) == KEPT
    if not is_candidate.any():
        return 0.0
    key_signals = np.sort(traced.key_signals[is_candidate]).astype(float)
    middle = np.searchsorted(np.cumsum(key_signals), key_signals.sum() / 2)
    return float(key_signals[middle])


def judged_flows(traces: Traces) -> slice:
    """The flows by which a well is found mixed or not."""
    start = int(traces.first.max(initial=0))
    return slice(start, start + _JUDGED_FLOWS)


def mean_squared_residuals(caller: PhasedCaller) -> np.ndarray:
    """How far each well's early, short signals lie from its calls. In a mixed well no calls fit."""
    flows = judged_flows(caller.traces)
    lengths = caller.traces.lengths[:, flows]
    residuals = caller.corrected_flows().signals[:, flows] - lengths
    squares = np.minimum(residuals**2, _LARGEST_SQUARE)
    is_short = lengths <= _LONGEST_JUDGED_LENGTH
    counts = np.maximum(is_short.sum(axis=1), 1)
    return (squares * is_short).sum(axis=1) / counts


def mixed_limit(mean_squares: np.ndarray) -> float:
    """The mean square above which a well is mixed. It is higher in a run whose cleanest wells are noisy."""
    clean = np.quantile(mean_squares, 0.1)
    limit = np.clip(_MIXED_OVER_CLEAN * clean, *_MIXED_LIMIT_RANGE)
    return round(float(limit), 4)
