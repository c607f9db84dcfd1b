import numpy as np
import pytest

from calibrator.errors import UsageError
from calibrator.frontends.ion_phasing.model import phased_signals
from calibrator.simulation import simulate

TRUTH = simulate(3, flows=80, flow_order="ion", seed=4)
ORDER = TRUTH.reads.flow_order


def sampled_signals(lengths, carry_forward, incomplete, droop, strands=100_000):
    """Follow single strands through the flows."""
    rng, flows = np.random.default_rng(0), np.flatnonzero(lengths)
    letters, sizes = np.array([*(ORDER[flow] for flow in flows), "-"]), lengths[flows]
    place, present, signals = np.zeros(strands, int), dict.fromkeys("ACGT-", 0.0), np.zeros(len(ORDER))
    for flow, washed in enumerate(ORDER):
        present = {letter: carry_forward * level for letter, level in present.items()} | {washed: 1.0}
        chances, moving = (
            (1 - incomplete) * np.array([present[letter] for letter in letters]),
            np.arange(strands),
        )
        while len(moving := moving[rng.random(len(moving)) < chances[place[moving]]]):
            lost = rng.random(len(moving)) < droop
            place[moving[lost]], moving = len(flows), moving[~lost]
            signals[flow] += sizes[place[moving]].sum() / strands
            place[moving] += 1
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
