"""How Torrent Suite's BaseCaller reads and applies a calibration, in plain Python and for one flow at a time.

Whatever would make BaseCaller drop a model, leave a well uncalibrated or abort is an AssertionError here.
"""

import json
import math
from pathlib import Path

LONGEST = 23


class Grid:
    """BaseCaller is given the number of regions, and works out their size by itself."""

    def __init__(self, offset, size, regions, window):
        self.offset = offset
        self.size = size
        self.regions = regions
        self.window = window

    def cell(self, x, y, flow):
        place = []
        for well, offset, size, regions in zip((x, y), self.offset, self.size, self.regions, strict=True):
            assert offset <= well < offset + size, "the well lies outside the block"
            place.append((well - offset) // math.ceil(size / regions))
        return (*place, flow // self.window)


class BaseCaller:
    def __init__(self, path, flow_order):
        document = json.loads(Path(path).read_text())
        self.flow_order = flow_order
        self._read_lines(document["LinearModel"])
        self._read_histogram(document["HPHistogram"])

    def _read_lines(self, outer):
        assert outer["MagicCode"] == "6d5b9d29ede5f176a4711d415d769108"
        model = outer[outer["MasterKey"]]
        assert model["flowEnd"] + 1 == len(self.flow_order)
        offset = outer["MasterCol"], outer["MasterRow"]
        size = model["xMax"] - offset[0] + 1, model["yMax"] - offset[1] + 1
        regions = math.ceil(size[0] / model["xSpan"]), math.ceil(size[1] / model["ySpan"])
        self.grid = Grid(offset, size, regions, model["flowSpan"])
        self.shortest = model["min_hp_calibrated"]
        self.longest = model["max_hp_calibrated"] - 1
        self.lines = {}
        for entry in model["modelParameters"]:
            assert entry["paramA"] > 0
            cell = self.grid.cell(entry["xMin"], entry["yMin"], entry["flowStart"])
            self.lines[cell, chr(entry["flowBase"]), entry["refHP"]] = entry["paramA"], entry["paramB"]

    def _read_histogram(self, model):
        assert model["MagicCode"] == "5131cef78deb965eca8bba4bc517319b"
        grid = Grid(
            (model["block_offset_x"], model["block_offset_y"]),
            (model["block_size_x"], model["block_size_y"]),
            (model["num_regions_x"], model["num_regions_y"]),
            model["flow_window_size"],
        )
        assert vars(grid) == vars(self.grid), "the lines are looked up by the histogram's region and window"
        assert model["num_flow_windows"] * grid.window >= len(self.flow_order)
        self.bins = model["num_bins"]
        self.polished = model["num_hps"]
        self.shifts = {grid.cell(*entry["element_start_xyflow"]): entry for entry in model["RegionData"]}
        assert len(self.shifts) == len(model["RegionData"]) == self.cells
        for entry in model["RegionData"]:
            for base in "ACGT":
                assert len(entry[base]) == self.polished + 2
                assert all(self.bins - entry[base][n] + entry[base][n + 1] > 0 for n in range(self.polished))

    @property
    def cells(self):
        return math.prod(self.grid.regions) * math.ceil(len(self.flow_order) / self.grid.window)

    @property
    def header_lines(self):
        """The header of a BAM file gets every line, whether the file had it or not."""
        return self.cells * 4 * (self.longest - self.shortest + 1)

    def expected(self, well, flow, length, prediction):
        """The search leaves an empty flow alone, and holds the last line for all longer homopolymers."""
        if length < max(self.shortest, 1):
            return prediction
        key = self.grid.cell(*well, flow), self.flow_order[flow], min(length, self.longest)
        gain, offset = self.lines.get(key, (1, 0))
        return gain * prediction + offset

    def call(self, well, flow, signal, leak=0.0, in_phase=1.0):
        """The length with the nearest expected signal, moved by one if it is beyond a shifted threshold."""
        levels = [self.expected(well, flow, n, leak + n * in_phase) for n in range(LONGEST + 1)]
        length = min(range(LONGEST + 1), key=lambda n: abs(signal - levels[n]))
        if length >= self.polished:
            return length
        neighbour = length + 1 if signal > levels[length] or length == 0 else length - 1
        residual = (signal - levels[length]) / abs(levels[neighbour] - levels[length])
        position = int((0.5 + residual) * self.bins)
        shifts = self.shifts[self.grid.cell(*well, flow)][self.flow_order[flow]]
        if length > 0 and position < shifts[length]:
            return length - 1
        return length + (position >= self.bins + shifts[length + 1])
