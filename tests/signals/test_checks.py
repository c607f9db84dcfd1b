"""Reads that do not suit their flow order, or their calibration."""

import warnings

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


@pytest.mark.parametrize(("key", "given", "left"), [("TCAG", None, ""), ("", None, ""), ("TCAG", "", "TCAG")])
def test_the_key_of_bare_signals_is_found_unless_given(key, given, left):
    run = simulate(100, key=key, noise=0.3)
    called = Calibrator(flow_order="TACG", key=given).fit(run.reads.signals).call(run.reads.signals)
    assert [read[: 20 + len(left)] for read in called.sequences()] == [
        left + true[:20] for true in run.sequences
    ]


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
    with pytest.raises(InputError, match="no well gave a read; check key="):
        calibrator.calibrate(FIXTURES / "chip.wells", tmp_path, key="GGAT")


def test_objects_of_the_wrong_kind_are_named(tmp_path):
    with pytest.raises(UsageError, match=r"path of a calibration\.json, not a Calibrator"):
        calibrator.apply(Calibrator(), "run.sff", tmp_path / "reads.fastq")
    with pytest.raises(UsageError, match="takes Reads"):
        calibrator.write(simulate(2).lengths, tmp_path / "reads.fastq")


@pytest.mark.parametrize(("options", "most"), [({}, 0.5), ({"gain": 1.3}, 0.05), ({"key": ""}, 1)])
def test_the_one_peak_of_a_template_with_no_empty_flow_is_not_cut_in_two(options, most):
    """With no key, nothing shows where the 0-mers lie, and the stored calls are kept."""
    run = simulate(400, flows=160, templates=["ACGT" * 30], amplicon=True, seed=1, **options)
    inside = run.reads.inserts.mask(run.reads.flows, margin=1)
    with warnings.catch_warnings(action="ignore", category=CalibratorWarning):
        calls = Calibrator(threads=1).fit(run.reads).predict(run.reads)
    stored, ours = ((each != run.lengths)[inside].sum() for each in (run.reads.stored_lengths(), calls))
    assert ours <= most * stored
