"""The plain threshold table and the loop that applies it. This module needs numpy alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrator.reads import encode

TABLE_LENGTHS = 10  # thresholds for each nucleotide and window: 0|1 up to 9|10


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Thresholds by nucleotide, window of flows and length."""

    flow_order: str  # one letter for each flow
    window: int  # flows in each window
    cuts: np.ndarray  # nucleotides (A, C, G, T) × windows × lengths: cuts[..., n] divides n from n + 1
    levels: np.ndarray  # nucleotides × windows × (lengths + 1): the typical signal of each length from 0

    def by_flow(self, table: np.ndarray) -> np.ndarray:
        """Flows × lengths: the row of ``cuts`` or ``levels`` that holds on each flow."""
        return table[encode(self.flow_order), np.arange(len(self.flow_order)) // self.window]
