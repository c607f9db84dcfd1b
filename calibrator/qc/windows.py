"""The windows of flows that are tested, and what is counted in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.qc.library import Runs, Stretches

_WIDTH = 32  # a whole number of cycles of the 454 and Ion orders
_SETTLING_FLOWS = 12  # after which the next base no longer depends on where the stretch began


class Windows(NamedTuple):
    """A grid of windows that all reads share. Each of ``rows`` uses those from ``first`` up to ``end``."""

    starts: np.ndarray
    width: int
    rows: np.ndarray
    first: np.ndarray
    end: np.ndarray

    def take(self, chosen: np.ndarray) -> Windows:
        return self._replace(rows=self.rows[chosen], first=self.first[chosen], end=self.end[chosen])


class Tally(NamedTuple):
    """Counts for each read. Every statistic is a weighted sum of them."""

    windows: np.ndarray  # 1 for each window of the grid that is used
    counts: np.ndarray  # windows by their number of positive signals
    triples: np.ndarray  # runs by the base before, their own base and the base after
    run_lengths: np.ndarray  # runs by base and length

    def flat(self) -> np.ndarray:
        return np.hstack([part.reshape(len(part), -1) for part in self], dtype=float)

    def shaped(self, values: np.ndarray) -> Tally:
        """Views of an array whose last axis is laid out as `flat` is."""
        stops = np.cumsum([part[0].size for part in self])[:-1]
        parts = zip(np.split(values, stops, axis=-1), self, strict=True)
        return Tally(*(part.reshape(values.shape[:-1] + like.shape[1:]) for part, like in parts))


def choose_windows(lengths: np.ndarray, stretches: Stretches, last_flow: int) -> Windows:
    """Choose windows up to ``last_flow``, without regard to what they hold.

    A fragment ends after some number of bases, so the windows that merely fit inside it are poor in
    positive signals. A window is used if enough bases remain at its start to outlast it in any case.
    """
    from calibrator.qc.kernels import count_bases_left

    spans = (stretches.end - stretches.first)[kept := stretches.end > stretches.first]
    if not kept.any():
        return Windows(np.zeros(0, np.int64), _WIDTH, *np.zeros((3, 0), np.int64))
    width = _WIDTH if np.median(spans) >= 5 * _WIDTH else _WIDTH // 2
    earliest = stretches.first + _SETTLING_FLOWS
    origin = int(np.quantile(earliest[kept], 0.75)) % width
    edges = np.arange(origin, min(stretches.horizon, last_flow) + 1, width)
    left = np.zeros((len(lengths), len(edges)), np.int64)
    count_bases_left(lengths, stretches.end, edges, left)
    used = (edges[:-1] >= earliest[:, None]) & (edges[1:] < stretches.end[:, None])
    if used.any():
        bases = (left[:, :-1] - left[:, 1:])[used]
        enough = bases.mean() + 5 * bases.std()
        used &= (left[:, :-1] >= enough) | (stretches.end > stretches.horizon)[:, None]
    rows = np.flatnonzero(used.any(axis=1))
    first = edges[used[rows].argmax(axis=1)] if len(rows) else rows
    return Windows(edges[:-1], width, rows, first, first + width * used[rows].sum(axis=1))


def tally(lengths: np.ndarray, order: np.ndarray, windows: Windows) -> Tally:
    """Count within the windows. ``lengths`` has a row for each of ``windows.rows``."""
    from calibrator.qc.kernels import LENGTH_CLASSES, tally_windows

    # The neighbours of a window's first and last runs lie outside it.
    reach = (windows.first - _SETTLING_FLOWS, np.minimum(windows.end + _SETTLING_FLOWS, len(order)))
    result = Tally(
        (windows.starts >= windows.first[:, None]) & (windows.starts < windows.end[:, None]),
        np.zeros((len(lengths), windows.width + 1), np.int32),
        np.zeros((len(lengths), 4, 4, 4), np.int32),
        np.zeros((len(lengths), 4, LENGTH_CLASSES), np.int32),
    )
    tally_windows(lengths, *Runs.of(lengths, order, *reach), windows.first, windows.end, *result[1:])
    return result
