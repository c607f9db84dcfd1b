"""The distribution objects against SciPy's, the background, and bad arguments."""

import numpy as np
import pytest
from scipy import stats

from calibrator import theory
from calibrator.errors import UsageError
from calibrator.theory import Background, CountDistribution

BINOMIAL = stats.binom(40, 0.3)
OURS = CountDistribution(BINOMIAL.logpmf(np.arange(41)))
POINTS = [-np.inf, -3, -0.5, 0, 1, 11.5, 12, 30, 39, 40, 41, 1e30, np.nan]


@pytest.mark.parametrize("method", ["pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"])
def test_methods_agree_with_scipy(method):
    np.testing.assert_allclose(getattr(OURS, method)(POINTS), getattr(BINOMIAL, method)(POINTS), 1e-9, 1e-15)
    assert isinstance(getattr(OURS, method)(12), float)


def test_quantiles_and_draws():
    shares = [-1, 1e-9, 0.025, 0.5, 0.975, 1, 2]
    np.testing.assert_array_equal(OURS.ppf(shares), BINOMIAL.ppf(shares))
    draws = OURS.rvs(20_000, random_state=1)
    assert (draws.mean(), draws.var()) == pytest.approx((12, 8.4), rel=0.03)


@pytest.mark.parametrize("method", ["pdf", "cdf", "sf"])
def test_normal_agrees_with_scipy(method):
    expected = getattr(stats.norm(12, 8.4**0.5), method)
    np.testing.assert_allclose(getattr(OURS.normal(), method)([-50, 3, 12, 80]), expected([-50, 3, 12, 80]))
    assert getattr(OURS.normal(), method)(10) == pytest.approx(expected(10))


def test_background_counts_both_strands_and_skips_gaps():
    # AA, AC and their complements TT, GT; nothing across the N or between sequences.
    background = Background.from_sequences(["aaCNG", "T"])
    counts = np.array([[2, 2, 1, 1], [1, 1, 1, 1], [1, 1, 1, 2], [1, 1, 1, 2]])
    assert background.transitions == pytest.approx(counts / counts.sum(axis=1, keepdims=True))
    assert background.composition @ background.transitions == pytest.approx(background.composition)
    assert background.composition.sum() == pytest.approx(1)
    assert background.run_transitions[0] == pytest.approx([0, 0.5, 0.25, 0.25])
    assert not background.independent


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Background.iid([0.5, 0.5]), "must be 4 numbers"),
        (lambda: Background.iid([0.5] * 4), "sum to 1"),
        (lambda: Background.iid([np.nan, 0.5, 0.5, 0]), "between 0 and 1"),
        (lambda: Background.iid([1, 0, 0, 0]), "never end"),
        (lambda: Background.from_sequences(["NNN"]), "no two neighbouring"),
        (lambda: theory.ffcm(), "either"),
        (lambda: theory.ffcm(4.5), "whole number"),
        (lambda: theory.ffcm(4, flow_order="TAXG"), "not a nucleotide"),
        (lambda: theory.ffcm(4, nucleotide="AC"), "must be A, C, G or T"),
        (lambda: theory.frlm(cycles=2, signals=3), "either"),
        (lambda: theory.ffcm_moments(5, flow_order="ion"), "each nucleotide once"),
        (lambda: theory.flowgram("ACG", "AC"), "never offers G"),
        (lambda: theory.read_length(400, probabilities=[0.9999, 0.0001, 0, 0]), "longer than the limit"),
        (lambda: theory.window_distributions("TACG", [2], 3, Background.iid()), "outside"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(UsageError, match=message):
        call()
