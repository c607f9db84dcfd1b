"""Where reads end, for sources that store signals but no clips."""

import numpy as np

# A live template is positive in at least 3 flows of 10, even under the most wasteful flow orders.
_LEAST_LIVE_SHARE = 0.15
_EARLY_FLOWS = 64


def find_read_ends(signals: np.ndarray) -> np.ndarray:
    """The flow after each read's last incorporation, judged read by read and at any gain.

    The end is the point that best divides a stretch of frequent signals from one of almost none.
    """
    if len(signals) == 0:
        return np.zeros(0, np.int32)
    early = np.sort(signals[:, :_EARLY_FLOWS], axis=1)
    count = early.shape[1]
    empty = early[:, [count // 5]]
    high = early[:, [count * 9 // 10]]
    # Most signals that stand clear of the background are 1-mers, so a low quantile of them is one.
    is_bright = early > empty + (high - empty) / 4
    brighter_than_one_mer = is_bright.sum(axis=1, keepdims=True) * 2 // 3
    one_mer = np.take_along_axis(early, count - 1 - brighter_than_one_mer, axis=1)
    positive = signals > (empty + one_mer) / 2
    surplus = np.cumsum(positive - np.float32(_LEAST_LIVE_SHARE), axis=1)
    is_live = surplus.max(axis=1) > 0
    return np.where(is_live, surplus.argmax(axis=1) + 1, 0).astype(np.int32)
