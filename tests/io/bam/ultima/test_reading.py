"""Ultima's records become reads that hold probabilities, and go back to records unchanged."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from helpers.ultima_files import GROUP, as_sequenced, decoded, plainly_decoded, record, records_of, write
from support import shared

import calibrator
from calibrator import io
from calibrator.errors import InputError, UsageError
from calibrator.simulation import simulate_genome

ROUNDING = 0.07  # Probabilities are held in steps of an eighth of a nat.
GATK_FLOOR = 0.003  # GATK fills a cell with 0.001 unless its probability is above this.


def written(reads, path, **options):
    with path.open("wb") as file, io.create_writer(file, io.format_of(path), name="out", **options) as writer:
        writer.write(reads)
    return path


def assert_same_flows(ours, theirs, tolerance=ROUNDING):
    assert [length for length, _ in ours] == [length for length, _ in theirs]
    for (_, our_lengths), (_, their_lengths) in zip(ours, theirs, strict=True):
        capped = {length: min(probability, 1) for length, probability in their_lengths.items()}
        assert our_lengths == pytest.approx(capped, rel=tolerance)


def gatk_matrix(number):
    """Flows × lengths along the reference, and the calls."""
    calls = np.loadtxt(shared(f"samples/public/gatk/sample.t0.{number}.key.txt"), int)
    matrix = np.zeros((len(calls), 13))
    with gzip.open(shared(f"samples/public/gatk/sample.t0.{number}.matrix.txt.gz"), "rt") as lines:
        for line in filter(lambda line: line[0].isdigit(), lines):
            flow, length = map(int, line.split(",")[:2])
            matrix[flow, length] = float(line.split()[-1])
    return matrix, calls


@pytest.mark.parametrize("number", [0, 1])
def test_decoding_agrees_with_gatk(number):
    reads = calibrator.read(shared("samples/public/gatk/sample.t0.bam"))
    matrix, calls = gatk_matrix(number)
    # Both reads are on the reverse strand, and our flows start with the first one of the cycle.
    flows = decoded(reads, number)[reads.inserts.first[number] :][::-1]
    first = np.flatnonzero(calls)[0]
    assert [length for length, _ in flows] == calls[first:].tolist()
    ours = np.full((len(flows), 13), GATK_FLOOR)
    for flow, (_, stated) in enumerate(flows):
        ours[flow, list(stated)] = np.maximum(list(stated.values()), GATK_FLOOR)
    # GATK flattens the first and the last flow, and gives the call whatever is left.
    is_compared = np.arange(13) != calls[first:, None]
    is_compared[[0, -1]] = False
    theirs = np.maximum(matrix[first:], GATK_FLOOR)
    assert (theirs[is_compared] > GATK_FLOOR).sum() >= 2
    np.testing.assert_allclose(ours[is_compared], theirs[is_compared], rtol=ROUNDING)


def test_the_example_of_the_format(tmp_path):
    example = record(bases="GTTTTA", qualities=[40, 13, 19, 19, 13, 40], tp=[0, 1, -1, -1, 1, 0], t0="+55555")
    reads = calibrator.read(write(tmp_path / "a.bam", [example]))
    empty = (0, {1: 0.01})
    expected = [(0, {}), (1, {}), empty, empty, (4, {5: 0.1, 3: 0.025}), empty, empty, (1, {})]
    assert_same_flows(decoded(reads, 0), expected)
    assert not reads.has_signals
    assert reads.signals.size == 0
    assert reads.flows == 80


@pytest.mark.parametrize("name", ["sample.bam", "sample.t0.bam"])
def test_every_read_of_older_files(name):
    path = shared(f"samples/public/gatk/{name}")
    reads = calibrator.read(path)
    by_name = {read.query_name: read for read in records_of(path) if not read.is_supplementary}
    assert len(reads) >= 20
    for row, read_name in enumerate(reads.names):
        assert_same_flows(decoded(reads, row), plainly_decoded(by_name[read_name]))


def test_tags_in_the_order_of_synthesis(tmp_path):
    values = {"bases": "GCTTAG", "qualities": [40, 10, 40, 40, 40, 40], "flag": 16}
    along = write(tmp_path / "a.bam", [record(**values, tp=[0, 1, 0, 0, 0, 0], t0="++IIII")])
    against = record(**values, tp=[0, 0, 0, 0, 1, 0], t0="IIII++")
    against = write(tmp_path / "b.bam", [against], [GROUP | {"tp": "synthesis"}])
    assert_same_flows(decoded(calibrator.read(against), 0), plainly_decoded(records_of(along)[0]))


@pytest.mark.parametrize("extension", ["bam", "sam"])
@pytest.mark.parametrize("name", ["sample.bam", "sample.t0.bam"])
def test_aligned_records_come_back_exactly(name, extension, tmp_path):
    path = shared(f"samples/public/gatk/{name}")
    copy = written(calibrator.read(path), tmp_path / f"copy.{extension}", aligned=True)
    assert [read.to_string() for read in records_of(copy)] == [read.to_string() for read in records_of(path)]


@pytest.mark.filterwarnings("ignore:.*the input is aligned")
@pytest.mark.parametrize("extension", ["bam", "cram"])
def test_unaligned_records_are_turned_with_their_tags(extension, tmp_path):
    path = shared("samples/public/gatk/sample.t0.bam")
    calibrator.convert(path, tmp_path / f"copy.{extension}")
    originals = {read.query_name: read for read in records_of(path) if not read.is_supplementary}
    assert any(read.is_reverse for read in originals.values())
    for read in records_of(tmp_path / f"copy.{extension}"):
        assert read.is_unmapped
        assert as_sequenced(read) == as_sequenced(originals[read.query_name])
    assert calibrator.read(tmp_path / f"copy.{extension}").sequences() == calibrator.read(path).sequences()


def test_an_aligned_cram_comes_back_exactly(tmp_path):
    simulate_genome(3_000, depth=10, binned=True).write(tmp_path / "run.bam")
    reference = tmp_path / "run.reference.fasta"
    calibrator.convert(tmp_path / "run.bam", tmp_path / "run.cram", aligned=True, reference=reference)
    calibrator.convert(tmp_path / "run.cram", tmp_path / "back.bam", aligned=True, reference=reference)
    before, after = (records_of(tmp_path / name) for name in ("run.bam", "back.bam"))
    assert [read.to_string() for read in after] == [read.to_string() for read in before]


def test_encoding_follows_the_rules_of_the_format(tmp_path):
    stored = [
        record("even", "GTTTTA", qualities=[40, 13, 19, 19, 13, 40], tp=[0, 1, -1, -1, 1, 0], t0="I5555I"),
        record("odd", "GCAAAT", qualities=[40, 7, 13, 20, 13, 40], tp=[0, -1, -1, 2, -1, 0]),
        record("reverse", "GTAG", qualities=[40, 9, 40, 40], tp=[0, 1, 0, 0], t0="I++I", flag=16),
    ]
    path = write(tmp_path / "a.bam", stored)
    reads = calibrator.read(path)
    called = replace(reads, columns=reads.columns | {"highest_quality": np.full(3, 40)})
    called = called.with_lengths(reads.stored_lengths())
    even, odd, reverse = records_of(written(called, tmp_path / "b.bam", aligned=True))
    assert as_sequenced(even)[:3] == as_sequenced(records_of(path)[0])[:3]
    assert even.get_tag("t0") == "IIIIII"  # Neither gap had a doubt on both of its sides.
    assert as_sequenced(odd) == as_sequenced(records_of(path)[1])
    assert as_sequenced(reverse) == as_sequenced(records_of(path)[2])


@pytest.mark.parametrize("extension", ["sff", "h5", "flow", "dat", "sff.txt"])
def test_formats_that_need_signals_say_so(extension, tmp_path):
    path = write(tmp_path / "a.bam", [record()])
    with pytest.raises(UsageError, match=f"out.{extension}: this format needs flow signals"):
        calibrator.convert(path, tmp_path / f"out.{extension}")
    assert [file.name for file in tmp_path.iterdir()] == ["a.bam"]


def test_the_tp_of_minimap2_is_not_taken_for_it():
    with pytest.raises(InputError, match=r"no flow signals .* and no probabilities"):
        calibrator.read(shared("samples/public/gatk/non_flow_reads_with_tp.bam"))


FAULTS = {
    "its tp tag has 3 values for 8 bases": record("bad", tp=[0, 1, 0]),
    "its t0 tag has 2 values for 8 bases": record("bad", t0="II"),
    "its t0 tag is not a row of qualities": record("bad", t0=7),
    "it has no tp tag that is an array of bytes": record("bad", tp="P"),
    "it has no qualities": record("bad", qualities=[]),
    "it has a base other than A, C, G and T": record("bad", "GCNTA"),
    "its bases do not fit the 80 flows": record("bad", "ACGT" * 10),
    "its read group has no usable flow order": record("bad", RG="bare"),
}
GROUPS = [GROUP, {"ID": "bare", "SM": "sample"}]


@pytest.mark.parametrize("cause", FAULTS)
def test_a_file_of_bad_reads_gets_one_line(cause, tmp_path):
    with pytest.raises(InputError, match=f"a.bam: read 'bad': {cause}"):
        calibrator.read(write(tmp_path / "a.bam", [record("good"), *[FAULTS[cause]] * 2], GROUPS))


@pytest.mark.parametrize("cause", FAULTS)
def test_a_few_bad_reads_pass_through_and_are_counted(cause, tmp_path):
    good = [record(f"good{number}") for number in range(9)]
    path = write(tmp_path / "a.bam", [*good[:4], FAULTS[cause], *good[4:]], GROUPS)
    notices = []
    reads = calibrator.read(path, on_warning=notices.append)
    assert [(notice.code, notice.facts["count"]) for notice in notices] == [("reads-not-decoded", 1)]
    assert f"read 'bad': {cause}" in notices[0]
    assert np.flatnonzero(reads.columns["keep_stored"]).tolist() == [4]
    copy = written(reads, tmp_path / "b.bam", aligned=True)
    assert records_of(copy)[4].to_string() == records_of(path)[4].to_string()


def test_many_bad_reads_late_in_a_file_are_refused(tmp_path):
    records = [record(f"read{number}", tp=[0] * (8 if number < 600 else 7)) for number in range(800)]
    with pytest.raises(
        InputError, match="200 of the first 800 reads cannot be decoded, such as read 'read600'"
    ):
        calibrator.read(write(tmp_path / "a.bam", records))


def test_a_missing_flow_order_can_be_given(tmp_path):
    path = write(tmp_path / "a.bam", [record()], [{"ID": "one", "SM": "sample"}])
    with pytest.raises(InputError, match=r"read 'read': .*@RG FO.*flow_order="):
        calibrator.read(path)
    assert calibrator.read(path, flow_order="TGCA").stored_lengths()[0, :5].tolist() == [0, 1, 1, 0, 4]


def test_duplicates_and_supplementary_records_are_no_witnesses(tmp_path):
    records = [record("plain"), record("duplicate", flag=1024), record("part", flag=2048)]
    reads = calibrator.read(write(tmp_path / "a.bam", records))
    assert reads.columns["no_witness"].tolist() == [False, True, True]
