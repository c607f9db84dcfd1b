"""The windows of flows that are tested, what is counted in them, and the background that fits the counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.jit import helper, kernel
from calibrator.qc.library import Homopolymers, Stretches
from calibrator.theory import Background

_TESTED_LENGTHS = 6  # Homopolymers of 1 to 5 bases have a class each, and all longer ones share the last.
_WIDTH = 32  # This is a whole number of cycles of the 454 and Ion orders.
SETTLING_FLOWS = 12  # After this many flows, the next base no longer depends on where the stretch began.
CHANGES = ~np.eye(4, dtype=bool)  # These are the pairs of bases that differ.
_PSEUDOCOUNT = 0.5
_MOST_REPEATS = 0.99
_COMPOSITION_ROUNDS = 30


class WindowGrid(NamedTuple):
    """Windows of flows that all reads share. Each read of ``rows`` uses those from ``first`` to ``end``."""

    starts: np.ndarray
    width: int
    rows: np.ndarray
    first: np.ndarray
    end: np.ndarray

    def take(self, chosen: np.ndarray) -> WindowGrid:
        """The same grid for some of its reads."""
        return self._replace(rows=self.rows[chosen], first=self.first[chosen], end=self.end[chosen])

    @property
    def used(self) -> np.ndarray:
        """Reads × windows: whether the read uses the window."""
        return (self.starts >= self.first[:, None]) & (self.starts < self.end[:, None])

    @property
    def spans(self) -> np.ndarray:
        """The number of flows in each read's windows."""
        return self.end - self.first


class WindowCounts(NamedTuple):
    """What each read holds in its windows. Every statistic is a weighted sum of these counts."""

    windows: np.ndarray  # This is 1 for each window of the grid that is used.
    positives: np.ndarray  # These are the windows, by their number of positive signals.
    triples: np.ndarray  # These are the homopolymers, by the base before, their own and the one after.
    run_lengths: np.ndarray  # These are the homopolymers, by base and length.

    @property
    def columns(self) -> int:
        """The number of counts that a read has."""
        return sum(part[0].size for part in self)

    def flat(self) -> np.ndarray:
        """Reads × `columns`: all counts side by side."""
        return np.hstack([part.reshape(len(part), -1) for part in self], dtype=float)

    def shaped(self, values: np.ndarray) -> WindowCounts:
        """Views of an array whose last axis is laid out as that of `flat` is."""
        stops = np.cumsum([part[0].size for part in self])
        pieces = np.split(values, stops[:-1], axis=-1)
        views = []
        for piece, part in zip(pieces, self, strict=True):
            views.append(piece.reshape(values.shape[:-1] + part.shape[1:]))
        return WindowCounts(*views)


def choose_windows(lengths: np.ndarray, stretches: Stretches, last_flow: int) -> WindowGrid:
    """Choose windows up to ``last_flow``, without regard to what they hold."""
    has_stretch = stretches.end > stretches.first
    if not has_stretch.any():
        nothing = np.zeros(0, np.int64)
        return WindowGrid(nothing, _WIDTH, nothing, nothing, nothing)
    typical_span = np.median((stretches.end - stretches.first)[has_stretch])
    width = _WIDTH if typical_span >= 5 * _WIDTH else _WIDTH // 2
    earliest = stretches.first + SETTLING_FLOWS
    # The grid is placed so that most reads waste few flows before their first window.
    origin = int(np.quantile(earliest[has_stretch], 0.75)) % width
    edges = np.arange(origin, min(stretches.horizon, last_flow) + 1, width)

    used = (edges[:-1] >= earliest[:, None]) & (edges[1:] < stretches.end[:, None])
    if used.any():
        used &= _outlasts_window(lengths, stretches, edges, used)
    rows = np.flatnonzero(used.any(axis=1))
    first = edges[used[rows].argmax(axis=1)] if len(rows) else rows
    end = first + width * used[rows].sum(axis=1)
    return WindowGrid(edges[:-1], width, rows, first, end)


def _outlasts_window(
    lengths: np.ndarray, stretches: Stretches, edges: np.ndarray, fits: np.ndarray
) -> np.ndarray:
    """Reads × windows: whether enough bases remain at the window's start to outlast it in any case.

    A fragment ends after some number of bases, so the windows that merely fit inside it are poor in
    positive signals.
    """
    left = np.zeros((len(lengths), len(edges)), np.int64)
    _count_bases_left(lengths, stretches.end, edges, _TESTED_LENGTHS, left)
    bases_in_windows = (left[:, :-1] - left[:, 1:])[fits]
    enough = bases_in_windows.mean() + 5 * bases_in_windows.std()
    outlasts_run = stretches.end > stretches.horizon
    return (left[:, :-1] >= enough) | outlasts_run[:, None]


def count_windows(lengths: np.ndarray, order: np.ndarray, grid: WindowGrid) -> WindowCounts:
    """Count within the windows. ``lengths`` has a row for each of ``grid.rows``."""
    # The neighbours of a window's first and last homopolymers lie outside it.
    first = grid.first - SETTLING_FLOWS
    end = np.minimum(grid.end + SETTLING_FLOWS, len(order))
    homopolymers = Homopolymers.of(lengths, order, first, end)
    reads = len(lengths)
    counts = WindowCounts(
        windows=grid.used,
        positives=np.zeros((reads, grid.width + 1), np.int32),
        triples=np.zeros((reads, 4, 4, 4), np.int32),
        run_lengths=np.zeros((reads, 4, _TESTED_LENGTHS), np.int32),
    )
    _count_in_windows(lengths, homopolymers, grid.first, grid.end, counts)
    return counts


def fit_background(totals: WindowCounts, kind: str) -> Background:
    """The "iid" or "markov" bases that fit best. Homopolymers of three or more count as one class."""
    lengths = totals.run_lengths.clip(min=0) + _PSEUDOCOUNT
    at_least_one = lengths.sum(axis=1)
    at_least_two = lengths[:, 1:].sum(axis=1)
    at_least_three = lengths[:, 2:].sum(axis=1)
    if kind == "markov":
        pairs = totals.triples.sum(axis=0).clip(min=0) + _PSEUDOCOUNT
        pairs[~CHANGES] = 0
        repeats = np.minimum(at_least_two / at_least_one, _MOST_REPEATS)
        steps = pairs / pairs.sum(axis=1, keepdims=True) * (1 - repeats[:, None])
        return Background.markov(steps + np.diag(repeats))
    # The bases in the pooled class depend on the composition, so the two are found in turn.
    shares = np.full(4, 0.25)
    for _ in range(_COMPOSITION_ROUNDS):
        bases = at_least_one + at_least_two + at_least_three / (1 - shares)
        shares = bases / bases.sum()
    return Background.iid(shares)


@kernel
def _count_bases_left(
    lengths: np.ndarray, ends: np.ndarray, edges: np.ndarray, longest: int, left: np.ndarray
) -> None:
    """Fill ``left`` (reads × edges) with the bases from each edge up to the read's end.

    No homopolymer counts for more than ``longest`` bases.
    """
    for read in range(lengths.shape[0]):
        row = lengths[read]
        end = ends[read]
        total = 0
        for edge in range(len(edges) - 1, -1, -1):
            for flow in range(np.uint64(edges[edge]), np.uint64(end)):
                total += min(row[flow], longest)
            end = min(end, edges[edge])
            left[read, edge] = total


@helper
def _first_at_or_after(flows: np.ndarray, index: int, flow: int) -> int:
    while index < len(flows) and flows[index] < flow:
        index += 1
    return index


@kernel
def _count_in_windows(
    lengths: np.ndarray, homopolymers: Homopolymers, first: np.ndarray, end: np.ndarray, counts: WindowCounts
) -> None:
    """Add each read's windows, from flow ``first`` to flow ``end``, to its row of ``counts``."""
    width = counts.positives.shape[1] - 1
    longest = counts.run_lengths.shape[2]
    for read in range(lengths.shape[0]):
        own = slice(homopolymers.offsets[read], homopolymers.offsets[read + 1])
        bases = homopolymers.bases[own]
        flows = homopolymers.flows[own]
        start = _first_at_or_after(flows, 0, first[read])
        for edge in range(first[read] + width, end[read] + 1, width):
            stop = _first_at_or_after(flows, start, edge)
            counts.positives[read, stop - start] += 1
            for index in range(start, stop):
                base = bases[index]
                length = min(lengths[read, flows[index]], longest)
                counts.run_lengths[read, base, length - 1] += 1
                if 0 < index < len(bases) - 1:
                    counts.triples[read, bases[index - 1], base, bases[index + 1]] += 1
            start = stop
