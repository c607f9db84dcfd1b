import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pytest
from Bio import SeqIO
from support import FIXTURES, program, shared

from calibrator import io
from calibrator.core.flowgrams import round_half_up
from calibrator.errors import CalibratorWarning, InputError, OutputError
from calibrator.io.biopython import reads_from_records, records_from_reads
from calibrator.io.sff.writer import to_hundredths
from calibrator.simulation import simulate


@pytest.fixture
def awkward():
    """Reads with no base, one base, only a key, long gaps, and clips that are empty, absent or too far."""
    reads = simulate(12, flows=1200, seed=3).reads
    lengths = reads.stored_lengths()
    lengths[1], lengths[2, 1:], lengths[3, 7:], lengths[4, 100:700], lengths[5, :300] = 0, 0, 0, 0, 0
    reads.inserts.end[6] = reads.inserts.first[6]
    reads = reads.with_lengths(lengths)
    reads.calls.clips[7:10] = [[0, 0, 0, 0], [30, 10, 0, 0], [5, 9000, 0, 0]]
    return reads


def test_long_steps_are_bridged_and_nothing_moves(awkward, written, parsed):
    back = parsed(written("sff", awkward), on_warning=pytest.fail)
    np.testing.assert_array_equal(back.stored_lengths(), awkward.stored_lengths())
    np.testing.assert_array_equal(back.inserts, awkward.calls.inserts(awkward.flow_order, awkward.key))
    assert [insert.replace("N", "") for insert in back.sequences()] == awkward.sequences()
    assert [insert.count("N") for insert in back.sequences()[4:6]] == [2, 0]


@pytest.mark.programs
def test_biopython_and_vsearch_agree_on_every_insert(awkward, written, parsed, tmp_path):
    (path := tmp_path / "run.sff").write_bytes(written("sff", awkward))
    expected = parsed(path.read_bytes()).sequences()
    with warnings.catch_warnings(action="ignore"):
        assert [str(record.seq) for record in SeqIO.parse(path, "sff-trim")] == expected
    command = [program("vsearch"), "--sff_convert", path, "--sff_clip", "--fastqout", "-", "--quiet"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert lines[1::4] == expected


@pytest.mark.programs
def test_mothur_agrees_on_every_insert_and_flow_line(awkward, written, parsed, tmp_path):
    (path := tmp_path / "run.sff").write_bytes(written("sff", awkward))
    subprocess.run(
        [program("mothur"), "#sffinfo(sff=run.sff)"], cwd=tmp_path, capture_output=True, check=True
    )
    expected = [insert or "NNNN" for insert in parsed(path.read_bytes()).sequences()]
    assert (tmp_path / "run.fasta").read_text().splitlines()[1::2] == expected
    theirs = [line.split() for line in (tmp_path / "run.flow").read_text().splitlines()]
    assert theirs == [line.split() for line in written("flow", awkward).decode().splitlines()]


def test_every_stored_value_is_written_back_as_it_was():
    values = np.arange(1 << 16)
    np.testing.assert_array_equal(to_hundredths(values.astype(np.float32) / np.float32(100)), values)


def test_quantising_never_reaches_or_crosses_a_half():
    halves = np.arange(200, dtype=np.float32) + np.float32(0.5)
    signals = np.concatenate([halves + np.float32(shift) for shift in (-4e-3, -1e-4, 1e-4, 4e-3)])
    hundredths = to_hundredths(signals).astype(int)
    np.testing.assert_array_equal((hundredths + 50) // 100, round_half_up(signals))
    assert not (hundredths % 100 == 50).any()
    assert to_hundredths(np.array([-3, 1e9], np.float32)).tolist() == [0, 65535]


def test_a_file_is_rewritten_byte_for_byte(run, written):
    assert written("sff", run[:3], run[3:]) == (FIXTURES / "run.sff").read_bytes()


def test_a_real_file_survives_hdf5_byte_for_byte(written, parsed):
    path = shared("samples/awkward/clean.sff")
    assert written("sff", parsed(written("h5", io.read(path)))) == path.read_bytes()


def test_phased_signals_draw_a_warning_and_another_order_is_refused(run, written):
    with pytest.warns(CalibratorWarning, match="phasing"):
        written("sff", replace(run, phased=True))
    with pytest.raises(OutputError, match="flow order"):
        written("sff", run, replace(run, flow_order=run.flow_order[::-1]))


def test_records_go_both_ways(run, awkward, written, assert_same, tmp_path):
    assert_same(reads_from_records(SeqIO.parse(FIXTURES / "run.sff", "sff")), run)
    for trim, format in ((True, "sff-trim"), (False, "sff")):
        for ours, theirs in zip(
            records_from_reads(run, trim), SeqIO.parse(FIXTURES / "run.sff", format), strict=True
        ):
            assert (ours.id, ours.seq, ours.letter_annotations) == (
                theirs.id,
                theirs.seq,
                theirs.letter_annotations,
            )
    SeqIO.write(records_from_reads(awkward, trim=False), tmp_path / "run.sff", "sff")
    assert [
        insert.replace("N", "") for insert in io.read(tmp_path / "run.sff").sequences()
    ] == awkward.sequences()


def test_trimmed_records_are_refused():
    with pytest.raises(InputError, match="sff-trim"):
        reads_from_records(SeqIO.parse(FIXTURES / "run.sff", "sff-trim"))
