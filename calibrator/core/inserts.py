"""Where each read's insert lies along the flows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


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
