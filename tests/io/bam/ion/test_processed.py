"""Real reads after other programs have handled them. Each file differs from clean.bam in one way."""

import gzip

import edlib
import numpy as np
import pytest
from helpers.bam_files import records_of
from support import shared

import calibrator
from calibrator.errors import InputError

pytestmark = pytest.mark.slow

MARGIN = 25  # No file has more than this cut from an end of its reads.


def processed(name):
    return shared(f"samples/processed/{name}.bam")


def by_name(path):
    return {record.query_name: record for record in records_of(path)[0]}


def calibrated(path, folder, **options):
    """The records before and after. Nothing here may be kept for not fitting its signals."""
    report = calibrator.calibrate(path, folder, formats=["bam"], threads=1, **options)
    assert not any("do not fit" in warning for warning in report["warnings"])
    return by_name(path), by_name(folder / "reads.bam")


def truths():
    with gzip.open(shared("data/ion-human-zm/truth.fasta.gz"), "rt") as file:
        entries = [entry.split() for entry in file.read().split(">")[1:]]
    return {entry[0]: entry[-1][MARGIN:-MARGIN] for entry in entries}


def errors(records):
    truth = truths()
    pairs = [(truth[name], record.query_sequence) for name, record in records.items() if truth.get(name)]
    return sum(edlib.align(*pair, mode="HW")["editDistance"] for pair in pairs)


def grew_at(side, old, new):
    """Whether a read has more bases at one end, going by the first 12 there."""
    step = 1 if side == "start" else -1
    old_bases = old.query_sequence[::step]
    new_bases = new.query_sequence[::step]
    return new_bases[:12] != old_bases[:12] and 0 < new_bases.find(old_bases[:12]) < MARGIN


@pytest.mark.parametrize(
    ("name", "sides"),
    [("trimmed-start", ["start"]), ("hard-clipped-end", ["end"]), ("molecular-tags", ["start", "end"])],
)
def test_cut_reads_stay_cut_and_lose_errors(tmp_path, name, sides):
    old, new = calibrated(processed(name), tmp_path)
    assert list(new) == list(old)
    assert not [name for name in old for side in sides if grew_at(side, old[name], new[name])]
    growths = {name: new[name].query_length - old[name].query_length for name in old}
    assert max(growths.values()) <= 3
    # A well with two templates maps nowhere, and has no right length.
    assert min(growths[name] for name in old.keys() & truths().keys()) >= -3
    assert errors(new) < errors(old)


def test_molecular_tags_and_zc_are_unchanged(tmp_path):
    old, new = calibrated(processed("molecular-tags"), tmp_path)
    calibrator.convert(processed("molecular-tags"), tmp_path / "converted.bam")
    converted = by_name(tmp_path / "converted.bam")
    for name, record in old.items():
        assert converted[name].to_string() == record.to_string()
        assert all(new[name].get_tag(tag) == record.get_tag(tag) for tag in ("ZT", "YT", "ZC"))
        assert new[name].get_tag("ZA") == new[name].query_length


def test_zm_alone_gives_nearly_the_reads_of_the_whole_file(tmp_path):
    _, clean = calibrated(processed("clean"), tmp_path / "clean")
    _, bare = calibrated(processed("only-zm"), tmp_path / "bare", flow_order="ion")
    same = [bare[name].query_sequence == clean[name].query_sequence for name in clean]
    assert np.mean(same) > 0.95
    assert errors(bare) < errors(by_name(processed("clean")))
    assert np.mean([bare[name].get_tag("ZF") == clean[name].get_tag("ZF") for name in clean]) > 0.99


def test_reads_trimmed_for_quality_do_not_grow_and_za_counts_each_base_once(tmp_path):
    calibrator.convert(shared("data/ion-human-zm/run.bam"), tmp_path / "in.bam")
    old, new = calibrated(tmp_path / "in.bam", tmp_path)
    trimmed = [
        name for name, read in old.items() if read.has_tag("ZA") and read.get_tag("ZA") > read.query_length
    ]
    assert len(trimmed) == 191
    for name in trimmed:
        assert not grew_at("end", old[name], new[name])
        assert (
            new[name].get_tag("ZA") - new[name].query_length
            == old[name].get_tag("ZA") - old[name].query_length
        )
        assert new[name].get_tag("ZC") == old[name].get_tag("ZC")


def test_a_file_with_no_reads_is_a_warning_beside_others_and_a_refusal_alone(tmp_path):
    written = calibrator.convert([processed("empty-barcode"), processed("clean")], tmp_path / "out.bam")
    assert written.written == 401
    assert [notice.source for notice in written.warnings] == [str(processed("empty-barcode"))]
    with pytest.raises(InputError, match="no reads"):
        calibrator.convert(processed("empty-barcode"), tmp_path / "none.bam")


@pytest.mark.parametrize("between", ["bam", "sam", "cram", "h5"])
def test_header_text_that_is_not_utf8_is_carried_through(tmp_path, between):
    calibrator.convert(processed("latin1-header"), tmp_path / f"between.{between}")
    assert calibrator.convert(tmp_path / f"between.{between}", tmp_path / "out.bam").written == 60
    assert b"SM:soil 5 \xb5l" in gzip.decompress((tmp_path / "out.bam").read_bytes())
