"""Records that are edited in a kernel get the same bytes as those that go through pysam."""

import gzip
from dataclasses import replace

import numpy as np
import pysam
import pytest
from helpers.ultima_files import GROUP, record, records_of, write
from support import shared

import calibrator
from calibrator.errors import OutputError
from calibrator.io.bam.ultima_editing import edit_records
from calibrator.simulation import simulate_genome

pytestmark = pytest.mark.filterwarnings("ignore::calibrator.CalibratorWarning")


def with_new_calls(reads):
    """One homopolymer in 50 gains or loses a base, so some reads keep their bases."""
    rng = np.random.default_rng(1)
    lengths = reads.stored_lengths()
    is_changed = (lengths > 0) & (rng.random(lengths.shape) < 0.02) & (rng.random((len(reads), 1)) < 0.8)
    lengths[is_changed] += 1
    lengths[is_changed & (lengths > 2) & (rng.random(lengths.shape) < 0.7)] -= 2
    return as_called(reads, lengths)


def as_called(reads, lengths):
    columns = reads.columns | {"highest_quality": np.full(len(reads), 40)}
    return replace(reads, columns=columns).with_lengths(lengths)


@pytest.fixture
def quick_rows(tmp_path, monkeypatch):
    """Writes reads in both ways, checks that the files agree, and says which reads took the quick one."""

    def compare(reads, **options):
        edited = []

        def noting(*arguments):
            records = edit_records(*arguments)
            edited.extend(records)
            return records

        for name, editor in [("quick.bam", noting), ("general.bam", lambda reads, *_: [b""] * len(reads))]:
            monkeypatch.setattr("calibrator.io.bam.writer.edit_records", editor)
            calibrator.write(reads, tmp_path / name, aligned=True, **options)
        quick, general = (tmp_path / name for name in ("quick.bam", "general.bam"))
        for ours, theirs in zip(records_of(quick), records_of(general), strict=True):
            assert ours.to_string() == theirs.to_string()
        assert gzip.decompress(quick.read_bytes()) == gzip.decompress(general.read_bytes())
        assert len(edited) == len(reads) > 0
        return np.array(list(map(bool, edited)))

    return compare


@pytest.mark.parametrize("has_reference", [False, True])
def test_a_simulated_run(has_reference, quick_rows, tmp_path):
    # This reaches over a boundary between the bins of BAM's index.
    simulate_genome(20_000, depth=8, seed=1).write(tmp_path / "run.bam")
    reference = tmp_path / "run.reference.fasta" if has_reference else None
    reads = calibrator.read(tmp_path / "run.bam")
    assert quick_rows(with_new_calls(reads), reference=reference).all()
    assert quick_rows(reads, reference=reference).all()


@pytest.mark.parametrize("has_reference", [False, True])
def test_a_real_run(has_reference, quick_rows):
    folder = shared("data/ultima-human")
    reads = with_new_calls(calibrator.read(folder / "run.bam")[::8])
    reference = folder / "reference.fasta" if has_reference else None
    assert 0.9 < quick_rows(reads, reference=reference).mean() < 1


def test_a_file_with_no_t0(quick_rows):
    assert quick_rows(with_new_calls(calibrator.read(shared("samples/public/gatk/sample.bam")))).sum() > 10


def test_odd_records(quick_rows, tmp_path):
    plain = [
        record("outdated tags", MD="8", NM=0, BQ="@@@@@@@@", XG="CT", XO=1, cs=":8", AS=8, XY=1.5),
        record("reverse", flag=16, MD="3A4"),
        record("against the reference", flag=16, MD="8", RG="other", tp=[0, 1, 0, 0, 0, 0, 0, 0]),
        record("gaps and clips", cigar="1S2=1X2D1I3M", MD="2A0^CC3"),
        record("no t0", MD="8", t0=None),
    ]
    others = [
        record("no MD"),
        record("wrong MD", MD="5"),
        record("small letters", MD="3a4"),
        record("hard clip", cigar="2H8M", MD="8"),
        record("skip", cigar="4M9N4M", MD="8"),
        record("split", MD="8", SA="chr,500,+,8M,60,0;"),
        record("methylation", MD="8", XM=".z......"),
        record("span", MD="8", XM=8),
        record("unmapped", flag=4),
        record("secondary", flag=256, MD="8"),
        record("unknown group", MD="8", RG=None),
    ]
    records = [(name.replace(" ", "-"), *rest) for name, *rest in others[:5] + plain + others[5:]]
    groups = [GROUP, GROUP | {"ID": "other", "tp": "synthesis"}]
    reads = calibrator.read(write(tmp_path / "run.bam", records, groups), flow_order="TGCA")
    lengths = reads.stored_lengths()
    lengths[lengths == 4] = 5
    assert quick_rows(as_called(reads, lengths)).tolist() == [False] * 5 + [True] * 5 + [False] * 6


@pytest.mark.parametrize("cut", [20, 60, -1])
def test_records_that_were_cut_short_are_refused(cut, tmp_path):
    reads = calibrator.read(write(tmp_path / "run.bam", [record()]))
    reads.columns["record"][0] = reads.columns["record"][0][:cut]
    with pytest.raises(OutputError, match="records that came with the reads are damaged"):
        calibrator.write(reads, tmp_path / "out.bam", aligned=True)


def test_a_record_that_does_not_shrink_spans_several_blocks(tmp_path):
    noise = np.random.default_rng(1).integers(-128, 128, 200_000).tolist()
    path = write(tmp_path / "run.bam", [record("before"), record(XN=noise), record("after")])
    calibrator.convert(path, tmp_path / "out.bam", aligned=True)
    pysam.quickcheck(str(tmp_path / "out.bam"))
    assert records_of(tmp_path / "out.bam") == records_of(path)
