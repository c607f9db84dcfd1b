"""Each group is called as well as if it had been fitted alone."""

import json
from dataclasses import replace
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from support import FIXTURES, ROOT

import calibrator
from calibrator import Calibrator, CalibratorWarning, InputError, Reads, Thresholds, UsageError, simulate
from calibrator.cli.main import main
from calibrator.simulation import random_genome
from calibrator.thresholds.levels import Scale

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def errors(made, lengths):
    inside = made.reads.inserts.mask(made.reads.flows)
    return int(np.abs(lengths.astype(int) - made.lengths)[inside].sum())


def errors_alone(made):
    return errors(made, Calibrator().fit(made.reads).predict(made.reads))


def in_group(reads, name):
    return replace(reads, columns={"group": np.full(len(reads), name, object)})


def own_groups(path):
    groupings = json.loads(Path(path).read_text())["groups"]
    return {
        (grouping["kind"], name)
        for grouping in groupings
        for name, group in grouping["groups"].items()
        if group["scale"]
    }


@pytest.fixture(scope="module")
def bright():
    return simulate(600, flows=300, seed=5)


@pytest.fixture(scope="module")
def dim():
    return simulate(500, flows=300, gain=0.6, seed=6)


@pytest.fixture(scope="module")
def two_files(bright, dim, tmp_path_factory):
    """A folder with bright.sff, dim.sff and their joint calibration in out/."""
    folder = tmp_path_factory.mktemp("two")
    calibrator.write(bright.reads, folder / "bright.sff")
    calibrator.write(dim.reads, folder / "dim.sff")
    calibrator.calibrate([folder / "bright.sff", folder / "dim.sff"], folder / "out", formats=["sff"])
    return folder


def test_two_files_at_unlike_gains(two_files, bright, dim):
    files = [two_files / "bright.sff", two_files / "dim.sff"]
    lengths = Calibrator().fit(files).predict(files)
    assert np.array_equal(lengths, calibrator.read(two_files / "out/reads.sff").stored_lengths())
    assert errors(bright, lengths[:600]) < 1.1 * errors_alone(bright)
    assert errors(dim, lengths[600:]) < 1.1 * errors_alone(dim)

    report = calibrator.load_report(two_files / "out/report.json")
    assert report["warnings"] == []
    assert report["calibration"]["status"] == "miscalibrated"
    assert [(group["name"], group["own_levels"]) for group in report["groups"]] == [
        ("bright", False),
        ("dim", True),
    ]
    assert report["groups"][1]["gain"] == pytest.approx(0.6, abs=0.01)
    assert report["independence"]["verdict"] == calibrator.independence_test(files).verdict == "consistent"


def test_a_sound_read_group_beside_a_larger_dim_one():
    many = simulate(1500, flows=200, gain=0.75, seed=1)
    few = simulate(300, flows=200, seed=2)
    calibrator.write([in_group(many.reads, "many"), in_group(few.reads, "few")], "run.bam")
    report = calibrator.calibrate("run.bam", "out", formats=["sff"])
    lengths = calibrator.read("out/reads.sff").stored_lengths()
    assert errors(many, lengths[:1500]) < 1.1 * errors_alone(many)
    assert errors(few, lengths[1500:]) < 1.1 * errors_alone(few)
    assert report["independence"]["verdict"] == "consistent"
    assert own_groups("out/calibration.json") == {("read group", "few")}


def test_stored_calls_are_trusted_only_in_the_group_that_earns_it():
    drifted = simulate(500, flows=200, flow_order="ion", gain=0.7, seed=1)
    knowing = simulate(400, flows=200, flow_order="ion", mended=0.8, seed=2)
    lengths = Calibrator().fit([drifted.reads, knowing.reads]).predict([drifted.reads, knowing.reads])
    assert errors(drifted, lengths[:500]) < 1.1 * errors_alone(drifted)
    assert errors(knowing, lengths[500:]) < 1.1 * errors(knowing, knowing.reads.stored_lengths())


def test_plate_regions_come_from_names(bright, dim):
    names = [f"E3MFGYR0{1 + (number >= 600)}{number:05d}" for number in range(1100)]
    calibrator.calibrate(replace(Reads.concatenate([bright.reads, dim.reads]), names=names), "out")
    assert own_groups("out/calibration.json") == {("plate region", "E3MFGYR02")}


def test_small_groups_borrow_the_levels_of_their_file(bright, dim):
    barcodes = np.array([f"barcode{number // 2}" for number in range(500)], object)
    inputs = [bright.reads, replace(dim.reads, columns={"group": barcodes})]
    model = Calibrator().fit(inputs)
    model.save("calibration.json")
    assert own_groups("calibration.json") == {("file", "input 2")}
    assert errors(dim, model.predict(inputs)[600:]) < 1.1 * errors_alone(dim)


def saturating(made, power):
    signals = np.minimum(made.reads.signals, made.reads.signals.clip(0) ** power)
    return replace(made, reads=replace(made.reads, signals=signals, calls=None))


@pytest.mark.parametrize("is_merged", [False, True])
def test_a_sound_file_beside_a_larger_saturating_one(bright, is_merged):
    few = simulate(150, flows=300, seed=1)
    many = saturating(bright, 0.85)
    run = Reads.concatenate([few.reads, many.reads]) if is_merged else [few.reads, many.reads]
    lengths = Calibrator().fit(run).predict(run)
    assert errors(few, lengths[:150]) < min(errors(few, few.reads.stored_lengths()), 1.1 * errors_alone(few))
    assert errors(many, lengths[150:]) < 1.1 * errors_alone(many)


def test_sound_reads_in_the_flank_of_slightly_saturating_ones(bright):
    few = simulate(150, flows=300, seed=1)
    many = saturating(bright, 0.92)
    run = Reads.concatenate([few.reads, many.reads])
    lengths = Calibrator().fit(run).predict(run)
    assert errors(few, lengths[:150]) < errors(few, few.reads.stored_lengths())
    assert errors(many, lengths[150:]) < 1.1 * errors_alone(many)


@pytest.mark.parametrize("count", [1, 100, 500])
def test_sound_reads_among_dim_ones_are_found_with_no_label(bright, dim, count):
    sound = replace(bright, reads=bright.reads[:count], lengths=bright.lengths[:count])
    run = Reads.concatenate([sound.reads, dim.reads])
    run = replace(run, names=[f"read{number}" for number in range(len(run))])
    report = calibrator.calibrate(run, "out", formats=["sff"])
    lengths = calibrator.read("out/reads.sff").stored_lengths()
    assert [group["kind"] for group in report["groups"]] == ["brightness"] * 2
    assert errors(sound, lengths[:count]) <= errors(sound, sound.reads.stored_lengths()) + 1
    assert errors(dim, lengths[count:]) < 1.1 * errors_alone(dim)
    # A read finds its levels by itself, in whatever company it comes.
    assert np.array_equal(Calibrator.load("out/calibration.json").predict(run[:1]), lengths[:1])


def test_alike_groups_change_nothing(bright):
    groups = np.array([f"g{number % 12}" for number in range(600)], object)
    Calibrator().fit(replace(bright.reads, columns={"group": groups})).save("groups.json")
    Calibrator().fit(bright.reads).save("whole.json")
    assert Path("groups.json").read_bytes() == Path("whole.json").read_bytes()


def test_a_gain_that_falls_across_the_chip():
    uniform, sloping = (simulate(800, flows=300, gain_falloff=share, seed=3) for share in (0, 0.2))
    model = Calibrator().fit(sloping.reads)
    assert errors(sloping, model.predict(sloping.reads)) < 1.1 * errors_alone(uniform)


@pytest.mark.parametrize("name", ["dim.sff", "bright.sff", "another.sff"])
def test_apply_is_not_misled_by_a_files_name(two_files, dim, name):
    calibrator.write(dim.reads, name)
    written = calibrator.apply(two_files / "out/calibration.json", name, "called.sff")
    assert written.warnings == []
    together = calibrator.read(two_files / "out/reads.sff")[600:]
    assert calibrator.read("called.sff").sequences() == together.sequences()


def test_bare_signals_find_their_levels_read_by_read(two_files, bright, dim):
    model = Calibrator.load(two_files / "out/calibration.json")
    lengths = model.predict(np.vstack([bright.reads.signals[:50], dim.reads.signals[:50]]))
    assert (lengths == np.vstack([bright.lengths[:50], dim.lengths[:50]])).mean() > 0.99


def test_a_groups_thresholds(two_files, dim):
    saved = two_files / "out/calibration.json"
    table = Thresholds.load(saved, group="dim")
    assert errors(dim, table.call(dim.reads.signals)) < errors(dim, dim.reads.stored_lengths()) / 20
    assert np.array_equal(Thresholds.load(saved, group="file:bright").cuts, Thresholds.load(saved).cuts)
    with pytest.raises(UsageError, match="no group 'dum'; name one of 'bright', 'dim'"):
        Thresholds.load(saved, group="dum")

    assert main(["export", str(saved), "--format", "thresholds", "--group", "dim", "-o", "dim.tsv"]) == 0
    assert np.array_equal(np.loadtxt("dim.tsv", skiprows=1, usecols=range(2, 12)), table.by_flow(table.cuts))
    with pytest.warns(CalibratorWarning, match="such as file 'dim'; see group="):
        calibrator.export(saved, "run.tsv", format="thresholds")
    with pytest.warns(CalibratorWarning, match="those of the whole run"):
        Thresholds.load(FIXTURES / "calibration-v1.json", group="dim")


def test_a_group_inside_another_takes_both_scales(two_files):
    document = json.loads((two_files / "out/calibration.json").read_text())
    (files,) = document["groups"]
    files["groups"]["dim"]["scale"] = Scale.uniform(0.5, 0, 300).to_dict()
    inner = {"scale": Scale.uniform(1, 0.2, 300).to_dict(), "inside": {"file": "dim"}}
    document["groups"].append(files | {"kind": "read group", "groups": {"raised": inner}})
    Path("nested.json").write_text(json.dumps(document))
    expected = 0.5 * (Thresholds.load("nested.json").cuts + 0.2)
    np.testing.assert_allclose(Thresholds.load("nested.json", group="raised").cuts, expected, atol=1e-4)


def test_the_groups_follow_the_schema_and_are_checked(two_files):
    document = json.loads((two_files / "out/calibration.json").read_text())
    jsonschema.validate(document, json.loads((ROOT / "calibrator/calibration.schema.json").read_text()))
    document["groups"][0]["groups"]["dim"]["scale"]["gain"]["A"][0] = -1
    Path("bad.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged: a group's gain"):
        Calibrator.load("bad.json")


def test_a_calibration_from_a_like_run_draws_no_warning(two_files):
    other = simulate(400, flows=300, seed=9).reads
    assert calibrator.apply(two_files / "out/calibration.json", other, "reads.fastq").warnings == []


def test_fixed_thresholds_on_unlike_groups_of_one_input_are_blamed_on_the_method(bright, dim):
    run = Reads.concatenate([in_group(bright.reads, "A"), in_group(dim.reads, "B")])
    report = calibrator.calibrate(run, "out", method="fixed")
    assert report["calibration"]["status"] == "mixed"
    assert "--method auto" in report["summary"]["advice"]
    assert "file" not in report["summary"]["headline"] + report["summary"]["advice"]


FZ = {"flow_order": "ion", "mended": 0.5}
ZM = {"flow_order": "ion", "phasing": (0.005, 0.005, 0.0005)}


def amplicon(seed):
    flanks = random_genome(140, seed)
    return {"templates": [f"{flanks[:60]}C{'A' * 7}G{flanks[60:]}"], "amplicon": True, "flows": 260}


@pytest.mark.parametrize("platform", [{}, FZ, ZM])
@pytest.mark.parametrize("noise", [1.5, 1.8])
def test_heavy_noise_is_not_taken_for_other_levels(platform, noise):
    noisy = simulate(500, noise=noise, seed=4, **amplicon(1), **platform)
    sound = simulate(60, seed=5, **amplicon(2), **platform)
    lengths = Calibrator().fit([noisy.reads, sound.reads]).predict([noisy.reads, sound.reads])
    for run, own in ((noisy, lengths[:500]), (sound, lengths[500:])):
        assert errors(run, own) < errors(run, run.reads.stored_lengths())


def test_the_two_strands_of_a_repeat_are_not_taken_for_two_gains():
    run = simulate(400, templates=["TTAGGG" * 30], amplicon=True, both_strands=True, flows=200, **FZ)
    assert errors(run, Calibrator().fit(run.reads).predict(run.reads)) < errors(
        run, run.reads.stored_lengths()
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_repeat_does_not_teach_the_model_to_drop_a_clear_base(seed):
    flanks = random_genome(50, seed)
    template = flanks[:25] + "CGG" * 40 + flanks[25:]
    run = simulate(300, templates=[template], amplicon=True, both_strands=True, flows=320, **ZM)
    with pytest.warns(CalibratorWarning, match="would change clear signals"):
        fitted = Calibrator().fit(run.reads)
    assert errors(run, fitted.predict(run.reads)) < 1.05 * errors(run, run.reads.stored_lengths())
