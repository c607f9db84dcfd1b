"""The optimiser that matches positive-signal counts to the FFCM distribution."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from calibrator import Calibrator, CalibratorWarning, simulate
from calibrator.signals.student_t.maximisation import USUAL_SHAPE, ValleySignals, fit_valley
from calibrator.theory import Background, ffcm
from calibrator.thresholds.counts import CountingWindows, divergence
from calibrator.thresholds.optimiser import match_counts

SKEWED = Background.iid([0.35, 0.15, 0.2, 0.3])
AT_RICH = Background.iid([0.42, 0.08, 0.08, 0.42])
ROTATING = Background.markov(0.2 + 0.2 * np.roll(np.eye(4), 1, axis=1))


def wrong_flows(run, lengths):
    return np.count_nonzero((lengths != run.lengths) & run.reads.inserts.mask(run.reads.flows))


def test_true_calls_diverge_by_nothing_and_a_few_misses_by_much_more():
    run = simulate(3000, flow_order="ion", background=SKEWED, fragment_length=200)
    windows, positive = CountingWindows(run.reads), run.lengths > 0
    expected = windows.expected(SKEWED)
    missed = positive & (np.random.default_rng(0).random(positive.shape) > 0.02)
    assert divergence(windows.observed(positive), expected) < 0.001
    assert divergence(windows.observed(missed), expected) > 0.01


def test_the_divergence_between_two_distributions_is_kullback_leiblers():
    one, other = (ffcm(32, probabilities=p).probabilities for p in ([0.25] * 4, [0.4, 0.2, 0.2, 0.2]))
    histograms = (1e9 * distribution[None, None] for distribution in (one, other))
    assert divergence(*histograms) == pytest.approx(stats.entropy(one, other), rel=1e-3)


@pytest.mark.parametrize(("gain", "offset"), [(0.02, 0), (1, 3), (100, -20)])
def test_the_boundary_is_found_at_any_scale(gain, offset):
    run = simulate(1000, background=SKEWED, noise=0.7, seed=1)
    reads = replace(run.reads, signals=run.reads.signals * np.float32(gain) + np.float32(offset), calls=None)

    matched = match_counts(reads, reads.stored_lengths(), "iid")

    assert matched.course.converged
    assert matched.course.in_valley
    assert ((reads.signals > matched.cuts) != (run.lengths > 0)).mean() < 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"flow_order": "ion", "fragment_length": 200, "background": SKEWED}, {"background": AT_RICH}],
)
def test_matching_the_counts_rescues_a_drifted_run(options):
    sound, drifted = simulate(10_000, **options), simulate(10_000, gain=0.7, decay=0.2, **options)

    model = Calibrator("ffcm").fit(drifted.reads)

    assert model.converged_
    assert model.divergences_[-1] < model.divergences_[0] / 5
    baseline = wrong_flows(sound, sound.reads.stored_lengths())
    assert wrong_flows(drifted, drifted.reads.stored_lengths()) > 10 * baseline
    assert wrong_flows(drifted, model.predict(drifted.reads)) < 1.5 * baseline


def test_each_nucleotide_gets_a_threshold_of_its_own():
    run = simulate(3000, noise=0.7)
    gains = np.resize(np.float32([0.45, 1, 1.6, 0.8]), run.reads.flows)
    reads = replace(run.reads, signals=run.reads.signals * gains, calls=None)
    matched = match_counts(reads, reads.stored_lengths(), "iid")
    assert matched.course.divergences[-1] < 0.001
    assert ((reads.signals > matched.cuts) != (run.lengths > 0)).mean() < 0.001


@pytest.mark.slow
def test_dependent_bases_are_matched_with_a_warning_unless_the_background_allows_for_them():
    run = simulate(2000, background=ROTATING)
    with pytest.warns(CalibratorWarning, match="outside the valley"):
        forced = Calibrator("ffcm").fit(run.reads)
    assert forced.divergences_[-1] < forced.divergences_[0] / 5
    inside = run.reads.inserts.mask(run.reads.flows, margin=4)
    assert (forced.predict(run.reads) > 0)[inside].mean() == pytest.approx(0.5, abs=0.005)
    assert abs((run.lengths > 0)[inside].mean() - 0.5) > 0.03

    for background in ("markov", ROTATING):
        calls = Calibrator("ffcm", background=background).fit(run.reads).predict(run.reads)
        assert wrong_flows(run, calls) < 1.5 * wrong_flows(run, run.reads.stored_lengths())


def test_the_two_sides_of_a_valley_are_told_apart():
    rng, gap, size = np.random.default_rng(0), 12, 40_000
    from_shorter = np.abs(stats.t.rvs(4, scale=0.8, size=size, random_state=rng))
    from_longer = gap - np.abs(stats.t.rvs(30, scale=1.6, size=size // 4, random_state=rng))
    above = np.concatenate([from_shorter, from_longer])
    above = above[(above > 0) & (above < gap)]
    signals = ValleySignals(above, gap - above, np.zeros(len(above)), np.full(len(above), -np.log(4)))
    shape = USUAL_SHAPE
    for _ in range(3):
        shape = fit_valley(shape, signals)
    np.testing.assert_allclose(shape[:, 0], [0.8, 1.6], rtol=0.06)
    assert 3.3 < shape[0, 1] < 5
    assert shape[1, 1] > 12
