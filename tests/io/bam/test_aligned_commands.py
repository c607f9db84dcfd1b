"""--aligned and --reference, through the commands and the API."""

import json

import pysam
import pytest
from helpers.bam_files import assert_calmd_agrees, differences, records_of, reference_from_md, samtools
from support import FIXTURES, shared, tool

import calibrator
from calibrator.cli.main import main
from calibrator.simulation import simulate_panel


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("panel")
    simulate_panel(300, amplicons=2, flows=400, flow_order="ion", gain=0.85).write(folder / "panel.bam")
    calibrator.calibrate(folder / "panel.bam", folder / "out", aligned=True, threads=1)
    return folder


def run(*arguments):
    return main([str(argument) for argument in arguments])


def total_nm(path):
    return sum(distance for _, distance, _ in differences(path))


@pytest.mark.programs
def test_calibrate_writes_a_sorted_indexed_bam_with_fewer_differences(panel):
    out = panel / "out/reads.bam"
    assert int(samtools("view", "-c", out, "panel")) == 300
    assert total_nm(out) < total_nm(panel / "panel.bam") / 2
    assert_calmd_agrees(out, panel / "panel.reference.fasta")


def without_command(path):
    records, header = records_of(path)
    del header["PG"][-1]["CL"]
    return records, header


def test_apply_and_the_estimator_write_the_same_file_with_or_without_a_reference(panel, tmp_path):
    calibration = panel / "out/calibration.json"
    reference = panel / "panel.reference.fasta"
    options = ["--aligned", "--reference", reference, "-q"]
    assert run("apply", calibration, panel / "panel.bam", "-o", tmp_path / "applied.bam", *options) == 0
    called = calibrator.Calibrator.load(calibration).call(calibrator.read(panel / "panel.bam"))
    calibrator.write(called, tmp_path / "called.bam", aligned=True)
    for name in ("applied.bam", "called.bam"):
        assert without_command(tmp_path / name) == without_command(panel / "out/reads.bam")
        assert (tmp_path / f"{name}.bai").exists()


def test_cram_goes_in_and_out(panel, tmp_path, capsys):
    cram = tmp_path / "in.cram"
    options = ["--aligned", "--reference", panel / "panel.reference.fasta", "-q"]
    assert run("convert", panel / "panel.bam", "-o", cram, *options) == 0
    assert run("calibrate", cram, "-o", tmp_path, "--format", "sam", "--threads", 1, *options) == 0
    assert differences(tmp_path / "reads.sam") == differences(panel / "out/reads.bam")
    assert run("qc", cram, "-o", tmp_path / "qc") == 1
    assert capsys.readouterr().err.endswith("needs its reference: give it with --reference FASTA\n")


def test_standard_output_is_bam_with_no_index(panel, tmp_path, monkeypatch, capfdbinary):
    monkeypatch.chdir(tmp_path)
    assert run("convert", panel / "panel.bam", "--aligned", "-o", "-", "-q") == 0
    assert not list(tmp_path.iterdir())
    (tmp_path / "piped.bam").write_bytes(capfdbinary.readouterr().out)
    assert differences(tmp_path / "piped.bam") == differences(panel / "panel.bam")


def test_options_that_cannot_have_their_effect_say_so(panel, tmp_path, capsys):
    assert run("convert", panel / "panel.bam", "--aligned", "-o", tmp_path / "out.fastq") == 2
    assert "needs an output in the format bam" in capsys.readouterr().err
    written = calibrator.convert(FIXTURES / "run.sff", tmp_path / "out.bam", aligned=True)
    assert [notice.code for notice in written.warnings] == ["no-alignments"]
    written = calibrator.convert(panel / "panel.bam", tmp_path / "out.bam")
    assert [notice.code for notice in written.warnings] == ["alignments-dropped", "tags-dropped"]


@pytest.mark.programs
def test_trimmed_reads_stay_aligned(panel, tmp_path):
    out = tmp_path / "out.bam"
    calibrator.apply(panel / "out/calibration.json", panel / "panel.bam", out, aligned=True, trim_quality=35)
    sizes = [
        sum(record.query_length for record in records_of(path)[0]) for path in (out, panel / "out/reads.bam")
    ]
    assert sizes[0] < sizes[1]
    assert_calmd_agrees(out, panel / "panel.reference.fasta")


@pytest.mark.programs
@pytest.mark.parametrize("name", ["ion-human-zm", "ion-ecoli-fz"])
def test_real_alignments_lose_as_many_differences_as_the_reads_lose_errors(tmp_path, name):
    path = shared(f"data/{name}/run.bam")
    calibrator.calibrate(path, tmp_path, formats=["bam", "fastq"], aligned=True, threads=1)
    out = tmp_path / "reads.bam"
    old, new = (sorted((r.query_name, r.flag) for r in records_of(file)[0]) for file in (path, out))
    assert new == old
    samtools("index", out, tmp_path / "check.bai")
    assert_calmd_agrees(out, reference_from_md(path, tmp_path / "reference.fasta"))
    score = json.loads(tool("score", path.parent, tmp_path / "reads.fastq", "--json"))
    fewer_errors = score["bases"] * (score["instrument_errors_per_kb"] - score["called_errors_per_kb"]) / 1000
    assert total_nm(path) - total_nm(out) == pytest.approx(fewer_errors, rel=0.2)


def rewritten(panel, path, change, read_groups=lambda groups: groups):
    with pysam.AlignmentFile(panel / "panel.bam") as source:
        header = source.header.to_dict()
        with pysam.AlignmentFile(path, "wb", header=header | {"RG": read_groups(header["RG"])}) as output:
            for number, record in enumerate(source):
                change(number, record)
                output.write(record)
    return path


@pytest.mark.programs
def test_bases_that_are_written_as_equal_to_the_reference_are_refused(panel, tmp_path):
    text = samtools("calmd", "-e", panel / "panel.bam", panel / "panel.reference.fasta")
    (tmp_path / "equal.sam").write_bytes(text)
    with pytest.raises(calibrator.InputError, match=r"equal\.sam.*its bases are written as ="):
        calibrator.calibrate(tmp_path / "equal.sam", tmp_path / "out", aligned=True)


def test_a_reference_that_is_wrong_in_part_is_refused_and_a_masked_one_unmaps_nothing(tmp_path, capsys):
    bam = tmp_path / "panel.bam"
    simulate_panel(300, amplicons=6, flows=400, flow_order="ion", gain=0.85).write(bam)
    with pysam.FastaFile(str(tmp_path / "panel.reference.fasta")) as fasta:
        bases = fasta.fetch("panel")
    cut = 2 * len(bases) // 3
    (tmp_path / "shifted.fa").write_text(f">panel\n{bases[:cut]}{bases[cut + 3 :]}AAA\n")
    (tmp_path / "masked.fa").write_text(f">panel\n{bases[:cut].ljust(len(bases), 'N')}\n")
    command = ("calibrate", bam, "--aligned", "-o", tmp_path / "out", "--reference")

    assert run(*command, tmp_path / "shifted.fa") == 1
    assert "not the reference of the alignments" in capsys.readouterr().err
    assert run(*command, tmp_path / "masked.fa") == 0
    assert not any(record.is_unmapped for record in records_of(tmp_path / "out/reads.bam")[0])


def test_masked_bases_do_not_return(panel, tmp_path):
    def mask(number, record):
        if number % 10 == 0:
            qualities = record.query_qualities
            record.query_sequence = "N" * 5 + record.query_sequence[5:]
            record.query_qualities = qualities

    report = calibrator.calibrate(rewritten(panel, tmp_path / "masked.bam", mask), tmp_path, aligned=True)
    with pysam.AlignmentFile(tmp_path / "reads.bam") as records:
        assert sum(record.query_sequence.startswith("NNNNN") for record in records) == 30
    assert "the bases of 30 of 300 reads do not fit" in report["warnings"][0]


def test_aligned_input_that_becomes_fastq_draws_a_hint(panel, tmp_path, capsys):
    run("convert", panel / "panel.bam", "-o", tmp_path / "out.fastq")
    assert capsys.readouterr().err.count("--aligned") == 1
    run("convert", panel / "panel.bam", "-o", tmp_path / "out.fastq", "--quiet")
    run("convert", FIXTURES / "run-fz.bam", "-o", tmp_path / "out.fastq")
    assert "--aligned" not in capsys.readouterr().err
