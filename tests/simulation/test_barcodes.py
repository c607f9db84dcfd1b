import re
from collections import Counter
from itertools import combinations

import edlib
import pytest
from Bio import SeqIO

from calibrator import theory
from calibrator.cli.main import main
from calibrator.errors import UsageError
from calibrator.simulation import BarcodedSample, random_barcodes, simulate, simulate_batches


def test_drawn_barcodes_are_exactly_the_stated_distance_apart():
    barcodes = random_barcodes(96, length=9, distance=4)
    distances = [edlib.align(*pair)["editDistance"] for pair in combinations(barcodes, 2)]
    assert (len(barcodes), min(distances)) == (96, 4)


def test_a_read_holds_its_samples_oligos_and_template():
    samples = [
        BarcodedSample("rare", "GGAC", share=1, templates=["CCCCCCAT"], reverse_barcode="AAC"),
        BarcodedSample("common", "TTACG", share=9),
    ]
    oligos = {"linker": "CA", "primer": "ARN", "reverse_primer": "GGY", "adapter": "CTGA"}
    run = simulate(1000, flows=120, samples=samples, templates=["GATTACA", "TTG"], weights=[3, 1], **oligos)
    patterns = {
        "rare": "GGAC CA A[AG][ACGT] (CCCCCCAT) [AG]CC GTT",
        "common": "TTACG CA A[AG][ACGT] (GATTACA|TTG) [AG]CC",
    }
    for read, bases in enumerate(run.sequences):
        match = re.fullmatch(patterns[run.samples[read]], bases, re.VERBOSE)
        assert match[1] == run.trimmed_sequences[read]
        assert theory.flowgram(f"TCAG{bases}CTGA", flows=120) == run.lengths[read].tolist()
    counts = Counter(run.trimmed_sequences)
    assert counts == pytest.approx({"CCCCCCAT": 100, "GATTACA": 675, "TTG": 225}, abs=40)
    primers = {bases[7:10] for bases in run.sequences if bases.startswith("TTACG")}
    assert len(primers) == 8


def test_samples_do_not_depend_on_batches():
    whole = simulate(300, flows=60, barcodes=5, primer="NN")
    batches = list(simulate_batches(300, batch_size=70, flows=60, barcodes=5, primer="NN"))
    assert [name for batch in batches for name in batch.samples] == whole.samples
    assert [bases for batch in batches for bases in batch.sequences] == whole.sequences
    assert whole[[7, 200]].samples == [whole.samples[7], whole.samples[200]]
    assert len(set(whole.samples)) == 5


def test_mothur_sheet():
    run = simulate(1, barcodes=["ACGT"], linker="CA", primer="GGN", reverse_primer="TTY")
    assert run.sheet("mothur") == "forward\tGGN\nreverse\tTTY\nspacer\tCA\nbarcode\tACGT\tsample1\n"


def test_the_command_writes_the_sheet_and_each_reads_sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.fa").write_text(">a\nGATTACA\n")
    (tmp_path / "b.fa").write_text(">b\nCCCT\n")
    design = "sample\tbarcode\tshare\ttemplates\ngut\tACAC\t3\ta.fa\nskin\tTGTG\t\tb.fa\n"
    (tmp_path / "design.tsv").write_text(design)
    options = "--design design.tsv --linker T --primer GG --reverse-primer AAC --noise 0 -o run.sff"
    assert main(["simulate", *options.split()]) == 0

    assert (tmp_path / "run.sheet.tsv").read_text().splitlines() == [
        "#SampleID\tBarcodeSequence\tLinkerPrimerSequence\tReversePrimer\tDescription",
        "gut\tACAC\tTGG\tAAC\tsimulated",
        "skin\tTGTG\tTGG\tAAC\tsimulated",
    ]
    reads = {record.id: record.seq for record in SeqIO.parse("run.sff", "sff-trim")}
    rows = [line.split("\t") for line in (tmp_path / "run.samples.tsv").read_text().splitlines()[1:]]
    barcodes = {"gut": "ACAC", "skin": "TGTG"}
    assert reads == {name: f"{barcodes[sample]}TGG{insert}GTT" for name, sample, insert in rows}
    counts = Counter((sample, insert) for _, sample, insert in rows)
    assert counts == pytest.approx({("gut", "GATTACA"): 750, ("skin", "CCCT"): 250}, abs=45)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ("sample,share\na,1\n", "expected the columns"),
        ("sample,barcode,shares\na,ACGT,1\n", "line 1: column 3 is none of"),
        ("sample\tbarcode\n", "no samples"),
        ("sample\tbarcode\na\tACGT\nb\tACXT\n", "line 3: 'X'"),
        ("sample\tbarcode\tshare\na\tACGT\tmany\n", "line 2"),
        ("sample\tbarcode\na\tACGT\t2\n", "more cells"),
    ],
)
def test_a_bad_design_is_one_line(tmp_path, monkeypatch, capsys, design, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "design.tsv").write_text(design)
    assert main(["simulate", "--design", "design.tsv", "-o", "run.sff"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "design.tsv" in line
    assert cause in line


@pytest.mark.parametrize(
    "options",
    [
        {"barcodes": "ACGT"},
        {"barcodes": []},
        {"barcodes": ["ACNT"]},
        {"barcodes": 5, "barcode_length": 3},
        {"primer": "ACXT"},
        {"samples": [BarcodedSample("a", "AC"), BarcodedSample("a", "GT")]},
        {"samples": [BarcodedSample("a", "AC", share=0)]},
        {"samples": [BarcodedSample("a", "AC"), BarcodedSample("b", "GT", templates=["ACGT"])]},
    ],
)
def test_bad_options(options):
    with pytest.raises(UsageError):
        simulate(5, **options)
