"""Shifts on one strand, and a gain that falls across the chip."""

import numpy as np
import pytest

from calibrator import io
from calibrator.cli.main import main
from calibrator.errors import UsageError
from calibrator.simulation import StrandShift, random_genome, simulate, simulate_chip

# The 9-mer at positions 60 to 68 is the only homopolymer of its length.
TEMPLATE = random_genome(59, seed=1) + "C" + "A" * 9 + "C" + random_genome(200, seed=2)


@pytest.mark.parametrize(("strand", "letter"), [("+", "A"), ("-", "T")])
@pytest.mark.parametrize("library", [{"fragment_length": 90}, {"primer": "ACG", "both_strands": True}])
def test_a_shift_moves_one_homopolymer_on_one_strand(strand, letter, library):
    options = {"templates": [TEMPLATE, random_genome(100)], "flows": 500, **library}
    plain = simulate(600, **options)
    shifted = simulate(600, shifts=[StrandShift(64, 0.7, strand=strand, spread=0.1)], **options)
    moved = shifted.reads.signals - plain.reads.signals
    is_letter = np.array(list(plain.reads.flow_order)) == letter
    is_place = (plain.lengths == 9) & is_letter
    assert is_place.sum() > 30
    assert (moved[is_place].mean(), moved[is_place].std()) == pytest.approx((0.7, 0.1), abs=0.04)
    # Only fragments that end inside the 9-mer see it with another length.
    assert not moved[:, ~is_letter].any()
    assert np.count_nonzero(moved[~is_place]) < 0.15 * is_place.sum()


def test_the_command_counts_a_shifts_position_from_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.fa").write_text(">a\nCATTG\n")
    options = "--templates in.fa --amplicon --noise 0 --reads 3 --shift 1:2:+:1 -o run.sff"
    assert main(["simulate", *options.split()]) == 0
    assert io.read("run.sff").sequences() == ["CAATTG"] * 3


def test_gain_falls_with_the_column_in_each_name(tmp_path):
    options = "--reads 200 --flows 40 --noise 0 --chip-shape 20,11 --gain-falloff 0.2"
    assert main(["simulate", *options.split(), "-o", str(tmp_path / "run.bam")]) == 0
    reads = io.read(tmp_path / "run.bam")
    rows, columns = np.array([name.split(":")[1:] for name in reads.names], int).T
    assert len(set(reads.names)) == 200
    assert (rows.max(), columns.max()) == (19, 10)
    np.testing.assert_allclose(reads.signals[:, 0], 1 - 0.02 * columns, atol=1e-6)


def test_few_reads_cover_a_large_chip_evenly():
    names = simulate(1600, flows=8, gain_falloff=0).reads.names
    rows, columns = np.array([name.split(":")[1:] for name in names], int).T
    counts = np.histogram2d(rows, columns, bins=4, range=[(0, 1152), (0, 1280)])[0]
    assert counts.min() > 80


def test_gain_falls_across_raw_wells():
    uniform = simulate_chip(340, flows=20)
    falling = simulate_chip(340, flows=20, gain_falloff=0.2)
    np.testing.assert_allclose(falling.signals, uniform.signals * np.linspace(1, 0.8, 20)[:, None], atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"shifts": [StrandShift(5, 1)]},
        {"shifts": [StrandShift(50, 1)], "genome_size": 50},
        {"shifts": [StrandShift(5, 1, strand="-")], "genome_size": 50, "amplicon": True},
        {"chip_shape": (2, 2)},
        {"gain_falloff": 2},
    ],
)
def test_bad_options(options):
    with pytest.raises(UsageError):
        simulate(5, **options)
