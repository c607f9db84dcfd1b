"""Reads that do not suit their flow order, or their calibration."""

from dataclasses import replace

import numpy as np
import pytest
from support import FIXTURES, shared

import calibrator
from calibrator import Calibrator, CalibratorWarning, InputError, UsageError, simulate


@pytest.mark.parametrize(("true", "given"), [("TACG", "ion"), ("ion", "TACG")])
def test_a_wrong_flow_order_is_noticed(true, given):
    signals = simulate(100, flow_order=true).reads.signals
    with pytest.warns(CalibratorWarning, match="do not fit the flow order"):
        assert Calibrator(flow_order=given).fit(signals).method_ == "stored"
    assert calibrator.independence_test(signals, flow_order=given).verdict == "inconclusive"


def test_a_noisy_run_is_not_taken_for_one():
    assert Calibrator().fit(simulate(200, noise=1.8).reads).method_ == "chain"


@pytest.mark.parametrize(("gain", "warned"), [(0.75, False), (0.9, True), (1, True)])
def test_apply_warns_of_a_calibration_from_another_kind_of_run(gain, warned, tmp_path):
    Calibrator().fit(simulate(200, gain=0.75).reads).save(tmp_path / "calibration.json")
    calibrator.write(simulate(200, gain=gain, seed=1).reads, tmp_path / "run.sff")
    written = calibrator.apply(tmp_path / "calibration.json", tmp_path / "run.sff", tmp_path / "reads.fastq")
    assert ["calibrate this run itself" in message for message in written.warnings] == [True] * warned


@pytest.mark.filterwarnings("error")
def test_the_estimator_warns_of_another_run_or_another_unit():
    model, same, other = Calibrator().fit(simulate(200).reads), simulate(50, seed=1), simulate(50, gain=0.7)
    for signals in (same.reads, same.reads.signals[:10], same.reads.signals[0]):
        model.predict(signals)
    for signals in (other.reads, 100 * same.reads.signals, 100 * same.reads.signals[0]):
        with pytest.warns(CalibratorWarning, match="levels are not those of the fitted run"):
            model.predict(signals)


@pytest.mark.parametrize(("key", "given", "left"), [("TCAG", None, ""), ("", None, ""), ("TCAG", "", "TCAG")])
def test_the_key_of_bare_signals_is_found_unless_given(key, given, left):
    run = simulate(100, key=key, noise=0.3)
    called = Calibrator(flow_order="TACG", key=given).fit(run.reads.signals).call(run.reads.signals)
    assert [read[: 20 + len(left)] for read in called.sequences()] == [
        left + true[:20] for true in run.sequences
    ]


@pytest.mark.parametrize("job", [calibrator.calibrate, calibrator.quality_control])
@pytest.mark.parametrize(("gain", "bend", "warned"), [(1, 1, False), (0.8, 1, False), (1, 0.8, True)])
def test_a_file_that_no_levels_of_its_own_can_mend_is_named(job, gain, bend, warned, tmp_path):
    """A group's levels take up a gain, but not signals that grow less than in step with the length."""
    small, large = tmp_path / "small.sff", tmp_path / "large.sff"
    reads = simulate(100).reads
    calibrator.write(replace(reads, signals=np.minimum(reads.signals, reads.signals**bend)), small)
    calibrator.write(simulate(600, gain=gain, seed=1).reads, large)
    report = job([large, small], tmp_path)
    assert [text.startswith(f"{small}: its signal levels") for text in report["warnings"]] == [True] * warned
    assert (report["calibration"]["status"] == "mixed") == warned
    assert (report["independence"]["verdict"] == "inconclusive") == warned
    assert ("each file by itself" in report["summary"]["advice"]) == warned


@pytest.mark.parametrize("job", [calibrator.calibrate, calibrator.quality_control])
def test_a_wrong_key_is_suspected_where_hardly_any_well_gives_a_read(job, tmp_path):
    wells = shared("data/ion-ecoli-wells/1.wells")
    assert "check --key" in "".join(job(wells, tmp_path, key="ATCG")["warnings"])
    assert "check --key" not in "".join(job(wells, tmp_path)["warnings"])


def test_qc_expects_about_as_many_errors_of_raw_wells_as_calibrate(tmp_path):
    wells = shared("data/ion-ecoli-wells/1.wells")
    judged, called = (
        job(wells, tmp_path)["calibration"]["expected_errors_per_kb_after"]
        for job in (calibrator.quality_control, calibrator.calibrate)
    )
    assert judged == pytest.approx(called, rel=0.1)


def test_wells_that_give_no_read_are_refused(tmp_path):
    with pytest.raises(InputError, match="no well gave a read; check --key"):
        calibrator.calibrate(FIXTURES / "chip.wells", tmp_path, key="GGAT")


def test_objects_of_the_wrong_kind_are_named(tmp_path):
    with pytest.raises(UsageError, match=r"path of a calibration\.json, not a Calibrator"):
        calibrator.apply(Calibrator(), "run.sff", tmp_path / "reads.fastq")
    with pytest.raises(UsageError, match="takes Reads"):
        calibrator.write(simulate(2).lengths, tmp_path / "reads.fastq")
