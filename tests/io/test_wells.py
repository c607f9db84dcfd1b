import gzip
import io as streams
import struct

import h5py
import numpy as np
import pytest
from support import FIXTURES, shared

from calibrator import io
from calibrator.errors import InputError
from calibrator.io.wells import write_wells

SIGNALS = np.random.default_rng(0).uniform(-1, 9, (70, 60, 8)).astype(np.float32)


def chip(folder, signals=SIGNALS, order="TACGTACG"):
    folder.mkdir(exist_ok=True)
    with (folder / "1.wells").open("w+b") as stream:
        write_wells(stream, signals, order, "TCAG")
    return folder / "1.wells"


@pytest.mark.parametrize("batch", [700, 2500, 10_000])
def test_every_well_is_read_once_in_bounded_blocks(tmp_path, monkeypatch, batch):
    monkeypatch.setattr("calibrator.core.limits.batch_size", lambda flows: batch)
    path = chip(tmp_path)
    assert max(map(len, io.open(path))) <= 2 * batch
    reads = io.read(path)
    rows, columns = reads.columns["row"], reads.columns["column"]
    assert sorted(rows * 60 + columns) == list(range(70 * 60))
    np.testing.assert_allclose(reads.signals, SIGNALS[rows, columns], atol=3e-4)
    assert reads.names[-1] == "wells:00069:00059"
    assert (reads.calls, reads.phased, reads.header["chip"]) == (None, True, [70, 60])


def test_both_layouts_give_the_same_wells():
    hdf5, legacy = io.read(FIXTURES / "chip.wells"), io.read(FIXTURES / "legacy.wells")
    assert (hdf5.names, hdf5.flow_order, hdf5.header) == (legacy.names, legacy.flow_order, legacy.header)
    np.testing.assert_allclose(hdf5.signals, legacy.signals, atol=3e-4)
    piped = io.read(streams.BytesIO(gzip.compress((FIXTURES / "legacy.wells").read_bytes())))
    np.testing.assert_array_equal(piped.signals, legacy.signals)


def test_floats_are_taken_as_they_are_and_nan_empties_a_well(tmp_path):
    signals = SIGNALS[:2, :2].copy()
    signals[1, 1, 3] = np.nan
    with h5py.File(tmp_path / "1.wells", "w") as file:
        file["wells"] = signals
    with pytest.raises(InputError, match="flow_order="):
        io.read(tmp_path / "1.wells")
    with pytest.warns(UserWarning, match="NaN"):
        reads = io.read(tmp_path / "1.wells", flow_order="TACG")
    np.testing.assert_array_equal(reads.signals, [*signals.reshape(4, 8)[:3], np.zeros(8)])


def test_a_block_takes_its_place_from_its_folder(tmp_path):
    assert io.read(chip(tmp_path / "block_X1288_Y666", SIGNALS[:2, :3])).names[-1] == "wells:00667:01290"


def test_the_mask_counts_only_if_it_has_the_chips_shape(tmp_path):
    path, flags = chip(tmp_path, SIGNALS[:2, :3]), struct.pack("<6H", 0x46, 0x01, 0x26, 0x846, 0x80, 0x46)
    (tmp_path / "bfmask.bin").write_bytes(struct.pack("<II", 2, 3) + flags)
    columns = io.read(path).columns
    assert (columns["empty"].nonzero()[0].tolist(), columns["masked"].nonzero()[0].tolist()) == (
        [1],
        [1, 2, 4],
    )
    (tmp_path / "bfmask.bin").write_bytes(struct.pack("<II", 3, 2) + flags)
    with pytest.warns(UserWarning, match="bfmask.bin .* ignored"):
        assert not io.read(path).columns["masked"].any()


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("legacy.wells", lambda data: data[:-10], "truncated"),
        ("legacy.wells", lambda data: data * 2, "concatenated"),
        ("chip.wells", lambda data: data[:-1000], "truncated"),
    ],
)
def test_a_file_of_the_wrong_size_is_refused(tmp_path, name, change, words):
    (tmp_path / "1.wells").write_bytes(change((FIXTURES / name).read_bytes()))
    with pytest.raises(InputError, match=words):
        io.read(tmp_path / "1.wells")


@pytest.mark.parametrize(
    ("wells", "called"),
    [
        ("data/ion-ecoli-wells/1.wells", "data/ion-ecoli-wells/run.bam"),
        ("samples/public/iontorrent/legacy/1.wells", "data/ion-ecoli-early/run.sff"),
    ],
)
def test_real_wells_match_the_reads_called_from_them(wells, called):
    raw, reads = io.read(shared(wells)), io.read(shared(called))[:100]
    places = [tuple(map(int, name.split(":")[1:])) for name in reads.names]
    mine = raw.signals.reshape(*raw.header["chip"], -1)
    likeness = [
        np.corrcoef(mine[at][:50], row[:50])[0, 1] for at, row in zip(places, reads.signals, strict=True)
    ]
    assert raw.flow_order == reads.flow_order and np.median(likeness) > 0.99
