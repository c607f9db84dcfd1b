"""Phred qualities and expected errors, from posteriors."""

from functools import cache
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.reads import Inserts

_LEAST_QUALITY = 2


class ExpectedErrors(NamedTuple):
    """Over the inserts of some reads."""

    before: float = 0.0
    after: float = 0.0
    bases: float = 0.0

    def plus(self, other: "ExpectedErrors") -> "ExpectedErrors":
        return ExpectedErrors(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def per_kb(self) -> tuple[float, float]:
        return 1000 * self.before / max(self.bases, 1), 1000 * self.after / max(self.bases, 1)


@cache
def _phred_table(highest: int) -> np.ndarray:
    top_bits = np.arange(2**16, dtype=np.uint32).clip(1, 0x3F80)  # up to the float 1.0
    chances = ((top_bits << 16) + 0x8000).view(np.float32).astype(float)
    return np.minimum(np.maximum(np.round(-10 * np.log10(chances)), _LEAST_QUALITY), highest).astype(np.uint8)


def flow_qualities(
    posterior: Evidence, ends: np.ndarray, odds: np.ndarray, shared_noise: float, highest: int
) -> np.ndarray:
    """Reads × flows: the quality of each base on that flow. Flows after a read's end get the lowest.

    ``odds`` is the emission model's `error_odds`.
    """
    from calibrator.decoding.quality_kernels import share_errors

    # The more of the noise belongs to the sequence, the more errors hide under the next peak, where no signal
    # shows them. Every doubt is raised by that part of the spread.
    caution = 1 + shared_noise**0.5
    qualities = np.full(posterior.lengths.shape, min(_LEAST_QUALITY, highest), np.uint8)
    share_errors(*posterior, ends, odds, caution, _phred_table(highest), qualities)
    return qualities


def expected_errors(posterior: Evidence, earlier: np.ndarray, inserts: Inserts) -> ExpectedErrors:
    """The errors to expect in ``earlier`` calls and in the posterior's own."""
    from calibrator.decoding.quality_kernels import sum_errors

    sums = np.zeros((len(earlier), 3))
    sum_errors(*posterior, earlier, inserts.first, inserts.end, ODDS.astype(np.float32), sums)
    # Whole multiples of a power of two add up exactly, so the totals do not depend on the batches.
    return ExpectedErrors(*(np.round(sums * 1024) / 1024).sum(axis=0).tolist())
