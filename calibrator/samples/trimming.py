"""Cutting the 3′ ends of called reads by their qualities, and leaving out what is then too short."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace

import numpy as np

from calibrator.core.reads import Calls, Reads
from calibrator.errors import UsageError
from calibrator.samples.clipping import with_bounds

TOO_SHORT = "too short"
_HIGHEST_QUALITY = 93


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


@dataclass(frozen=True)
class Trimming:
    """The options ``--trim-quality`` and ``--min-length``. With 0, each does nothing."""

    quality: int = 0
    min_length: int = 0

    def __post_init__(self) -> None:
        if not _is_count(self.quality) or self.quality > _HIGHEST_QUALITY:
            wanted = f"a whole number from 0 to {_HIGHEST_QUALITY}"
            raise UsageError(f"the quality to trim at must be {wanted}, not {self.quality!r}")
        if not _is_count(self.min_length):
            raise UsageError(f"the minimum length must be a whole number from 0, not {self.min_length!r}")

    def __bool__(self) -> bool:
        return bool(self.quality or self.min_length)

    def apply(self, reads: Reads) -> Reads:
        """The reads with their right clips moved. Those too short are emptied, and marked as left out."""
        if not self:
            return reads
        from calibrator.samples.clipping_kernels import find_quality_stops

        calls = reads.stored_calls()
        starts, stops = calls.insert_bounds()
        find_quality_stops(calls.qualities, starts, int(self.quality), stops)
        is_short = stops - starts < self.min_length
        trimmed = _with_stops(reads, calls, np.where(is_short, starts, stops))
        return leave_out(trimmed, is_short, TOO_SHORT) if self.min_length else trimmed


NO_TRIMMING = Trimming()


def leave_out(reads: Reads, chosen: np.ndarray, reason: str) -> Reads:
    """Mark some reads, so that they are counted and not written. An earlier reason stands."""
    reasons = reads.columns.get("left_out", np.full(len(reads), "")).astype(object)
    reasons[chosen & (reasons == "")] = reason
    return replace(reads, columns=reads.columns | {"left_out": reasons})


def _with_stops(reads: Reads, calls: Calls, new_stops: np.ndarray) -> Reads:
    starts, stops = calls.insert_bounds()
    calls = with_bounds(calls, starts, new_stops)
    # An insert's start may lie on an earlier flow than its first base, so only the ends are taken over.
    is_cut = new_stops < stops
    located = calls.inserts(reads.flow_order, reads.key)
    inserts = reads.inserts._replace(
        end=np.where(is_cut, np.maximum(located.end, reads.inserts.first), reads.inserts.end),
        tail=np.where(is_cut, located.tail, reads.inserts.tail),
    )
    return replace(reads, calls=calls, inserts=inserts)
