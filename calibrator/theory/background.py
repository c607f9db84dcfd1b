"""The model of the template's bases."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.errors import UsageError

SUM_TOLERANCE = 0.005  # This forgives probabilities that were rounded to three places.
_BASES_AT_ONCE = (
    1 << 20
)  # Only this many bases are counted at once, so that a chromosome needs little memory.

_BASE_NUMBERS = np.full(128, 4, np.uint8)
_BASE_NUMBERS[list(b"ACGT")] = range(4)
_BASE_NUMBERS[list(b"acgt")] = range(4)


@dataclass(frozen=True, eq=False)
class Background:
    """A first-order Markov chain of bases. Every array is in the order A, C, G, T.

    Make one with `iid`, `markov` or `from_sequences`, which check their arguments.

    Attributes
    ----------
    transitions : ndarray, shape (4, 4)
        The probability of the next base (column) given this one (row).
    initial : ndarray, shape (4,)
        The probabilities of the template's first base.

    Examples
    --------
    >>> Background.iid([0.3, 0.2, 0.2, 0.3]).repeat_probabilities
    array([0.3, 0.2, 0.2, 0.3])
    """

    transitions: np.ndarray
    initial: np.ndarray

    @classmethod
    def iid(cls, probabilities: ArrayLike = (0.25, 0.25, 0.25, 0.25)) -> Background:
        """Make a model of independent bases, as the paper assumes.

        Parameters
        ----------
        probabilities : array_like, shape (4,), optional
            The probabilities of A, C, G and T. By default they are equal.

        Returns
        -------
        Background
            A chain whose four rows are alike.

        Examples
        --------
        >>> Background.iid().independent
        True
        """
        composition = _checked_probabilities(probabilities, (4,), "probabilities")
        return cls.markov(np.tile(composition, (4, 1)), composition)

    @classmethod
    def markov(cls, transitions: ArrayLike, initial: ArrayLike | None = None) -> Background:
        """Make a model in which each base depends on the one before.

        Parameters
        ----------
        transitions : array_like, shape (4, 4)
            For each base, a row with the probabilities of the next.
        initial : array_like, shape (4,), optional
            The probabilities of the first base. By default they are the chain's stationary distribution.

        Returns
        -------
        Background
            The chain.

        Examples
        --------
        >>> even = [0.25, 0.25, 0.25, 0.25]
        >>> no_cpg = Background.markov([even, [0.4, 0.2, 0, 0.4], even, even])
        >>> no_cpg.composition.round(2)
        array([0.29, 0.24, 0.19, 0.29])
        """
        matrix = _checked_probabilities(transitions, (4, 4), "transitions")
        for letter, repeat_probability in zip(NUCLEOTIDES, matrix.diagonal(), strict=True):
            if repeat_probability >= 1:
                raise UsageError(f"{letter} always follows itself, so its run would never end")
        if initial is None:
            initial = _stationary_distribution(matrix)
        return cls(matrix, _checked_probabilities(initial, (4,), "initial probabilities"))

    @classmethod
    def from_sequences(cls, sequences: Iterable[str], pseudocount: float = 1.0) -> Background:
        """Fit a chain to both strands of some sequences.

        Parameters
        ----------
        sequences : iterable of str
            The sequences, in either case. Letters other than A, C, G and T are skipped.
        pseudocount : float, default 1
            Is added to the count of each pair of neighbouring bases.

        Returns
        -------
        Background
            The chain whose transitions are proportional to the counts.

        Examples
        --------
        >>> Background.from_sequences(["AAAAAAA"]).transitions[0]
        array([0.7, 0.1, 0.1, 0.1])
        """
        if isinstance(sequences, str):
            sequences = [sequences]
        forward = _count_pairs(sequences)
        if not forward.any():
            raise UsageError("the sequences hold no two neighbouring bases to learn a background from")
        # Reversing A, C, G, T gives the complements, and the other strand has each pair in the other order.
        reverse = forward[::-1, ::-1].T
        counts = forward + reverse + pseudocount
        return cls.markov(counts / counts.sum(axis=1, keepdims=True))

    @property
    def composition(self) -> np.ndarray:
        """The share of each base in a long template."""
        if self.independent:
            return self.transitions[0]
        return _stationary_distribution(self.transitions)

    @property
    def independent(self) -> bool:
        """Whether all bases, the first too, are independent draws from one distribution."""
        return bool(np.allclose(self.transitions, self.initial, rtol=0, atol=1e-14))

    @property
    def repeat_probabilities(self) -> np.ndarray:
        """The chance that each base is followed by itself. Run lengths are geometric with this ratio."""
        return self.transitions.diagonal()

    @property
    def run_transitions(self) -> np.ndarray:
        """4 × 4, with a zero diagonal: the next run's base (column) given this run's (row)."""
        changes = self.transitions * (1 - np.eye(4))
        return changes / changes.sum(axis=1, keepdims=True)


def choose_background(background: Background | None, probabilities: ArrayLike | None) -> Background:
    """The background that a caller asked for in either way; by default, equal and independent bases."""
    if probabilities is None:
        return background or Background.iid()
    if background is not None:
        raise UsageError("give either probabilities or a background, not both")
    return Background.iid(probabilities)


def base_codes(sequence: str) -> np.ndarray:
    """0 to 3 for A, C, G, T in either case, and 4 for any other character."""
    letters = np.frombuffer(sequence.encode("ascii", "replace"), np.uint8)
    return _BASE_NUMBERS[letters]


def _count_pairs(sequences: Iterable[str]) -> np.ndarray:
    """4 × 4: how often each base (row) is followed by each (column)."""
    counts = np.zeros(25)
    for sequence in sequences:
        for start in range(0, len(sequence), _BASES_AT_ONCE):
            # Chunks overlap by a base, so that the pair across their border is counted.
            codes = base_codes(sequence[start : start + _BASES_AT_ONCE + 1])
            pairs = codes[:-1] * 5 + codes[1:]
            counts += np.bincount(pairs, minlength=25)
    return counts.reshape(5, 5)[:4, :4]


def _stationary_distribution(transitions: np.ndarray) -> np.ndarray:
    """The shares that one more step leaves unchanged (four equations) and that sum to 1 (a fifth)."""
    coefficients = np.vstack([transitions.T - np.eye(4), np.ones(4)])
    right_side = np.array([0.0, 0, 0, 0, 1])
    solution = np.linalg.lstsq(coefficients, right_side)[0]
    return solution.clip(min=0)


def _checked_probabilities(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    """A read-only copy in which each row sums to exactly 1."""
    size = " × ".join(map(str, shape))
    expected = f"the {name} must be {size} numbers, in the order A, C, G, T"
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise UsageError(expected) from None
    if array.shape != shape:
        raise UsageError(expected)
    if not ((array >= 0) & (array <= 1)).all():
        raise UsageError(f"the {name} must lie between 0 and 1")

    totals = array.sum(axis=-1, keepdims=True)
    wrong_totals = totals[abs(totals - 1) > SUM_TOLERANCE]
    if wrong_totals.size:
        where = " in each row" if len(shape) > 1 else ""
        raise UsageError(f"the {name} must sum to 1{where}, not {wrong_totals[0]:g}")
    array /= totals
    array.setflags(write=False)
    return array
