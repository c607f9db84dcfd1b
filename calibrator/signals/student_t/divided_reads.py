"""Sharing the fit's passes over its reads among threads. No read's result depends on the other reads."""

from collections.abc import Callable, Sequence

import numpy as np

from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div
from calibrator.core.threads import in_order

Work = Callable[[Reads, slice], Sequence[np.ndarray]]


class DividedReads:
    """Some reads, in a part for each thread."""

    def __init__(self, reads: Reads, threads: int) -> None:
        size = ceil_div(len(reads), threads)
        spans = [slice(start, start + size) for start in range(0, len(reads), size)]
        self._parts = [(reads[rows], rows) for rows in spans]

    def map(self, work: Work) -> list[np.ndarray]:
        """``work`` takes a part and its rows, and gives arrays with a row for each read. They are joined."""
        results = in_order(lambda part: work(*part), self._parts, len(self._parts))
        return [np.concatenate(same) for same in zip(*results, strict=True)]
