import csv
import gzip
import shutil

import pysam
import pytest

import calibrator
from calibrator.engine import tiles
from calibrator.engine.run import open_run
from calibrator.simulation import simulate_genome, simulate_panel

pytestmark = pytest.mark.slow


def calls(panel, runs, output, **options):
    written = calibrator.apply(panel / "calibration.json", runs, output, threads=1, **options)
    with pysam.FastxFile(str(output)) as file:
        return {read.name: (read.sequence, read.quality) for read in file}, written


def some_of(source, path, keeps):
    with pysam.AlignmentFile(source) as file, pysam.AlignmentFile(path, "wb", template=file) as copy:
        for number, record in enumerate(file):
            if keeps(number, record):
                copy.write(record)
    return path


def test_far_reads_do_not_inform_a_tile(panel, tmp_path, small_tiles):
    whole, _ = calls(panel, panel / "run.bam", tmp_path / "whole.fastq")
    path = some_of(
        panel / "run.bam",
        tmp_path / "fewer.bam",
        lambda _, record: record.reference_id != 0 or record.reference_start < 700,
    )
    fewer, _ = calls(panel, path, tmp_path / "fewer.fastq")
    with pysam.AlignmentFile(panel / "run.bam") as file:
        first_tile = [record.query_name for record in file.fetch("one", 0, 500)]
    assert len(first_tile) > 100
    assert [fewer[name] for name in first_tile] == [whole[name] for name in first_tile]


def test_reads_in_the_margin_inform_a_tile(panel, tmp_path, small_tiles, monkeypatch):
    """Three reads of an amplicon start just before a tile's edge, and the others just after it."""
    with pysam.AlignmentFile(panel / "run.bam") as file:
        # A split read informs the others only if the run is not tiled.
        amplicon = [record for record in file.fetch("one", 0, 200) if not record.has_tag("SA")]
        with pysam.AlignmentFile(tmp_path / "edge.bam", "wb", template=file) as edge:
            for number, record in enumerate(amplicon):
                record.reference_start = 499 if number < 3 else 500
                edge.write(record)
    names = [record.query_name for record in amplicon[:3]]
    together, _ = calls(panel, tmp_path / "edge.bam", tmp_path / "one_tile.fastq")
    monkeypatch.setattr(tiles, "SMALL_RUN", 10)
    tiled, _ = calls(panel, tmp_path / "edge.bam", tmp_path / "tiled.fastq")
    monkeypatch.setattr(tiles, "MARGIN", 0)
    apart, _ = calls(panel, tmp_path / "edge.bam", tmp_path / "apart.fastq")
    assert [tiled[name] for name in names] == [together[name] for name in names]
    assert [apart[name] for name in names] != [together[name] for name in names]


def test_tiles_call_as_well_as_one_table(tmp_path, monkeypatch):
    panel = simulate_panel(1500, amplicons=12, variants=0, flows=320, noise=1.5, seed=5)
    panel.write(tmp_path / "run.bam")
    truth = dict(zip(panel.run.reads.names, panel.run.sequences, strict=True))

    def wrong_reads(name, method):
        calibrator.calibrate(tmp_path / "run.bam", tmp_path / name, method=method, threads=1)
        with pysam.FastxFile(str(tmp_path / name / "reads.fastq")) as file:
            return sum(read.sequence != truth[read.name] for read in file)

    alone = wrong_reads("chain", "chain")
    in_one_table = wrong_reads("whole", "auto")
    monkeypatch.setattr(tiles, "SMALL_RUN", 100)
    monkeypatch.setattr(tiles, "TILE", 1000)
    monkeypatch.setattr(tiles, "MARGIN", 200)
    assert wrong_reads("tiled", "auto") <= in_one_table + 0.05 * alone < 0.7 * alone


def test_sites_changes_and_report_of_a_tiled_run(tmp_path, monkeypatch):
    run = tmp_path / "run.bam"
    reads = simulate_genome(15_000, variant_shares=[0.5], seed=4).write(run)

    def results(name):
        report = calibrator.calibrate(run, tmp_path / name, changes=True, threads=2)
        with (tmp_path / name / "sites.tsv").open() as file:
            sites = [(row["left"], row["base"], row["right"]) for row in csv.DictReader(file, delimiter="\t")]
        return report, sites

    _, in_one_table = results("whole")
    monkeypatch.setattr(tiles, "SMALL_RUN", 100)
    monkeypatch.setattr(tiles, "TILE", 2000)  # Every site then lies in the margin of a second tile.
    report, sites = results("tiled")
    assert report["reads"]["input"] == report["reads"]["written"] == reads
    assert report["sites"]["total"] == len(sites) == len(set(sites))
    assert len(set(sites) & set(in_one_table)) >= 0.8 * len(in_one_table) > 3
    assert len(sites) <= 1.3 * len(in_one_table)

    stored = calibrator.read(run)
    with pysam.FastxFile(str(tmp_path / "tiled/reads.fastq")) as file:
        pairs = zip(file, stored.sequences(), strict=True)
        changed = {read.name for read, bases in pairs if read.sequence != bases}
    with gzip.open(tmp_path / "tiled/changes.tsv.gz", "rt") as file:
        assert {row["read"] for row in csv.DictReader(file, delimiter="\t")} == changed != set()


def test_a_pile_up_waits_on_disk_and_gets_the_same_calls(panel, tmp_path, small_tiles, monkeypatch, caplog):
    in_memory, _ = calls(panel, panel / "run.bam", tmp_path / "memory.fastq")
    monkeypatch.setattr(tiles, "_FLOWS_IN_MEMORY", 20_000)
    with caplog.at_level("DEBUG", "calibrator.engine.tiles"):
        on_disk, _ = calls(panel, panel / "run.bam", tmp_path / "disk.fastq")
    assert "waits on disk" in caplog.text
    assert list(on_disk.items()) == list(in_memory.items())


def test_split_reads_keep_their_records_and_are_counted(panel, tmp_path, small_tiles):
    written = calibrator.apply(
        panel / "calibration.json", panel / "run.bam", tmp_path / "o.bam", aligned=True
    )

    def split_records(path):
        with pysam.AlignmentFile(path) as file:
            return [record.to_string() for record in file if record.has_tag("SA")]

    assert split_records(tmp_path / "o.bam") == split_records(panel / "run.bam")
    (notice,) = [notice for notice in written.warnings if notice.code == "records-not-joined"]
    assert notice.facts == {"reads": 12, "records": 12}


def test_files_inform_each_other_only_if_pooled(panel, tmp_path, small_tiles):
    halves = [
        some_of(panel / "run.bam", tmp_path / "a.bam", lambda number, _: number % 2 == 0),
        some_of(panel / "run.bam", tmp_path / "b.bam", lambda number, _: number % 2 == 1),
    ]
    whole, _ = calls(panel, panel / "run.bam", tmp_path / "whole.fastq")
    joined, _ = calls(panel, halves, tmp_path / "joined.fastq", pool=True)
    alone, _ = calls(panel, halves[0], tmp_path / "alone.fastq")
    apart, _ = calls(panel, halves, tmp_path / "apart.fastq")
    assert sum(apart[name] != joined[name] for name in alone) > sum(
        apart[name] != alone[name] for name in alone
    )
    assert joined.keys() == whole.keys()
    assert (
        sum(joined[name] != whole[name] for name in alone)
        < sum(alone[name] != whole[name] for name in alone) / 2
    )

    # In Python the reads still come input after input.
    names = calibrator.Calibrator.load(panel / "calibration.json").call(halves).names
    assert names[: len(alone)] == list(alone)


def test_a_file_that_only_claims_to_be_sorted_is_one_run(panel, tmp_path, small_tiles):
    pysam.cat("-o", str(tmp_path / "twice.bam"), str(panel / "run.bam"), str(panel / "run.bam"))
    with open_run(tmp_path / "twice.bam") as run:
        assert run.inputs.tiled is None
    shutil.copy(panel / "run.bam", tmp_path / "no_index.bam")
    with open_run(tmp_path / "no_index.bam") as run:
        assert run.inputs.tiled is not None
