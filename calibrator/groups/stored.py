"""All the groups of a calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.groups.grouping import Grouping
from calibrator.groups.labels import CHIP_REGION, ReadLabels
from calibrator.groups.scale import Scale

INSTRUMENT_SIGNALS = "instrument_signals"
_OFF_NOMINAL = 0.15  # Calls that were rounded from signals whose gain was this far from 1 are of no use.
_NAMES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Groups:
    """A read's signals go through one scale of each grouping, in order, to reach the run's levels."""

    groupings: tuple[Grouping, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.groupings)

    @property
    def chip(self) -> Grouping | None:
        return next((grouping for grouping in self.groupings if grouping.kind == CHIP_REGION), None)

    def matched_to(self, labels: ReadLabels) -> Groups:
        """The groups for a run of which ``labels`` describes a subsample. See `Grouping.matched_to`."""
        reads = labels.reads
        matched = []
        for grouping in self.groupings:
            names = grouping.names(labels)
            matched.append(grouping.matched_to(reads, names))
            reads = matched[-1].rescale(reads, names)
        return Groups(tuple(matched))

    def rescale(self, labels: ReadLabels) -> Reads:
        """The reads with their signals on the run's scale, and their stored calls as they were.

        The emission model judges stored calls by the signals that they were made from, so those are kept in
        a column. They are NaN for a read whose stored calls deserve no trust.
        """
        given = labels.reads
        reads = replace(given, calls=given.stored_calls())
        for grouping in self.groupings:
            reads = grouping.rescale(reads, grouping.names(labels))
        gains = _gains(given.signals, reads.signals) * self.groupings[-1].run_scale.gain.mean()
        is_sound = np.abs(gains - 1) < _OFF_NOMINAL
        instrument_signals = np.where(is_sound[:, None], given.signals, np.float32(np.nan))
        return replace(reads, columns=reads.columns | {INSTRUMENT_SIGNALS: instrument_signals})

    def scales_of(self, name: str) -> list[Scale]:
        """The scales that lead from the run's levels to those of a group, in the order to apply them.

        ``name`` may start with the kind, as in ``"read group:a"``, where two kinds use the same name.
        """
        for number, grouping in enumerate(self.groupings):
            own_name = name if name in grouping.groups else name.removeprefix(f"{grouping.kind}:")
            if group := grouping.groups.get(own_name):
                scales = [group.scale]
                for outer in reversed(self.groupings[:number]):
                    if group.inside.get(outer.kind) in outer.groups:
                        scales.append(outer.groups[group.inside[outer.kind]].scale)
                return [scale for scale in scales if scale]
        known = [repr(name) for grouping in self.groupings for name in grouping.groups]
        shown = ", ".join(known[:_NAMES_SHOWN]) + (", ..." if len(known) > _NAMES_SHOWN else "")
        raise UsageError(f"the calibration has no group {name!r}; name one of {shown}, or none for the run's")

    def to_list(self) -> list[dict[str, Any]]:
        return [grouping.to_dict() for grouping in self.groupings]

    @classmethod
    def from_list(cls, saved: list[dict[str, Any]]) -> Groups:
        return cls(tuple(Grouping.from_dict(grouping) for grouping in saved))


def _gains(given: np.ndarray, rescaled: np.ndarray) -> np.ndarray:
    """The gain that was taken out of each read."""
    return (given.std(axis=1) + 1e-9) / (rescaled.std(axis=1) + 1e-9)
