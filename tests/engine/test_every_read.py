"""Every read comes out. samtools says which reads went in."""

import re
from array import array

import pysam
import pytest
from helpers.bam_files import INSERT, flowgram, record, samtools, write

import calibrator
from calibrator.jobs import scatter

pytestmark = [pytest.mark.slow, pytest.mark.programs]


def names_in(path):
    return sorted({line.split(b"\t")[0].decode() for line in samtools("view", path).splitlines()})


def fastq(path):
    with pysam.FastxFile(str(path)) as file:
        return sorted((read.name, read.sequence, read.quality) for read in file)


@pytest.fixture(scope="module")
def sliced(panel, tmp_path_factory):
    """The panel as a slice of a genome: reads lack their primary records, or those that they link to."""
    folder = tmp_path_factory.mktemp("sliced")
    with (
        pysam.AlignmentFile(panel / "run.bam") as file,
        pysam.AlignmentFile(folder / "mixed.bam", "wb", template=file) as copy,
    ):
        for number, read in enumerate(file):
            kind = None if read.has_tag("SA") or read.is_unmapped else number % 12
            if kind in (0, 1, 2):
                read.set_tag("SA", "empty,5,+,50M,60,0;")
            read.flag |= {0: 2048, 1: 2048, 3: 256}.get(kind, 0)
            if kind == 1:
                read.set_tag("SA", "one,1801,+,50M,60,0;")
            copy.write(read)
            if kind == 1:
                read.set_tag("SA", f"{read.reference_name},{read.reference_start + 1},+,50M,60,0;")
            if kind in (1, 4):
                read.flag |= 256 * (kind == 4)
                read.reference_id, read.reference_start = 0, 1800
                copy.write(read)
    samtools("sort", "--write-index", "-o", folder / "run.bam", folder / "mixed.bam")
    return folder / "run.bam"


@pytest.mark.parametrize("job", ["convert", "calibrate", "apply", "regions", "scatter"])
def test_each_read_of_a_slice_comes_out_once(panel, sliced, small_tiles, tmp_path, job):
    output = tmp_path / "reads.fastq"
    calibration = panel / "calibration.json"
    if job == "convert":
        counts = vars(calibrator.convert(sliced, output, min_length=150))
    elif job == "apply":
        counts = vars(calibrator.apply(calibration, sliced, output, min_length=150, threads=1))
    elif job == "regions":
        regions = ["one:1-700", "one:701-1750", "one:1751-", "empty", "HLA:01", "*"]
        paths = [tmp_path / f"{number}.fastq" for number in range(len(regions))]
        each = [
            calibrator.apply(calibration, sliced, path, region=region, threads=1)
            for path, region in zip(paths, regions, strict=True)
        ]
        output.write_text("".join(path.read_text() for path in paths))
        counts = {
            "reads": sum(w.reads for w in each),
            "written": sum(w.written for w in each),
            "left_out": {},
        }
    else:
        if job == "calibrate":
            report = calibrator.calibrate(sliced, tmp_path, min_length=150, threads=1)
        else:
            folders = [tmp_path / str(number) for number in (1, 2, 3)]
            scatter.fit_for_regions(sliced, tmp_path / "plan", 3, min_length=150, threads=1)
            for number, folder in enumerate(folders, 1):
                scatter.call_region(tmp_path / "plan", number, folder, threads=1)
            report = scatter.gather_regions(tmp_path / "plan", folders, tmp_path, threads=1)
        counts = report["reads"] | {"reads": report["reads"]["input"]}
    names = [name for name, _, _ in fastq(output)]
    assert len(names) == len(set(names)) == counts["written"] > 0
    assert counts["reads"] == len(names_in(sliced)) == len(names) + sum(counts["left_out"].values())


def test_split_reads_are_called_unless_their_other_records_are_written(panel, sliced, small_tiles, tmp_path):
    calibration = panel / "calibration.json"
    calibrator.convert(sliced, tmp_path / "stored.fastq")
    calibrator.apply(calibration, sliced, tmp_path / "called.fastq", threads=1)
    assert not set(fastq(tmp_path / "stored.fastq")) & set(fastq(tmp_path / "called.fastq"))

    calibrator.apply(calibration, sliced, tmp_path / "called.bam", aligned=True, threads=1)
    before, after = (samtools("view", path).splitlines() for path in (sliced, tmp_path / "called.bam"))
    assert len(before) == len(after)
    kept = set(before) & set(after)
    assert not [line for line in kept if b"SA:Z:empty" in line]
    assert kept >= {line for line in before if b"SA:Z:" in line and b"SA:Z:empty" not in line}


@pytest.mark.parametrize("is_run_phased", [False, True])
def test_a_small_fz_file_does_not_stop_its_run(tmp_path, is_run_phased):
    def fz_file(name, count, is_contradicted):
        signals = array("H", [100 * length for length in flowgram("TCAG" + INSERT)])
        signals[12] += 60 * is_contradicted
        return write(tmp_path / name, [record(f"{name}{row}", ZM=None, FZ=signals) for row in range(count)])

    runs = [fz_file("small", 2, not is_run_phased), fz_file("large", 300, is_run_phased)]
    report = calibrator.calibrate(runs, tmp_path / "out", threads=1)
    assert [name for name, _, _ in fastq(tmp_path / "out/reads.fastq")] == names_in(runs[1]) + names_in(
        runs[0]
    )
    assert [each["source"] for each in report["notices"] if each["code"] == "fz-unlike-run"] == [str(runs[0])]


@pytest.mark.parametrize("job", [calibrator.convert, calibrator.calibrate])
def test_merged_samples_with_the_same_read_names_keep_their_own_records(sliced, small_tiles, tmp_path, job):
    for sample in "AB":
        text = samtools("view", "-h", sliced).decode()
        text = re.sub(r"(?m)^(@RG\tID:|[^@].*\tRG:Z:)(\S+)", rf"\1{sample}\2", text)
        text = re.sub(r"(?m)^([^@].*)$", rf"\1\tpt:Z:{sample}", re.sub(r"\tSM:\S+", f"\tSM:{sample}", text))
        (tmp_path / f"{sample}.sam").write_text(text)
    samtools("merge", "--write-index", tmp_path / "both.bam", tmp_path / "A.sam", tmp_path / "B.sam")

    job(tmp_path / "both.bam", tmp_path / "out", split=True, aligned=True)

    for sample in "AB":
        with pysam.AlignmentFile(tmp_path / f"out/reads.{sample}.bam") as file:
            assert [read.get_tag("pt") for read in file] == [sample] * int(samtools("view", "-c", sliced))
