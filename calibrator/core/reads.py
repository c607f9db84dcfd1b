"""The batch of flowgrams that every part of the package passes on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.cut_ends import inserts_for
from calibrator.core.flow_order import encode, end_of_key, spell_out
from calibrator.errors import InputError

MAX_LENGTH = 255  # a homopolymer's length is held in one byte
UNKNOWN_QUALITY = 20  # for bases that come from rounding alone
_LARGEST_SIGNAL = 1e10  # above any 32-bit count


def round_half_up(signals: np.ndarray) -> np.ndarray:
    """The lengths that fixed thresholds at n + 0.5 give."""
    return np.clip(signals + np.float32(0.5), 0, MAX_LENGTH).astype(np.uint8)


class Inserts(NamedTuple):
    """Where each read's insert lies along the flows. Unlike clips, this holds whatever is called.

    All four are int32 arrays with a value for each read. An empty insert has ``first == end``.
    """

    first: np.ndarray  # the earliest flow that can hold the first base, from 0
    end: np.ndarray  # the flow after that of the last base
    lead: np.ndarray  # bases of the first flow that still belong to the key or barcode
    tail: np.ndarray  # bases of the last flow that lie beyond the clip

    def take(self, rows: slice | np.ndarray) -> Inserts:
        return Inserts(*(values[rows] for values in self))

    def mask(self, flows: int, margin: int = 0) -> np.ndarray:
        """Reads × flows: true inside the insert, ``margin`` flows clear of both ends."""
        position = np.arange(flows, dtype=np.int32)
        return (position >= self.first[:, None] + margin) & (position < self.end[:, None] - margin)


@dataclass(frozen=True, eq=False)
class Calls:
    """The bases of a batch, key and clipped ends included, laid end to end."""

    offsets: np.ndarray  # int64, reads + 1: read i has the bases offsets[i]:offsets[i + 1]
    bases: np.ndarray  # uint8, upper-case ASCII
    flows: np.ndarray  # int32: the flow of each base, from 0, never falling within a read
    qualities: np.ndarray  # uint8, Phred
    clips: np.ndarray  # int32, reads × 4, as in SFF: quality left and right, adapter left and right

    @classmethod
    def from_lengths(
        cls, lengths: np.ndarray, flow_order: str, inserts: Inserts, qualities: np.ndarray | None = None
    ) -> Calls:
        """Spell out reads × flows lengths. Each base takes its flow's value from ``qualities``."""
        from calibrator.core.reads_kernels import spell_bases

        if qualities is None:
            qualities = np.full(lengths.shape, UNKNOWN_QUALITY, np.uint8)
        lengths = np.ascontiguousarray(lengths, np.uint8)
        offsets = np.concatenate([[0], np.cumsum(lengths.sum(axis=1, dtype=np.uint32), dtype=np.int64)])
        total, spare = offsets[-1], 2  # the kernel writes a little ahead to avoid branches
        bases, scores = np.empty((2, total + spare), np.uint8)
        flows, clips = np.empty(total + spare, np.int32), np.zeros((len(lengths), 4), np.int32)
        letters = np.frombuffer(flow_order.encode(), np.uint8)
        spell_bases(lengths, qualities, letters, *inserts, bases, flows, scores, clips)
        return cls(offsets, bases[:total], flows[:total], scores[:total], clips)

    def insert_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each insert starts and stops in ``bases``."""
        sizes = np.diff(self.offsets)
        left = np.clip(self.clips[:, ::2].max(axis=1) - 1, 0, sizes)
        right = np.where(self.clips[:, 1::2] > 0, self.clips[:, 1::2], sizes[:, None]).min(axis=1)
        return self.offsets[:-1] + left, self.offsets[:-1] + np.clip(right, left, sizes)

    def inserts(self, flow_order: str = "", key: str = "") -> Inserts:
        """The clips as flow positions.

        An insert starts right after the last clipped base, so that a first base which these calls missed
        can be called again. If they missed the end of the ``key``, that still stays out.
        """
        from calibrator.core.reads_kernels import locate_inserts

        located = np.zeros((4, len(self.clips)), np.int32)
        key_end = end_of_key(key, flow_order)
        locate_inserts(self.offsets, self.bases, self.flows, *self.insert_bounds(), *key_end, located)
        return Inserts(*located)

    def lengths(self, flows: int) -> np.ndarray:
        """Reads × flows: the number of bases on each flow. An N is no incorporation."""
        from calibrator.core.reads_kernels import count_bases

        lengths = np.zeros((len(self.clips), flows), np.uint8)
        count_bases(self.offsets, self.bases, self.flows, lengths)
        return lengths

    def take(self, rows: np.ndarray) -> Calls:
        sizes = np.diff(self.offsets)[rows]
        offsets = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
        spans = [slice(0), *map(slice, self.offsets[rows].tolist(), self.offsets[1:][rows].tolist())]
        bases, flows, qualities = (
            np.concatenate([values[span] for span in spans])
            for values in (self.bases, self.flows, self.qualities)
        )
        return Calls(offsets, bases, flows, qualities, self.clips[rows])

    @classmethod
    def concatenate(cls, parts: Sequence[Calls]) -> Calls:
        sizes = np.concatenate([np.diff(part.offsets) for part in parts])
        joined = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("bases", "flows", "qualities", "clips")
        )
        return cls(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64), *joined)


@dataclass(frozen=True, eq=False, repr=False)
class Reads:
    """A batch of flowgrams that share a flow order.

    ``len(reads)`` counts them, and ``reads[rows]`` picks some by number, slice or mask.
    """

    signals: np.ndarray  # float32, reads × flows, finite; a 1-mer is nominally 1
    flow_order: str  # one letter for each flow
    key: str
    names: list[str]
    inserts: Inserts
    calls: Calls | None = None  # None where the source holds only signals
    phased: bool = False  # the signals still hold phasing, so rounding them is no way to call
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # more values a read, such as "group"
    header: dict[str, Any] = field(default_factory=dict)  # facts about the run, such as its read groups

    @classmethod
    def from_signals(
        cls,
        signals: ArrayLike,
        flow_order: str,
        key: str = "",
        names: Sequence[str] | None = None,
        ends: ArrayLike | None = None,
    ) -> Reads:
        """Reads from bare signals. Inserts follow the key, up to ``ends`` or to where the signal dies."""
        from calibrator.core.read_ends import find_read_ends

        values = checked_signals(signals)
        count, flows = values.shape
        order, key = spell_out(flow_order, flows), key.upper()
        encode(key)
        start, lead = end_of_key(key, order)
        end = find_read_ends(values) if ends is None else np.asarray(ends)
        inserts = Inserts(
            np.full(count, start, np.int32),
            np.clip(end, start, flows).astype(np.int32),
            np.full(count, lead, np.int32),
            np.zeros(count, np.int32),
        )
        labels = [f"read{number + 1}" for number in range(count)] if names is None else list(names)
        if len(labels) != count:
            raise InputError("signals", f"there are {count} reads but {len(labels)} names")
        return cls(values, order, key, labels, inserts)

    @classmethod
    def concatenate(cls, parts: Sequence[Reads]) -> Reads:
        """Join batches, in order. A column survives if every batch has it."""
        first = parts[0]
        if len(parts) == 1:
            return first
        if any(part.flow_order != first.flow_order for part in parts):
            raise InputError("reads", "batches with different flow orders cannot be joined")
        called = any(part.calls is not None for part in parts)
        return replace(
            first,
            signals=np.concatenate([part.signals for part in parts]),
            names=[name for part in parts for name in part.names],
            inserts=Inserts(*map(np.concatenate, zip(*(part.inserts for part in parts), strict=True))),
            calls=Calls.concatenate([part.stored_calls() for part in parts]) if called else None,
            columns={
                name: np.concatenate([part.columns[name] for part in parts])
                for name in first.columns
                if all(name in part.columns for part in parts)
            },
        )

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray) -> Reads:
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            signals=self.signals[chosen],
            names=[self.names[row] for row in chosen],
            inserts=self.inserts.take(chosen),
            calls=self.calls and self.calls.take(chosen),
            columns={name: values[chosen] for name, values in self.columns.items()},
        )

    def __repr__(self) -> str:
        return f"<Reads: {len(self)} reads × {self.flows} flows, key {self.key or 'none'}>"

    @property
    def flows(self) -> int:
        return self.signals.shape[1]

    @property
    def is_raw(self) -> bool:
        """Whether these are raw wells, which give no bases until a front end has called them."""
        return self.phased and self.calls is None

    def stored_calls(self) -> Calls:
        """The calls that came with the reads, or else their rounded signals."""
        return self.calls or Calls.from_lengths(round_half_up(self.signals), self.flow_order, self.inserts)

    def stored_lengths(self) -> np.ndarray:
        """Reads × flows: the length that `stored_calls` has on each flow."""
        return self.calls.lengths(self.flows) if self.calls else round_half_up(self.signals)

    def with_lengths(self, lengths: np.ndarray, qualities: np.ndarray | None = None) -> Reads:
        """The same reads called anew, with clips that keep their flow positions."""
        inserts = inserts_for(self, lengths)
        return replace(self, calls=Calls.from_lengths(lengths, self.flow_order, inserts, qualities))

    def sequences(self) -> list[str]:
        """Each read's insert, as called."""
        calls = self.stored_calls()
        text = calls.bases.tobytes().decode("latin-1")
        return [text[start:stop] for start, stop in zip(*calls.insert_bounds(), strict=True)]


def checked_signals(signals: ArrayLike) -> np.ndarray:
    """A copy as float32 reads × flows, all finite. One read may be given as a single row."""
    try:
        given = np.asarray(signals)
        if given.dtype.kind == "c" or given.ndim == 0:
            raise TypeError
        with np.errstate(over="ignore"):
            values = np.array(given, np.float32, order="C", ndmin=2)
    except (TypeError, ValueError):
        raise InputError("signals", "expected real numbers, as reads × flows") from None
    if values.ndim != 2 or values.shape[1] == 0:
        raise InputError("signals", f"expected reads × flows, but the shape is {values.shape}")
    if not (sensible := np.abs(values) <= _LARGEST_SIGNAL).all():
        read, flow = np.argwhere(~sensible)[0]
        what = f"beyond ±{_LARGEST_SIGNAL:g}" if np.isfinite(values[read, flow]) else "NaN or infinite"
        raise InputError("signals", f"flow {flow + 1} is {what}", read=int(read) + 1)
    return values
