"""Reads as sequences of homopolymers, whose lengths are ignored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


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

    @property
    def sizes(self) -> np.ndarray:
        """The number of homopolymers in each read."""
        return np.diff(self.offsets)
