"""The test along the flows."""

import numpy as np
import pytest
from scipy import stats

from calibrator.qc import assess_drift
from calibrator.simulation import simulate
from calibrator.theory import Background, ffcm

POOR_IN_CG = Background.markov(
    [[0.33, 0.17, 0.24, 0.26], [0.35, 0.26, 0.05, 0.34], [0.29, 0.21, 0.26, 0.24], [0.22, 0.20, 0.25, 0.33]]
)


@pytest.mark.parametrize(
    "options", [{}, {"background": POOR_IN_CG, "flow_order": "ion", "fragment_length": 150}]
)
def test_pvalues_are_uniform_on_sound_runs(options):
    pvalues = []
    for seed in range(60):
        run = simulate(150, seed=seed, **options)
        pvalues.append(assess_drift(run.reads, run.reads.stored_lengths(), run.lengths).stored.pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.002


def test_the_exact_mean_is_the_papers():
    run = simulate(1000, seed=1)
    drift = assess_drift(run.reads, None, run.lengths)
    exact = ffcm(32, start=drift.starts[3])
    assert drift.expected[3] == pytest.approx(exact.mean(), rel=0.005)
    assert drift.deviations[3] == pytest.approx(exact.var() ** 0.5, rel=0.02)
    assert drift.stored is None


@pytest.mark.parametrize("late", [True, False])
def test_lost_bases_are_measured_if_their_rate_changes(late):
    run = simulate(1000, seed=1)
    rate = np.linspace(0, 0.1, run.reads.flows) if late else 0.1
    is_lost = np.random.default_rng(0).random(run.lengths.shape) < rate
    drift = assess_drift(run.reads, np.where(is_lost, 0, run.lengths), run.lengths)
    span = (drift.starts[-1] + drift.window - drift.starts[0]) / run.reads.flows
    assert drift.stored.change == pytest.approx(-0.1 * span if late else 0, abs=0.012)
    assert (drift.stored.pvalue < 0.001) == late
    assert drift.new.pvalue > 0.01


def test_the_ends_of_fragments_are_no_drift():
    # Without an allowance for them, the count would seem to fall where most reads end.
    runs = [
        simulate(6000, flows=200, noise=0, fragment_length=70, fragment_sd=8, seed=seed) for seed in range(3)
    ]
    changes = [assess_drift(run.reads, None, run.lengths).new.change for run in runs]
    assert abs(np.mean(changes)) < 0.005


def test_an_amplicon_is_drawn_but_not_tested():
    run = simulate(200, amplicon=True, genome_size=400, seed=1)
    drift = assess_drift(run.reads, run.lengths, run.lengths)
    assert (drift.stored.pvalue, drift.new.change) == (None, None)
    start = drift.starts[2]
    assert drift.new.means[2] == pytest.approx(
        np.count_nonzero(run.lengths[0, start : start + drift.window]), abs=0.01
    )


@pytest.mark.parametrize(
    "options", [{"reads": 10}, {"reads": 100, "flows": 24}, {"reads": 100, "fragment_length": 5}]
)
def test_too_little_gives_nothing(options):
    run = simulate(**options)
    assert assess_drift(run.reads, run.lengths, run.lengths) is None
