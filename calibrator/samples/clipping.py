"""Narrowing the inserts of reads. What the instrument clipped never comes back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibrator.core.reads import Calls, Inserts, Reads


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
    from calibrator.samples.clipping_kernels import narrow_bounds

    starts, stops = calls.insert_bounds()
    narrow_bounds(calls.offsets, calls.flows, inserts, starts, stops)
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
