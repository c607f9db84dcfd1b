"""How far the stored log odds are off: three tables whose entries add."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.stored_json import checked_array, rounded
from calibrator.core.subsample import ceil_div
from calibrator.signals.stored_probabilities.sides import CERTAINTIES, LONGER, SHORTER

LENGTHS = 13  # The last row of a table serves all longer calls too.
LENGTH_CLASSES = 4  # These are the calls 0, 1, 2, and all longer ones.
FLOWS_PER_BAND = 32
_LARGEST = 30.0  # No offset in a sound file comes near this.
_DOUBTFUL = slice(0, 4)  # These certainties are close enough to even odds for an offset to move a call.


class Offsets(NamedTuple):
    """What is added to the log odds of a shorter and of a longer length against the call, in nats."""

    by_length: np.ndarray  # Sides × nucleotides × lengths.
    by_flow: np.ndarray  # Sides × length classes × nucleotides × bands of flows.
    by_certainty: np.ndarray  # Sides × length classes × certainties.

    @classmethod
    def zero(cls, flows: int) -> Offsets:
        bands = ceil_div(flows, FLOWS_PER_BAND)
        return cls(
            by_length=np.zeros((2, len(NUCLEOTIDES), LENGTHS)),
            by_flow=np.zeros((2, LENGTH_CLASSES, len(NUCLEOTIDES), bands)),
            by_certainty=np.zeros((2, LENGTH_CLASSES, CERTAINTIES)),
        )

    def first_flows(self, flows: int) -> Offsets:
        return self._replace(by_flow=self.by_flow[..., : ceil_div(flows, FLOWS_PER_BAND)])

    def between_lengths(self) -> dict[str, list[float]]:
        """By nucleotide: the mean shift towards n + 1 of a flow that is in doubt between that and n."""
        classes = np.minimum(np.arange(LENGTHS), LENGTH_CLASSES - 1)
        by_flow = self.by_flow.mean(axis=-1)[:, classes].transpose(0, 2, 1)
        by_certainty = self.by_certainty[..., _DOUBTFUL].mean(axis=-1)[:, None, classes]
        totals = self.by_length + by_flow + by_certainty
        shifts = (totals[LONGER, :, :-1] - totals[SHORTER, :, 1:]) / 2
        return dict(zip(NUCLEOTIDES, shifts.round(3).tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        return {name: rounded(table.round(3)) for name, table in self._asdict().items()}

    @classmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> Offsets:
        shapes = {name: table.shape for name, table in cls.zero(flows)._asdict().items()}
        tables = [checked_array(f"the offsets {name}", saved[name], shape) for name, shape in shapes.items()]
        return cls(*(table.clip(-_LARGEST, _LARGEST) for table in tables))
