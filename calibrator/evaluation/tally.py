"""Running counts of one input's errors."""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from calibrator.evaluation.alignment import Alignment
from calibrator.evaluation.result import BAND, LONGEST_CLASS, Errors, InputEvaluation, QualityBand
from calibrator.evaluation.store import Read

_QUALITIES = 256


class Tally:
    def __init__(self, name: str) -> None:
        self.name = name
        self.reads = self.missing = self.unmapped = self.perfect = 0
        self._by_length = np.zeros((LONGEST_CLASS + 1, 3), np.int64)  # × kinds
        self._by_flow: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0, 0])
        self._bases_by_quality, self._errors_by_quality = np.zeros((2, _QUALITIES), np.int64)

    def add(self, read: Read, alignment: Alignment, windows: np.ndarray | None) -> None:
        """Count a compared read. ``windows`` has the first flow of each true base's window."""
        self.perfect += not alignment.errors
        if read.qualities is not None:
            self._bases_by_quality += np.bincount(read.qualities[alignment.covered], minlength=_QUALITIES)
        for error in alignment.errors:
            self._by_length[min(error.length, LONGEST_CLASS), error.kind] += 1
            if windows is not None:
                self._by_flow[int(windows[error.place])][error.kind] += 1
            if read.qualities is not None:
                # An alignment cannot tell the suspects apart, so the caller's own doubt decides.
                self._errors_by_quality[read.qualities[error.suspects].min()] += 1

    def result(self, bases: int, bases_by_flow: Counter[int]) -> InputEvaluation:
        return InputEvaluation(
            self.name,
            self.reads,
            self.missing,
            self.unmapped,
            self.perfect,
            Errors(bases, *self._by_length.sum(axis=0).tolist()),
            {length: Errors(bases, *counts) for length, counts in enumerate(self._by_length.tolist())},
            {flow: Errors(count, *self._by_flow[flow]) for flow, count in sorted(bases_by_flow.items())},
            tuple(band for lowest in range(0, _QUALITIES, BAND) if (band := self._band(lowest)).bases),
        )

    def _band(self, lowest: int) -> QualityBand:
        qualities = np.arange(lowest, min(lowest + BAND, _QUALITIES))
        bases, errors = self._bases_by_quality[qualities], self._errors_by_quality[qualities]
        return QualityBand(
            lowest, int(bases.sum()), float(bases @ 10 ** (-qualities / 10)), int(errors.sum())
        )
