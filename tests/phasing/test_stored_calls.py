"""The stored calls of a phased run are evidence, which counts for more the less the run can teach."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import FIXTURES

import calibrator
from calibrator import Calibrator
from calibrator.core.reads import Reads
from calibrator.phasing import Phasing
from calibrator.simulation import random_genome, simulate

pytestmark = pytest.mark.slow

ION = {"flows": 260, "flow_order": "ion", "noise": 0.8, "phasing": (0.005, 0.005, 0.0005)}
RELEASE = FIXTURES / "release-0.1.0"


def miscalls(lengths, truth):
    return np.count_nonzero(
        (lengths != truth.lengths) & truth.reads.inserts.mask(truth.reads.flows, margin=1)
    )


def error_ratio(truth, reads):
    lengths = Calibrator(threads=1).fit(reads).predict(reads)
    return miscalls(lengths, truth) / miscalls(reads.stored_lengths(), truth)


def amplicon(seed, **options):
    return simulate(500, templates=[random_genome(200, seed)], amplicon=True, seed=seed, **ION | options)


@pytest.mark.parametrize(("rate", "gain", "noise"), [(0.005, 1.03, 1), (0.002, 1, 0.8), (0.02, 1, 0.8)])
def test_the_calls_of_an_instrument_that_knows_the_run_are_not_made_worse(rate, gain, noise):
    truth = simulate(300, **ION | {"phasing": (rate, rate, 0.0005), "gain": gain, "noise": noise})
    assert error_ratio(truth, truth.reads) < 1.02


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


@pytest.mark.parametrize(("seed", "rate", "bar"), [(3, 0.005, 0.3), (5, 0.01, 0.7)])
def test_one_amplicon_does_not_teach_the_search_its_own_miscalls(seed, rate, bar):
    truth = amplicon(seed, phasing=(rate, rate, 0.0005))
    assert error_ratio(truth, truth.reads) < bar


def test_a_long_amplicon_is_not_made_worse_where_its_signals_fade():
    options = ION | {"flows": 520, "noise": 1.0}
    truth = simulate(400, templates=[random_genome(400, 1)], amplicon=True, seed=1, **options)
    assert error_ratio(truth, truth.reads) < 0.9


def test_unlabelled_reads_of_a_good_caller_are_no_worse_beside_those_of_a_poor_one():
    good, poor = simulate(400, **ION), simulate(400, gain=0.8, seed=1, **ION)
    reads = Reads.concatenate([good.reads, poor.reads])
    lengths = Calibrator(threads=1).fit(reads).predict(reads)
    assert miscalls(lengths[:400], good) < 1.02 * miscalls(good.reads.stored_lengths(), good)
    assert miscalls(lengths[400:], poor) < 0.15 * miscalls(poor.reads.stored_lengths(), poor)


def test_fewer_calls_change_the_more_they_count():
    reads = simulate(100, **ION).reads
    model = Phasing.fit(reads)
    inside = reads.inserts.mask(reads.flows)
    calls = (replace(model, odds_of_change=odds).correct(reads).stored_lengths() for odds in (1, 0.3, 0))
    free, weighed, kept = (np.count_nonzero((each != reads.stored_lengths()) & inside) for each in calls)
    assert free > weighed > kept == 0


def test_an_earlier_calibration_that_keeps_the_calls_passes_them_on(tmp_path):
    saved = json.loads((RELEASE / "zm.json").read_text())
    saved["phasing"] |= {"keeps_calls": True, "excepted_groups": ["dim"]}
    # The odds that such a calibration has for a stored call.
    saved["signal_model"]["trust"] = np.full((3, 2), 3.9 + np.log(4)).tolist()
    (tmp_path / "kept.json").write_text(json.dumps(saved))
    reads = calibrator.read(RELEASE / "zm.bam")
    inside = reads.inserts.mask(reads.flows)
    recalled, kept = (
        np.count_nonzero((Calibrator.load(path).predict(reads) != reads.stored_lengths()) & inside)
        for path in (RELEASE / "zm.json", tmp_path / "kept.json")
    )
    assert kept < recalled / 10
