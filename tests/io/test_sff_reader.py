import csv
import struct
import warnings
from dataclasses import replace

import numpy as np
import pytest
from Bio import SeqIO
from support import FIXTURES, shared

from calibrator import io
from calibrator.core import limits
from calibrator.core.flow_order import spell_out
from calibrator.errors import CalibratorWarning, InputError
from calibrator.io.inference import CYCLE_ION
from calibrator.io.sff import reader
from calibrator.simulation import simulate

SFF = (FIXTURES / "run.sff").read_bytes()
HEADER_LENGTH = int.from_bytes(SFF[24:26])
WARNED = {"stale-index-offset.sff", "crossed-clips.sff", "clip-beyond-read.sff"}


def assert_equals_biopython(path, reads):
    with warnings.catch_warnings(action="ignore"):
        records, trimmed = list(SeqIO.parse(path, "sff")), list(SeqIO.parse(path, "sff-trim"))
    assert reads.names == [record.id for record in records]
    values = np.array([record.annotations["flow_values"] for record in records])
    np.testing.assert_array_equal(reads.signals, (values / 100).astype(np.float32))
    assert reads.calls.bases.tobytes().decode() == "".join(str(record.seq).upper() for record in records)
    assert reads.calls.qualities.tolist() == [
        q for r in records for q in r.letter_annotations["phred_quality"]
    ]
    assert reads.calls.flows.tolist() == [
        f for r in records for f in np.cumsum(r.annotations["flow_index"]) - 1
    ]
    assert reads.sequences() == [str(record.seq) for record in trimmed]


def test_fixture_equals_biopython(run):
    assert_equals_biopython(FIXTURES / "run.sff", run)


def test_every_real_file_that_biopython_reads_is_the_same_here():
    refused_there = ("invalid_", "5readExample", "test_first20")
    paths = [*shared("data").glob("*/run.sff"), *shared("samples/public").glob("*/*.sff")]
    paths = [path for path in paths if not path.name.startswith(refused_there)]
    assert len(paths) >= 18
    for path in paths:
        messages = []
        assert_equals_biopython(path, io.read(path, on_warning=messages.append))
        assert bool(messages) == ("wrong-header" in str(path))


def test_awkward_files_have_their_expected_outcomes(assert_same):
    folder = shared("samples/awkward")
    clean = io.read(folder / "clean.sff")
    rows = list(csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"))
    assert {row["outcome"] for row in rows} >= {"refuse", "same"}
    for row in rows:
        messages = []
        if row["outcome"] == "refuse":
            with pytest.raises(InputError, match=f"(?i){row['word']}"):
                io.read(folder / row["file"])
            continue
        reads = io.read(folder / row["file"], on_warning=messages.append)
        assert len(reads) == int(row["reads"])
        assert len(messages) == (row["file"] in WARNED), row["file"]
        if row["outcome"] == "same":
            assert_same(reads, clean)


def test_real_dialects_that_biopython_refuses():
    with pytest.warns(CalibratorWarning) as caught:
        swapped = io.read(shared("samples/public/seqyclean/test_first20.sff"))
    assert "byte order" in str(caught[0].message)
    np.testing.assert_array_equal(
        swapped.signals, io.read(shared("data/454-ecoli-long/run.sff")).signals[:20]
    )
    assert len(io.read(shared("samples/public/jillion/5readExample_noIndex.sff"))) == 5
    for path in shared("samples/public/biopython").glob("invalid_*"):
        with pytest.raises(InputError, match="concatenated"):
            io.read(path)


@pytest.mark.parametrize("cycle", [CYCLE_ION, "GATC", "TCAGTGCAATCGGACT"])
def test_a_wrong_header_order_is_recovered_for_flows_that_no_read_reaches(cycle, written, parsed):
    reads = simulate(60, flows=600, flow_order=cycle, seed=2).reads
    reads = reads.with_lengths(reads.stored_lengths() * (np.arange(600) < 120))
    data = written("sff", replace(reads, flow_order=spell_out("TACG", 600)))
    with pytest.warns(CalibratorWarning, match=f"{cycle} repeated"):
        assert parsed(data).flow_order == spell_out(cycle, 600)


def test_a_given_order_overrules_the_bases_only_if_the_key_bears_it_out(written, parsed):
    reads = simulate(60, seed=2).reads
    with pytest.raises(InputError, match="the key TCAG both contradict the flow order that was given"):
        parsed(written("sff", reads), flow_order="TCAG")
    misnamed = replace(reads, flow_order=spell_out("ACGT", 400)).with_lengths(reads.stored_lengths())
    with pytest.warns(CalibratorWarning, match="order that was given"):
        assert parsed(written("sff", misnamed), flow_order="tacg").flow_order == reads.flow_order


@pytest.mark.parametrize("gain", [0.2, 0.55, 1.4, 2.56, 5])
def test_drift_is_not_taken_for_a_wrong_byte_order(gain, run, written, parsed):
    drifted = replace(run, signals=run.signals * np.float32(gain))
    reads = parsed(written("sff", drifted), on_warning=pytest.fail)
    np.testing.assert_allclose(reads.signals, drifted.signals, atol=0.0101)


def test_repairs_hold_for_every_batch_and_are_told_once(monkeypatch, run, written, parsed):
    swapped = np.rint(run.signals * 100).astype(np.uint16).byteswap() / np.float32(100)
    data, messages = written("sff", replace(run, signals=swapped)), []
    monkeypatch.setattr(limits, "MAX_BATCH_READS", 3)
    np.testing.assert_array_equal(parsed(data, on_warning=messages.append).signals, run.signals)
    assert len(messages) == 1


@pytest.mark.parametrize("window", [600, 1000, 1 << 20])
@pytest.mark.parametrize("reads_before", [0, 3, 8])
def test_an_index_may_lie_anywhere(window, reads_before, monkeypatch, run, written, parsed, assert_same):
    place = len(written("sff", run[:reads_before]))
    index = b".diy1.00" + bytes(range(256)) * 9 + b"odd"
    data = SFF[:8] + struct.pack(">QI", place, len(index)) + SFF[20:place] + index + b"\xaa" * 5 + SFF[place:]
    monkeypatch.setattr(reader, "_WINDOW_BYTES", window)
    assert_same(parsed(data, on_warning=pytest.fail), run)


def test_an_index_offset_that_points_at_a_read_loses_nothing(run, parsed, assert_same):
    with pytest.warns(CalibratorWarning, match="index"):
        assert_same(parsed(SFF[:8] + struct.pack(">QI", HEADER_LENGTH, 500) + SFF[20:]), run)


def test_a_file_cut_anywhere_is_called_truncated(parsed):
    for size in range(4, len(SFF) - 8, 37):
        with pytest.raises(InputError, match="truncated"):
            parsed(SFF[:size])


@pytest.mark.parametrize("count", [0, 5])
def test_reads_beyond_the_count_are_read(run, parsed, assert_same, count):
    data = SFF[:20] + count.to_bytes(4) + SFF[24:]
    with pytest.warns(CalibratorWarning, match=f"header counts {count} reads, but all {len(run)} were read"):
        assert_same(parsed(data), run)
    with pytest.raises(InputError, match=f"truncated: the file ends inside read {len(run)}"):
        parsed(data[:-50])


@pytest.mark.parametrize("count", [3, 10, 15])
def test_reads_beyond_the_count_are_read_around_an_index(parsed, count):
    data = shared("samples/awkward/index-between-reads.sff").read_bytes()
    with pytest.warns(CalibratorWarning, match="all 20 were read"):
        assert len(parsed(data[:20] + count.to_bytes(4) + data[24:])) == 20


@pytest.mark.parametrize(
    ("place", "replacement", "cause"),
    [
        (4, b"\0\0\0\2", "version 2"),
        (28, b"\0\0", "0 flows"),
        (28, b"\xff\xff", "65,535 flows"),
        (HEADER_LENGTH, b"\0\3", r"damaged \(read 1, byte 160\)"),
        (HEADER_LENGTH, b"\x10\x00\x08\x00", "name is longer"),
        (HEADER_LENGTH + 4, b"\xff" * 4, "1,000,000 bases"),
        (len(SFF), SFF, "concatenated"),
    ],
    ids=range(7),
)
def test_damage_is_named(place, replacement, cause, parsed):
    with pytest.raises(InputError, match=cause):
        parsed(SFF[:place] + replacement + SFF[place + len(replacement) :])
