"""The file that Torrent Suite's BaseCaller takes with ``--calibration-json``.

BaseCaller predicts each signal from a read's bases and its phasing. The file has two models, which share one
grid of regions and windows of flows:

- ``LinearModel`` has a line for each nucleotide and length, from the prediction to the expected signal.
  BaseCaller searches with it, and copies it into the header of every BAM file, so it is kept small.
- ``HPHistogram`` then moves the thresholds between lengths. It stays out of the header, and carries what the
  lines cannot: the signal of an empty flow, and the bend of long homopolymers.

Both are fitted to the signal that a calibration expects of each length on each flow.
"""

from __future__ import annotations

import json
import logging
from collections import Counter
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy

from calibrator.core.flow_order import NUCLEOTIDES, encode, flows_of
from calibrator.core.subsample import ceil_div
from calibrator.errors import UsageError
from calibrator.phasing import Phasing
from calibrator.phasing.model import phased_signals
from calibrator.phasing.tuning import LEAST_IN_PHASE
from calibrator.signals.groups import Grouping
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

logger = logging.getLogger(__name__)

_LINEAR_MAGIC = "6d5b9d29ede5f176a4711d415d769108"
_HISTOGRAM_MAGIC = "5131cef78deb965eca8bba4bc517319b"
_ANY_CHIP = 2**16  # No chip has this many wells along a side.

_LENGTHS = np.arange(TABLE_LENGTHS + 1)
_LENGTH_WEIGHTS = 0.4**_LENGTHS  # Each further base makes a homopolymer about this much rarer.
# Lengths from 1 to this have a line. BaseCaller uses the last for all longer homopolymers too.
_LINES = 3
# A header gets about 150 bytes for each line, and has all four nucleotides in every region and window.
_MOST_HEADER_LINES = 4000
_LEAST_STEP = 0.25  # A base adds at least this share of its predicted signal, since BaseCaller divides by it.
_BINS = 100  # Thresholds move by whole bins, of which this many lie between two lengths.
_MOST_BINS = 45  # With half of the bins, two thresholds could meet.

_TEMPLATES = 200  # So many random templates show what phasing makes of each length.
_POOLED_FLOWS = 15
_POINTS_ALONG_REGION = 8  # A region's levels are the mean over a lattice of wells.

Pair = tuple[int, int]  # Columns and rows of wells.


def checked_pair(name: str, pair: Pair | None, least: int) -> Pair | None:
    if pair is None:
        return None
    if np.shape(pair) != (2,) or not all(isinstance(n, Integral) and least <= n <= _ANY_CHIP for n in pair):
        raise UsageError(f"a block's {name} is two whole numbers from {least} to {_ANY_CHIP}, not {pair!r}")
    return int(pair[0]), int(pair[1])


@dataclass(frozen=True)
class Block:
    """The wells that a file covers, in equal regions."""

    size: Pair
    offset: Pair
    regions: Pair  # The most that lie along each side.

    @classmethod
    def of(cls, size: Pair | None, offset: Pair | None, chip: Grouping | None, regions: Pair) -> Block:
        """What the user gave, or else the part of the chip that has regions of its own, or else any chip."""
        default = cls((_ANY_CHIP, _ANY_CHIP), (0, 0), regions)
        if chip and chip.grid:
            grid = chip.grid
            extent = grid.regions * grid.region_columns, grid.regions * grid.region_rows
            default = cls(extent, (grid.first_column, grid.first_row), regions)
        if size is None and offset is None:
            return default
        return cls(size or default.size, offset or (0, 0), regions)

    def sides(self, axis: int) -> list[range]:
        """The columns (axis 0) or the rows (axis 1) of each region along that side."""
        wells = range(self.offset[axis], self.offset[axis] + self.size[axis])
        span = ceil_div(len(wells), self.regions[axis])
        return [wells[start : start + span] for start in range(0, len(wells), span)]

    def rectangles(self) -> list[tuple[range, range]]:
        return [(columns, rows) for rows in self.sides(1) for columns in self.sides(0)]


class _Windows:
    """Windows of flows. The flows of one nucleotide in one window are a cell, and share their parameters."""

    def __init__(self, flow_order: str, span: int) -> None:
        self.flows = len(flow_order)
        self.span = span
        self.starts = range(0, self.flows, span)
        nucleotides = encode(flow_order)
        self.cells = np.arange(self.flows) // span * len(NUCLEOTIDES) + nucleotides
        # A flow that repeats the one before it builds nothing, so its levels hardly matter.
        is_repeat = np.r_[False, nucleotides[1:] == nucleotides[:-1]]
        self.weights = np.where(is_repeat, 1e-12, 1.0)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Flows × lengths, with each flow's values replaced by the mean of its cell."""
        sums = np.zeros((self.cells.max() + 1, values.shape[1]))
        np.add.at(sums, self.cells, values * self.weights[:, None])
        return sums[self.cells] / np.bincount(self.cells, self.weights)[self.cells, None]

    def first_flows(self) -> list[tuple[int, str, int]]:
        """The window's start, the nucleotide and the first flow of each cell that has any."""
        cells, flows = np.unique(self.cells, return_index=True)
        windows, nucleotides = np.divmod(cells, len(NUCLEOTIDES))
        bases = [NUCLEOTIDES[nucleotide] for nucleotide in nucleotides]
        return list(zip((windows * self.span).tolist(), bases, flows.tolist(), strict=True))


class _Layout(NamedTuple):
    misfit: float  # The mean square by which the expected signals differ within their cells.
    header_lines: int
    block: Block
    windows: _Windows
    expected: list[np.ndarray]  # Flows × lengths, for each of the block's rectangles.


class _Fitted(NamedTuple):
    """One region's parameters. Each is flows × lengths, and equal within a cell."""

    gains: np.ndarray
    offsets: np.ndarray
    shifts: np.ndarray  # In bins, for the threshold above each length.


def torrent_json(
    phasing: Phasing, thresholds: Thresholds, chip: Grouping | None, size: Pair | None, offset: Pair | None
) -> bytes:
    """The file for a block of wells. ``chip`` has the regions with levels of their own, if there are any."""
    flow_order = thresholds.flow_order
    predicted = _typical_predictions(phasing, flow_order)
    # The name "" stands for the run as a whole.
    tables = {"": thresholds}
    if chip:
        tables |= {name: thresholds.scaled([own.scale]) for name, own in chip.groups.items() if own.scale}
    expected = {name: _expected_signals(phasing, table, predicted) for name, table in tables.items()}

    finest = chip.grid.regions if chip and chip.grid else 1
    counts = sorted({1, min(2, finest), ceil_div(finest, 2), finest})
    blocks = [Block.of(size, offset, chip, (across, down)) for across in counts for down in counts]
    layouts = [layout for block in blocks for layout in _layouts(flow_order, expected, block, chip)]
    _, _, block, windows, by_region = min(layouts, key=lambda layout: (layout.misfit, layout.header_lines))
    if block.regions == (1, 1):
        # One region need not end where the fitted wells do.
        block = Block.of(size, offset, None, block.regions)
    logger.debug("the file has %d regions, and windows of %d flows", len(by_region), windows.span)

    fits = [_fit(windows.means(predicted), windows.means(signals)) for signals in by_region]
    models = {
        "LinearModel": _linear_model(block, windows, fits),
        "HPHistogram": _histogram(block, windows, fits),
    }
    return json.dumps(models, separators=(",", ":"), allow_nan=False).encode() + b"\n"


# What the calibration expects.


def _typical_predictions(phasing: Phasing, flow_order: str) -> np.ndarray:
    """Flows × lengths: what leaks in from other flows, plus the length times the share that is in phase."""
    flows = len(flow_order)
    letters = np.random.default_rng(0).choice(list(NUCLEOTIDES), (_TEMPLATES, flows))
    lengths = np.array([np.bincount(flows_of("".join(row), flow_order), minlength=flows) for row in letters])
    signals = phased_signals(lengths, flow_order, phasing.carry_forward, phasing.incomplete_extension, 0)

    def pooled(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter1d(values.sum(axis=0, dtype=float), _POOLED_FLOWS)

    # The added 1 keeps both defined on a stretch where every template is empty, or none is.
    leak = pooled(signals * (lengths == 0)) / (pooled(lengths == 0) + 1)
    in_phase = (pooled((signals - leak) * (lengths > 0)) + 1) / (pooled(lengths) + 1)
    return leak[:, None] + in_phase.clip(min=LEAST_IN_PHASE)[:, None] * _LENGTHS


def _expected_signals(phasing: Phasing, thresholds: Thresholds, predicted: np.ndarray) -> np.ndarray:
    """Flows × lengths. The phasing stage's levels hold most, and the table has what that stage left over."""
    levels = phasing.levels.table(thresholds.flow_order)
    levels = levels[:, _LENGTHS.clip(max=levels.shape[1] - 1)]
    leak = predicted[:, :1]
    in_phase = predicted[:, 1:2] - leak
    return levels["gain"] * (leak + in_phase * thresholds.by_flow(thresholds.levels)) + levels["offset"]


# Regions and windows compete for the room in a header.


def _layouts(
    flow_order: str, expected: dict[str, np.ndarray], block: Block, chip: Grouping | None
) -> list[_Layout]:
    """The block with each of the narrowest windows that it has room for."""
    rectangles = block.rectangles()
    shares = [_shares_of_regions(columns, rows, chip) for columns, rows in rectangles]
    parts = [[(share, expected.get(name, expected[""])) for name, share in own.items()] for own in shares]
    means = [np.sum([share * signals for share, signals in own], axis=0) for own in parts]

    window_lines = len(rectangles) * len(NUCLEOTIDES) * _LINES
    narrowest = ceil_div(len(flow_order), max(_MOST_HEADER_LINES // window_lines, 1))
    layouts = []
    # A wider window loses nothing as long as no nucleotide flows twice in it.
    for span in range(narrowest, narrowest + len(NUCLEOTIDES)):
        windows = _Windows(flow_order, span)
        misfit = 0.0
        for own, mean in zip(parts, means, strict=True):
            kept = windows.means(mean)
            for share, signals in own:
                misfit += share * np.average((signals - kept) ** 2 @ _LENGTH_WEIGHTS, weights=windows.weights)
        header_lines = window_lines * len(windows.starts)
        layouts.append(_Layout(round(misfit / len(parts), 9), header_lines, block, windows, means))
    return layouts


def _shares_of_regions(columns: range, rows: range, chip: Grouping | None) -> dict[str, float]:
    """The share of a rectangle that lies in each of the chip's regions."""
    if chip is None or chip.grid is None:
        return {"": 1.0}
    points = (np.arange(_POINTS_ALONG_REGION) + 0.5) / _POINTS_ALONG_REGION
    counts = Counter(
        chip.grid.region_at(rows[int(down * len(rows))], columns[int(across * len(columns))])
        for down in points
        for across in points
    )
    return {name: count / counts.total() for name, count in counts.items()}


# The two models.


def _fit(predicted: np.ndarray, expected: np.ndarray) -> _Fitted:
    """The lines that come closest to the expected signals, and the shifts that make up the difference."""
    # BaseCaller's search expects an empty flow at its prediction, whatever the file says.
    gains = np.ones(predicted.shape)
    offsets = np.zeros(predicted.shape)
    for length in range(1, _LINES):
        ends = (_LENGTHS == 0) | (length == _LENGTHS)
        gains[:, [length]], offsets[:, [length]] = _line(predicted, expected, ends)
    longest = _LENGTH_WEIGHTS * (_LENGTHS >= _LINES)
    gains[:, _LINES:], offsets[:, _LINES:] = _line(predicted, expected, longest)

    # Our own thresholds favour shorter lengths. On BaseCaller's calls that does harm, so these lie midway.
    on_lines = gains * predicted + offsets
    misses = expected - on_lines
    steps = np.maximum(np.diff(on_lines), _LEAST_STEP * np.diff(predicted))
    shifts = np.rint(_BINS * (misses[:, :-1] + misses[:, 1:]) / 2 / steps)
    return _Fitted(gains.round(4), offsets.round(4), shifts.clip(-_MOST_BINS, _MOST_BINS).astype(int))


def _line(predicted: np.ndarray, expected: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the offset of each flow as columns, by least squares with a weight for each length."""
    shares = weights[:, None] / weights.sum()
    centred = predicted - predicted @ shares
    gain = np.maximum((centred * expected) @ shares / (centred**2 @ shares), _LEAST_STEP)
    return gain, (expected - gain * predicted) @ shares


def _linear_model(block: Block, windows: _Windows, fits: list[_Fitted]) -> dict[str, Any]:
    """All ends are inclusive here but that of the lengths. A cell without flows needs no entry."""
    entries = [
        {
            "flowBase": ord(base),
            "flowStart": start,
            "flowEnd": start + windows.span - 1,
            "xMin": columns[0],
            "xMax": columns[-1],
            "yMin": rows[0],
            "yMax": rows[-1],
            "refHP": length,
            "paramA": float(fit.gains[flow, length]),
            "paramB": float(fit.offsets[flow, length]),
        }
        for (columns, rows), fit in zip(block.rectangles(), fits, strict=True)
        for start, base, flow in windows.first_flows()
        for length in range(1, _LINES + 1)
    ]
    x, y = block.offset
    key = f"calibrator.block_X{x}_Y{y}"
    model = {
        "flowStart": 0,
        "flowEnd": windows.flows - 1,
        "flowSpan": windows.span,
        "xMin": x,
        "xMax": x + block.size[0] - 1,
        "xSpan": len(block.sides(0)[0]),
        "yMin": y,
        "yMax": y + block.size[1] - 1,
        "ySpan": len(block.sides(1)[0]),
        "min_hp_calibrated": 1,
        "max_hp_calibrated": _LINES + 1,
        "modelParameters": entries,
    }
    return {"MagicCode": _LINEAR_MAGIC, "MasterKey": key, "MasterCol": x, "MasterRow": y, key: model}


def _histogram(block: Block, windows: _Windows, fits: list[_Fitted]) -> dict[str, Any]:
    """Every region and window needs an entry, with a list for each nucleotide."""
    entries: list[dict[str, list[int]]] = []
    for (columns, rows), fit in zip(block.rectangles(), fits, strict=True):
        # A list starts with a threshold below length 0, and ends with one that is never read.
        lists = np.pad(fit.shifts, [(0, 0), (1, 1)])
        unmoved = dict.fromkeys(NUCLEOTIDES, [0] * lists.shape[1])
        by_start: dict[int, dict[str, list[int]]] = {
            start: {"element_start_xyflow": [columns[0], rows[0], start], **unmoved}
            for start in windows.starts
        }
        for start, base, flow in windows.first_flows():
            by_start[start][base] = lists[flow].tolist()
        entries += by_start.values()
    return {
        "MagicCode": _HISTOGRAM_MAGIC,
        "num_hps": TABLE_LENGTHS,
        "num_bins": _BINS,
        "block_offset_x": block.offset[0],
        "block_offset_y": block.offset[1],
        "block_size_x": block.size[0],
        "block_size_y": block.size[1],
        "num_regions_x": len(block.sides(0)),
        "num_regions_y": len(block.sides(1)),
        "flow_window_size": windows.span,
        "num_flow_windows": len(windows.starts),
        "RegionData": entries,
    }
