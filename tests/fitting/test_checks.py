"""Reads that do not suit their flow order, or their calibration."""

import pytest
from support import FIXTURES, shared

import calibrator
from calibrator import Calibrator, CalibratorWarning, InputError, UsageError, simulate


@pytest.mark.parametrize(("true", "given"), [("TACG", "ion"), ("ion", "TACG")])
def test_a_wrong_flow_order_is_noticed(true, given):
    signals = simulate(100, flow_order=true).reads.signals
    with pytest.warns(CalibratorWarning, match="do not fit the flow order"):
        assert Calibrator(flow_order=given).fit(signals).method_ == "stored"


def test_a_noisy_run_is_not_taken_for_one():
    assert Calibrator().fit(simulate(200, noise=1.8).reads).method_ == "chain"


@pytest.mark.parametrize(("gain", "warned"), [(0.75, False), (0.9, True), (1, True)])
def test_apply_warns_of_a_calibration_from_another_kind_of_run(gain, warned, tmp_path):
    Calibrator().fit(simulate(200, gain=0.75).reads).save(tmp_path / "calibration.json")
    calibrator.write(simulate(200, gain=gain, seed=1).reads, tmp_path / "run.sff")
    written = calibrator.apply(tmp_path / "calibration.json", tmp_path / "run.sff", tmp_path / "reads.fastq")
    assert ["calibrate this run itself" in message for message in written.warnings] == [True] * warned


@pytest.mark.parametrize(("gain", "warned"), [(1, False), (0.95, False), (0.8, True)])
def test_a_region_that_differs_from_the_rest_is_named(gain, warned, tmp_path):
    small, large = tmp_path / "small.sff", tmp_path / "large.sff"
    calibrator.write(simulate(100).reads, small)
    calibrator.write(simulate(600, gain=gain, seed=1).reads, large)
    messages = calibrator.calibrate([large, small], tmp_path)["warnings"]
    assert [message.startswith(f"{small}: its signal levels") for message in messages] == [True] * warned


@pytest.mark.parametrize("job", [calibrator.calibrate, calibrator.quality_control])
def test_a_wrong_key_is_suspected_where_hardly_any_well_gives_a_read(job, tmp_path):
    wells = shared("data/ion-ecoli-wells/1.wells")
    assert "check --key" in "".join(job(wells, tmp_path, key="ATCG")["warnings"])
    assert job(wells, tmp_path)["warnings"] == []


def test_wells_that_give_no_read_are_refused(tmp_path):
    with pytest.raises(InputError, match="no well gave a read; check --key"):
        calibrator.calibrate(FIXTURES / "chip.wells", tmp_path, key="GGAT")


def test_objects_of_the_wrong_kind_are_named(tmp_path):
    with pytest.raises(UsageError, match=r"path of a calibration\.json, not a Calibrator"):
        calibrator.apply(Calibrator(), "run.sff", tmp_path / "reads.fastq")
    with pytest.raises(UsageError, match="takes Reads"):
        calibrator.write(simulate(2).lengths, tmp_path / "reads.fastq")
