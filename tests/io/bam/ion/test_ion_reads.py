import io as streams
import subprocess
from array import array
from dataclasses import replace

import numpy as np
import pytest
from helpers.bam_files import GROUP, INSERT, ORDER, first_flow, flowgram, record, records_of, write, written
from support import FIXTURES, program, shared

from calibrator import io
from calibrator.errors import InputError
from calibrator.phasing import Phasing
from calibrator.simulation import simulate


@pytest.mark.parametrize("flag", [4, 0, 16])
def test_a_read_is_laid_along_the_flows_as_it_was_sequenced(tmp_path, flag):
    reads = io.read(write(tmp_path / "in.bam", [record(flag=flag)]))
    assert (reads.sequences(), reads.key, reads.phased) == ([INSERT], "TCAG", True)
    assert reads.stored_lengths()[0].tolist() == reads.signals[0].tolist() == flowgram("TCAG" + INSERT)
    assert (reads.inserts.first[0], reads.inserts.lead[0]) == (7, 1)
    assert reads.calls.qualities[4:].tolist() == list(range(10, 10 + len(INSERT)))


def test_each_group_has_its_own_barcode(tmp_path):
    starts = {"one": "TCAGCTAAGGT", "two": "TCAGTTACCGT"}
    groups = [GROUP | {"ID": name, "KS": start} for name, start in starts.items()]
    records = [record(name, "TACGGA", start, RG=name) for name, start in starts.items()]
    reads = io.read(write(tmp_path / "in.bam", records, groups))
    assert (reads.key, reads.columns["group"].tolist()) == ("TCAG", ["one", "two"])
    assert reads.stored_lengths().tolist() == [flowgram(start + "TACGGA") for start in starts.values()]
    assert reads.header["read_groups"] == groups


def test_bases_trimmed_before_the_insert_do_not_shift_it(tmp_path):
    reads = io.read(write(tmp_path / "in.bam", [record(insert="CGGAT", start="TCAG" + "ATTGA")]))
    assert reads.sequences() == ["CGGAT"]
    assert reads.stored_lengths()[0].tolist() == flowgram("TCAGATTGACGGAT")


@pytest.mark.parametrize(("flag", "cigar"), [(0, "5H7M2H"), (16, "2H7M5H")])
def test_a_hard_clipped_read_is_found_on_its_own_flows(tmp_path, flag, cigar):
    reads = io.read(write(tmp_path / "in.bam", [record(kept=INSERT[5:12], flag=flag, cigar=cigar)]))
    assert reads.sequences() == [INSERT[5:12]]
    assert reads.stored_lengths()[0].tolist() == flowgram("TCAG" + INSERT[:12])


def test_a_base_shared_with_the_adapter_stays_out_of_the_insert(tmp_path):
    read = record(insert="CGTA", after="ATCACC", ZG=first_flow("TCAGCGTA", "A"), ZA=4, ZB=6)
    reads = io.read(write(tmp_path / "in.bam", [read]))
    assert reads.with_lengths(reads.signals.astype(np.uint8)).sequences() == ["CGTA"]


def test_every_read_comes_once_and_in_order(tmp_path):
    records = [
        record("twice", flag=256),
        record("orphan", kept=INSERT[:6], flag=2048, cigar="6M8H"),
        record("empty", kept="", ZF=0),
        record("twice", flag=0),
        record("orphan", flag=256),
        record("unknown base", kept=INSERT.replace("CG", "NG")),
        record("no signals", ZM=None),
    ]
    warnings = []
    reads = io.read(write(tmp_path / "in.bam", records), on_warning=warnings.append)
    assert reads.names == ["empty", "twice", "orphan", "unknown base", "no signals"]
    assert reads.sequences() == ["", INSERT, INSERT, INSERT.replace("CG", "NG"), INSERT]
    assert reads.inserts.end[3] == reads.inserts.end[1]
    assert len(warnings) == 1 and "no flow signals" in warnings[0]
    corrected = replace(Phasing.fit(reads), odds_of_change=1.0).correct(reads)
    assert corrected.sequences() == ["", INSERT, INSERT, INSERT, INSERT]


@pytest.mark.parametrize(("error", "phased"), [(30, False), (70, True)])
def test_fz_holds_phasing_unless_it_rounds_to_the_calls(tmp_path, error, phased):
    signals = array("H", [100 * length + error for length in flowgram("TCAG" + INSERT)])
    assert io.read(write(tmp_path / "in.bam", [record(ZM=None, FZ=signals)])).phased is phased


@pytest.mark.parametrize(
    ("records", "groups", "words"),
    [
        ([record(ZM=None)], [GROUP], "no flow signals .* basecaller_results"),
        ([record(ZM=None, FZ=array("H", [0]))], [GROUP], "no flow signals"),
        ([record(ZM=None, FZ=array("H", [3] * 48))], [GROUP], "residuals"),
        ([record()], [{"ID": "one"}], "give it with flow_order="),
        ([record(), record(RG="two")], [GROUP, {"ID": "two", "FO": "GCAT" * 12}], "'one' and 'two' differ"),
        ([record(kept="GCAT" * 20)] * 3, [GROUP], "more bases than fit"),
        ([], [GROUP], "no reads"),
    ],
)
def test_unusable_files_are_refused_with_the_cause(tmp_path, records, groups, words):
    with pytest.raises(InputError, match=words):
        io.read(write(tmp_path / "in.bam", records, groups))


def test_a_missing_flow_order_can_be_given(tmp_path):
    reads = io.read(write(tmp_path / "in.bam", [record()], [{"ID": "one"}]), flow_order="TACG")
    assert (reads.flow_order, reads.sequences()) == (ORDER, [INSERT])


@pytest.mark.parametrize("keep_end_marker", [False, True])
def test_a_truncated_file_is_refused_and_htslib_stays_quiet(tmp_path, capfd, keep_end_marker):
    data = (FIXTURES / "run-zm.bam").read_bytes()
    (path := tmp_path / "cut.bam").write_bytes(data[:-200] + data[-28:] * keep_end_marker)
    with pytest.raises(InputError, match="truncated"):
        io.read(path)
    assert capfd.readouterr() == ("", "")


def test_batches_keep_the_order_and_a_stream_reads_like_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("calibrator.io.bam.ion.batch_size", lambda flows: 256)
    path = write(tmp_path / "in.bam", [record(f"read{number}") for number in range(700)])
    batches = list(io.open(streams.BytesIO(path.read_bytes())))
    assert [len(batch) for batch in batches] == [256, 256, 188]
    assert [name for batch in batches for name in batch.names] == [f"read{number}" for number in range(700)]


@pytest.mark.parametrize("run", ["ion-human-zm", "ion-ecoli-wells", "ion-ecoli-fz"])
@pytest.mark.filterwarnings("ignore:tags that no longer")
def test_a_real_bam_keeps_its_reads_and_flow_tags(tmp_path, run):
    before, old_header = records_of(path := shared(f"data/{run}/run.bam"))
    with pytest.warns(UserWarning, match="aligned=True keeps the alignments"):
        after, header = records_of(written(io.read(path), tmp_path / "out.bam"))
    assert header["RG"] == old_header["RG"]
    for old, new in zip(before, after, strict=True):
        assert (new.query_name, new.query_sequence) == (old.query_name, old.get_forward_sequence())
        assert new.is_unmapped and new.query_qualities == old.get_forward_qualities()
        flow_tags = {
            tag: value for tag, value in old.get_tags() if tag[0] == "Z" or tag in ("RG", "PG", "FZ")
        }
        assert dict(new.get_tags()) == flow_tags


def test_tags_follow_new_calls_but_zm_stays_as_measured(tmp_path):
    last = first_flow("TCAG" + INSERT[:-1], "T")
    tags = {
        "ZA": len(INSERT),
        "ZG": last + 1,
        "ZB": 6,
        "ZC": array("i", [last + 1, last, 1, 0]),
        "ZT": "ACGT",
    }
    reads = io.read(write(tmp_path / "in.bam", [old := record(after="ATCACC", **tags)]))
    lengths = reads.stored_lengths()
    lengths[0, last] = 3
    called = replace(reads.with_lengths(lengths), signals=reads.signals * 0, phased=False)
    (new,), _ = records_of(written(called, tmp_path / "out.bam"))
    assert new.query_sequence == INSERT + "TT"
    assert dict(new.get_tags()) == old[-1] | {"ZA": len(INSERT) + 2, "ZC": array("i", [last + 1, last, 3, 0])}


@pytest.mark.programs
def test_other_reads_get_fz_and_come_back_the_same(tmp_path):
    reads = simulate(40, flows=200, fragment_length=80, noise=2, seed=2).reads  # with impossible patterns
    reads.calls.clips[3, :2] = 9, 8
    reads = replace(reads, inserts=reads.calls.inserts())
    path = written(reads, tmp_path / "out.bam")
    subprocess.run([program("samtools"), "quickcheck", "-u", path], check=True)
    assert path.read_bytes() == written(reads, tmp_path / "again.bam").read_bytes()
    back, inside = io.read(path), reads.inserts.mask(reads.flows)
    assert (back.names, back.sequences(), back.phased) == (reads.names, reads.sequences(), False)
    assert back.sequences()[3] == ""
    np.testing.assert_allclose(back.signals, reads.signals, atol=0.0051)
    np.testing.assert_array_equal(back.stored_lengths()[inside], reads.stored_lengths()[inside])


def test_the_bases_after_a_454_n_keep_their_flows(tmp_path):
    reads = io.read(shared("data/454-16s-amplicon/run.sff"))
    back, inside = io.read(written(reads, tmp_path / "out.bam")), reads.inserts.mask(reads.flows)
    assert back.sequences() == reads.sequences() and any("N" in bases for bases in back.sequences())
    np.testing.assert_array_equal(back.stored_lengths()[inside], reads.stored_lengths()[inside])


def test_groups_of_later_batches_reach_the_header(tmp_path):
    reads = io.read(FIXTURES / "run-zm.bam")
    _, header = records_of(written([reads[:1], reads[1:2]], tmp_path / "out.bam"))
    assert [group["ID"] for group in header["RG"]] == ["left", "right"]


def test_names_that_bam_forbids_are_changed_with_a_warning(tmp_path):
    reads = replace(io.read(FIXTURES / "run-fz.bam")[:2], names=["a b\t@é", "x" * 300])
    with pytest.warns(UserWarning, match="names"):
        path = written(reads, tmp_path / "out.bam")
    assert io.read(path).names == ["a_b___", "x" * 254]
