"""Which group each read belongs to."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div

FILE = "file"
READ_GROUP = "read group"
PLATE_REGION = "plate region"
CHIP_REGION = "chip region"
KINDS = (FILE, READ_GROUP, PLATE_REGION, CHIP_REGION)

# A 454 name holds seven characters for the run, two digits for the region and five characters for the well.
_PLATE_NAME = re.compile(r"([A-Z0-9]{7}\d\d)[A-Z0-9]{5}(?![A-Za-z0-9])")
_CHIP_NAME = re.compile(r"[^:]*:(\d{1,6}):(\d{1,6})(?![\d:])")
_READS_IN_REGION = 60  # A region with fewer reads in the subsample could hardly show its levels.
_MOST_REGIONS = 8  # This many lie along each side of a chip.
_MARGIN = 0.02  # The subsample misses the outermost wells, so the grid reaches this much further.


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
        margin = (_MARGIN * np.ptp(wells, axis=0)).astype(int)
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
        rows = column(self.reads, "row")
        columns = column(self.reads, "column")
        if rows is not None and columns is not None:
            return np.column_stack([rows, columns]).astype(np.int64)
        matches = map(_CHIP_NAME.match, self.reads.names)
        wells = [(int(found[1]), int(found[2])) if found else (-1, -1) for found in matches]
        return np.array(wells, np.int64).reshape(-1, 2)
