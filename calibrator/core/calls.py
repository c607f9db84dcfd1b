"""The bases of a batch of reads, and the flows that they lie on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType

import numpy as np

from calibrator.core.flow_order import end_of_key
from calibrator.core.flowgrams import Inserts

UNKNOWN_QUALITY = 20  # This is given to bases that come from rounding alone.
_COMPLEMENTS = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)
_SPARE_BASES = 2  # The kernel that spells bases writes so far ahead, to avoid a branch.


@dataclass(frozen=True, eq=False)
class Calls:
    """The bases of all the reads, key and clipped ends included, laid end to end."""

    offsets: np.ndarray  # Read i has the bases offsets[i]:offsets[i + 1]. They are int64.
    bases: np.ndarray  # Upper-case ASCII, as uint8.
    flows: np.ndarray  # The flow of each base, as int32. It counts from 0 and never falls within a read.
    qualities: np.ndarray  # Phred scores, as uint8.
    clips: np.ndarray  # Reads × 4, as in SFF: quality left and right, then adapter left and right.

    @classmethod
    def from_lengths(
        cls, lengths: np.ndarray, flow_order: str, inserts: Inserts, qualities: np.ndarray | None = None
    ) -> Calls:
        """Spell out reads × flows lengths. Each base takes its flow's value from ``qualities``."""
        if qualities is None:
            qualities = np.full(lengths.shape, UNKNOWN_QUALITY, np.uint8)
        lengths = np.ascontiguousarray(lengths, np.uint8)
        offsets = _offsets_of(lengths.sum(axis=1, dtype=np.uint32))
        total = offsets[-1]
        room = total + _SPARE_BASES
        spelled = _kernels().Bases(offsets, np.empty(room, np.uint8), np.empty(room, np.int32))
        scores = np.empty(room, np.uint8)
        _kernels().spell_bases(
            lengths, qualities, np.frombuffer(flow_order.encode(), np.uint8), spelled, scores
        )
        clips = np.zeros((len(lengths), 4), np.int32)
        _kernels().clip_inserts(lengths, offsets, inserts, clips)
        return cls(offsets, spelled.letters[:total], spelled.flows[:total], scores[:total], clips)

    @classmethod
    def concatenate(cls, parts: Sequence[Calls]) -> Calls:
        return cls(
            offsets=_offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            bases=np.concatenate([part.bases for part in parts]),
            flows=np.concatenate([part.flows for part in parts]),
            qualities=np.concatenate([part.qualities for part in parts]),
            clips=np.concatenate([part.clips for part in parts]),
        )

    def with_turned_inserts(self, is_turned: np.ndarray) -> Calls:
        """With the reverse complement of some reads' inserts, whose bases then no longer fit their flows."""
        starts, stops = (bounds[is_turned] for bounds in self.insert_bounds())
        sizes = np.maximum(stops - starts, 0)
        within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        targets = np.repeat(starts, sizes) + within
        sources = np.repeat(stops - 1, sizes) - within
        bases, qualities = self.bases.copy(), self.qualities.copy()
        bases[targets] = _COMPLEMENTS[self.bases[sources]]
        qualities[targets] = self.qualities[sources]
        return replace(self, bases=bases, qualities=qualities)

    def insert_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each insert starts and stops in ``bases``."""
        starts = self.offsets[:-1]
        sizes = np.diff(self.offsets)
        left_clips = self.clips[:, ::2]
        right_clips = self.clips[:, 1::2]
        left = np.clip(left_clips.max(axis=1) - 1, 0, sizes)
        # A right clip of 0 means that there is none.
        right = np.where(right_clips > 0, right_clips, sizes[:, None]).min(axis=1)
        return starts + left, starts + np.clip(right, left, sizes)

    def inserts(self, flow_order: str = "", key: str = "") -> Inserts:
        """The clips as flow positions.

        An insert starts right after the last clipped base, so that a first base which these calls missed
        can be called again. If they missed the end of the ``key``, that still stays out.
        """
        inserts = Inserts(*np.zeros((4, len(self.clips)), np.int32))
        starts, stops = self.insert_bounds()
        bases = _kernels().Bases(self.offsets, self.bases, self.flows)
        _kernels().locate_inserts(bases, starts, stops, end_of_key(key, flow_order), inserts)
        return inserts

    def lengths(self, flows: int) -> np.ndarray:
        """Reads × flows: the number of bases on each flow. An N is no incorporation."""
        lengths = np.zeros((len(self.clips), flows), np.uint8)
        _kernels().count_bases(self.offsets, self.bases, self.flows, lengths)
        return lengths

    def take(self, rows: np.ndarray) -> Calls:
        starts = self.offsets[:-1][rows]
        stops = self.offsets[1:][rows]
        # Neighbours are copied together. The empty span in front lets a choice of no rows be joined too.
        is_apart = starts[1:] != stops[:-1]
        firsts, lasts = (
            [*starts[:1], *starts[1:][is_apart].tolist()],
            [*stops[:-1][is_apart].tolist(), *stops[-1:]],
        )
        spans = [slice(0), *map(slice, firsts, lasts)]

        def gather(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values[span] for span in spans])

        offsets = _offsets_of(stops - starts)
        return Calls(
            offsets, gather(self.bases), gather(self.flows), gather(self.qualities), self.clips[rows]
        )


def _offsets_of(sizes: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


def _kernels() -> ModuleType:
    """They are loaded on first use, because `Thresholds` imports this module and needs numpy alone."""
    return import_module("calibrator.core.calls_kernels")
