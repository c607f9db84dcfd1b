"""No calibration makes reads worse: it is refused, or they keep their calls."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, shared

import calibrator
from calibrator import Calibrator, CalibratorWarning, InputError, simulate
from calibrator.cli.main import main

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def dim_model():
    return Calibrator().fit(simulate(200, flows=200, gain=0.75).reads)


def errors(made, lengths):
    inside = made.reads.inserts.mask(made.reads.flows)
    return int(np.abs(lengths.astype(int) - made.lengths)[inside].sum())


def codes(report):
    return [notice["code"] for notice in report["notices"]]


@pytest.mark.parametrize(("gain", "is_harmed"), [(0.7, False), (0.75, False), (0.9, True), (1, True)])
def test_apply_refuses_just_what_it_would_make_worse(dim_model, gain, is_harmed, tmp_path, capsys):
    made = simulate(200, flows=200, gain=gain, seed=1)
    dim_model.save("calibration.json")
    calibrator.write(made.reads, "run.sff")
    command = ["apply", "calibration.json", "run.sff", "-o", "out.sff"]
    assert main(command) == is_harmed
    assert (tmp_path / "out.sff").exists() != is_harmed
    assert ("calibrate this run itself, or give --force" in capsys.readouterr().err) == is_harmed

    assert main([*command, "--force"]) == 0
    forced = errors(made, calibrator.read("out.sff").stored_lengths())
    assert (forced > errors(made, made.reads.stored_lengths())) == is_harmed


def test_the_estimator_refuses_another_run_or_another_unit(dim_model):
    same = simulate(50, flows=200, gain=0.75, seed=1).reads
    for signals in (same, same.signals[:10], same.signals[0]):
        dim_model.predict(signals)
    sound = simulate(50, flows=200, seed=1).reads
    for signals in (sound, sound[:20], 100 * same.signals, 100 * same.signals[0]):
        with pytest.raises(InputError, match="force=True"):
            dim_model.predict(signals)
    dim_model.save("calibration.json")
    assert len(Calibrator.load("calibration.json").set_params(force=True).predict(sound)) == 50


@pytest.mark.parametrize(
    ("fitted", "other"),
    [
        ({"gain": 0.88}, {}),
        ({"gain": 1.1}, {"gain": 0.95}),
        ({"offset": 0.12}, {}),
        ({"noise": 0.6}, {"mended": 0.8}),
    ],
)
def test_fifteen_reads_are_enough_to_refuse(fitted, other):
    model = Calibrator().fit(simulate(200, **fitted).reads)
    made = simulate(15, seed=1, **other)
    with pytest.raises(InputError, match="would make it worse"):
        model.predict(made.reads)
    forced = model.set_params(force=True).predict(made.reads)
    assert errors(made, forced) > 2 * errors(made, made.reads.stored_lengths())


@pytest.mark.parametrize("size", [1, 5, 20, 200])
def test_no_batch_of_a_noisy_run_is_refused_by_its_own_calibration(size, monkeypatch):
    reads = calibrator.read(shared("data/454-ecoli-long/run.sff"))
    model = Calibrator("chain").fit(reads[::2])
    monkeypatch.delattr("calibrator.signals.student_t.fit.SignalFit")  # The check must fit no such model.
    others = reads[1:400:2]
    in_batches = [model.predict(others[start : start + size]) for start in range(0, 200, size)]
    assert (np.concatenate(in_batches) == model.set_params(force=True).predict(others)).all()


def test_offsets_are_refused_for_a_run_without_their_bias():
    for name, options in {"biased": "2.5 --seed 1", "alike": "2.5 --seed 2", "sound": "0 --seed 3"}.items():
        assert main(f"simulate --ultima --genome-size 8000 --bias {options} -o {name}.bam".split()) == 0
    model = Calibrator("chain").fit("biased.bam")
    model.predict("alike.bam")
    with pytest.raises(InputError, match="would make it worse"):
        model.predict("sound.bam")


def test_a_calibration_from_a_cleaner_run_is_refused():
    calibrator.calibrate(shared("data/454-16s-amplicon/run.sff"), "out")
    with pytest.raises(InputError, match="would make it worse"):
        calibrator.apply("out/calibration.json", shared("data/454-ecoli-long/run.sff"), "reads.fastq")


def test_a_few_unsuited_reads_keep_their_calls_beside_many_suited_ones(dim_model):
    many = simulate(200, flows=200, gain=0.75, seed=1)
    few = simulate(40, flows=200, seed=2).reads
    with pytest.warns(CalibratorWarning, match="input 2: the model does not suit"):
        called = dim_model.call([many.reads, few])
    assert called[200:].sequences() == few.sequences()
    assert errors(many, called[:200].stored_lengths()) < errors(many, many.reads.stored_lengths()) / 5


def test_reads_that_keep_their_calls_get_signals_that_round_to_them():
    """A group's levels take up a gain, but not a shift of the 2-mers alone."""
    many = simulate(400, flows=200, seed=1).reads
    few = simulate(20, flows=200, seed=2).reads
    few = replace(few, signals=np.where(np.rint(few.signals) == 2, few.signals + 0.3, few.signals))
    report = calibrator.calibrate([many, few], "out", formats=["sff"])
    assert codes(report) == ["unlike-input"]
    written = calibrator.read("out/reads.sff")[400:]
    assert written.sequences() == few.sequences()
    is_inside = written.inserts.mask(200, margin=1)
    assert (np.rint(written.signals) == written.stored_lengths())[is_inside].all()


def test_calls_that_know_more_than_their_signals_are_kept_beside_rounded_ones():
    knowing = simulate(150, flows=300, flow_order="ion", mended=0.9, seed=1)
    rounded = simulate(600, flows=300, flow_order="ion", seed=2)
    assert codes(calibrator.calibrate([knowing.reads, rounded.reads], "out", formats=["sff"])) == [
        "unlike-input"
    ]
    written = calibrator.read("out/reads.sff")
    assert written[:150].sequences() == knowing.reads.sequences()
    assert errors(rounded, written[150:].stored_lengths()) < errors(rounded, rounded.reads.stored_lengths())


def test_a_sound_phased_file_is_no_worse_beside_a_larger_dim_one():
    options = {"flow_order": "ion", "flows": 200, "phasing": (0.005, 0.005, 0)}
    sound, dim = simulate(120, seed=1, **options), simulate(500, gain=0.7, seed=2, **options)
    lengths = Calibrator().fit([sound.reads, dim.reads]).predict([sound.reads, dim.reads])
    assert errors(sound, lengths[:120]) <= 1.05 * errors(sound, sound.reads.stored_lengths())
    assert errors(dim, lengths[120:]) < errors(dim, dim.reads.stored_lengths()) / 5


def test_a_calibration_with_other_rates_of_phasing_is_refused():
    def run(rate, reads, seed):
        return simulate(
            reads, flows=300, flow_order="ion", phasing=(rate, rate, 0), noise=0.8, seed=seed
        ).reads

    fitted = Calibrator("chain").fit(run(0.012, 500, seed=0))
    for reads in (8, 200):
        for rate in (0.002, 0.005):
            with pytest.raises(calibrator.InputError, match="rates of phasing"):
                fitted.predict(run(rate, reads, seed=1))
        for rate in (0.01, 0.012, 0.014):
            assert len(fitted.predict(run(rate, reads, seed=1))) == reads


@pytest.mark.parametrize("size", [1, 4])
def test_too_few_reads_to_refuse_are_spared_gross_harm(size):
    fitted = Calibrator("chain").fit(simulate(500, gain=0.75, seed=1).reads)

    def ratio(gain):
        run = simulate(24, gain=gain, seed=3)
        lengths = np.concatenate([fitted.predict(run.reads[at : at + size]) for at in range(0, 24, size)])
        return errors(run, lengths) / errors(run, run.reads.stored_lengths())

    assert ratio(0.75) < 0.1
    with pytest.warns(calibrator.CalibratorWarning, match="keep their stored calls"):
        assert ratio(1.0) < 1.3  # A very noisy read cannot be judged.


def test_bases_that_have_no_flow_are_not_lost():
    reads = simulate(100, flows=200, seed=1).reads
    calibrator.write(
        replace(reads, signals=reads.signals[:, :199], flow_order=reads.flow_order[:199]), "run.sff"
    )
    assert codes(calibrator.calibrate("run.sff", "out", formats=["sff"])) == ["bases-outside-flows"]
    is_beyond = (reads.inserts.end == 200) & (reads.stored_lengths()[:, 199] > 0)
    written = calibrator.read("out/reads.sff", on_warning=lambda notice: None)
    assert is_beyond.any()
    assert written[is_beyond].sequences() == reads[is_beyond].sequences()
    assert written[~is_beyond].sequences() != reads[~is_beyond].sequences()


ION = {"flows": 160, "flow_order": "ion", "genome_size": 3000}


@pytest.mark.parametrize(
    ("phasing", "format"),
    [
        *(((0, 0, 0), format) for format in ("sff", "sff.txt", "flow", "h5", "bam")),
        *(((0.005, 0.005, 0), format) for format in ("sff", "h5", "bam", "cram")),
    ],
)
def test_our_own_output_keeps_its_calls(phasing, format):
    reads = simulate(200, **ION, **({"phasing": phasing} if any(phasing) else {})).reads
    assert codes(calibrator.calibrate(reads, "once", formats=[format])) == []
    once = f"once/reads.{format}"
    calibrator.convert(once, "once.fastq", flow_order="ion")
    report = calibrator.calibrate(once, "twice", flow_order="ion")
    written = calibrator.apply("once/calibration.json", once, "applied.fastq", flow_order="ion")
    assert codes(report) == [notice.code for notice in written.warnings] == ["already-calibrated"]
    assert "calibrated before" in report["summary"]["instrument"]
    assert len({Path(name).read_text() for name in ("once.fastq", "twice/reads.fastq", "applied.fastq")}) == 1


def test_ultimas_probabilities_are_corrected_only_once():
    calibration = FIXTURES / "ultima.calibration.json"
    calibrator.convert(FIXTURES / "ultima.bam", "copy.bam", aligned=True)
    assert calibrator.apply(calibration, "copy.bam", "once.sam", aligned=True).warnings == []
    calibrator.apply(calibration, "once.sam", "applied.sam", aligned=True)
    assert codes(calibrator.calibrate("once.sam", "out", formats=["sam"], aligned=True)) == [
        "already-calibrated"
    ]
    once, *others = (
        [line for line in Path(name).read_text().splitlines() if not line.startswith("@")]
        for name in ("once.sam", "applied.sam", "out/reads.sam")
    )
    assert others == [once, once]
    with pytest.warns(CalibratorWarning, match="stored calls are kept"):
        assert Calibrator.load("out/calibration.json").thresholds_ is None


def test_fresh_reads_beside_our_own_output_are_still_calibrated(dim_model):
    ours = dim_model.call(simulate(100, flows=200, gain=0.75, seed=1).reads)
    fresh = simulate(100, flows=200, gain=0.75, seed=2)
    calibrator.calibrate([ours, fresh.reads], "out", formats=["sff"])
    written = calibrator.read("out/reads.sff")
    assert written[:100].sequences() == ours.sequences()
    assert errors(fresh, written[100:].stored_lengths()) < errors(fresh, fresh.reads.stored_lengths()) / 5


def test_trimming_our_own_output_keeps_its_tags_right():
    calibrator.apply(FIXTURES / "ultima.calibration.json", FIXTURES / "ultima.bam", "once.bam")
    calibrator.calibrate("once.bam", "out", formats=["bam"], trim_quality=41)
    calibrator.convert("once.bam", "converted.bam", trim_quality=41)
    trimmed = calibrator.read("out/reads.bam")
    assert trimmed.sequences() != calibrator.read("once.bam").sequences()
    assert trimmed.columns.record.tolist() == calibrator.read("converted.bam").columns.record.tolist()
