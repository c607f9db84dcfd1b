"""Sheets as QIIME, mothur and AMPtk mean them, and libraries that were read from both ends."""

import csv
from collections import Counter
from dataclasses import replace

import edlib
import numpy as np
import pytest
from Bio import SeqIO
from Bio.Seq import reverse_complement
from support import shared

import calibrator
from calibrator.cli.main import main
from calibrator.core.reads import Reads
from calibrator.simulation import simulate

pytestmark = pytest.mark.slow

FORWARD = "GTGCCAGCAGCCGCGGTAA"
REVERSE = "GGACTACAAGGGTATCTAAT"


@pytest.fixture(params=["command", "API"])
def divide(request, tmp_path):
    """Converts a run with a sheet, and gives the records of each sample."""

    def run(reads, sheet):
        if request.param == "API":
            calibrator.convert(reads, tmp_path / "out", samples=sheet)
        else:
            assert main(["convert", str(reads), "--samples", str(sheet), "-o", str(tmp_path / "out")]) == 0
        with (tmp_path / "out/samples.tsv").open() as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
        return {row["sample"]: list(SeqIO.parse(tmp_path / "out" / row["file"], "fastq")) for row in rows}

    return run


@pytest.mark.parametrize(
    ("sheet", "first_sample", "first_id"),
    [
        ("comment-16s.txt", "PC.354", "PC.354"),
        ("comment.oligos", "PC.354", "PC.354"),
        ("commented-sample.txt", "unassigned", "355"),
        ("extra-id-column.txt", "PC.354", "PC.354"),
        ("extra-adapter-column.txt", "PC.354", "PC.354"),
        ("name-with-hash.txt", "Mouse #1", "Mouse_1"),
        ("name-na.txt", "NA", "sample_NA"),
        ("name-with-comma.txt", "Gut, day 1", "Gut_day_1"),
    ],
)
def test_sheets_of_the_real_run(divide, tmp_path, sheet, first_sample, first_id):
    run = shared("data/454-16s-barcoded/run.sff")
    by_barcode = {}
    for record in SeqIO.parse(run, "sff-trim"):
        by_barcode.setdefault(str(record.seq[:12]), []).append(record.id)

    found = divide(run, shared(f"samples/pipelines/{sheet}"))

    names = {sample: [record.id for record in records] for sample, records in found.items() if records}
    assert sorted(names.values()) == sorted(by_barcode.values())
    assert names[first_sample] == by_barcode["AGCACGAGCCTA"]
    assert (tmp_path / "out/manifest.tsv").read_text().splitlines()[1].split("\t")[0] == first_id


@pytest.mark.parametrize("sheet", ["one-direction.tsv", "both-directions.tsv", "amptk-no-data.tsv"])
def test_a_library_ligated_either_way_faces_one_way(divide, sheet):
    run = shared("samples/pipelines/both-directions.sff")
    whole = {record.id: str(record.seq) for record in SeqIO.parse(run, "sff-trim")}
    inserts = (
        bases.partition(FORWARD)[2].partition(reverse_complement(REVERSE))[0] for bases in whole.values()
    )
    ((amplicon, _),) = Counter(filter(None, inserts)).most_common(1)

    found = divide(run, shared(f"samples/pipelines/{sheet}"))

    assert len(found["a"]) + len(found["b"]) == 120
    assert all(whole[record.id].startswith("ACGAG") for record in found["a"])
    # These are the stored calls. A read that faces the other way would differ in half of its bases.
    for record in found["a"] + found["b"]:
        assert edlib.align(str(record.seq), amplicon)["editDistance"] < 0.1 * len(amplicon)


def reads_of(molecules):
    made = [simulate(1, flows=300, templates=[each], amplicon=True, noise=0.3).reads for each in molecules]
    return replace(Reads.concatenate(made), names=[f"read{number}" for number in range(len(made))])


@pytest.mark.parametrize("far_barcode", ["", "AGACGCACTC"])
def test_a_barcode_that_came_with_the_primer_is_found_at_the_far_end(tmp_path, far_barcode):
    insert = "".join(np.random.default_rng(1).choice(list("ACGT"), 60))
    own, foreign = (
        barcode + FORWARD + insert + reverse_complement(far_barcode + REVERSE)
        for barcode in ("ACGAGTGCGT", "TCTCTATGCG")
    )
    reads = reads_of([own, reverse_complement(own), *([] if far_barcode else [reverse_complement(foreign)])])
    sheet = tmp_path / "sheet.csv"
    header = "sample,barcode,primer,reverse primer,reverse barcode"
    sheet.write_text(f"{header}\na,ACGAGTGCGT,{FORWARD},{REVERSE},{far_barcode}")
    qualities = np.tile(np.arange(reads.flows, dtype=np.uint8) // 8, (len(reads), 1))
    reads = reads.with_lengths(reads.stored_lengths(), qualities)

    written = calibrator.convert(reads, tmp_path, samples=sheet, format=["fastq", "sff"])

    forward, turned = SeqIO.parse(tmp_path / "reads.a.fastq", "fastq")
    assert forward.seq == turned.seq == insert
    scores = turned.letter_annotations["phred_quality"]
    assert scores == sorted(scores, reverse=True) != sorted(scores)
    assert [warning.code for warning in written.warnings] == ["not-turned"]
    flowgrams = [record.seq for record in SeqIO.parse(tmp_path / "reads.a.sff", "sff-trim")]
    assert flowgrams == [insert, reverse_complement(insert)]


def test_amptk_may_give_a_primer_with_its_adapter_and_barcode(tmp_path):
    reads = reads_of(["ACGAGTGCGT" + FORWARD + "TACGTAGGCATCGATCGGATCA"])
    primer = "CCATCTCATCCCTGCGTGTCTCCGACTCAGACGAGTGCGT" + FORWARD
    (tmp_path / "map").write_text(
        f"#SampleID\tBarcodeSequence\tLinkerPrimerSequence\na\tACGAGTGCGT\t{primer}\n"
    )
    calibrator.convert(reads, tmp_path, samples=tmp_path / "map", format="fasta")
    assert (tmp_path / "reads.a.fasta").read_text() == ">read0\nTACGTAGGCATCGATCGGATCA\n"
