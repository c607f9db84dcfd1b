"""Running counts of one input's errors."""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from calibrator.evaluation.alignment import TruthAlignment
from calibrator.evaluation.result import BAND, KINDS, LONGEST_CLASS, Errors, InputEvaluation, QualityBand
from calibrator.evaluation.store import ReadVersion

_QUALITIES = 256  # A quality is held in one byte.


class ErrorCounters:
    """One input's reads, and its errors by homopolymer length, by flow and by quality."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.reads = 0
        self.missing = 0
        self.unmapped = 0
        self.perfect = 0
        self._by_length = np.zeros((LONGEST_CLASS + 1, len(KINDS)), np.int64)
        self._by_flow: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0, 0])
        self._bases_by_quality = np.zeros(_QUALITIES, np.int64)
        self._errors_by_quality = np.zeros(_QUALITIES, np.int64)

    def count_read(self, read: ReadVersion | None, is_in_reference: bool) -> None:
        """Count a read, whether or not it can be compared. None stands for one that this input lacks."""
        if read is None:
            self.missing += 1
            return
        self.reads += 1
        if not is_in_reference:
            self.unmapped += 1

    def count_errors(self, read: ReadVersion, alignment: TruthAlignment, windows: np.ndarray | None) -> None:
        """Count a compared read's errors. ``windows`` has the first flow of each true base's window."""
        if not alignment.errors:
            self.perfect += 1
        for error in alignment.errors:
            length_class = min(error.length, LONGEST_CLASS)
            self._by_length[length_class, error.kind] += 1
            if windows is not None:
                window = int(windows[error.true_position])
                self._by_flow[window][error.kind] += 1
        if read.qualities is not None:
            self._count_qualities(read.qualities, alignment)

    def _count_qualities(self, qualities: np.ndarray, alignment: TruthAlignment) -> None:
        self._bases_by_quality += np.bincount(qualities[alignment.covered], minlength=_QUALITIES)
        for error in alignment.errors:
            # An alignment cannot tell the suspects apart, so the one with the lowest quality is charged.
            lowest = qualities[error.suspects].min()
            self._errors_by_quality[lowest] += 1

    def result(self, bases: int, bases_by_flow: Counter[int]) -> InputEvaluation:
        """The counts, as rates of the reference bases that were compared."""
        totals = self._by_length.sum(axis=0).tolist()
        by_length = {}
        for length, counts in enumerate(self._by_length.tolist()):
            by_length[length] = Errors(bases, *counts)
        by_flow = {}
        for flow in sorted(bases_by_flow):
            by_flow[flow] = Errors(bases_by_flow[flow], *self._by_flow[flow])
        bands = [self._band(lowest) for lowest in range(0, _QUALITIES, BAND)]
        return InputEvaluation(
            name=self.name,
            reads=self.reads,
            missing=self.missing,
            unmapped=self.unmapped,
            perfect=self.perfect,
            errors=Errors(bases, *totals),
            by_length=by_length,
            by_flow=by_flow,
            qualities=tuple(band for band in bands if band.bases),
        )

    def _band(self, lowest: int) -> QualityBand:
        qualities = np.arange(lowest, min(lowest + BAND, _QUALITIES))
        error_probabilities = 10 ** (-qualities / 10)
        bases = self._bases_by_quality[qualities]
        return QualityBand(
            lowest=lowest,
            bases=int(bases.sum()),
            predicted_errors=float(bases @ error_probabilities),
            observed_errors=int(self._errors_by_quality[qualities].sum()),
        )
