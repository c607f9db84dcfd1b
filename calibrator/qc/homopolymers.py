"""Reads as sequences of homopolymers, whose lengths are ignored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads


class Homopolymers(NamedTuple):
    """The positive flows of some reads, end to end."""

    offsets: np.ndarray  # Read i has the entries from offsets[i] up to offsets[i + 1].
    bases: np.ndarray
    flows: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, order: np.ndarray, first: np.ndarray, end: np.ndarray) -> Homopolymers:
        """Those of each row of ``lengths``, from its flow ``first`` up to its flow ``end``."""
        from calibrator.qc.kernels import list_homopolymers

        room = int((end - first).sum()) + 1
        found = cls(
            offsets=np.zeros(len(lengths) + 1, np.int64),
            bases=np.zeros(room, np.uint8),
            flows=np.zeros(room, np.int32),
        )
        list_homopolymers(lengths, order, first.astype(np.int64), end.astype(np.int64), found)
        return found

    @classmethod
    def in_inserts(cls, reads: Reads, lengths: np.ndarray) -> Homopolymers:
        """An insert's first and last flows are left out, as they may hold bases beyond the clips."""
        first = np.minimum(reads.inserts.first + 1, reads.flows)
        end = np.clip(reads.inserts.end - 1, first, reads.flows)
        return cls.of(lengths, encode(reads.flow_order), first, end)

    @property
    def sizes(self) -> np.ndarray:
        """The number of homopolymers in each read."""
        return np.diff(self.offsets)
