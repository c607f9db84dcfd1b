"""Sharing the fit's passes over its reads among threads. No read's result depends on the other reads."""

from collections.abc import Callable

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div
from calibrator.core.threads import in_order


class DividedReads:
    """Some reads, in a part for each thread."""

    def __init__(self, reads: Reads, threads: int) -> None:
        size = ceil_div(len(reads), threads)
        spans = [slice(start, start + size) for start in range(0, len(reads), size)]
        self._parts = [(reads[rows], rows) for rows in spans]

    def map(self, work: Callable[[Reads, slice], Evidence]) -> Evidence:
        """``work`` takes a part and its rows. Its results are joined."""
        return Evidence.concatenate(list(in_order(lambda part: work(*part), self._parts, len(self._parts))))
