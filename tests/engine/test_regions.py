import os
import shutil

import pysam
import pytest

import calibrator
from calibrator.cli.main import main
from calibrator.errors import InputError, UsageError

# These cut through amplicons, tiles and margins. One holds no read, and one reaches beyond its contig.
REGIONS = ["one:1-101", "one:102-1,000", "one:1001-", "empty", "HLA:01:1-650", "HLA:01:651-99999", "*"]


def records(path, reference=None):
    with pysam.AlignmentFile(path, reference_filename=reference and str(reference)) as file:
        return [record.to_string() for record in file.fetch(until_eof=True)]


def apply(panel, output, run="run.bam", **options):
    return calibrator.apply(panel / "calibration.json", panel / run, output, **{"threads": 1} | options)


@pytest.fixture(params=["one tile", "many tiles"])
def any_size(request):
    if request.param == "many tiles":
        request.getfixturevalue("small_tiles")


@pytest.mark.parametrize("kind", ["bam", "cram"])
def test_regions_together_give_the_records_of_a_whole_run(panel, tmp_path, any_size, kind):
    reference = panel / "reference.fasta"
    run = tmp_path / f"run.{kind}"
    calibrator.convert(panel / "run.bam", run, aligned=True, reference=reference)
    options = {"run": run, "aligned": True, "reference": reference}
    whole = apply(panel, tmp_path / "whole.bam", threads=2, **options)

    gathered = []
    written = 0
    for region in REGIONS:
        written += apply(panel, tmp_path / "part.bam", region=region, **options).written
        gathered += records(tmp_path / "part.bam")
    assert gathered == records(tmp_path / "whole.bam")
    assert written == whole.written == 600
    assert len(gathered) == len(records(panel / "run.bam")) > 600
    assert len(set(gathered) - set(records(panel / "run.bam"))) > 500


def test_regions_give_each_read_once_as_fastq(panel, tmp_path, any_size):
    apply(panel, tmp_path / "whole.fastq")
    texts = []
    for regions in (REGIONS[:2], REGIONS[2:3], REGIONS[3:4], [*REGIONS[4:], "HLA:01"]):
        apply(panel, tmp_path / "part.fastq", region=regions)
        texts.append((tmp_path / "part.fastq").read_text())
    assert "".join(texts) == (tmp_path / "whole.fastq").read_text()
    assert "".join(texts).count("\n") == 4 * 600
    assert texts[2] == ""


def test_a_region_has_the_reads_that_start_in_it(panel, tmp_path, any_size):
    with pysam.AlignmentFile(panel / "run.bam") as file:
        starts = {record.query_name: record.reference_start + 1 for record in file.fetch("one", 0, 650)}
    first, second, *_ = sorted(set(starts.values()))
    output = tmp_path / "part.bam"
    given = [str(panel / "calibration.json"), str(panel / "run.bam"), "-o", str(output), "--aligned"]
    assert main(["apply", *given, "--region", f"one:{first + 1}-{second}"]) == 0
    names = [line.split("\t")[0] for line in records(output)]
    assert names == [name for name, start in starts.items() if start == second]


@pytest.mark.parametrize(
    ("region", "error", "cause"),
    [
        ("chr1", InputError, "run.bam: it has no contig 'chr1'; its header names 'one', 'empty', 'HLA:01'"),
        ("chr1:5-9", InputError, "no contig 'chr1'"),
        ("", InputError, "no contig ''"),
        ("one:a-b", UsageError, "must be CONTIG or CONTIG:START-END"),
        ("one:0-9", UsageError, "count from 1"),
        ("one:9-5", UsageError, "ends before it starts"),
    ],
)
def test_a_bad_region_is_one_line(panel, tmp_path, region, error, cause):
    with pytest.raises(error, match=cause):
        apply(panel, tmp_path / "out.bam", region=region)
    assert not list(tmp_path.iterdir())


def test_a_region_needs_one_indexed_file(panel, tmp_path):
    shutil.copy(panel / "run.bam", tmp_path)
    with pytest.raises(InputError, match=r"run\.bam: a region needs an index"):
        apply(panel, tmp_path / "out.bam", run=tmp_path / "run.bam", region="one")
    calibrator.convert(panel / "run.bam", tmp_path / "run.sff")
    with pytest.raises(InputError, match="not an aligned BAM or CRAM"):
        apply(panel, tmp_path / "out.bam", run=tmp_path / "run.sff", region="one")
    with pytest.raises(UsageError, match="its only input"):
        calibrator.apply(
            panel / "calibration.json", [panel / "run.bam", "other.bam"], tmp_path / "o.bam", region="*"
        )


@pytest.mark.parametrize(("kind", "suffix"), [("bam", "bai"), ("bam", "csi"), ("cram", "crai")])
@pytest.mark.parametrize("indexed", [slice(300), slice(300, None), slice(-40), slice(0)])
def test_an_index_is_judged_by_its_content(panel, tmp_path, small_tiles, kind, suffix, indexed):
    run, index = tmp_path / f"run.{kind}", tmp_path / f"run.{kind}.{suffix}"
    reference = panel / "reference.fasta"

    def write(rows):
        options = {"mode": f"w{kind[0]}", "reference_filename": str(reference)}
        with (
            pysam.AlignmentFile(panel / "run.bam") as file,
            pysam.AlignmentFile(run, template=file, **options) as copy,
        ):
            for record in list(file)[rows]:
                copy.write(record)

    def make_index():
        pysam.index(*(["-c"] if suffix == "csi" else []), str(run))

    write(indexed)
    make_index()
    write(slice(None))
    index.touch()
    output = tmp_path / "out.fastq"
    with pytest.raises(InputError, match=f"its index {index.name} is out of date"):
        apply(panel, output, run=run, region="one", reference=reference)
    assert apply(panel, output, run=run, reference=reference).written == 600
    make_index()
    os.utime(index, (0, 0))
    assert apply(panel, output, run=run, region=REGIONS, reference=reference).written == 600
