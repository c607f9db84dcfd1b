"""The estimator keeps scikit-learn's conventions."""

import pickle
import zlib
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

from calibrator import Calibrator, InputError, simulate

pytestmark = pytest.mark.filterwarnings("ignore::calibrator.CalibratorWarning")

IN_OUR_WORDS = "it is refused, but in words about flows"
ONE_READ = "a single row is one read"
NOT_APPLICABLE = {
    "check_complex_data": IN_OUR_WORDS,
    "check_dtype_object": IN_OUR_WORDS,
    "check_estimators_empty_data_messages": IN_OUR_WORDS,
    "check_estimator_sparse_tag": IN_OUR_WORDS,
    "check_estimator_sparse_array": IN_OUR_WORDS,
    "check_estimator_sparse_matrix": IN_OUR_WORDS,
    "check_fit1d": ONE_READ,
    "check_fit2d_predict1d": ONE_READ,
    "check_n_features_in_after_fitting": "reads may have fewer flows than were fitted",
    "check_transformer_general": "reads may have fewer flows than were fitted",
    "check_methods_subset_invariance": "predict_proba has as many lengths as the longest call needs",
    "check_transformer_preserve_dtypes": "signals are always float32",
}


@parametrize_with_checks(
    [Calibrator(flow_order="TACG", key="")], expected_failed_checks=lambda _: NOT_APPLICABLE
)
def test_the_stock_checks_on_arrays_too_small_for_a_model(estimator, check, monkeypatch):
    """These cover parameters, refusals, and the stored calls that such arrays keep."""
    # Most checks use two or three columns, which as flows could not hold all four nucleotides.
    monkeypatch.setattr("calibrator.engine.run._check_flow_order", lambda reads, source: None)
    check(estimator)


@cache
def dim_signals():
    return simulate(80, flows=100, gain=0.7, seed=3).reads.signals


def flowgrams_for(X):
    """A simulated read for each row, which depends on that row's values alone."""
    rows = np.asarray(X, np.float32)
    return dim_signals()[[zlib.crc32(row.tobytes()) % len(dim_signals()) for row in rows]]


class OnFlowgrams(Calibrator):
    """Lets the stock checks, which bring a few rows of random numbers, work on a fitted model."""

    def fit(self, X, y=None):
        super().fit(np.vstack([flowgrams_for(X), dim_signals()]))
        assert self.method_ == "chain"
        return self

    def fit_transform(self, X, y=None):
        given = flowgrams_for(X)
        return super().fit_transform(np.vstack([given, dim_signals()]))[: len(given)]

    def predict(self, X):
        return super().predict(flowgrams_for(X))

    def predict_proba(self, X):
        # Every read has a 2-mer, so every batch has at least these lengths.
        return super().predict_proba(flowgrams_for(X))[..., :3]

    def transform(self, X):
        return super().transform(flowgrams_for(X))


@pytest.mark.parametrize(
    "name",
    [
        "check_dict_unchanged",
        "check_dont_overwrite_parameters",
        "check_estimators_fit_returns_self",
        "check_estimators_overwrite_params",
        "check_estimators_pickle",
        "check_fit_check_is_fitted",
        "check_fit_idempotent",
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
        "check_pipeline_consistency",
    ],
)
def test_the_stock_checks_on_a_fitted_model(name):
    stock = estimator_checks_generator(OnFlowgrams("chain", flow_order="TACG", key="TCAG", threads=1))
    estimator, check = next(pair for pair in stock if pair[1].func.__name__ == name)
    check(estimator)


@pytest.fixture(scope="module")
def frame(deep):
    return pd.DataFrame(
        deep.reads.signals, columns=[f"f{flow}" for flow in range(200)], index=deep.reads.names
    )


@pytest.fixture(scope="module")
def model(frame):
    return Calibrator("chain", flow_order="TACG").set_output(transform="pandas").fit(frame)


def test_columns_in_another_order_are_refused(model, frame):
    assert model.feature_names_in_.tolist() == frame.columns.tolist()
    with pytest.raises(InputError, match="flow 1 is 'f199'"):
        model.predict(frame[frame.columns[::-1]])
    assert not hasattr(clone(model).fit(frame).fit(frame.to_numpy()), "feature_names_in_")


def test_frames_come_back_for_one_row_and_for_fewer_flows(model, frame):
    whole = model.transform(frame)
    assert whole.index.equals(frame.index)
    assert whole.columns[:2].tolist() == ["flow1_T", "flow2_A"]
    assert np.array_equal(model.transform(frame.iloc[:1]), whole.iloc[:1])
    assert np.array_equal(model.transform(frame.iloc[0].to_numpy()), whole.iloc[:1])
    assert model.transform(frame.iloc[:5, :90]).shape == (5, 90)


def test_the_choice_of_output_is_cloned_and_may_be_global(model, frame):
    assert isinstance(clone(model).fit_transform(frame), pd.DataFrame)
    assert isinstance(pickle.loads(pickle.dumps(model)).transform(frame), pd.DataFrame)
    with config_context(transform_output="pandas"):
        assert isinstance(Calibrator("fixed", flow_order="TACG").fit_transform(frame[:5]), pd.DataFrame)
