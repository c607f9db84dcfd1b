"""Fitting once, calling each region and gathering give what calibrate gives."""

import gzip
import json
import runpy
import shutil
from collections import Counter

import pysam
import pytest
from support import ROOT

import calibrator
from calibrator.cli.main import main
from calibrator.engine import tiles
from calibrator.errors import InputError, UsageError
from calibrator.jobs import scatter
from calibrator.jobs.scatter import call_region, fit_for_regions, gather_regions
from calibrator.simulation import simulate_genome

pytestmark = pytest.mark.slow


def scattered(run, folder, count, **options):
    plan = folder / "plan"
    fit_for_regions(run, plan, count, threads=1, **options)
    regions = [folder / str(number) for number in range(1, count + 1)]
    for number, region in enumerate(regions, 1):
        call_region(plan, number, region, threads=1)
    return gather_regions(plan, regions, folder / "gathered", threads=2)


def content(path, reference):
    if path.suffix in (".bam", ".cram"):
        with pysam.AlignmentFile(path, reference_filename=str(reference), check_sq=False) as file:
            return str(file.header), [record.to_string() for record in file.fetch(until_eof=True)]
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def assert_same_files(folder, reference, except_for=()):
    names = sorted(path.name for path in (folder / "whole").iterdir())
    assert sorted(path.name for path in (folder / "gathered").iterdir()) == names
    for name in names:
        if not name.endswith((".bai", ".crai", *except_for)):
            assert content(folder / "gathered" / name, reference) == content(
                folder / "whole" / name, reference
            )


def reads_by_region(folder, count):
    found = (next(scatter._load(folder / f"{number}/found")) for number in range(1, count + 1))
    return [each.written.reads for each in found]


@pytest.fixture(scope="module")
def genome(tmp_path_factory):
    """An Ultima run as run.bam and run.cram. Every hundredth read has a tag of the wrong length."""
    folder = tmp_path_factory.mktemp("genome")
    simulate_genome(12_000, variant_shares=[0.5], seed=2).write(folder / "sound.bam")
    with (
        pysam.AlignmentFile(folder / "sound.bam") as sound,
        pysam.AlignmentFile(folder / "run.bam", "wb", template=sound) as run,
    ):
        for number, record in enumerate(sound):
            if number % 100 == 50:
                record.set_tag("t0", "II")
            run.write(record)
    options = ["-C", "-T", str(folder / "sound.reference.fasta"), "--output-fmt-option", "seqs_per_slice=50"]
    pysam.view(*options, "-o", str(folder / "run.cram"), str(folder / "run.bam"), catch_stdout=False)
    for name in ("run.bam", "run.cram"):
        pysam.index(str(folder / name))
    return folder


@pytest.mark.parametrize(
    "asked",
    [
        {"aligned": True, "formats": ["bam", "cram", "sam.gz", "fastq.gz"]},
        {"formats": ["fasta", "bam"], "trim_quality": 20, "min_length": 140},
        {"context_limit": 3.0, "max_quality": 25, "changes": True},
    ],
)
def test_an_ion_run_is_gathered_as_if_whole(panel, tmp_path, small_tiles, asked):
    options = asked | {"reference": panel / "reference.fasta", "name": "run", "method": "context"}
    whole = calibrator.calibrate(panel / "run.bam", tmp_path / "whole", threads=1, **options)
    report = scattered(panel / "run.bam", tmp_path, 3, **options)
    assert report == whole
    assert report["reads"]["input"] == 600
    assert sum(map(bool, reads_by_region(tmp_path, 3))) > 1
    assert_same_files(tmp_path, panel / "reference.fasta")


def test_the_samples_of_a_header_stay_apart_in_regions(panel, tmp_path, small_tiles):
    with pysam.AlignmentFile(panel / "run.bam") as file:
        header = file.header.to_dict()
        header["RG"] = [header["RG"][0] | {"ID": name, "SM": name} for name in ("normal", "tumour")]
        with pysam.AlignmentFile(tmp_path / "pair.bam", "wb", header=header) as pair:
            for record in file:
                record.set_tag("RG", "tumour" if record.query_name[-1] < "5" else "normal")
                pair.write(record)
    pysam.index(str(tmp_path / "pair.bam"))
    whole = calibrator.calibrate(tmp_path / "pair.bam", tmp_path / "whole", threads=1, name="run")
    assert scattered(tmp_path / "pair.bam", tmp_path, 3, name="run") == whole
    assert [pool["name"] for pool in whole["pools"]] == ["normal", "tumour"]
    assert_same_files(tmp_path, None)


def test_the_samples_of_a_sheet_are_gathered_as_if_whole(panel, tmp_path, small_tiles):
    """The starts of four amplicons serve as barcodes, so each sample lies in one region alone."""
    starts = Counter(bases[:14] for bases in calibrator.read(panel / "run.bam").sequences())
    barcodes = [start for start, _ in starts.most_common(4)]
    rows = [f"s{number},{barcode}" for number, barcode in enumerate([*barcodes, "TCTCTATGCGTCTA"])]
    (tmp_path / "sheet.csv").write_text("\n".join(["sample,barcode", *rows]))
    options = {"samples": tmp_path / "sheet.csv", "formats": ["fastq.gz", "bam"], "changes": True}
    options |= {"name": "run", "aligned": True, "reference": panel / "reference.fasta"}
    whole = calibrator.calibrate(panel / "run.bam", tmp_path / "whole", threads=1, **options)
    report = scattered(panel / "run.bam", tmp_path, 3, **options)

    assert report == whole
    assert [row["reads"] > 20 for row in report["samples"]["rows"]] == [True] * 4 + [False]
    assert [notice["code"] for notice in report["notices"]].count("samples-without-reads") == 1
    assert_same_files(tmp_path, options["reference"], ("manifest.tsv", "changes.tsv.gz", "s4.bam"))
    # This sample has a supplementary record, which travels apart from its read.
    with pysam.AlignmentFile(tmp_path / "whole/reads.s0.bam") as file:
        assert [group["SM"] for group in file.header.to_dict()["RG"]] == ["s0"]
    gathered, alone = (tmp_path / name for name in ("gathered", "whole"))
    assert (gathered / "manifest.tsv").read_text() == (alone / "manifest.tsv").read_text().replace(
        str(alone), str(gathered)
    )
    changes = [sorted(content(folder / "changes.tsv.gz", None).splitlines()) for folder in (gathered, alone)]
    assert changes[0] == changes[1]
    assert len(changes[0]) > 10


def test_the_first_step_takes_the_options_of_the_command(panel, tmp_path, small_tiles):
    parse = runpy.run_path(str(ROOT / "workflow/region_steps.py"))["parse"]
    plan, region, out = (str(tmp_path / name) for name in ("plan", "1", "out"))
    options = ["--context-limit=3", "--max-quality=25", "--changes", "--limit=read_length=900,500"]
    assert main(["fit", str(panel / "run.bam"), plan, "--regions=1", *options], parse) == 0
    assert main(["call", plan, "1", region], parse) == 0
    assert main(["gather", plan, out, region], parse) == 0
    assert main(["calibrate", str(panel / "run.bam"), "-o", str(tmp_path / "whole"), *options]) == 0
    for name in ("report.json", "calibration.json", "reads.fastq", "changes.tsv.gz"):
        assert content(tmp_path / "out" / name, None) == content(tmp_path / "whole" / name, None)
    assert json.loads((tmp_path / "out/calibration.json").read_text())["max_quality"] == 25


def test_a_split_cannot_be_scattered(panel, tmp_path):
    with pytest.raises(UsageError, match="split=True needs a pass over the whole run"):
        fit_for_regions(panel / "run.bam", tmp_path / "plan", 2, split=True)


@pytest.mark.parametrize("name", ["run.bam", "run.cram"])
def test_an_ultima_run_is_gathered_as_if_whole(genome, tmp_path, small_tiles, monkeypatch, name):
    monkeypatch.setattr(tiles, "TILE", 2000)
    monkeypatch.setattr(tiles, "MARGIN", 1000)
    options = {"reference": genome / "sound.reference.fasta", "name": "run", "aligned": True}
    whole = calibrator.calibrate(genome / name, tmp_path / "whole", threads=1, **options)
    report = scattered(genome / name, tmp_path, 3, **options)
    assert report == whole
    assert_same_files(tmp_path, options["reference"])

    reads = pysam.AlignmentFile(genome / "run.bam").mapped
    assert reads_by_region(tmp_path, 3) == pytest.approx([reads / 3] * 3, rel=0.25)
    (faults,) = [notice["facts"] for notice in report["notices"] if notice["code"] == "reads-not-decoded"]
    assert (faults["count"], faults["total"]) == (len(range(50, reads, 100)), reads)
    with pysam.AlignmentFile(tmp_path / "gathered/reads.bam") as file:
        assert file.count("genome") == reads


def test_a_run_without_tiles_goes_to_one_region(panel, tmp_path):
    whole = calibrator.calibrate(panel / "run.bam", tmp_path / "whole", name="run", threads=1)
    report = scattered(panel / "run.bam", tmp_path, 2, name="run")
    assert reads_by_region(tmp_path, 2) == [600, 0]
    assert [notice["code"] for notice in report["notices"] if notice not in whole["notices"]] == [
        "not-scattered"
    ]
    assert json.dumps(report["calibration"]) == json.dumps(whole["calibration"])
    assert_same_files(tmp_path, None, except_for=("report.json", "report.html", "mqc.json"))


def test_steps_that_do_not_belong_together_are_refused(panel, tmp_path, small_tiles):
    for name in ("run.bam", "run.bam.bai"):
        shutil.copy(panel / name, tmp_path)
    scattered(tmp_path / "run.bam", tmp_path, 2, method="chain")
    plan, first, second, out = (tmp_path / name for name in ("plan", "1", "2", "out"))
    for regions in ([first], [second, first], [first, first]):
        with pytest.raises(InputError, match="its own 2 regions, in order"):
            gather_regions(plan, regions, out)
    with pytest.raises(UsageError, match="regions 1 to 2, and not 3"):
        call_region(plan, 3, out)
    with pytest.raises(InputError, match="not made by this version"):
        call_region(tmp_path / "gathered/calibration.json", 1, out)
    (first / "reads.fastq").unlink()
    with pytest.raises(InputError, match=r"reads\.fastq: it cannot be read"):
        gather_regions(plan, [first, second], out)
    pysam.view("-b", "-F16", "-o", str(tmp_path / "run.bam"), str(panel / "run.bam"), catch_stdout=False)
    pysam.index(str(tmp_path / "run.bam"))
    with pytest.raises(InputError, match="has changed since it was fitted"):
        call_region(plan, 1, out)
    assert not out.exists()


@pytest.mark.parametrize(
    ("format", "cause"),
    [("h5", "cannot be joined as h5"), ("bam.gz", "compressed already"), ("cram", "needs its reference")],
)
def test_what_cannot_be_gathered_stops_the_fit(panel, tmp_path, format, cause):
    with pytest.raises(UsageError, match=cause):
        fit_for_regions(panel / "run.bam", tmp_path / "plan", 2, formats=["bam", format], aligned=True)
