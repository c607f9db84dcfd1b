"""What Torrent Suite's variant caller and duplicate marking rely on, in each kind of BAM that we write."""

import pysam
import pytest
from helpers.bam_files import records_of
from support import FIXTURES, shared

import calibrator

# Each kind has its input, the options, and the tag that holds its signals.
KINDS = {
    "unaligned": ("samples/processed/clean.bam", {}, "ZM"),
    "aligned": ("data/ion-ecoli-wells/run.bam", {"aligned": True}, "ZM"),
    "trimmed by us": ("samples/processed/clean.bam", {"trim_quality": 30, "min_length": 1}, "ZM"),
    "molecular tags": ("samples/processed/molecular-tags.bam", {}, "ZM"),
    "bare signals": ("samples/processed/only-zm.bam", {"flow_order": "ion"}, "ZM"),
    "wells": ("data/ion-ecoli-wells/1.wells", {}, "ZM"),
    "old BAM": ("data/ion-ecoli-fz/run.bam", {"aligned": True}, "FZ"),
    "SFF": ("data/ion-ecoli-early/run.sff", {}, "FZ"),
}
WITHOUT_ADAPTERS = ("bare signals", "old BAM", "SFF")


def flows_of(bases, order, flow):
    flows = []
    for base in bases:
        flow = order.index(base, flow)
        flows.append(flow)
    return flows


def agrees_with_zc(record, order):
    """Whether ZC describes the last homopolymer of a read that reaches the adapter."""
    after = "".join(record.get_tag(tag) for tag in ("YE", "YT") if record.has_tag(tag))
    flows = flows_of(record.get_forward_sequence() + after, order, record.get_tag("ZF"))
    return list(record.get_tag("ZC")[:3]) == [record.get_tag("ZG"), flows[-1], flows.count(flows[-1])]


@pytest.mark.parametrize("kind", KINDS)
def test_the_rules_hold(tmp_path, kind):
    path, options, signal_tag = KINDS[kind]
    calibrator.calibrate(shared(path), tmp_path, formats=["bam"], threads=1, **options)
    records, header = records_of(tmp_path / "reads.bam")
    groups = {group["ID"]: group for group in header["RG"]}
    runs = {name.split(".")[0] for name in groups}
    agreements = []
    for record in filter(lambda record: record.query_length, records):
        group = groups[record.get_tag("RG")]
        # That input names its own read group otherwise, and we keep what it says.
        assert record.query_name.split(":")[0] in runs or kind == "bare signals"
        assert group["KS"].startswith("TCAG")
        assert record.has_tag(signal_tag) and (signal_tag == "FZ" or len(record.get_tag("ZP")) == 3)
        assert record.get_tag("ZF") > 0
        assert group["FO"][record.get_tag("ZF")] == record.get_forward_sequence()[0]
        if record.has_tag("ZA"):
            assert record.get_tag("ZA") >= record.query_length
            if record.get_tag("ZA") == record.query_length:
                agreements.append(agrees_with_zc(record, group["FO"]))
    assert len(records) > 300
    assert all(agreements) and (len(agreements) > 50) == (kind not in WITHOUT_ADAPTERS)
    if path.endswith(".bam"):
        assert header.get("CO") == records_of(shared(path))[1].get("CO")


def test_our_own_trimming_leaves_za_and_zc_as_they_were(tmp_path):
    path = shared("samples/processed/clean.bam")
    calibrator.convert(path, tmp_path / "out.bam", trim_quality=30)
    pairs = list(zip(records_of(path)[0], records_of(tmp_path / "out.bam")[0], strict=True))
    assert sum(new.query_length < old.query_length for old, new in pairs) > 100
    for old, new in pairs:
        if old.has_tag("ZA") and new.query_length:
            assert (new.get_tag("ZA"), new.get_tag("ZC")) == (old.get_tag("ZA"), old.get_tag("ZC"))


def test_our_program_joins_the_chain_each_time(tmp_path):
    calibrator.convert(shared("data/ion-ecoli-fz/run.bam"), tmp_path / "once.bam")
    calibrator.convert(tmp_path / "once.bam", tmp_path / "twice.bam")
    chain = [(program["ID"], program.get("PP")) for program in records_of(tmp_path / "twice.bam")[1]["PG"]]
    assert chain[-2:] == [("calibrator", "tmap"), ("calibrator.2", "calibrator")]


def test_a_given_key_replaces_the_one_in_ks_and_leaves_the_barcode(tmp_path):
    calibrator.convert(shared("samples/processed/clean.bam"), tmp_path / "right.sam")
    (tmp_path / "wrong.sam").write_text((tmp_path / "right.sam").read_text().replace("KS:TCAG", "KS:GACT"))
    calibrator.convert(tmp_path / "wrong.sam", tmp_path / "out.bam", key="TCAG")
    assert records_of(tmp_path / "out.bam")[1]["RG"][0]["KS"] == "TCAGCTAAGGTAACGAT"


@pytest.mark.parametrize("through", ["files", "one batch", "hdf5"])
def test_groups_that_share_an_id_keep_their_samples(tmp_path, through):
    records, header = records_of(FIXTURES / "run-zm.bam")
    paths = [tmp_path / "tumour.bam", tmp_path / "normal.bam"]
    for path in paths:
        groups = [group | {"SM": path.stem, "PL": "IONTORRENT"} for group in header["RG"]]
        with pysam.AlignmentFile(path, "wb", header=header | {"RG": groups}) as file:
            for record in records:
                file.write(record)
    if through == "one batch":
        paths = calibrator.Reads.concatenate([calibrator.read(path) for path in paths])
    elif through == "hdf5":
        calibrator.convert(paths, paths := tmp_path / "both.h5")
    calibrator.convert(paths, tmp_path / "out.bam")
    merged, header = records_of(tmp_path / "out.bam")
    groups = {group["ID"]: (group["SM"], group["PL"]) for group in header["RG"]}
    expected = [(sample, "IONTORRENT") for sample in ("tumour", "normal") for _ in records]
    assert [groups[record.get_tag("RG")] for record in merged] == expected
