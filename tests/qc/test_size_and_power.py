"""The tests reject about one sound run in twenty, and every run that is clearly not sound."""

import pytest
from scipy.stats import binom

from benchmarks.independence import (
    ALPHA,
    HUMAN_LIKE,
    INDEPENDENT,
    REPEATING,
    drifted_calls,
    independence_rejections,
    rejects_drift,
    simulated_runs,
)

pytestmark = pytest.mark.slow


def assert_right_size(rejected):
    """A test of the right size would fail this for one seed in a hundred."""
    fewest, most = binom.interval(0.99, len(rejected), ALPHA)
    assert fewest <= sum(rejected) <= most


def test_the_independence_test_has_its_size():
    runs = simulated_runs(81, INDEPENDENT, reads=300)
    assert_right_size([independence_rejections(run)[0] for _, run in runs])


@pytest.mark.parametrize("background", [HUMAN_LIKE, REPEATING], ids=["human-like", "repeating"])
def test_dependent_bases_are_rejected(background):
    assert all(independence_rejections(run)[0] for _, run in simulated_runs(3, [background], reads=300))


@pytest.mark.parametrize("backgrounds", [INDEPENDENT, [HUMAN_LIKE]], ids=["independent", "human-like"])
def test_the_test_along_the_flows_has_its_size(backgrounds):
    runs = simulated_runs(270, backgrounds, reads=300)
    assert_right_size([rejects_drift(run, run.reads.stored_lengths()) for _, run in runs])


@pytest.mark.parametrize("direction", [1, -1])
def test_a_threshold_that_moves_is_rejected(direction):
    runs = simulated_runs(2, [HUMAN_LIKE], reads=1000)
    assert all(rejects_drift(run, drifted_calls(run, direction)) for _, run in runs)
