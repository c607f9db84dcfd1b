"""Bare signals, as reads × flows: checking them, rounding them, and where each read's insert lies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calibrator.errors import InputError

MAX_LENGTH = 255  # A homopolymer's length is held in one byte.
_LARGEST_SIGNAL = 1e10  # This is above any 32-bit count.

# A live template is positive in at least 3 flows of 10, even under the most wasteful flow orders.
_LEAST_LIVE_SHARE = 0.15
_EARLY_FLOWS = 64


class Inserts(NamedTuple):
    """The part of each read that is left after the key, the barcode and the clipped end.

    Unlike clips, which count bases, these positions hold whatever is called. All four are int32 arrays with a
    value for each read. An empty insert has ``first == end``.
    """

    first: np.ndarray  # The earliest flow that can hold the first base, counted from 0.
    end: np.ndarray  # The flow after that of the last base.
    lead: np.ndarray  # The bases of the first flow that still belong to the key or barcode.
    tail: np.ndarray  # The bases of the last flow that lie beyond the clip.

    @classmethod
    def concatenate(cls, parts: Sequence[Inserts]) -> Inserts:
        return cls(*(np.concatenate(same) for same in zip(*parts, strict=True)))

    def take(self, rows: slice | np.ndarray) -> Inserts:
        return Inserts(*(values[rows] for values in self))

    def mask(self, flows: int, margin: int = 0) -> np.ndarray:
        """Reads × flows: true inside the insert, ``margin`` flows clear of both ends."""
        position = np.arange(flows, dtype=np.int32)
        has_begun = position >= self.first[:, None] + margin
        has_ended = position >= self.end[:, None] - margin
        return has_begun & ~has_ended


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


def round_half_up(signals: np.ndarray) -> np.ndarray:
    """The lengths that fixed thresholds at n + 0.5 give."""
    return np.clip(signals + np.float32(0.5), 0, MAX_LENGTH).astype(np.uint8)


def checked_signals(signals: ArrayLike, *, copy: bool = True) -> np.ndarray:
    """As float32 reads × flows, all finite. One read may be given as a single row."""
    try:
        given = np.asarray(signals)
        if given.dtype.kind == "c" or given.ndim == 0:
            raise TypeError
        with np.errstate(over="ignore"):
            values = np.array(given, np.float32, order="C", ndmin=2, copy=copy or None)
    except (TypeError, ValueError):
        raise InputError("signals", "expected real numbers, as reads × flows") from None
    if values.ndim != 2 or values.shape[1] == 0:
        raise InputError("signals", f"expected reads × flows, but the shape is {values.shape}")
    if not -_LARGEST_SIGNAL <= values.min(initial=0) <= values.max(initial=0) <= _LARGEST_SIGNAL:
        read, flow = np.argwhere(~(np.abs(values) <= _LARGEST_SIGNAL))[0]
        what = f"beyond ±{_LARGEST_SIGNAL:g}" if np.isfinite(values[read, flow]) else "NaN or infinite"
        raise InputError("signals", f"flow {flow + 1} is {what}", read=int(read) + 1)
    return values
