import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import FIXTURES

from calibrator import io
from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.errors import CalibratorWarning, InputError
from calibrator.io.hdf5 import guard as hdf5_guard


@pytest.fixture
def saved(tmp_path):
    def save(**datasets):
        with h5py.File(tmp_path / "theirs.h5", "w") as file:
            file.update(datasets)
        return tmp_path / "theirs.h5"

    return save


def test_a_file_of_version_1_opens_whole(run, assert_same):
    reads = io.read(FIXTURES / "run-v1.h5")
    assert_same(reads, run)
    assert reads.columns["group"].tolist() == [0, 1] * 4
    assert (reads.header, reads.phased) == ({"note": "simulated"}, False)


def test_everything_survives_in_any_batches(monkeypatch, run, written, parsed, assert_same):
    columns = {"group": np.array(["a", "β"] * 4), "rates": np.arange(24, dtype=np.float32).reshape(8, 3)}
    columns["record"] = np.array([b"\xff\0", b""] * 4, object)
    reads = replace(run, signals=run.signals - np.float32(0.123), names=["", "é\t", *run.names[2:]])
    reads = replace(reads, phased=True, columns=columns, header={"groups": [{"ID": "a"}], "object": object()})
    data = written("h5", reads[:5], reads[5:])
    assert data == written("h5", reads[:5], reads[5:])
    monkeypatch.setattr(limits, "MAX_BATCH_READS", 3)
    back = parsed(data)
    assert_same(back, reads)
    assert (back.phased, back.header) == (True, {"groups": [{"ID": "a"}]})
    assert {name: values.tolist() for name, values in back.columns.items()} == {
        name: values.tolist() for name, values in columns.items()
    }


def test_the_read_groups_of_several_inputs_are_all_kept(run, written, parsed):
    parts = [replace(run, header={"read_groups": [{"ID": name} for name in names]}) for names in ("ab", "bc")]
    assert parsed(written("h5", *parts)).header == {"read_groups": [{"ID": "a"}, {"ID": "b"}, {"ID": "c"}]}


def test_bare_signals_gain_no_calls(run, written, parsed):
    assert parsed(written("h5", Reads.from_signals(run.signals, "TACG"))).calls is None


def test_a_newer_version_is_refused(tmp_path):
    with h5py.File(path := shutil.copy(FIXTURES / "run-v1.h5", tmp_path), "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match="version 2, newer"):
        io.read(path)


def test_a_changed_signal_fails_its_checksum(run, parsed):
    data = bytearray((FIXTURES / "run-v1.h5").read_bytes())
    data[data.index(run.signals.tobytes()) + 9] ^= 1
    with pytest.raises(InputError, match="damaged"):
        parsed(data)


def test_hundredths_names_and_attributes_of_a_foreign_file(run):
    with pytest.warns(CalibratorWarning, match="hundredths"):
        reads = io.read(FIXTURES / "foreign.h5")
    np.testing.assert_array_equal(reads.signals, run.signals)
    assert (reads.names, reads.flow_order, reads.key) == (run.names, run.flow_order, "TCAG")


def test_choosing_a_dataset(run, saved):
    path = saved(raw=run.signals - 1, other=np.ones((2, 3)), line=np.ones(5))
    with pytest.raises(InputError, match=r"dataset=...: 'other' \(2, 3\), 'raw' \(8, 120\)"):
        io.read(path, flow_order="TACG")
    with pytest.raises(InputError, match="'line' is not reads × flows"):
        io.read(path, dataset="line")
    with pytest.raises(InputError, match="flow_order="):
        io.read(path, dataset="raw")
    reads = io.read(path, dataset="/raw", flow_order="tacg", key="tcag")
    np.testing.assert_array_equal(reads.signals, run.signals - 1)
    assert reads.inserts.first.tolist() == [7] * 8


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
def test_a_signal_that_is_not_finite_is_located(value, monkeypatch, run, saved):
    signals = run.signals.astype(float)
    signals[6, 40] = value
    monkeypatch.setattr(limits, "MAX_BATCH_READS", 4)
    with pytest.raises(InputError, match=r"flow 41 is NaN or infinite \(read 7\)"):
        io.read(saved(signals=signals), flow_order="TACG", key="")


def test_other_files_are_never_followed(tmp_path, saved):
    (tmp_path / "private").write_bytes(bytes(64))
    path = saved(linked=h5py.ExternalLink(str(FIXTURES / "run-v1.h5"), "/"))
    with h5py.File(path, "r+") as file:
        file.create_dataset("stored", (8, 8), "u1", external=[(str(tmp_path / "private"), 0, 64)])
        layout = h5py.VirtualLayout((8, 120), "f4")
        layout[:] = h5py.VirtualSource(FIXTURES / "run-v1.h5", "signals", (8, 120))
        file.create_virtual_dataset("virtual", layout)
    for dataset in ("linked/signals", "stored", "virtual"):
        with pytest.raises(InputError, match="other files"):
            io.read(path, dataset=dataset, flow_order="TACG")


@pytest.mark.parametrize(
    ("shape", "chunks", "cause"),
    [
        ((10**9, 400), (10, 400), "times what"),
        ((10**6, 400), (10**6, 400), "chunks"),
        ((2, 10**5), None, "flows"),
    ],
)
def test_shapes_beyond_the_limits(shape, chunks, cause, saved):
    with h5py.File(path := saved(), "r+") as file:
        file.create_dataset("signals", shape, "f4", chunks=chunks)
    with pytest.raises(InputError, match=cause):
        io.read(path, flow_order="TACG")


def test_a_sound_file_is_read_after_the_probe_has_died():
    io.read(FIXTURES / "run-v1.h5")
    hdf5_guard._PROBE._process.kill()
    assert len(io.read(FIXTURES / "run-v1.h5")) == 8


def test_damage_that_sends_libhdf5_into_an_endless_loop_is_refused(parsed):
    data = bytearray((FIXTURES / "foreign.h5").read_bytes())
    first_size = data.index(b"GCOL") + 24  # of the first string in the heap, which has no checksum
    data[first_size : first_size + 2] = (1438).to_bytes(2, "little")
    with pytest.raises(InputError, match="damaged"):
        parsed(data)
