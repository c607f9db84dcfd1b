import json
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from Bio import SeqIO
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import calibrator
from calibrator import Calibrator, CalibratorWarning, InputError, UsageError
from calibrator.core.methods import METHODS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def run(sff):
    return calibrator.read(sff)


@pytest.fixture(scope="module")
def model(run):
    return Calibrator().fit(run)


@pytest.fixture(scope="module")
def mends(deep):
    """Whether calls have under a tenth of the errors of the stored ones."""
    inside = deep.reads.inserts.mask(deep.reads.flows)
    stored = (deep.reads.stored_lengths() != deep.lengths)[inside].sum()
    return lambda lengths: (lengths != deep.lengths)[inside].sum() < stored / 10


def test_copies_call_alike(model, run):
    model.save("model.json")
    loaded = Calibrator.load("model.json")
    for copy in (pickle.loads(pickle.dumps(model)), loaded, clone(model).fit(run), clone(loaded).fit(run)):
        assert copy.method_ == "context"
        assert np.array_equal(copy.predict_proba(run), model.predict_proba(run))
    with pytest.raises(NotFittedError):
        clone(model).predict(run)


def test_a_refit_forgets_the_run_before(model, deep):
    other = calibrator.simulate(10, flows=64, flow_order="ion").reads
    again = pickle.loads(pickle.dumps(model))
    with pytest.warns(CalibratorWarning, match="too small"):
        again.fit(other)
    assert (again.method_, again.n_features_in_, again.divergences_) == ("stored", 64, [])
    assert np.array_equal(again.predict(other), other.stored_lengths())
    with pytest.raises(InputError, match="another flow order"):
        again.predict(deep.reads)


@pytest.mark.filterwarnings("ignore::calibrator.CalibratorWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_form_of_a_call_agrees(run, method):
    model = Calibrator(method).fit(run)
    assert model.method_ == method.replace("auto", "context")
    lengths, chances, signals = model.predict(run), model.predict_proba(run), model.transform(run)
    assert np.allclose(chances.sum(axis=-1), 1, atol=1e-6) and chances.min() >= 0
    assert np.array_equal(chances.argmax(axis=-1), lengths)
    assert np.abs(signals - lengths).max() < 0.495
    assert np.array_equal(model.call(run).stored_lengths(), lengths)


def test_in_a_pipeline(run, mends):
    steps = make_pipeline(FunctionTransformer(lambda signals: signals / 7), Calibrator(flow_order="TACG"))
    assert mends(steps.fit(run.signals).predict(run.signals))
    assert steps[-1:].get_feature_names_out()[:2].tolist() == ["flow1_T", "flow2_A"]


def test_data_frames_in_and_out(run, mends):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(run.signals)
    result = make_pipeline(Calibrator(flow_order="TACG")).set_output(transform="polars").fit_transform(frame)
    assert result.columns[-1] == "flow200_G" and mends(result.to_numpy().round())


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (lambda signals: signals.tolist(), "tcag"),
        (lambda signals: np.round(100 * signals).astype(np.uint16), None),
        (lambda signals: np.asfortranarray(signals / 1000, float), None),
        (lambda signals: 1e7 * signals + 1e8, "TCAG"),
    ],
)
def test_bare_signals_at_any_scale(run, mends, change, key):
    signals = change(run.signals)
    assert mends(Calibrator(flow_order="TACG", key=key).fit(signals).predict(signals))


def test_a_model_of_a_file_calls_its_bare_signals(model, run, mends):
    assert mends(model.predict(run.signals))
    assert model.predict(run.signals[:, :90]).shape == (400, 90)


@pytest.mark.parametrize("name", ["run.bam", "1.wells"])
def test_a_model_of_phased_signals_calls_them_bare_too(ion, name):
    run = calibrator.read(ion / name)
    model = Calibrator("chain").fit(run)
    called = model.call(run)
    inside = called.inserts.mask(called.flows)
    assert (model.predict(run.signals) == called.stored_lengths())[inside].mean() > 0.97


def test_paths_batches_and_records(model, run, sff):
    expected = model.predict(run)
    for given in (sff, [str(sff)], SeqIO.parse(sff, "sff")):
        assert np.array_equal(model.predict(given), expected)
    pooling = pickle.loads(pickle.dumps(model)).set_params(pool=True)
    assert np.array_equal(pooling.predict(iter([run[:7], run[7:]])), expected)
    assert [str(record.seq) for record in model.predict_records(run)] == model.call(run).sequences()
    assert np.array_equal(Calibrator().fit_transform(calibrator.open(sff)), model.transform(run))


def test_one_read_at_a_time_is_the_chain_and_needs_no_thread(model, run, sff, monkeypatch, capfd):
    model.save("model.json")
    saved = json.loads(Path("model.json").read_text())
    Path("chain.json").write_text(json.dumps(saved | {"method": "chain", "context": None}))
    chain = Calibrator.load("chain.json").predict(run)
    monkeypatch.delattr(threading.Thread, "start")
    for row, record in zip(range(20), SeqIO.parse(sff, "sff"), strict=False):
        assert np.array_equal(model.predict(record), chain[row])
        assert np.array_equal(model.predict(run[row]), chain[[row]])
        assert (
            model.predict(run.signals[row]).shape
            == model.transform(run.signals[row].tolist()).shape
            == (200,)
        )
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([], "no reads"),
        (np.zeros((0, 200)), "no reads"),
        (None, "real numbers"),
        ([[1, 2], [1]], "real numbers"),
        (np.ones((2, 200), complex), "real numbers"),
        (np.ones((2, 2, 200)), "shape"),
        ([[1, 0, np.nan, 0]], "flow 3 is NaN"),
        (np.full(200, 1e30), "beyond"),
        (np.ones(300), "300 flows"),
    ],
)
def test_bad_signals_are_named(model, given, cause):
    with pytest.raises(InputError, match=cause):
        model.predict(given)


@pytest.mark.parametrize(
    "options",
    [{"flow_order": None}, {"flow_order": "TAXG"}, {"method": "best"}, {"threads": 0}, {"key": "N"}],
)
def test_bad_options_are_refused_by_fit(run, options):
    model = Calibrator(**{"flow_order": "TACG"} | options)
    with pytest.raises(UsageError):
        model.fit(run.signals)


def python(code, *arguments):
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], check=True, capture_output=True, text=True
    ).stdout


def test_a_saved_table_needs_numpy_alone(calibrated):
    code = """
import sys
before = set(sys.modules)
import calibrator
print(*calibrator.Thresholds.load(sys.argv[1]).call([0.8, 0.05, 1.6, 0]))
print(*sorted({name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names))
"""
    assert python(code, calibrated / "calibration.json").splitlines() == [
        "1 0 2 0",
        "calibrator lazy_loader numpy",
    ]


def test_no_submodule_hides_a_public_name():
    code = """
import importlib, inspect, pkgutil, calibrator
for module in pkgutil.iter_modules(calibrator.__path__):
    if module.name != "__main__":
        importlib.import_module(f"calibrator.{module.name}")
print(*(name for name in calibrator.__all__ if not callable(getattr(calibrator, name))))
"""
    assert python(code).split() == ["__version__", "theory"]


def test_a_file_of_bare_signals_is_read_with_the_flow_order_that_was_given():
    made = calibrator.simulate(200, flows=200, gain=0.8, seed=1)
    with h5py.File("mine.h5", "w") as file:
        file["signals"] = made.reads.signals
    with pytest.raises(calibrator.InputError, match=r"give it with flow_order=\.\.\., such"):
        calibrator.Calibrator().fit("mine.h5")
    model = calibrator.Calibrator(flow_order="TACG").fit("mine.h5")
    model.save("calibration.json")
    for each in (model, calibrator.Calibrator.load("calibration.json")):
        assert (each.predict("mine.h5") == made.lengths).mean() > 0.99


def test_a_fit_to_an_array_does_not_overrule_the_flow_order_of_a_file():
    model = calibrator.Calibrator(flow_order="TACG").fit(calibrator.simulate(200, flows=200).reads.signals)
    calibrator.write(calibrator.simulate(20, flows=200, flow_order="ion").reads, "ion.sff")
    with pytest.raises(calibrator.InputError, match="another flow order"):
        model.predict("ion.sff")
