"""changes.tsv.gz, sites.tsv and the method consensus, through the whole job."""

import csv
import gzip
from dataclasses import replace

import numpy as np
import pytest
from Bio import SeqIO
from support import shared

import calibrator
from calibrator import Calibrator, simulate
from calibrator.cli.main import main
from calibrator.report import summary_lines
from calibrator.simulation import StrandShift, random_genome

LEFT = random_genome(60, seed=3) + "C"
RIGHT = "G" + random_genome(60, seed=4)
TEMPLATE = LEFT + "AA" + RIGHT
ODD_NAME = "=1+1\t<b>"


def rows_of(file):
    return list(csv.DictReader(file, delimiter="\t"))


@pytest.fixture(scope="module")
def run():
    shift = StrandShift(len(LEFT), 0.65, spread=0.1)
    options = {"amplicon": True, "both_strands": True, "shifts": [shift], "gain": 0.9}
    return simulate(400, flows=240, templates=[TEMPLATE], seed=1, **options)


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    calibrator.write(run.reads, folder / "run.sff")
    assert main(["calibrate", str(folder / "run.sff"), "-o", str(folder), "--changes", "--quiet"]) == 0
    return folder


def undone(written, rows):
    """The reads as they were, by the rows of changes.tsv.gz alone."""
    reads = dict(written)
    for row in reversed(rows):
        read = reads[row["read"]]
        start = int(row["position"]) - 1
        stop = start + int(row["new_length"])
        assert read[start:stop] == row["base"] * int(row["new_length"])
        reads[row["read"]] = read[:start] + row["base"] * int(row["old_length"]) + read[stop:]
    return list(reads.values())


@pytest.mark.filterwarnings("ignore:the run seems to hold")
@pytest.mark.parametrize(
    "name",
    [
        "454-dengue-pattern-b/run.sff",
        "ion-ecoli-wells/run.bam",
        "ion-ecoli-fz/run.bam",
        "ultima-human/run.bam",
    ],
)
def test_the_changes_account_for_ns_keys_and_cut_ends(name):
    reads = calibrator.read(shared(f"data/{name}"))[:400]
    model = Calibrator().fit(reads)
    written = dict(zip(reads.names, model.call(reads).sequences(), strict=True))
    assert undone(written, model.changes(reads)) == reads.sequences()


def test_the_changes_turn_the_new_reads_into_the_old_ones(run, folder):
    with gzip.open(folder / "changes.tsv.gz", "rt") as file:
        rows = rows_of(file)
    written = {record.id: str(record.seq) for record in SeqIO.parse(folder / "reads.fastq", "fastq")}
    for row in rows:
        signal = run.reads.signals[run.reads.names.index(row["read"]), int(row["flow"]) - 1]
        assert float(row["signal"]) == pytest.approx(signal, abs=0.011)

    assert undone(written, rows) == run.reads.sequences()
    assert {row["reason"] for row in rows} == {"threshold", "flow pattern", "other reads", "other strand"}
    assert {row["old_length"] + row["new_length"] for row in rows if row["reason"] == "other strand"} == {
        "32"
    }
    assert len(rows) == len(Calibrator().fit(folder / "run.sff").changes(folder / "run.sff"))


def test_the_closing_lines_point_to_the_sites(folder):
    lines = summary_lines(calibrator.load_report(folder / "report.json"))
    assert lines[2].endswith("sites.tsv lists 1 homopolymer whose length the reads disagree on.")


def test_other_reads_are_the_reason_only_where_the_chain_calls_otherwise(run, tmp_path):
    for method, reasons in (("ffcm", {"threshold"}), ("chain", {"threshold", "flow pattern"})):
        assert set(Calibrator(method).fit(run.reads).changes(run.reads)["reason"]) == reasons


def test_a_name_stays_text(run, tmp_path):
    reads = replace(run.reads, names=[f"{ODD_NAME}{number}" for number in range(len(run))])

    calibrator.calibrate(reads, tmp_path, changes=True, threads=1)

    with gzip.open(tmp_path / "changes.tsv.gz", "rt") as file:
        assert all(row["read"].startswith("'=1+1 <b>") for row in rows_of(file))


def test_a_shifted_place_is_corrected_listed_and_drawn(run, folder):
    with (folder / "sites.tsv").open() as file:
        rows = rows_of(file)
    report = calibrator.load_report(folder / "report.json")
    called = [str(record.seq) for record in SeqIO.parse(folder / "reads.fastq", "fastq")]
    marker = LEFT[-4:] + "AA" + RIGHT[:4]
    forward = ~run.origins.is_reverse

    (row,) = [row for row in rows if row["kind"] == "disputed"]
    assert (row["length"], row["base"] in "AT") == ("2", True)
    assert int(row["forward_reads"]) + int(row["reverse_reads"]) > 350
    assert report["sites"]["total"] == len(rows)
    assert report["sites"]["worst"][0]["left"] == row["left"]
    assert np.mean([marker in read for read in np.array(called)[forward]]) > 0.95
    assert [site["left"] for site in Calibrator().fit(run.reads).sites(run.reads)] == [
        row["left"] for row in rows
    ]


def test_a_shallow_run_gets_no_sites_and_changes_only_on_request(tmp_path):
    calibrator.calibrate(simulate(100, flows=200).reads, tmp_path, threads=1)

    assert not list(tmp_path.glob("*.tsv*"))


def test_a_saved_consensus_still_erases_a_private_variant(tmp_path):
    reads = simulate(200, flows=240, templates=[TEMPLATE], amplicon=True, seed=1).reads
    variant = simulate(1, flows=240, templates=[LEFT + "A" + RIGHT], amplicon=True, noise=0.3, seed=2).reads
    Calibrator("consensus").fit(reads).save(tmp_path / "calibration.json")

    both = calibrator.Reads.concatenate([reads, variant])
    erasing = Calibrator.load(tmp_path / "calibration.json")

    assert erasing.call(both).sequences()[-1] == TEMPLATE
    assert Calibrator().fit(reads).call(both).sequences()[-1] == LEFT + "A" + RIGHT
