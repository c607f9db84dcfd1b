"""The plain threshold table and the loop that applies it. This module needs numpy alone."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.reads import MAX_LENGTH, checked_signals
from calibrator.core.stored_json import (
    CALIBRATION_KIND,
    CALIBRATION_VERSION,
    checked_array,
    damage_reported,
    load_document,
    rounded,
)
from calibrator.errors import InputError

TABLE_LENGTHS = 10  # thresholds for each nucleotide and window: 0|1 up to 9|10
_WINDOW = 20
_COMMON_LENGTHS = 4  # few signals pass more thresholds than this


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Thresholds by nucleotide, window of flows and length.

    A signal's length is the number of thresholds that it reaches. Beyond the table they keep their last
    spacing.
    """

    flow_order: str  # one letter for each flow
    window: int  # flows in each window
    cuts: np.ndarray  # nucleotides (A, C, G, T) × windows × lengths: cuts[..., n] divides n from n + 1
    levels: np.ndarray  # nucleotides × windows × (lengths + 1): the typical signal of each length from 0

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Thresholds:
        """The table in a calibration.json."""
        document = load_document(path, CALIBRATION_KIND, CALIBRATION_VERSION)
        with damage_reported(path):
            return cls.from_dict(document["flow_order"], document["thresholds"])

    def call(self, signals: ArrayLike) -> np.ndarray:
        """The length on each flow, for one read or for reads × flows."""
        values = checked_signals(signals)
        if values.shape[1] > len(self.flow_order):
            raise InputError(
                "signals", f"they have {values.shape[1]} flows, but the table only {len(self.flow_order)}"
            )
        return self.call_batch(values).astype(np.int32).reshape(np.shape(signals))

    def call_batch(self, signals: np.ndarray) -> np.ndarray:
        """As `call`, for float32 reads × flows that have been checked. The lengths are uint8."""
        cuts = self.by_flow(self.cuts)[: signals.shape[1]].astype(np.float32)
        lengths = np.zeros(signals.shape, np.uint8)
        for cut in cuts.T[:_COMMON_LENGTHS].copy():
            lengths += (reached := signals >= cut).view(np.uint8)
        rare = np.flatnonzero(reached)
        values, own = signals.ravel()[rare], cuts[rare % signals.shape[1]]
        beyond = np.floor((values - own[:, -1]) / (own[:, -1] - own[:, -2])).clip(
            0, MAX_LENGTH - TABLE_LENGTHS
        )
        lengths.ravel()[rare] = (values[:, None] >= own).sum(axis=1) + beyond
        return lengths

    def straighten(self, signals: np.ndarray) -> np.ndarray:
        """Signals on the scale where each level is a whole number and each threshold n + 0.5."""
        knots = np.empty((*self.cuts.shape[:2], 2 * TABLE_LENGTHS + 1))
        knots[..., ::2], knots[..., 1::2] = self.levels, self.cuts
        knots = self.by_flow(knots).astype(np.float32)
        start = np.arange(signals.shape[1], dtype=np.int32) * knots.shape[1]
        piece = 2 * np.minimum(self.call_batch(signals), TABLE_LENGTHS).astype(np.int32)
        piece = (piece - (signals < knots.take(start + piece))).clip(0, 2 * TABLE_LENGTHS - 1)
        low, high = knots.take(start + piece), knots.take(start + piece + 1)
        return (piece.astype(np.float32) + (signals - low) / (high - low)) / 2

    def by_flow(self, table: np.ndarray) -> np.ndarray:
        """Flows × lengths: the row of ``cuts`` or ``levels`` that holds on each flow."""
        return table[encode(self.flow_order), np.arange(len(self.flow_order)) // self.window]

    def first_flows(self, flows: int) -> Thresholds:
        windows = -(-flows // self.window)
        return replace(
            self,
            flow_order=self.flow_order[:flows],
            cuts=self.cuts[:, :windows],
            levels=self.levels[:, :windows],
        )

    @classmethod
    def fixed(cls, flow_order: str) -> Thresholds:
        """Thresholds at n + 0.5."""
        levels = np.tile(np.arange(TABLE_LENGTHS + 1.0), (4, -(-len(flow_order) // _WINDOW), 1))
        return cls(flow_order, _WINDOW, levels[..., :-1] + 0.5, levels)

    @classmethod
    def from_curves(cls, flow_order: str, cuts: np.ndarray, levels: np.ndarray) -> Thresholds:
        """The window means of lengths × flows values, put in strictly rising order."""
        nucleotides, windows = encode(flow_order), np.arange(len(flow_order)) // _WINDOW
        curves = np.empty((2 * TABLE_LENGTHS + 1, len(flow_order)))
        curves[::2], curves[1::2] = levels, cuts
        sums, sizes = np.zeros((4, windows[-1] + 1, len(curves))), np.zeros((4, windows[-1] + 1, 1))
        np.add.at(sums, (nucleotides, windows), curves.T)
        np.add.at(sizes, (nucleotides, windows), 1)
        table = np.where(sizes > 0, sums / np.maximum(sizes, 1), sums.sum(axis=0) / sizes.sum(axis=0))
        # The 0|1 threshold is the one that counts fix, so the others make way for it.
        gap = float(np.median(levels[1] - levels[0])) / 100
        table[..., 0] = np.minimum(table[..., 0], table[..., 1] - gap)
        for place in range(2, len(curves)):
            table[..., place] = np.maximum(table[..., place], table[..., place - 1] + gap)
        return cls(flow_order, _WINDOW, table[..., 1::2], table[..., ::2])

    def to_dict(self) -> dict[str, Any]:
        tables = {"cuts": self.cuts, "levels": self.levels}
        return {"window": self.window} | {
            name: dict(zip(NUCLEOTIDES, rounded(table), strict=True)) for name, table in tables.items()
        }

    @classmethod
    def from_dict(cls, flow_order: str, stored: dict[str, Any]) -> Thresholds:
        window = stored["window"]
        if not isinstance(flow_order, str) or len(encode(flow_order)) == 0:
            raise ValueError("the flow order is not a row of nucleotides")
        if not isinstance(window, int) or not 1 <= window < 2**31:
            raise ValueError("the window is not a number of flows")
        cuts, levels = (
            checked_array(
                name, [stored[name][base] for base in NUCLEOTIDES], (4, -(-len(flow_order) // window), size)
            )
            for name, size in (("cuts", TABLE_LENGTHS), ("levels", TABLE_LENGTHS + 1))
        )
        single_cuts, single_levels = cuts.astype(np.float32), levels.astype(np.float32)
        if not ((single_levels[..., :-1] < single_cuts) & (single_cuts < single_levels[..., 1:])).all():
            raise ValueError("the thresholds do not rise with length")
        return cls(flow_order, window, cuts, levels)
