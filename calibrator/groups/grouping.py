"""The groups of one kind as a calibration stores them, and how their reads are put on the run's scale."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array
from calibrator.core.subsample import evenly_spaced
from calibrator.groups.estimation import GroupSignals, log_likelihoods
from calibrator.groups.labels import CHIP_REGION, KINDS, ChipGrid, ReadLabels
from calibrator.groups.scale import Scale

logger = logging.getLogger(__name__)

_MOST_CANDIDATES = 8
_SIGNALS_TO_MATCH = 4000
# Signals overrule a name if another group's levels suit them better by so many nats a signal, and in all.
_CLEARLY_BETTER = 0.03
_DECISIVE = 15.0


@dataclass(frozen=True, eq=False)
class Group:
    scale: Scale | None  # Its signals against the run's, or None if it borrows the run's levels.
    inside: dict[str, str] = field(default_factory=dict)  # Groups of earlier kinds that hold all its reads.


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of one kind, of which at least one has levels of its own."""

    kind: str
    groups: dict[str, Group]
    run_scale: Scale  # The run's signals against the nominal levels.
    width: float  # The width of the run's peaks.
    grid: ChipGrid | None = None

    def names(self, labels: ReadLabels) -> np.ndarray:
        return labels.names(self.kind, self.grid, self.groups)

    def matched_to(self, subsample: Reads, names: np.ndarray) -> Grouping:
        """For reads whose names may mislead: files are renamed, and many are simply called run.sff."""
        if self.kind == CHIP_REGION:
            return self
        groups = dict(self.groups)
        for name in self.groups.keys() & set(names):
            signals = GroupSignals.thinned(subsample, np.flatnonzero(names == name), _SIGNALS_TO_MATCH)
            candidates = [self.groups[name].scale, *self._candidates()]
            totals = np.array([self._log_likelihoods(signals, scale).sum() for scale in candidates])
            if totals.max() - totals[0] > max(_CLEARLY_BETTER * len(signals.values), _DECISIVE):
                logger.debug("%s %r has the levels of another group, and takes those", self.kind, name)
                groups[name] = Group(candidates[int(totals.argmax())])
        return replace(self, groups=groups)

    def rescale(self, reads: Reads, names: np.ndarray) -> Reads:
        """The reads with their signals on the run's scale."""
        signals = reads.signals.copy()
        nucleotides = encode(reads.flow_order)
        for scale, rows in self._rows_by_scale(reads, names):
            if scale is not None:
                signals[rows] = scale.to_reference(signals[rows], nucleotides)
        return replace(reads, signals=signals)

    def _rows_by_scale(self, reads: Reads, names: np.ndarray) -> list[tuple[Scale | None, np.ndarray]]:
        rows: dict[str, list[int]] = {}
        strangers = []
        for row, name in enumerate(names.tolist()):
            if name in self.groups:
                rows.setdefault(name, []).append(row)
            else:
                strangers.append(row)
        chosen = [(self.groups[name].scale, np.array(own)) for name, own in rows.items()]
        if strangers:
            chosen += self._by_signals(reads, np.array(strangers))
        return chosen

    def _by_signals(self, reads: Reads, rows: np.ndarray) -> list[tuple[Scale | None, np.ndarray]]:
        """A read of no known group, such as a bare row of signals, takes the levels that suit it best."""
        signals = GroupSignals.of(reads, rows)
        candidates = self._candidates()
        totals = np.zeros((len(candidates), len(rows)))
        for number, scale in enumerate(candidates):
            totals[number] = np.bincount(signals.reads, self._log_likelihoods(signals, scale), len(rows))
        best = totals.argmax(axis=0)
        return [(scale, rows[best == number]) for number, scale in enumerate(candidates)]

    def _candidates(self) -> list[Scale | None]:
        """The run's levels first, and then groups' levels from the dimmest to the brightest."""
        scales = [group.scale for group in self.groups.values() if group.scale]
        scales.sort(key=lambda scale: scale.gain.mean())
        some = [scales[number] for number in evenly_spaced(len(scales) - 1, _MOST_CANDIDATES - 1)]
        return [None, *some, *scales[-1:]]

    def _log_likelihoods(self, signals: GroupSignals, scale: Scale | None) -> np.ndarray:
        levels = self.run_scale if scale is None else scale.after(self.run_scale)
        return log_likelihoods(signals, levels, self.width)

    def to_dict(self) -> dict[str, Any]:
        groups = {}
        for name, group in self.groups.items():
            groups[name] = {"scale": group.scale.to_dict() if group.scale else None, "inside": group.inside}
        return {
            "kind": self.kind,
            "grid": self.grid._asdict() if self.grid else None,
            "run_scale": self.run_scale.to_dict(),
            "width": round(self.width, 6),
            "groups": groups,
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Grouping:
        if saved["kind"] not in KINDS:
            raise ValueError("a kind of group is unknown to this version")
        groups = {}
        for name, group in saved["groups"].items():
            scale = None if group["scale"] is None else Scale.from_dict(group["scale"])
            groups[name] = Group(scale, {kind: str(outer) for kind, outer in group["inside"].items()})
        if not any(group.scale for group in groups.values()):
            raise ValueError(f"no {saved['kind']} has levels of its own")
        grid = None
        if saved["grid"] is not None:
            numbers = [saved["grid"][name] for name in ChipGrid._fields]
            grid = ChipGrid(*checked_array("the chip's grid", numbers, (5,), least=0).astype(int).tolist())
            if min(grid.region_rows, grid.region_columns, grid.regions) < 1 or grid.regions > 100:
                raise ValueError("the chip's grid is impossible")
        width = float(checked_array("the width of the peaks", saved["width"], (), least=1e-3))
        return cls(saved["kind"], groups, Scale.from_dict(saved["run_scale"]), width, grid)
