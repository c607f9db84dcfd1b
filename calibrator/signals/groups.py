"""Files, read groups, regions and clusters of reads whose signals lie at other levels than the run's.

`ReadLabels` says which groups a read is in. A calibration keeps the groups that have levels of their own as
`Groups`, which puts each read on the run's scale.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array
from calibrator.core.subsample import ceil_div, evenly_spaced
from calibrator.signals.clusters import brightness, second_step
from calibrator.signals.group_scales import (
    GroupSignals,
    log_likelihoods,
)
from calibrator.thresholds.levels import Bend, Curve, Scale

FILE = "file"
READ_GROUP = "read group"
PLATE_REGION = "plate region"
CHIP_REGION = "chip region"
# No label names a group of these kinds. The fit finds them by a trait, and a read then goes by its signals.
TRAITS = {"brightness": brightness, "second step": second_step}
GROUP_KINDS = (FILE, READ_GROUP, PLATE_REGION, *TRAITS, CHIP_REGION)

# A 454 name holds seven characters for the run, two digits for the region and five characters for the well.
_PLATE_NAME = re.compile(r"([A-Z0-9]{7}\d\d)[A-Z0-9]{5}(?![A-Za-z0-9])")
_CHIP_NAME = re.compile(r"[^:]*:(\d{1,6}):(\d{1,6})(?![\d:])")
_READS_IN_REGION = 60  # A region with fewer reads in the subsample could hardly show its levels.
_MOST_REGIONS = 8  # This many lie along each side of a chip.
_GRID_MARGIN = 0.02  # The subsample misses the outermost wells, so the grid reaches this much further.

logger = logging.getLogger(__name__)

_MOST_CANDIDATES = 8
_SIGNALS_TO_MATCH = 4000
# Signals overrule a name if another group's levels suit them better by this many nats a signal, and in all.
_CLEARLY_BETTER = 0.03
_DECISIVE = 15.0

_OFF_NOMINAL = 0.15  # Calls that were rounded from signals whose gain was this far from 1 are of no use.


class ChipGrid(NamedTuple):
    """Equal regions of an Ion Torrent chip. Wells beyond the grid count to the nearest region."""

    first_row: int
    first_column: int
    region_rows: int
    region_columns: int
    regions: int  # The number along each side.

    @classmethod
    def covering(cls, wells: np.ndarray, finest: bool) -> ChipGrid | None:
        """The ``finest`` grid, or one with enough wells in each region. None if there are too few."""
        if len(wells) < 2 * _READS_IN_REGION:
            return None
        supported = min(max(math.isqrt(len(wells) // _READS_IN_REGION), 2), _MOST_REGIONS)
        regions = _MOST_REGIONS if finest else supported
        margin = (_GRID_MARGIN * np.ptp(wells, axis=0)).astype(int)
        first_row, first_column = np.maximum(wells.min(axis=0) - margin, 0).tolist()
        end_row, end_column = (wells.max(axis=0) + margin + 1).tolist()
        region_rows = ceil_div(end_row - first_row, regions)
        region_columns = ceil_div(end_column - first_column, regions)
        return cls(first_row, first_column, region_rows, region_columns, regions)

    def positions(self, wells: np.ndarray) -> np.ndarray:
        """Rows and columns as coordinates that run from -1 to 1 across the grid."""
        extent = self.regions * np.array([self.region_rows, self.region_columns])
        return 2 * (wells - [self.first_row, self.first_column]) / extent - 1

    def middles(self) -> dict[str, np.ndarray]:
        """The row and column of the middle of each region, by its name."""
        middles = {}
        for down, across in np.ndindex(self.regions, self.regions):
            row = self.first_row + (down + 0.5) * self.region_rows - 0.5
            column = self.first_column + (across + 0.5) * self.region_columns - 0.5
            middles[self.region_at(int(row), int(column))] = np.array([row, column])
        return middles

    def region_at(self, row: int, column: int) -> str:
        """A region is named for its first column and row, as Torrent Suite names the blocks of a chip."""
        down = min(max((row - self.first_row) // self.region_rows, 0), self.regions - 1)
        across = min(max((column - self.first_column) // self.region_columns, 0), self.regions - 1)
        return (
            f"X{self.first_column + across * self.region_columns}_Y{self.first_row + down * self.region_rows}"
        )


@dataclass(frozen=True, eq=False)
class ReadLabels:
    """What is known of where each read of a batch came from. A missing group is ``""``."""

    reads: Reads
    files: list[str]
    read_groups: list[str]

    def names(self, kind: str, grid: ChipGrid | None, known: Collection[str]) -> np.ndarray:
        """Each read's group of this kind. A read group that is ``known`` as ``file/ID`` goes by that name."""
        if kind == FILE:
            names = self.files
        elif kind == READ_GROUP:
            pairs = zip(self.files, self.read_groups, strict=True)
            names = [f"{file}/{group}" if f"{file}/{group}" in known else group for file, group in pairs]
        elif kind == PLATE_REGION:
            names = [found[1] if found else "" for found in map(_PLATE_NAME.match, self.reads.names)]
        elif grid is None:
            names = [""] * len(self.reads)
        else:
            names = [grid.region_at(row, column) if row >= 0 else "" for row, column in self.wells.tolist()]
        return np.array(names, object)

    def shared_read_groups(self) -> set[str]:
        """``file/ID`` for each read group whose ID another file uses too."""
        files_of: dict[str, set[str]] = {}
        for file, group in set(zip(self.files, self.read_groups, strict=True)):
            files_of.setdefault(group, set()).add(file)
        shared: set[str] = set()
        for group, files in files_of.items():
            if group and len(files) > 1:
                shared.update(f"{file}/{group}" for file in files)
        return shared

    def chip_grid(self, finest: bool = False) -> ChipGrid | None:
        has_insert = self.reads.inserts.end > self.reads.inserts.first
        return ChipGrid.covering(self.wells[has_insert & (self.wells[:, 0] >= 0)], finest)

    @cached_property
    def wells(self) -> np.ndarray:
        """Reads × 2: each read's row and column on an Ion Torrent chip, or -1 where they are unknown."""
        rows = self.reads.columns.row
        columns = self.reads.columns.column
        if rows is not None and columns is not None:
            return np.column_stack([rows, columns]).astype(np.int64)
        matches = map(_CHIP_NAME.match, self.reads.names)
        wells = [(int(found[1]), int(found[2])) if found else (-1, -1) for found in matches]
        return np.array(wells, np.int64).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Group:
    scale: Scale | None  # Its signals against the run's, or None if it borrows the run's levels.
    inside: dict[str, str] = field(default_factory=dict)  # Groups of earlier kinds that hold all its reads.
    curve: Curve | None = None  # Its levels once the scale is taken out, if they still differ from the run's.


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of one kind, of which at least one has levels of its own."""

    kind: str
    groups: dict[str, Group]
    run_scale: Scale  # The run's signals against the nominal levels.
    width: float  # The width of the run's peaks.
    grid: ChipGrid | None = None
    run_curve: Curve | None = None  # The run's levels after ``run_scale``, if any group has a curve.

    def names(self, labels: ReadLabels) -> np.ndarray:
        return labels.names(self.kind, self.grid, self.groups)

    def matched_to(self, subsample: Reads, names: np.ndarray) -> Grouping:
        """For reads whose names may mislead: files are renamed, and many are simply called run.sff."""
        if self.kind == CHIP_REGION:
            return self
        groups = dict(self.groups)
        for name in self.groups.keys() & set(names):
            signals = GroupSignals.thinned(subsample, np.flatnonzero(names == name), _SIGNALS_TO_MATCH)
            candidates = [self.groups[name], *self._candidates()]
            totals = np.array([self._log_likelihoods(signals, group).sum() for group in candidates])
            if totals.max() - totals[0] > max(_CLEARLY_BETTER * len(signals.values), _DECISIVE):
                logger.debug("%s %r has the levels of another group, and takes those", self.kind, name)
                groups[name] = candidates[int(totals.argmax())]
        return replace(self, groups=groups)

    def rescale(self, reads: Reads, names: np.ndarray) -> Reads:
        """The reads with their signals on the run's scale."""
        signals = reads.signals.copy()
        nucleotides = encode(reads.flow_order)
        for group, rows in self._rows_by_group(reads, names):
            if group.scale:
                signals[rows] = group.scale.to_reference(signals[rows], nucleotides)
            if group.curve and self.run_curve:
                bend = Bend(self.run_scale, self.run_curve, group.curve)
                signals[rows] = bend.to_reference(signals[rows], nucleotides)
        return replace(reads, signals=signals)

    def _rows_by_group(self, reads: Reads, names: np.ndarray) -> list[tuple[Group, np.ndarray]]:
        rows = rows_by_name(names)
        chosen = [(self.groups[name], own) for name, own in rows.items() if name in self.groups]
        strangers = [own for name, own in rows.items() if name not in self.groups]
        if strangers:
            chosen += self._by_signals(reads, np.sort(np.concatenate(strangers)))
        return chosen

    def _by_signals(self, reads: Reads, rows: np.ndarray) -> list[tuple[Group, np.ndarray]]:
        """A read of no known group, such as a bare row of signals, takes the levels that suit it best."""
        signals = GroupSignals.of(reads, rows)
        candidates = self._candidates()
        totals = np.zeros((len(candidates), len(rows)))
        for number, group in enumerate(candidates):
            totals[number] = np.bincount(signals.reads, self._log_likelihoods(signals, group), len(rows))
        best = totals.argmax(axis=0)
        return [(group, rows[best == number]) for number, group in enumerate(candidates)]

    def _candidates(self) -> list[Group]:
        """The run's levels first, and then groups' levels from the dimmest to the brightest."""
        gains = {group: group.scale.gain.mean() for group in self.groups.values() if group.scale}
        groups = sorted(gains, key=lambda group: gains[group])
        some = [groups[number] for number in evenly_spaced(len(groups) - 1, _MOST_CANDIDATES - 1)]
        return [Group(None), *some, *groups[-1:]]

    def _log_likelihoods(self, signals: GroupSignals, group: Group) -> np.ndarray:
        return log_likelihoods(
            signals, levels_of(group, self.run_scale), self.width, group.curve or self.run_curve
        )

    def to_dict(self) -> dict[str, Any]:
        groups = {}
        for name, group in self.groups.items():
            groups[name] = {
                "scale": group.scale and group.scale.to_dict(),
                "curve": group.curve and group.curve.to_dict(),
                "inside": group.inside,
            }
        return {
            "kind": self.kind,
            "grid": self.grid._asdict() if self.grid else None,
            "run_scale": self.run_scale.to_dict(),
            "run_curve": self.run_curve and self.run_curve.to_dict(),
            "width": round(self.width, 6),
            "groups": groups,
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Grouping:
        if saved["kind"] not in GROUP_KINDS:
            raise ValueError("a kind of group is unknown to this version")
        groups = {}
        for name, group in saved["groups"].items():
            scale = None if group["scale"] is None else Scale.from_dict(group["scale"])
            curve = None if group["curve"] is None else Curve.from_dict(group["curve"])
            groups[name] = Group(scale, {kind: str(outer) for kind, outer in group["inside"].items()}, curve)
        if not any(group.scale for group in groups.values()):
            raise ValueError(f"no {saved['kind']} has levels of its own")
        grid = None
        if saved["grid"] is not None:
            numbers = [saved["grid"][name] for name in ChipGrid._fields]
            grid = ChipGrid(*checked_array("the chip's grid", numbers, (5,), least=0).astype(int).tolist())
            if min(grid.region_rows, grid.region_columns, grid.regions) < 1 or grid.regions > 100:
                raise ValueError("the chip's grid is impossible")
        width = float(checked_array("the width of the peaks", saved["width"], (), least=1e-3))
        has_curves = any(group.curve for group in groups.values())
        run_curve = Curve.from_dict(saved["run_curve"]) if has_curves else None
        return cls(saved["kind"], groups, Scale.from_dict(saved["run_scale"]), width, grid, run_curve)


def levels_of(group: Group, run_scale: Scale) -> Scale:
    """A group's signals against the nominal levels."""
    return group.scale.after(run_scale) if group.scale else run_scale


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
        return reads.with_columns(instrument_signals=instrument_signals)

    def to_list(self) -> list[dict[str, Any]]:
        return [grouping.to_dict() for grouping in self.groupings]

    @classmethod
    def from_list(cls, saved: list[dict[str, Any]]) -> Groups:
        return cls(tuple(Grouping.from_dict(grouping) for grouping in saved))


def _gains(given: np.ndarray, rescaled: np.ndarray) -> np.ndarray:
    """The gain that was taken out of each read."""
    return (given.std(axis=1) + 1e-9) / (rescaled.std(axis=1) + 1e-9)


def rows_by_name(names: np.ndarray) -> dict[str, np.ndarray]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        rows.setdefault(name, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}
