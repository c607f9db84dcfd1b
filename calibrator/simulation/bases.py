"""Random DNA, and the letters in which DNA is written."""

from __future__ import annotations

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.theory import Background
from calibrator.theory.arguments import whole_number

MAX_GENOME_SIZE = 1_000_000_000  # Both strands are held in memory.
_COMPLEMENTS = str.maketrans("ACGTRYKMBVDH", "TGCAYRMKVBHD")


def random_genome(size: int, seed: int = 0, background: Background | None = None) -> str:
    """Draw the genome that `simulate` reads with the same ``genome_size``, seed and background.

    Parameters
    ----------
    size : int
        The number of bases.
    seed : int, default 0
        The same seed gives the same bases.
    background : Background, optional
        The model of the bases. By default they are independent and equally likely.

    Returns
    -------
    str
        The bases of the forward strand.

    Examples
    --------
    >>> genome = random_genome(500, seed=1)
    >>> len(genome), sorted(set(genome))
    (500, ['A', 'C', 'G', 'T'])
    """
    from calibrator.simulation.kernels import draw_bases

    size = whole_number(size, "the genome size", 1, MAX_GENOME_SIZE)
    cumulative = cumulative_probabilities(background or Background.iid())
    codes = np.empty(size, np.uint8)
    draw_bases(np.random.default_rng(seed), cumulative, codes)
    return decode(codes)


def cumulative_probabilities(background: Background) -> np.ndarray:
    """5 × 4: running sums of the next base's probabilities after A, C, G and T, then for a first base."""
    probabilities = np.vstack([background.transitions, background.initial])
    return probabilities.cumsum(axis=1)


def decode(codes: np.ndarray) -> str:
    """The letters of bases that are numbered from 0 to 3."""
    letters = np.frombuffer(NUCLEOTIDES.encode(), np.uint8)
    return letters[codes].tobytes().decode()


def reverse_complement(bases: str) -> str:
    """The other strand of upper-case bases, which may hold IUPAC codes."""
    return bases[::-1].translate(_COMPLEMENTS)
