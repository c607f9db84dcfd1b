"""An output folder holds one run, and nothing in it that is not ours is touched."""

import json
from pathlib import Path

import pysam
import pytest
from support import FIXTURES

import calibrator
from calibrator import InputError, OutputError, simulate


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def reads():
    return simulate(10, flows=100).reads


def listing(folder="out"):
    return {path.name for path in Path(folder).iterdir()}


def test_earlier_results_go_and_other_files_stay(reads):
    made = simulate(20, flows=100, barcodes=2)
    Path("sheet.tsv").write_text(made.sheet())
    calibrator.calibrate(made.reads, "out", samples="sheet.tsv", formats=["fastq", "bam"], changes=True)
    others = {"notes.txt", "reads.mine.fastq", "other.bam.bai"}
    for name in (*others, "reads.sample1.bam.bai", "reads.fastq.fai"):
        Path("out", name).touch()
    report = calibrator.calibrate(reads, "out")
    assert listing() == {*report["outputs"], *others}


def test_a_run_that_fails_removes_nothing(reads):
    calibrator.calibrate(reads, "out", formats=["sff"])
    Path("out/reads.fastq.fai").touch()
    before = listing()
    with pytest.raises(InputError):
        calibrator.calibrate("missing.sff", "out")
    assert listing() == before


def test_an_input_stays_with_its_index(reads):
    calibrator.calibrate(reads, "out", formats=["bam", "sff"])
    Path("out/reads.bam.bai").touch()
    Path("link.bam").symlink_to("out/reads.bam")
    calibrator.calibrate("link.bam", "out")
    assert {name for name in listing() if "reads" in name} == {"reads.bam", "reads.bam.bai", "reads.fastq"}


@pytest.mark.parametrize("kind", ["calibrator report", "another program's"])
def test_only_our_own_report_is_believed_and_only_about_its_folder(reads, kind, tmp_path):
    Path("out/inner").mkdir(parents=True)
    far = [tmp_path / "outside", tmp_path / "out/inner/file"]
    for path in (*far, Path("out/listed")):
        path.touch()
    names = ["../outside", str(far[0]), "inner/file", "inner", "..", "", "a\0b", 7, "listed"]
    Path("out/report.json").write_text(json.dumps({"kind": kind, "schema_version": [1, 0], "outputs": names}))
    calibrator.calibrate(reads, "out")
    assert all(path.exists() for path in far)
    assert Path("out/listed").exists() == (kind != "calibrator report")


@pytest.mark.parametrize("index", ["new.bam.csi", "new.csi", "new.bai"])
def test_no_old_index_shadows_a_new_file(index):
    calibrator.convert(FIXTURES / "run-fz.bam", "new.bam")
    pysam.index("-c", "new.bam", index)
    written = calibrator.convert(FIXTURES / "ultima.bam", "new.bam", aligned=True).written
    assert listing(".") == {"new.bam", "new.bam.bai"}
    with pysam.AlignmentFile("new.bam") as file:
        assert file.count(file.references[0]) == written


@pytest.mark.parametrize("job", [calibrator.calibrate, calibrator.quality_control])
def test_a_second_run_at_once_is_refused(reads, job):
    refusals = []

    def start_another(*_):
        with pytest.raises(OutputError, match="another run is writing into it") as refusal:
            job(reads, "out")
        refusals.append(refusal)

    report = calibrator.calibrate(reads, "out", progress=start_another)
    assert refusals
    assert listing() == set(report["outputs"])
    assert set(calibrator.calibrate(reads, "out")["outputs"]) == listing()


@pytest.mark.parametrize("job", [calibrator.calibrate, calibrator.convert])
def test_qc_leaves_a_folder_of_reads_as_it_is(reads, job):
    job(reads, "out", split=True)
    before = {name: Path("out", name).read_bytes() for name in listing()}
    with pytest.raises(OutputError, match=r"results of another job, such as reads\."):
        calibrator.quality_control(reads, "out")
    assert {name: Path("out", name).read_bytes() for name in listing()} == before


def test_qc_replaces_its_own_results(reads):
    calibrator.quality_control(reads, "out", split=True)
    assert set(calibrator.quality_control(reads, "out")["outputs"]) == listing()
