"""The background that fits a tally, and the tally's departures from a background.

A contrast is a row of weights on the flat tally that gives observed minus expected. It is therefore
known for each read, and its variance can be measured from read to read.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.qc.windows import Tally, Windows
from calibrator.theory import Background, window_distributions

CHANGES = ~np.eye(4, dtype=bool)
_PSEUDOCOUNT = 0.5
_STEP = 1e-4  # of the finite differences
_MOST_REPEATS = 0.99


class Quantity(NamedTuple):
    """Rows of weights on the flat tally that give what is observed, and what is expected."""

    observed: np.ndarray
    expected: np.ndarray

    @property
    def contrast(self) -> np.ndarray:
        return self.observed - self.expected


def fit_background(totals: Tally, kind: str) -> Background:
    """The independent or first-order Markov bases that fit best. Runs of three or more count as one class."""
    lengths = totals.run_lengths.clip(min=0) + _PSEUDOCOUNT
    runs, repeated = lengths.sum(axis=1), lengths[:, 1:].sum(axis=1)
    if kind == "markov":
        changes = (totals.triples.sum(axis=0).clip(min=0) + _PSEUDOCOUNT) * CHANGES
        repeats = np.minimum(repeated / runs, _MOST_REPEATS)
        steps = changes / changes.sum(axis=1, keepdims=True) * (1 - repeats[:, None])
        return Background.markov(steps + np.diag(repeats))
    shares = np.full(4, 0.25)
    for _ in range(30):
        bases = runs + repeated + lengths[:, 2:].sum(axis=1) / (1 - shares)
        shares = bases / bases.sum()
    return Background.iid(shares)


def nearby_backgrounds(background: Background, kind: str) -> list[Background]:
    """The background after a small step in each of the parameters that were fitted."""
    if kind == "reference":
        return []
    if kind == "iid":
        stepped = background.composition * (1 + _STEP * np.eye(4)[:3])
        return [Background.iid(shares / shares.sum()) for shares in stepped]
    steps = np.eye(16).reshape(4, 4, 4, 4)[:, :3].reshape(12, 4, 4)
    stepped = background.transitions * (1 + _STEP * steps)
    return [Background.markov(matrix / matrix.sum(axis=1, keepdims=True)) for matrix in stepped]


class Contrasts:
    """Everything that is tested or estimated, as a function of the background."""

    def __init__(self, layout: Tally, flow_order: str, windows: Windows, background: Background) -> None:
        self.flow_order, self.windows = flow_order, windows
        # With the identity in a tally's place, a count becomes the row of weights that picks it.
        self.pick = layout.shaped(np.eye(sum(part[0].size for part in layout)))
        self.expected_counts = layout.windows.sum(axis=0) @ self._distributions(background)
        shares = self.expected_counts / self.expected_counts.sum()
        count, rank = np.arange(len(shares)), np.cumsum(shares) - shares / 2
        spread = (count - count @ shares) ** 2
        # Neyman's smooth test of the whole distribution: bounded waves follow the mean and the variance.
        self.scores = np.stack([count, spread, np.cos(3 * np.pi * rank), np.cos(4 * np.pi * rank)], axis=1)

    def _distributions(self, background: Background) -> np.ndarray:
        return window_distributions(self.flow_order, self.windows.starts, self.windows.width, background)

    def under(self, background: Background) -> dict[str, Quantity]:
        pick, steps, repeats = self.pick, background.run_transitions, background.repeat_probabilities
        pairs, contexts = pick.triples.sum(axis=1), pick.triples.sum(axis=3, where=CHANGES)
        at_least = [pick.run_lengths[:, :, length:].sum(axis=2) for length in range(3)]
        bases = at_least[0] + at_least[1] + at_least[2] / (1 - repeats)
        quantities = {
            "counts": (
                pick.counts @ self.scores,
                pick.windows @ (self._distributions(background) @ self.scores),
            ),
            "pairs": (pairs[:, CHANGES], (pairs.sum(axis=2, where=CHANGES)[..., None] * steps)[:, CHANGES]),
            "returns": (np.einsum("faba->fab", pick.triples)[:, CHANGES], (contexts * steps.T)[:, CHANGES]),
            "repeats": (at_least[1], at_least[0] * repeats),
            "all_repeats": (at_least[1].sum(axis=1), at_least[0] @ repeats),
            "long_runs": (at_least[2].sum(axis=1), at_least[1] @ repeats),
            "composition": (bases, bases.sum(axis=1, keepdims=True) * background.composition),
        }
        return {
            name: Quantity(np.atleast_2d(observed.T), np.atleast_2d(expected.T))
            for name, (observed, expected) in quantities.items()
        }
