"""The emission model's results for a batch, in a form that can travel with the batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import IMPOSSIBLE, Evidence


class Likelihoods(NamedTuple):
    """What `evidence_and_residuals` gives for reads that have signals."""

    evidence: Evidence
    residuals: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence[Likelihoods]) -> Likelihoods:
        evidence = zip(*(part.evidence for part in parts), strict=True)
        residuals = [part.residuals for part in parts]
        return cls(Evidence(*map(np.concatenate, evidence)), np.concatenate(residuals))

    def take(self, rows: np.ndarray) -> Likelihoods:
        return Likelihoods(Evidence(*(values[rows] for values in self.evidence)), self.residuals[rows])

    def clear_from(self, ends: np.ndarray) -> None:
        """Forget the flows beyond each read's new end, of which the emission model would say nothing."""
        from calibrator.samples.clipping_kernels import fill_from

        fill_from(self.evidence.lengths, ends, 0)
        fill_from(self.evidence.shorter, ends, IMPOSSIBLE)
        fill_from(self.evidence.longer, ends, IMPOSSIBLE)
        fill_from(self.residuals.view(np.uint8), ends, 0)
