"""The README's commands for each kind of data, run as they stand on simulated runs."""

import re
import sys

import pysam
import pytest
from support import ROOT

pytestmark = pytest.mark.slow

SECTION = (ROOT / "README.md").read_text(encoding="utf-8").split("## Which command")[1].split("\n## ")[0]
BARCODED, ION, ULTIMA = re.findall(r"```sh\n(.*?)```", SECTION, re.S)
(PYTHON,) = re.findall(r"```python\n(.*?)```", SECTION, re.S)


@pytest.fixture
def shell(execute):
    return lambda commands: execute("bash", "-euc", commands)


def bases_by_name(path, **options):
    with pysam.AlignmentFile(path, **options) as records:
        return {record.query_name: record.query_sequence for record in records if record.is_mapped}


def assert_same_reads_with_new_bases(given, written, **options):
    old = bases_by_name(given, **options)
    new = bases_by_name(written, **options)
    assert old.keys() == new.keys() and old != new
    assert written.with_name("report.html").exists()


def test_a_barcoded_run(shell, execute, tmp_path):
    shell("calibrator simulate --reads 300 --barcodes 3 -o run.sff && mv run.sheet.tsv mapping.txt")
    shell(BARCODED)
    assert len(list(tmp_path.glob("samples/reads.*.fastq"))) == 3 + 1
    assert execute(sys.executable, "-c", PYTHON + "print(lengths.shape)").stdout == "(300, 400)\n"


def test_an_ion_torrent_bam(shell, tmp_path):
    shell("calibrator simulate --panel 3 --reads 300 --flow-order ion -o ion.bam")
    shell(ION)
    assert_same_reads_with_new_bases(tmp_path / "ion.bam", tmp_path / "ion/reads.bam")


def test_an_ultima_cram(shell, tmp_path):
    shell(
        "calibrator simulate --ultima --genome-size 5000 -o made.bam && mv made.reference.fasta genome.fasta"
    )
    cram = tmp_path / "ultima.cram"
    reference = str(tmp_path / "genome.fasta")
    pysam.view("-C", "-T", reference, "-o", str(cram), str(tmp_path / "made.bam"), catch_stdout=False)
    shell(ULTIMA)
    assert_same_reads_with_new_bases(cram, tmp_path / "ultima/reads.cram", reference_filename=reference)
