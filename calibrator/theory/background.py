"""The model of the template's bases."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.errors import UsageError

SUM_TOLERANCE = 0.005  # forgives probabilities that were rounded to three places
_CHUNK = 1 << 20  # bases counted at once, so that a chromosome needs little memory


@dataclass(frozen=True, eq=False)
class Background:
    """A first-order Markov chain of bases. Every array is in the order A, C, G, T.

    Make one with `iid`, `markov` or `from_sequences`.
    """

    transitions: np.ndarray  # 4 × 4: the next base (column) given this one (row)
    initial: np.ndarray  # the template's first base

    @classmethod
    def iid(cls, probabilities: ArrayLike = (0.25, 0.25, 0.25, 0.25)) -> Background:
        """Independent bases, as the paper assumes."""
        composition = _checked(probabilities, (4,), "probabilities")
        return cls.markov(np.tile(composition, (4, 1)), composition)

    @classmethod
    def markov(cls, transitions: ArrayLike, initial: ArrayLike | None = None) -> Background:
        """Each base depends on the one before. The first is drawn from ``initial``, or the composition."""
        matrix = _checked(transitions, (4, 4), "transitions")
        if (endless := np.flatnonzero(matrix.diagonal() >= 1)).size:
            raise UsageError(f"{NUCLEOTIDES[endless[0]]} always follows itself, so its run would never end")
        first = _stationary(matrix) if initial is None else initial
        return cls(matrix, _checked(first, (4,), "initial probabilities"))

    @classmethod
    def from_sequences(cls, sequences: Iterable[str], pseudocount: float = 1.0) -> Background:
        """The chain that fits both strands of ``sequences``. Letters other than A, C, G, T are skipped."""
        pairs = np.zeros(25)
        for sequence in [sequences] if isinstance(sequences, str) else sequences:
            for start in range(0, len(sequence), _CHUNK):
                codes = base_codes(sequence[start : start + _CHUNK + 1])
                pairs += np.bincount(codes[:-1] * 5 + codes[1:], minlength=25)
        forward = pairs.reshape(5, 5)[:4, :4]
        if not forward.any():
            raise UsageError("the sequences hold no two neighbouring bases to learn a background from")
        counts = forward + forward[::-1, ::-1].T + pseudocount
        return cls.markov(counts / counts.sum(axis=1, keepdims=True))

    @property
    def composition(self) -> np.ndarray:
        """The share of each base in a long template."""
        return self.transitions[0] if self.independent else _stationary(self.transitions)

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
    return _CODES[np.frombuffer(sequence.encode("ascii", "replace"), np.uint8)]


_CODES = np.full(128, 4, np.uint8)
_CODES[list(b"ACGTacgt")] = [0, 1, 2, 3] * 2


def _stationary(transitions: np.ndarray) -> np.ndarray:
    equations = np.vstack([transitions.T - np.eye(4), np.ones(4)])
    return np.linalg.lstsq(equations, np.array([0.0, 0, 0, 0, 1]))[0].clip(min=0)


def _checked(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    expected = f"the {name} must be {' × '.join(map(str, shape))} numbers, in the order A, C, G, T"
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise UsageError(expected) from None
    if array.shape != shape:
        raise UsageError(expected)
    if not ((array >= 0) & (array <= 1)).all():
        raise UsageError(f"the {name} must lie between 0 and 1")
    totals = array.sum(axis=-1, keepdims=True)
    if (wrong := totals[abs(totals - 1) > SUM_TOLERANCE]).size:
        raise UsageError(f"the {name} must sum to 1{' in each row' * (len(shape) > 1)}, not {wrong[0]:g}")
    array /= totals
    array.setflags(write=False)
    return array
