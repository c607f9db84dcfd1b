"""Narrowing inserts to given bounds, or by their qualities, leaving out what is then too short.

What the instrument clipped never comes back.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace

import numpy as np

from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Calls, Inserts, Reads
from calibrator.errors import UsageError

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
        calls = reads.stored_calls()
        starts, stops = calls.insert_bounds()
        _find_quality_stops(calls.qualities, starts, int(self.quality), stops)
        is_short = stops - starts < self.min_length
        trimmed = _with_stops(reads, calls, np.where(is_short, starts, stops))
        return leave_out(trimmed, is_short, TOO_SHORT) if self.min_length else trimmed


NO_TRIMMING = Trimming()


def leave_out(reads: Reads, chosen: np.ndarray, reason: str) -> Reads:
    """Mark some reads, so that they are counted and not written. An earlier reason stands."""
    reasons = reads.columns.left_out.copy()
    reasons[chosen & (reasons == "")] = reason
    return reads.with_columns(left_out=reasons)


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


def overlap(one: Inserts, other: Inserts) -> Inserts:
    """What lies inside both."""
    first = np.maximum(one.first, other.first)
    end = np.minimum(one.end, other.end)
    lead = np.maximum(
        np.where(one.first == first, one.lead, 0), np.where(other.first == first, other.lead, 0)
    )
    tail = np.maximum(np.where(one.end == end, one.tail, 0), np.where(other.end == end, other.tail, 0))
    bounds = (first, np.maximum(end, first), lead, tail)
    return Inserts(*(values.astype(np.int32) for values in bounds))


def with_inserts(reads: Reads, inserts: Inserts) -> Reads:
    """The same reads and bases, clipped to narrower ``inserts``."""
    calls = reads.calls and clipped_to(reads.calls, inserts)
    return replace(reads, inserts=inserts, calls=calls)


def clipped_to(calls: Calls, inserts: Inserts) -> Calls:
    """The same bases, with clips that keep only what lies inside ``inserts`` too."""
    starts, stops = calls.insert_bounds()
    _narrow_bounds(calls.offsets, calls.flows, inserts, starts, stops)
    return with_bounds(calls, starts, stops)


def with_bounds(calls: Calls, starts: np.ndarray, stops: np.ndarray) -> Calls:
    """The same bases, with inserts from ``starts`` to ``stops``.

    The bounds go into the quality clips, since mothur reads no others.
    """
    left = starts - calls.offsets[:-1]
    right = stops - calls.offsets[:-1]
    # Crossed clips mark an empty insert, and a right clip of 0 would mean that there is none.
    is_empty = right <= left
    crossing = np.minimum(np.maximum(left, 1), np.diff(calls.offsets))
    clips = calls.clips.copy()
    clips[:, 0] = np.where(is_empty, crossing, left) + 1
    clips[:, 1] = np.where(is_empty, crossing, right)
    return replace(calls, clips=clips)


@helper
def _bases_before(flows: np.ndarray, flow: int) -> int:
    """A binary search, since flows never fall within a read."""
    low = 0
    high = len(flows)
    while low < high:
        middle = (low + high) // 2
        if flows[middle] < flow:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _narrow_bounds(
    offsets: np.ndarray, flows: np.ndarray, inserts: Inserts, starts: np.ndarray, stops: np.ndarray
) -> None:
    """Move ``starts`` and ``stops`` inwards, until they lie inside ``inserts``."""
    for read in range(len(starts)):
        own = flows[offsets[read] : offsets[read + 1]]
        first = inserts.first[read]
        end = inserts.end[read]
        left = min(_bases_before(own, first) + inserts.lead[read], _bases_before(own, first + 1))
        right = max(_bases_before(own, end) - inserts.tail[read], _bases_before(own, end - 1))
        starts[read] = max(starts[read], offsets[read] + left)
        stops[read] = max(min(stops[read], offsets[read] + right), starts[read])


@kernel
def _find_quality_stops(qualities: np.ndarray, starts: np.ndarray, cutoff: int, stops: np.ndarray) -> None:
    """Move each stop back by the rule of BWA and cutadapt.

    Going back from the end, the shortfalls below ``cutoff`` are summed until the sum turns negative. The read
    is cut where the sum was highest, so a few good bases do not save a poor end.
    """
    for read in range(len(starts)):
        shortfall = 0
        highest = 0
        for base in range(stops[read] - 1, starts[read] - 1, -1):
            shortfall += cutoff - qualities[base]
            if shortfall < 0:
                break
            if shortfall > highest:
                highest = shortfall
                stops[read] = base


@kernel
def fill_from(values: np.ndarray, ends: np.ndarray, filler: int) -> None:
    for read in range(len(ends)):
        values[read, ends[read] :] = filler
