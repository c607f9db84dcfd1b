"""Choosing a bounded subsample. No choice here is random from one run to the next."""

import numpy as np

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return (numerator + denominator - 1) // denominator


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """The indices of at most ``most`` items, from all across ``count`` items."""
    if count <= most:
        return np.arange(count)
    return np.arange(most) * count // most


def every_nth(count: int, most: int) -> slice:
    """The smallest stride that leaves at most ``most`` of ``count`` items. A slice of an array is no copy."""
    return slice(None, None, max(ceil_div(count, most), 1))


def stratified(count: int, most: int) -> tuple[np.ndarray, int]:
    """One index from each of at most ``most`` equal stretches, and the size of a stretch.

    Use this for flows. A plain stride falls in step with amplicons and repeats, and then sees only some of
    their flows.
    """
    stride = count // most + 1
    starts = np.arange(count // stride) * stride
    offsets = np.random.default_rng(0).integers(stride, size=len(starts))
    return starts + offsets, stride


def sampling_keys(first: int, count: int) -> np.ndarray:
    """Keys for a bottom-k subsample of a stream, for ``count`` items numbered from ``first``.

    The items with the lowest keys lie all across the stream, whatever its length turns out to be, because
    multiples of the golden ratio spread evenly and fall in step with no period.
    """
    return np.arange(first, first + count, dtype=np.uint64) * _GOLDEN_RATIO
