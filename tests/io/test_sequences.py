import gzip
from dataclasses import replace
from io import BytesIO, StringIO

import pytest
from Bio import SeqIO
from support import FIXTURES

from calibrator import io
from calibrator.errors import InputError
from calibrator.io.sequences import is_sequence_file, read_sequences


def records(data):
    return [(n, bases, q if q is None else q.tolist()) for n, bases, q in read_sequences(BytesIO(data))]


def test_fastq_is_what_biopython_writes(run, written):
    expected = StringIO()
    SeqIO.convert(FIXTURES / "run.sff", "sff-trim", expected, "fastq")
    assert written("fastq", run).decode() == expected.getvalue()


def test_empty_inserts_are_counted_and_odd_names_break_no_record(run):
    run.calls.clips[1] = [5, 4, 0, 0]
    with io.create_writer(stream := BytesIO(), "fasta", name="out") as writer:
        writer.write(replace(run, names=["=1\t<b>\n\u2028", *run.names[1:]]))
    assert (writer.written, writer.left_out) == (7, {"empty insert": 1})
    assert stream.getvalue().decode().splitlines()[:3] == [">=1_<b>__", run.sequences()[0], ">read3"]


def test_fasta_as_people_save_it():
    data = "\n; note\n>one two\r\nacg u\r\n\r\nN-R\n>\n>last\nT".encode("utf-8-sig")
    expected = [("one", "ACGTNR", None), ("", "", None), ("last", "T", None)]
    assert records(data) == records(gzip.compress(data)) == expected


def test_fastq_with_wrapped_lines_an_empty_read_and_qualities_like_titles():
    data = b"@a\nac\ngt\n+a\n@+\nI!\n\n@empty\n\n+\n\n@b x\nT\n+\n~"
    assert records(data) == [("a", "ACGT", [31, 10, 40, 0]), ("empty", "", []), ("b", "T", [93])]


def test_fastq_below_a_comment_that_ends_in_an_empty_read():
    data = "# note\r@new\ru.\r+\r+!\r@empty\r\r+\r\r".encode("utf-16-le")
    assert records(data) == [("new", "TN", [10, 0]), ("empty", "", [])]


@pytest.mark.parametrize("data", [b">a\nACGT\nACGTACGTACGT\n", b"@a\nACGT\nACGTACGTACGT\n+\n"])
def test_a_line_beyond_the_limit_is_refused(data, monkeypatch):
    monkeypatch.setattr("calibrator.io.sequences.MAX_SEQUENCE_LINE_LENGTH", 10)
    with pytest.raises(InputError, match="line 3: it is longer than the limit"):
        records(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"ACGT\n", "expected FASTA or FASTQ"),
        (b"<html><body>404", "HTML"),
        (b">protein\nMEEPQ\n", "'E' is not a nucleotide.*read 1"),
        (b"@a\nACGT\n+\nII", "truncated or damaged: lengths .*read 1"),
        (b"@a\nA\n+\nI\n\n@b\nAC\n+\nIII\n", "truncated or damaged: lengths .*read 2"),
        (b"@a\nA\n+\nI\n@b\nAE\n+\nII\n", "'E' is not a nucleotide.*read 2"),
        (b"@a\nAC\n+\nI\x7f\n", "not all from ! to ~.*read 1"),
        (b"@a\nACGT\n", "truncated"),
        (b"@new\nA\n+old\nI\n", "captions differ"),
    ],
)
def test_faults_are_named(data, cause):
    with pytest.raises(InputError, match=cause):
        records(data)


def test_sequence_files_are_told_from_runs():
    names = ["run.fasta", "run.fastq", "run.sff", "run.sff.txt", "run.flow", "run-v1.h5"]
    assert [is_sequence_file(FIXTURES / name) for name in names] == [True, True, False, False, False, False]
