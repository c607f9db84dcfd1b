"""A phased run keeps its stored calls unless ours can be shown to be better."""

import numpy as np
import pytest

import calibrator
from calibrator import Calibrator
from calibrator.phasing import Phasing
from calibrator.simulation import simulate

pytestmark = pytest.mark.slow

ION = {"flows": 260, "flow_order": "ion", "noise": 0.8, "phasing": (0.005, 0.005, 0.0005)}


def miscalls(lengths, truth):
    return np.count_nonzero((lengths != truth.lengths) & truth.reads.inserts.mask(ION["flows"], margin=1))


def error_ratio(truth, reads):
    lengths = Calibrator(threads=1).fit(reads).predict(reads)
    return miscalls(lengths, truth) / miscalls(reads.stored_lengths(), truth)


# At 2% the last flows are hardly legible, and a few of their long homopolymers are overruled.
@pytest.mark.parametrize(("rate", "bar"), [(0.002, 1.03), (0.01, 1.03), (0.02, 1.15)])
def test_calls_that_know_more_than_the_signals_are_not_made_worse(rate, bar):
    truth = simulate(300, **ION | {"phasing": (rate, rate, 0.0005)})
    assert error_ratio(truth, truth.reads) < bar


@pytest.mark.parametrize("gain", [0.85, 1.15])
def test_calls_that_lean_to_one_side_are_replaced(gain):
    truth = simulate(300, gain=gain, **ION)
    assert error_ratio(truth, truth.reads) < 0.5


def test_calls_that_the_signals_rule_out_are_replaced_though_they_lean_to_no_side():
    truth = simulate(300, **ION)
    lengths = truth.lengths.astype(int)
    changes = np.random.default_rng(0).choice([-1, 0, 1], lengths.shape, p=[0.05, 0.9, 0.05])
    lengths += changes * (lengths > 1) * truth.reads.inserts.mask(ION["flows"], margin=3)
    assert error_ratio(truth, truth.reads.with_lengths(lengths.astype(np.uint8))) < 0.4


def test_other_reads_still_mend_calls_that_are_kept():
    truth = simulate(600, genome_size=1000, **ION | {"noise": 1.0})
    assert Phasing.fit(truth.reads).keeps_calls
    assert error_ratio(truth, truth.reads) < 0.7


@pytest.mark.parametrize(("gain", "is_kept"), [(1, True), (0.85, False)])
def test_the_report_says_when_calls_are_kept(tmp_path, gain, is_kept):
    calibrator.calibrate(simulate(150, gain=gain, **ION).reads, tmp_path, threads=1)
    report = (tmp_path / "report.json").read_text()
    assert ("could not be shown to beat the stored calls" in report) == is_kept
