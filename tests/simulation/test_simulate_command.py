import h5py
import numpy as np
import pytest
from Bio import SeqIO

from calibrator import io
from calibrator.cli.main import main
from calibrator.simulation import simulate


def sequences(path, format="fasta"):
    return {record.id: str(record.seq) for record in SeqIO.parse(path, format)}


def test_biopython_reads_the_run_its_truth_and_its_genome(tmp_path):
    options = "--reads 60 --flows 200 --genome-size 900 --fragment-length 80 --gain 0.9 --seed 5"
    files = ["-o", str(tmp_path / "run.sff"), "--save-genome", str(tmp_path / "genome.fa")]
    assert main(["simulate", *options.split(), *files]) == 0
    run = simulate(60, flows=200, genome_size=900, fragment_length=80, gain=0.9, seed=5)
    stored = [record.annotations["flow_values"] for record in SeqIO.parse(tmp_path / "run.sff", "sff")]
    assert np.array_equal(stored, np.rint(run.reads.signals * 100))
    assert list(sequences(tmp_path / "run.sff", "sff-trim").values()) == run.reads.sequences()
    assert sequences(tmp_path / "run.truth.fasta") == dict(zip(run.reads.names, run.sequences, strict=True))
    genome = SeqIO.read(tmp_path / "genome.fa", "fasta").seq
    assert all(bases in genome or bases in genome.reverse_complement() for bases in run.sequences)


def test_templates_from_fasta(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.fa").write_text(">a\nGGATT\nACA\n>b\nCCCT\n")
    options = "--templates in.fa --amplicon --weights 1,0 --reads 9 --noise 0 -o run.fasta --truth true.fa"
    assert main(["simulate", *options.split()]) == 0
    assert list(sequences("run.fasta").values()) == list(sequences("true.fa").values()) == ["GGATTACA"] * 9


@pytest.mark.parametrize(("phasing", "tag"), [(None, "FZ"), ((0.005, 0.004, 0), "ZM")])
def test_bam(tmp_path, phasing, tag):
    pysam = pytest.importorskip("pysam")
    path, options = tmp_path / "run.bam", ["--phasing", "0.005,0.004,0"] if phasing else ["--mended", "0.8"]
    assert main(["simulate", "--reads", "40", "--flow-order", "ion", *options, "-o", str(path)]) == 0
    run = simulate(40, flow_order="ion", phasing=phasing, mended=None if phasing else 0.8)
    with pysam.AlignmentFile(path, check_sq=False) as file:
        records = list(file)
    assert [record.query_sequence for record in records] == run.reads.sequences()
    assert all(record.has_tag(tag) for record in records)
    np.testing.assert_allclose(io.read(path).signals, run.reads.signals, atol=0.01)


def test_wells(tmp_path):
    assert main(["simulate", "--reads", "85", "--flows", "60", "-o", str(tmp_path / "1.wells")]) == 0
    with h5py.File(tmp_path / "1.wells") as file:
        assert file["wells"].shape == (10, 10, 60)
    assert len(sequences(tmp_path / "1.truth.fasta")) == 85


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("-o run.xyz", 2),
        ("-o run.sff --flows 0", 2),
        ("-o run.sff --reads 0", 2),
        ("-o run.sff --save-genome genome.fa", 2),
        ("-o - --format sff", 2),
        ("-o run.sff --templates absent.fa", 1),
        ("-o run.sff --templates in.fa --truth in.fa", 1),
    ],
)
def test_a_failure_is_one_line_and_leaves_no_file(tmp_path, monkeypatch, capsys, options, status):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.fa").write_text(">a\nACGT\n")
    assert main(["simulate", *options.split()]) == status
    assert capsys.readouterr().err.count("\n") == 1
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("in.fa", ">a\nACGT\n")]
