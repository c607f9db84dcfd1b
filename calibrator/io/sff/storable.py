"""Signals and calls as SFF can hold them, and as the programs that read it expect them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibrator.core.reads import Calls
from calibrator.io.sff.layout import QUALITY_LEFT, QUALITY_RIGHT, offsets_of

# The step from one base's flow to the next is held in a byte.
_MAX_STEP = 255
# Only crossed clips can mark an empty insert, and it takes two bases to cross them.
_BASES_TO_CROSS_CLIPS = 2


def to_hundredths(signals: np.ndarray) -> np.ndarray:
    """Signals × 100 as uint16, each on the side of n.5 where it was. Negative ones become 0."""
    from calibrator.io.sff.writer_kernels import quantise

    values = np.ascontiguousarray(signals, np.float32)
    hundredths = np.empty(signals.shape, np.uint16)
    quantise(values.ravel(), hundredths.ravel())
    return hundredths


def bases_with_clips_in_lower_case(calls: Calls) -> list[bytes]:
    """All the bases of each read, with only its insert in upper case, as Roche's programs print them."""
    text = calls.bases.tobytes()
    offsets = calls.offsets.tolist()
    starts, stops = calls.insert_bounds()
    reads = []
    for row, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
        before = text[offsets[row] : start]
        after = text[stop : offsets[row + 1]]
        reads.append(before.lower() + text[start:stop] + after.lower())
    return reads


def storable_calls(calls: Calls) -> Calls:
    """The same inserts, with flow steps that fit a byte and clips that every reader takes alike.

    vsearch refuses a clip beyond its read and ignores clips that cross by more than one base.
    mothur fails on a left quality clip of 0.
    """
    calls = _bridge_long_steps(calls)
    starts, stops = calls.insert_bounds()
    is_empty = starts == stops
    bases_before = starts - calls.offsets[:-1]
    calls = _pad_short_reads(calls, is_empty)

    sizes = np.diff(calls.offsets)
    clips = np.minimum(calls.clips, sizes[:, None]).astype(np.int32)
    clips[:, QUALITY_LEFT] = np.maximum(clips[:, QUALITY_LEFT], 1)
    crossing = np.clip(bases_before[is_empty], 1, sizes[is_empty] - 1)
    clips[is_empty] = 0
    clips[is_empty, QUALITY_RIGHT] = crossing
    clips[is_empty, QUALITY_LEFT] = crossing + 1
    return replace(calls, clips=clips)


def _pad_short_reads(calls: Calls, is_empty: np.ndarray) -> Calls:
    """Put N before each read that has an empty insert and too few bases to mark it."""
    lacking = np.maximum(_BASES_TO_CROSS_CLIPS - np.diff(calls.offsets), 0)
    rows = np.repeat(np.flatnonzero(is_empty), lacking[is_empty])
    if len(rows) == 0:
        return calls
    return _insert_n(calls, rows, calls.offsets[rows], np.zeros(len(rows), np.int32))


def _flow_steps(calls: Calls) -> np.ndarray:
    """For each base, the flows since the base before it, or since the start of its read."""
    steps = np.diff(calls.flows, prepend=np.int32(-1))
    has_bases = np.diff(calls.offsets) > 0
    first_bases = calls.offsets[:-1][has_bases]
    steps[first_bases] = calls.flows[first_bases] + 1
    return steps


def _bridge_long_steps(calls: Calls) -> Calls:
    """Put an N on every 255th flow of a long gap, as 454's own caller does on shorter ones."""
    steps = _flow_steps(calls)
    bases_after_gaps = np.flatnonzero(steps > _MAX_STEP)
    if len(bases_after_gaps) == 0:
        return calls
    # Each of the next four arrays has a value for each new N.
    counts = (steps[bases_after_gaps] - 1) // _MAX_STEP
    positions = np.repeat(bases_after_gaps, counts)
    ranks_in_gap = np.arange(len(positions)) - np.repeat(offsets_of(counts)[:-1], counts)
    flows_before_gap = calls.flows[positions] - steps[positions]
    rows = np.searchsorted(calls.offsets, positions, "right") - 1

    clips = calls.clips.copy()
    # With a left clip of 0, an N before the first base would count as part of the insert.
    clips[rows, QUALITY_LEFT] = np.maximum(clips[rows, QUALITY_LEFT], 1)
    positions_in_read = positions - calls.offsets[rows]
    is_moved = clips[rows] > positions_in_read[:, None]
    np.add.at(clips, rows, is_moved)
    flows = flows_before_gap + (ranks_in_gap + 1) * _MAX_STEP
    return _insert_n(replace(calls, clips=clips), rows, positions, flows)


def _insert_n(calls: Calls, rows: np.ndarray, positions: np.ndarray, flows: np.ndarray) -> Calls:
    """Add an N of quality 0 to each of ``rows``, before the base at its position and on its flow."""
    added = np.bincount(rows, minlength=len(calls.clips))
    return Calls(
        offsets=calls.offsets + offsets_of(added),
        bases=np.insert(calls.bases, positions, ord("N")),
        flows=np.insert(calls.flows, positions, flows),
        qualities=np.insert(calls.qualities, positions, 0),
        clips=calls.clips,
    )
