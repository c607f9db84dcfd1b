"""Other programs find our calls in calibrated flowgrams, whether they copy the bases or round the signals."""

import re
import shutil

import numpy as np
import pytest
from Bio import SeqIO
from support import shared

import calibrator
from calibrator.core.evidence import IMPOSSIBLE, Evidence
from calibrator.decoding.rewrite import signals_for


@pytest.fixture(scope="module", params=["simulated", "454-16s-amplicon", "ion-ecoli-early"])
def folder(request, calibrated, tmp_path_factory):
    if request.param == "simulated":
        return calibrated
    output = tmp_path_factory.mktemp("real")
    formats = ["fastq", "sff", "flow", "dat", "sff.txt"]
    calibrator.calibrate(shared(f"data/{request.param}/run.sff"), output, formats=formats)
    return output


def records(path, format):
    """Our FASTQ leaves out empty inserts, which the others keep."""
    reads = SeqIO.parse(path, format)
    return [(read.id, str(read.seq), read.letter_annotations["phred_quality"]) for read in reads if len(read)]


def test_biopython_finds_our_fastq(folder):
    ours = records(folder / "reads.fastq", "fastq")
    assert len(ours) >= 100
    assert records(folder / "reads.sff", "sff-trim") == ours


@pytest.mark.programs
def test_vsearch_finds_our_fastq(folder, execute, tmp_path):
    execute("vsearch", "--sff_convert", folder / "reads.sff", "--sff_clip", "--fastqout", "theirs.fastq")
    theirs = re.sub(r"@.*\n\n\+\n\n", "", (tmp_path / "theirs.fastq").read_text())
    assert theirs.splitlines() == (folder / "reads.fastq").read_text().splitlines()


@pytest.mark.programs
def test_mothur_finds_our_reads_and_flowgrams(calibrated, execute, tmp_path):
    shutil.copy(calibrated / "reads.sff", tmp_path)
    execute("mothur", "#sffinfo(sff=reads.sff)")
    theirs = [(read.id, str(read.seq)) for read in SeqIO.parse(tmp_path / "reads.fasta", "fasta")]
    assert theirs == [read[:2] for read in records(calibrated / "reads.fastq", "fastq")]
    assert table(tmp_path / "reads.flow") == table(calibrated / "reads.flow")


def hundredths(words):
    return [round(100 * float(word)) for word in words]


def table(path):
    rows = map(str.split, path.read_text().splitlines()[1:])
    return {name: (int(length), hundredths(signals)) for name, length, *signals in rows}


def written_signals(path):
    if path.suffix == ".sff":
        return {read.id: read.annotations["flow_values"] for read in SeqIO.parse(path, "sff")}
    if path.suffix == ".txt":
        found = re.findall(r"^>(\S+)$.*?^Flowgram:([^\n]+)", path.read_text(), re.MULTILINE | re.DOTALL)
        return {name: hundredths(signals.split()) for name, signals in found}
    return {name: signals for name, (_, signals) in table(path).items()}


@pytest.mark.parametrize("format", ["sff", "flow", "dat", "sff.txt"])
def test_signals_round_to_our_calls(folder, format):
    signals = written_signals(folder / f"reads.{format}")
    called = {read.id: read for read in SeqIO.parse(folder / "reads.sff", "sff")}
    assert signals.keys() >= {read.id for read in SeqIO.parse(folder / "reads.fastq", "fastq")}
    for name, values in signals.items():
        order, values = called[name].annotations["flow_chars"], np.array(values)
        assert (values % 100 != 50).all()
        rounded = np.repeat(np.frombuffer(order.encode(), np.uint8), (values + 50) // 100).tobytes().decode()
        assert rounded == str(called[name].seq).upper().replace("N", "")


def test_a_flow_lies_nearer_its_boundary_the_more_doubtful_it_is():
    costs = np.array([[0, 4, 8, 16, 40, 200]], np.uint8)
    calls, never = np.full_like(costs, 2), np.full_like(costs, IMPOSSIBLE)
    for measured, boundary, posterior in [
        (2.7, 2.5, Evidence(calls, never, costs)),
        (1.3, 1.5, Evidence(calls, costs, never)),
    ]:
        signals = signals_for(calls, np.full(calls.shape, measured, np.float32), posterior)[0]
        distances = np.abs(signals - boundary)
        assert (np.abs(signals - 2) < 0.495).all()
        assert (np.diff(distances) >= 0).all()
        assert distances[0] < 0.02 and distances[-1] > 0.195
