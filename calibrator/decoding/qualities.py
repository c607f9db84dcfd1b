"""Phred qualities and expected errors, from posteriors."""

from functools import cache
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.reads import Inserts

_LEAST_QUALITY = 2
_TOP_BITS_OF_ONE = 0x3F80


class ExpectedErrors(NamedTuple):
    """The errors to expect in the inserts of some reads, before and after they were called anew."""

    before: float = 0.0
    after: float = 0.0
    bases: float = 0.0

    def plus(self, other: "ExpectedErrors") -> "ExpectedErrors":
        return ExpectedErrors(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def per_kb(self) -> tuple[float, float]:
        bases = max(self.bases, 1)
        return 1000 * self.before / bases, 1000 * self.after / bases


@cache
def _phred_table(highest: int) -> np.ndarray:
    """The quality of each float32 probability, by its top 16 bits. A look-up is faster than a logarithm."""
    top_bits = np.arange(2**16, dtype=np.uint32).clip(1, _TOP_BITS_OF_ONE)
    middles = (top_bits << 16) + 0x8000
    probabilities = middles.view(np.float32).astype(float)
    qualities = np.round(-10 * np.log10(probabilities))
    return np.minimum(np.maximum(qualities, _LEAST_QUALITY), highest).astype(np.uint8)


def flow_qualities(
    posterior: Evidence,
    ends: np.ndarray,
    odds: np.ndarray,
    shared_noise: float,
    highest: int,
    floor: float = 0.0,
) -> np.ndarray:
    """Reads × flows: the quality of each base on that flow. Flows after a read's end get the lowest.

    ``odds`` is the emission model's `error_odds`. ``floor`` is added to every base's error probability, for
    errors that no signal shows.
    """
    from calibrator.decoding.quality_kernels import QualityScale, fill_qualities

    # The more of the noise belongs to the sequence, the more errors hide under the next peak, where no signal
    # shows them. Every error probability is raised by that part of the spread.
    inflation = 1 + shared_noise**0.5
    scale = QualityScale(odds, np.float32(inflation), np.float32(floor), _phred_table(highest))
    qualities = np.full(posterior.lengths.shape, min(_LEAST_QUALITY, highest), np.uint8)
    fill_qualities(posterior, ends, scale, qualities)
    return qualities


def expected_errors(posterior: Evidence, earlier: np.ndarray, inserts: Inserts) -> ExpectedErrors:
    """The errors to expect in ``earlier`` calls and in the posterior's own."""
    from calibrator.decoding.quality_kernels import sum_errors

    by_read = sum_errors(posterior, earlier, inserts, ODDS.astype(np.float32))
    # Whole multiples of a power of two add up exactly, so the totals do not depend on the batches.
    by_read = np.round(by_read * 1024) / 1024
    return ExpectedErrors(*by_read.sum(axis=0).tolist())
