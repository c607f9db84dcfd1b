"""Writing SFF that Biopython, vsearch and mothur all accept: always padded, and with no index."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Calls, Reads
from calibrator.errors import OutputError
from calibrator.io.sff.layout import READ_HEADER_BYTES, file_header, padded
from calibrator.io.writer import Writer

_MAX_STEP = 255
_MAX_CLIP = 65_535


class SffWriter(Writer):
    seeks = True
    holds_phased = False

    def _start(self, reads: Reads) -> None:
        self.stream.write(file_header(0, self.flow_order, self.key))

    def _write(self, reads: Reads) -> None:
        from calibrator.io.sff.writer_kernels import pack

        calls = storable_calls(reads.stored_calls())
        if calls.clips.max() > _MAX_CLIP:
            raise OutputError(self.name, f"SFF cannot clip a read of more than {_MAX_CLIP:,} bases")
        names = [name.encode(errors="replace") for name in reads.names]
        lengths = np.fromiter(map(len, names), np.int64, len(names))
        if lengths.max() > limits.MAX_NAME_LENGTH:
            raise OutputError(self.name, f"a name is over the limit of {limits.MAX_NAME_LENGTH:,} bytes")
        sizes = padded(READ_HEADER_BYTES + lengths) + padded(2 * reads.flows + 3 * np.diff(calls.offsets))
        data = np.zeros(sizes.sum(), np.uint8)
        text = np.frombuffer(b"".join(names), np.uint8)
        arrays = calls.offsets, calls.bases, calls.flows, calls.qualities, calls.clips
        pack(to_hundredths(reads.signals), text, lengths, *arrays, data)
        self.stream.write(data.data)

    def _finish(self) -> None:
        end = self.stream.tell()
        self.stream.seek(0)
        self.stream.write(file_header(self.written, self.flow_order, self.key))
        self.stream.seek(end)


def to_hundredths(signals: np.ndarray) -> np.ndarray:
    """Signals × 100 as uint16, each on the side of n.5 where it was. Negative ones become 0."""
    from calibrator.io.sff.writer_kernels import quantise

    hundredths = np.empty(signals.shape, np.uint16)
    quantise(np.ascontiguousarray(signals, np.float32).ravel(), hundredths.ravel())
    return hundredths


def signal_texts(signals: np.ndarray, separator: str) -> list[bytes]:
    """Each read's signals to two decimals, with ``separator`` before every one."""
    spelled = _numerals(separator)[to_hundredths(signals)]
    return [row.tobytes().translate(None, b"\0") for row in spelled]


@cache
def _numerals(separator: str) -> np.ndarray:
    return np.array([f"{separator}{value / 100:.2f}" for value in range(1 << 16)], "S8").view(np.uint64)


def storable_calls(calls: Calls) -> Calls:
    """The same inserts, with flow steps that fit a byte and clips that every reader takes alike.

    vsearch refuses a clip beyond its read and ignores clips that cross by more than one base.
    mothur fails on a left quality clip of 0.
    """
    calls = _bridge_long_steps(calls)
    starts, stops = calls.insert_bounds()
    empty, lefts = starts == stops, starts - calls.offsets[:-1] + 1
    # Only crossed clips can mark an empty insert, and it takes two bases to cross them.
    missing = np.maximum(2 - np.diff(calls.offsets), 0) * empty
    if len(rows := np.repeat(np.arange(len(empty)), missing)):
        calls = _insert_n(calls, rows, calls.offsets[rows], np.zeros(len(rows), np.int32))
    sizes = np.diff(calls.offsets)
    clips = np.minimum(calls.clips, sizes[:, None]).astype(np.int32)
    clips[empty] = 0
    clips[empty, 1] = np.clip(lefts, 2, sizes)[empty] - 1
    clips[:, 0] = np.where(empty, clips[:, 1] + 1, np.maximum(clips[:, 0], 1))
    return replace(calls, clips=clips)


def _bridge_long_steps(calls: Calls) -> Calls:
    """Put an N on every 255th flow of a long gap, as 454's own caller does on shorter ones."""
    steps = np.diff(calls.flows, prepend=np.int32(-1))
    firsts = calls.offsets[:-1][np.diff(calls.offsets) > 0]
    steps[firsts] = calls.flows[firsts] + 1
    if not len(gaps := np.flatnonzero(steps > _MAX_STEP)):
        return calls
    counts = (steps[gaps] - 1) // _MAX_STEP
    places = np.repeat(gaps, counts)
    hops = np.arange(len(places)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    flows = calls.flows[places] - steps[places] + hops * _MAX_STEP
    rows = np.searchsorted(calls.offsets, places, "right") - 1

    clips = calls.clips.copy()
    clips[rows, 0] = np.maximum(clips[rows, 0], 1)  # so that an N before the first base is clipped
    within = (places - calls.offsets[rows])[:, None]
    np.add.at(clips, rows, clips[rows] > within)
    return _insert_n(replace(calls, clips=clips), rows, places, flows)


def _insert_n(calls: Calls, rows: np.ndarray, places: np.ndarray, flows: np.ndarray) -> Calls:
    added = np.cumsum(np.bincount(rows + 1, minlength=len(calls.offsets)))
    return Calls(
        calls.offsets + added,
        np.insert(calls.bases, places, ord("N")),
        np.insert(calls.flows, places, flows),
        np.insert(calls.qualities, places, 0),
        calls.clips,
    )
