"""The file for Torrent Suite, as a plain model of its BaseCaller applies it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.base_caller import BaseCaller

import calibrator
from calibrator.calibration import Calibration
from calibrator.core.flow_order import encode, spell_out
from calibrator.errors import InputError
from calibrator.exports.torrent import torrent_json
from calibrator.io.wells import write_wells
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.model import phased_signals
from calibrator.signals.groups import CHIP_REGION, ChipGrid, Group, Grouping
from calibrator.thresholds.levels import Scale
from calibrator.thresholds.table import Thresholds

FLOWS = 120
ION = "TACGTACGTCTGAGCATCGATCGATGTACAGC"
ORDER = spell_out(ION, FLOWS)
RATES = (0.008, 0.008, 0.0)
WELL = (0, 0)


def skewed_run(reads, seed):
    """The lengths, predictions and signals of an instrument that saturates, and errs by base and by flow."""
    lengths = calibrator.simulate(reads, flows=FLOWS, flow_order=ION, seed=seed).lengths
    predictions = phased_signals(lengths, ORDER, *RATES)
    by_flow = np.random.default_rng(0).normal(0, 0.04, (2, FLOWS)) * (np.arange(FLOWS) > 8)
    gains = np.array([1.08, 0.94, 1.04, 0.94])[encode(ORDER)] + by_flow[0]
    signals = gains * predictions * (1 - 0.03 * (predictions - 1).clip(0)) + by_flow[1]
    noise = np.random.default_rng(seed).normal(0, 0.07, lengths.shape)
    return lengths, predictions, signals + noise * (1 + lengths / 4)


def calibrate_wells(folder, signals):
    with (folder / "1.wells").open("w+b") as file:
        write_wells(file, signals.reshape(-1, 10, FLOWS), ORDER, "TCAG")
    calibrator.calibrate(folder / "1.wells", folder, threads=1)
    return folder / "calibration.json"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return calibrate_wells(tmp_path_factory.mktemp("wells"), skewed_run(500, seed=1)[2])


@pytest.fixture
def load(fitted, tmp_path):
    """Exports levels that are known exactly, without phasing unless it is given, and reads them back."""

    def run(order=ORDER, *, levels=None, table=None, chip=None, size=None, offset=None, rate=0.0):
        phasing = replace(
            Calibration.load(fitted).phasing,
            carry_forward=rate,
            incomplete_extension=rate,
            levels=levels or PhasedLevels.initial(len(order)),
        )
        path = tmp_path / "Calibration.json"
        path.write_bytes(torrent_json(phasing, table or Thresholds.fixed(order), chip, size, offset))
        return BaseCaller(path, order)

    return run


def uneven_levels(flows):
    gains, offsets = np.random.default_rng(1).uniform(-0.1, 0.1, (2, flows))
    return replace(PhasedLevels.initial(flows), flow_gains=1 + gains, flow_offsets=offsets)


def saturating_table(order):
    table = Thresholds.fixed(order)
    return replace(table, levels=table.levels * (1 - 0.015 * (table.levels - 1)))


def chip_with_a_bright_corner(regions, gain):
    """A chip of 80 columns and 40 rows, from column 100 and row 10. Its last columns' first rows differ."""
    grid = ChipGrid(10, 100, 40 // regions, 80 // regions, regions)
    bright = Group(Scale.uniform(gain, 0.0, FLOWS))
    names = [name for name, (row, column) in grid.middles().items() if row < 30 and column >= 140]
    return Grouping(CHIP_REGION, dict.fromkeys(names, bright), Scale.uniform(1.0, 0.0, FLOWS), 0.1, grid)


def test_reads_that_were_not_fitted_lose_most_of_their_errors(fitted, tmp_path):
    calibrator.export(fitted, tmp_path / "Calibration.json", format="torrent")
    caller = BaseCaller(tmp_path / "Calibration.json", ORDER)
    lengths, predictions, signals = skewed_run(250, seed=2)
    # One more base on a flow shows the share of strands that are in phase there.
    in_phase = np.zeros(lengths.shape)
    for start in range(20):
        longer = lengths.copy()
        longer[:, start::20] += lengths[:, start::20] > 0
        in_phase[:, start::20] = (phased_signals(longer, ORDER, *RATES) - predictions)[:, start::20]
    leaks = predictions - lengths * in_phase

    places = np.nonzero(lengths)
    truth = lengths[places]
    plain = np.rint((signals - leaks)[places] / in_phase[places])
    flows = zip(places[1], signals[places], leaks[places], in_phase[places], strict=True)
    calls = np.array([caller.call(WELL, *flow) for flow in flows])
    assert (calls != truth).sum() < 0.35 * (plain != truth).sum()
    for length in range(2, 6):
        assert (calls != truth)[truth == length].sum() < (plain != truth)[truth == length].sum()


def test_every_threshold_lies_between_the_levels_of_its_own_flow(load):
    levels = uneven_levels(FLOWS)
    caller = load(levels=levels, table=saturating_table(ORDER))
    lengths = np.arange(10)
    for flow in range(FLOWS):
        signals = levels.flow_gains[flow] * lengths * (1 - 0.015 * (lengths - 1)) + levels.flow_offsets[flow]
        for length, middle in enumerate((signals[:-1] + signals[1:]) / 2):
            assert caller.call(WELL, flow, middle - 0.06) == length
            assert caller.call(WELL, flow, middle + 0.06) == length + 1


def test_saturation_shrinks_with_the_strands_that_are_in_phase(load):
    order = spell_out(ION, 400)
    table = Thresholds.fixed(order)
    table = replace(table, levels=np.minimum(table.levels, 0.4 + 0.8 * table.levels))
    caller = load(order, table=table, rate=0.01)
    lengths = calibrator.simulate(200, flows=400, flow_order=ION, seed=1).lengths
    predictions = phased_signals(lengths, order, 0.01, 0.01, 0)[:, 360:390]
    leak = predictions[lengths[:, 360:390] == 0].mean()
    in_phase = predictions[lengths[:, 360:390] == 1].mean() - leak
    assert in_phase < 0.7
    for length in (3, 6, 12):
        expected = caller.expected(WELL, 375, length, leak + length * in_phase)
        assert expected == pytest.approx(leak + (0.4 + 0.8 * length) * in_phase, abs=0.02)


@pytest.mark.parametrize(
    ("cycle", "flows", "window"),
    [("TACG", 402, 4), (ION, 521, 2), ("TACGGATC", 400, 4), (ION, 1100, 4), ("TACG", 8, 4)],
)
def test_windows_are_as_wide_as_loses_nothing_or_as_the_header_needs(load, cycle, flows, window):
    caller = load(spell_out(cycle, flows), levels=uneven_levels(flows))
    assert caller.grid.window == window
    assert caller.header_lines <= 4000


def test_regions_have_their_own_levels(load):
    caller = load(chip=chip_with_a_bright_corner(8, gain=1.2))
    assert (caller.grid.offset, caller.grid.size, caller.grid.regions) == ((100, 10), (80, 40), (2, 2))
    for well, level in {(100, 10): 2, (139, 29): 2, (140, 29): 2.4, (179, 10): 2.4, (179, 30): 2}.items():
        assert caller.expected(well, 50, 2, 2.0) == pytest.approx(level, abs=0.01)


def test_a_chip_is_divided_only_along_the_side_on_which_it_differs(load):
    caller = load(chip=chip_with_a_bright_corner(8, gain=1.2), size=(80, 20), offset=(100, 10))
    assert caller.grid.regions == (2, 1)


def test_regions_that_hardly_differ_leave_the_room_to_the_flows(load):
    order = spell_out(ION, 500)
    caller = load(order, levels=uneven_levels(500), chip=chip_with_a_bright_corner(2, gain=1.01))
    assert (caller.grid.regions, caller.grid.window) == ((1, 1), 2)
    assert caller.call((9000, 9000), 0, 1.0) == 1


@pytest.mark.parametrize("size", [(1, 1), (3, 50), (81, 39), (3392, 3792)])
def test_a_block_is_covered_to_its_last_well(load, size):
    caller = load(chip=chip_with_a_bright_corner(8, gain=1.2), size=size, offset=(139, 9))
    assert (caller.grid.offset, caller.grid.size) == ((139, 9), size)
    assert caller.call((138 + size[0], 8 + size[1]), FLOWS - 1, 1.1) == 1


def test_levels_that_fall_with_length_cannot_stop_the_base_caller(load):
    levels = PhasedLevels.initial(FLOWS)
    caller = load(levels=replace(levels, gains=levels.gains * [1, 2, 0.5, 2, 0.5, 0.5]))
    assert caller.call(WELL, 10, 0.0) == 0


def test_a_run_that_could_not_be_calibrated_is_refused(tmp_path):
    path = calibrate_wells(tmp_path, skewed_run(10, seed=1)[2])
    with pytest.raises(InputError, match="better off with its own"):
        calibrator.export(path, tmp_path / "Calibration.json", format="torrent")
    assert not (tmp_path / "Calibration.json").exists()
