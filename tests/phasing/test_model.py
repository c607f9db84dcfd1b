import numpy as np
import pytest

from calibrator.errors import UsageError
from calibrator.phasing import Phasing
from calibrator.phasing.base_caller import run_tables
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.model import phased_signals
from calibrator.phasing.normalisation import predict
from calibrator.phasing.traces import Prediction, called_traces
from calibrator.simulation import simulate

TRUTH = simulate(3, flows=80, flow_order="ion", seed=4)
ORDER = TRUTH.reads.flow_order


def sampled_signals(lengths, carry_forward, incomplete, droop, strands=100_000):
    """Follow single strands through the flows."""
    rng = np.random.default_rng(0)
    flows = np.flatnonzero(lengths)
    sizes = lengths[flows]
    # A strand that is finished or lost waits for "-", which never flows.
    letters = [ORDER[flow] for flow in flows] + ["-"]
    positions = np.zeros(strands, int)
    concentrations = dict.fromkeys("ACGT-", 0.0)
    signals = np.zeros(len(ORDER))
    for flow, washed_in in enumerate(ORDER):
        concentrations = {letter: carry_forward * left for letter, left in concentrations.items()}
        concentrations[washed_in] = 1.0
        probabilities = (1 - incomplete) * np.array([concentrations[letter] for letter in letters])
        moving = np.arange(strands)
        while len(moving):
            moving = moving[rng.random(len(moving)) < probabilities[positions[moving]]]
            is_lost = rng.random(len(moving)) < droop
            positions[moving[is_lost]] = len(flows)
            moving = moving[~is_lost]
            signals[flow] += sizes[positions[moving]].sum() / strands
            positions[moving] += 1
    return signals


def test_without_phasing_the_signals_are_the_lengths():
    np.testing.assert_array_equal(phased_signals(TRUTH.lengths, ORDER, 0, 0, 0), TRUTH.lengths)


@pytest.mark.parametrize("rates", [(0.03, 0, 0), (0, 0.03, 0), (0.02, 0.01, 0.01)])
def test_the_model_is_the_mean_of_single_strands(rates):
    expected = sampled_signals(TRUTH.lengths[0], *rates)
    np.testing.assert_allclose(phased_signals(TRUTH.lengths, ORDER, *rates)[0], expected, atol=0.015)


def test_impossible_rates_are_refused():
    with pytest.raises(UsageError, match="rates"):
        phased_signals(TRUTH.lengths, ORDER, -0.1, 0, 0)


def prediction_at(rates):
    """What the base caller's kernel predicts from the true lengths."""
    traces = called_traces(TRUTH.reads.with_lengths(TRUTH.lengths))
    traces = traces._replace(lengths=TRUTH.lengths, measured=np.full(3, len(ORDER), np.int32))
    run = run_tables(ORDER, rates, PhasedLevels.initial(len(ORDER)))
    prediction = Prediction.zeros(*TRUTH.lengths.shape)
    predict(np.arange(3), traces, np.tile(rates, (3, 1)), run, prediction)
    return prediction


def test_the_base_caller_predicts_by_the_same_model():
    rates = np.array([0.012, 0.006])
    prediction = prediction_at(rates)
    exact = phased_signals(TRUTH.lengths, ORDER, *rates, droop=0)
    np.testing.assert_allclose(prediction.signals, exact, atol=0.002)
    for rate, step in enumerate(0.001 * np.eye(2)):
        change = phased_signals(TRUTH.lengths, ORDER, *(rates + step), droop=0) - exact
        np.testing.assert_allclose(0.001 * prediction.gradients[..., rate], change, atol=0.0005)


def test_the_decisions_of_a_fit_are_logged(caplog):
    reads = simulate(10, flows=80, flow_order="ion", noise=0.5, phasing=(0.005, 0.005, 0), seed=1).reads
    with caplog.at_level("DEBUG", "calibrator.phasing"):
        Phasing.fit(reads)
    assert "the phased levels come from" in caplog.text
    assert "10 reads with 800 flows are too few" in caplog.text
