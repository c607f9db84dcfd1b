"""A calibration in the formats that other programs read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.stored_json import to_json
from calibrator.core.subsample import ceil_div
from calibrator.errors import UsageError
from calibrator.notices import TORRENT_LIMITED, Notices
from calibrator.signals.groups import Grouping
from calibrator.signals.model import Peaks
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

# The lookup table is for the denoisers of mothur and AmpliconNoise.
# They fix these two: lengths run from 0 to 9, and signals from 0.00 to 9.99.
_LOOKUP_LENGTHS = 10
_LOOKUP_SIGNALS = 1000
# The peaks are Student t distributions. With normal tails, one stray flow would keep a read out of its
# cluster.
_LOOKUP_FREEDOM = 5
_LEAST_MASS = 1e-100

# Torrent Suite's BaseCaller takes thresholds as JSON, with --calibration-json.
_TORRENT_MAGIC = "5131cef78deb965eca8bba4bc517319b"
_TORRENT_BINS = 100
_SHIFTED = 3  # Only this many thresholds move, since by default BaseCaller leaves calls of 4 or more alone.
_TORRENT_REACH = _TORRENT_BINS // 4  # Torrent Suite's own trainer moves a threshold no further.
_ANY_CHIP = 2**16  # No chip has this many wells along a side.

Pair = tuple[int, int]  # Columns and rows of wells.


def threshold_table(thresholds: Thresholds) -> bytes:
    """The thresholds as a tab-separated table, for a base-caller in any language."""
    header = ["flow", "nucleotide", *(f"min_{length + 1}" for length in range(TABLE_LENGTHS))]
    lines = ["\t".join(header)]
    cuts = thresholds.by_flow(thresholds.cuts).tolist()
    for flow, base in enumerate(thresholds.flow_order):
        lines.append("\t".join([str(flow + 1), base, *map(repr, cuts[flow])]))
    return ("\n".join(lines) + "\n").encode()


def lookup_table(peaks: Peaks) -> bytes:
    """For each length, -ln P(length) and then -ln P(signal | length) for each signal in hundredths."""
    shares = peaks.shares[:_LOOKUP_LENGTHS, None]
    centres = peaks.centres[:_LOOKUP_LENGTHS, None]
    widths = peaks.spreads[:_LOOKUP_LENGTHS, None] * np.sqrt((_LOOKUP_FREEDOM - 2) / _LOOKUP_FREEDOM)
    # Signals are written from 0 and read up to 9.99, so the two outer bins take the tails.
    edges = np.r_[-np.inf, (np.arange(1, _LOOKUP_SIGNALS) - 0.5) / 100, np.inf]
    standard = (edges - centres) / widths
    # Far above a peak the distribution function rounds to 1, so that side is taken from its mirror image.
    below = np.diff(scipy.special.stdtr(_LOOKUP_FREEDOM, standard))
    above = -np.diff(scipy.special.stdtr(_LOOKUP_FREEDOM, -standard))
    masses = np.where(standard[:, 1:] < 0, below, above)
    probabilities = np.hstack([shares / shares.sum(), masses]).clip(_LEAST_MASS, 1)
    costs = np.abs(np.log(probabilities))
    return "".join(f"{cost:.6f}\n" for cost in costs.ravel()).encode()


@dataclass(frozen=True)
class Block:
    """The wells that a file covers, in equal regions."""

    size: Pair
    offset: Pair
    regions: int  # The number along each side.

    @classmethod
    def of(cls, size: Pair | None, offset: Pair | None, chip: Grouping | None) -> Block:
        """What the user gave, or else the part of the chip that has regions of its own, or else any chip."""
        default = cls((_ANY_CHIP, _ANY_CHIP), (0, 0), 1)
        if chip and chip.grid:
            grid = chip.grid
            extent = grid.regions * grid.region_columns, grid.regions * grid.region_rows
            default = cls(extent, (grid.first_column, grid.first_row), grid.regions)
        if size is None and offset is None:
            return default
        return cls(size or default.size, offset or (0, 0), default.regions)

    def corners(self) -> Iterator[tuple[Pair, Pair]]:
        """The first well and the middle one of each region."""
        width = ceil_div(self.size[0], self.regions)
        height = ceil_div(self.size[1], self.regions)
        for across in range(self.regions):
            for down in range(self.regions):
                x = self.offset[0] + across * width
                y = self.offset[1] + down * height
                yield (x, y), (x + width // 2, y + height // 2)


def checked_pair(name: str, pair: Pair | None, least: int) -> Pair | None:
    if pair is None:
        return None
    if np.shape(pair) != (2,) or not all(isinstance(n, Integral) and least <= n <= _ANY_CHIP for n in pair):
        raise UsageError(f"a block's {name} is two whole numbers from {least} to {_ANY_CHIP}, not {pair!r}")
    return int(pair[0]), int(pair[1])


def torrent_json(thresholds: Thresholds, block: Block, chip: Grouping | None, notices: Notices) -> bytes:
    """Each region of the block gets the thresholds of the chip's region in which its middle lies."""
    entries = []
    for corner, (x, y) in block.corners():
        own = thresholds
        if chip and chip.grid:
            group = chip.groups.get(chip.grid.region_at(y, x))
            if group and group.scale:
                own = thresholds.scaled([group.scale])
        entries += _region_entries(own, corner, notices)
    histogram = {
        "MagicCode": _TORRENT_MAGIC,
        "num_hps": _SHIFTED + 1,
        "num_bins": _TORRENT_BINS,
        "block_offset_x": block.offset[0],
        "block_offset_y": block.offset[1],
        "block_size_x": block.size[0],
        "block_size_y": block.size[1],
        "num_regions_x": block.regions,
        "num_regions_y": block.regions,
        "flow_window_size": thresholds.window,
        "num_flow_windows": thresholds.cuts.shape[1],
        "RegionData": entries,
    }
    return to_json({"HPHistogram": histogram})


def _region_entries(thresholds: Thresholds, corner: Pair, notices: Notices) -> list[dict[str, Any]]:
    """An entry for each window of flows, with each threshold's distance from n + 0.5 in bins."""
    distances = thresholds.cuts[..., :_SHIFTED] - (np.arange(_SHIFTED) + 0.5)
    shifts = np.rint(distances * _TORRENT_BINS).astype(np.int64)
    if (np.abs(shifts) > _TORRENT_REACH).any():
        notices.add(TORRENT_LIMITED(limit=_TORRENT_REACH / _TORRENT_BINS))
    # BaseCaller's lists start with a threshold below length 0, and end with two that stay where they are.
    shifts = np.pad(shifts.clip(-_TORRENT_REACH, _TORRENT_REACH), [(0, 0), (0, 0), (1, 2)])
    entries = []
    for window in range(shifts.shape[1]):
        by_nucleotide = dict(zip(NUCLEOTIDES, shifts[:, window].tolist(), strict=True))
        entries.append({"element_start_xyflow": [*corner, window * thresholds.window], **by_nucleotide})
    return entries
