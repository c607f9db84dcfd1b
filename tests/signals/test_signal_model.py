"""The vectorised likelihoods against SciPy's, and the qualities that come from them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from calibrator import simulate
from calibrator.core.evidence import ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.reads import Inserts
from calibrator.decoding.qualities import expected_errors, flow_qualities
from calibrator.signals.student_t import model as sm
from calibrator.thresholds.levels import Levels

FLOWS = 300


@pytest.fixture(scope="module")
def reads():
    return simulate(12, flows=FLOWS, flow_order="ion", fragment_length=150, noise=1.3).reads


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    return sm.SignalModel(
        Levels(np.full(FLOWS, 0.05), np.linspace(1.05, 0.95, FLOWS), np.full(FLOWS, 0.98)),
        intercepts=rng.normal([[0], [0], [0], [-2.3], [-2.2]], 0.02, (5, FLOWS)),
        coefficients=rng.normal(0, 0.01, (3, sm.PREDICTORS, sm.FEATURES)),
        curvature=-0.01,
        growth=np.array([0.3, 0.2, -0.1]),
        shapes=np.stack([rng.uniform(0.9, 1.4, (3, 2)), rng.uniform(3, 40, (3, 2))], axis=-1),
        trust=np.zeros((3, 2)),
        excess_trust=np.zeros(3),
    )


def describe(model, reads):
    return model.evidence_and_features(reads, reads.stored_lengths())


def cost(model, length, signal, predictors):
    zero_mean, one_mean, step_mean, zero_width, one_width = predictors
    if length == 0:
        residual, log_width = max(signal - zero_mean, 0), zero_width
    else:
        bend = sum(min(step, sm.LONGEST_BENT - 2) for step in range(length - 1))
        residual = signal - (length + one_mean + (length - 1) * step_mean + model.curvature * bend)
        log_width = one_width + model.growth @ [np.log(length), (length - 1) / 5, (length > 1) / 2]
    width, freedom = model.shapes[min(length, 2), 0] if residual >= 0 else model.shapes[min(length - 1, 2), 1]
    return -stats.t.logpdf(residual, freedom, scale=width * np.exp(log_width))


def test_costs_are_those_of_two_sided_t_distributions(model, reads):
    evidence, scaled, features = describe(model, reads)
    rows, flows = np.nonzero(np.arange(FLOWS) < reads.inserts.end[:, None])
    np.testing.assert_allclose(
        scaled, model.levels.at(flows).to_lengths(reads.signals[rows, flows]), atol=1e-5
    )
    predictors = model.intercepts[:, flows].T + np.einsum(
        "npf,fn->np", model.coefficients[flows // 128], features
    )
    compared = 0
    for place in range(0, len(rows), 3):
        best, shorter, longer = (int(values[rows[place], flows[place]]) for values in evidence[:3])
        own = cost(model, best, scaled[place], predictors[place])
        for length, steps in ((best - 1, shorter), (best + 1, longer)):
            if steps < 200:
                exact = cost(model, length, scaled[place], predictors[place]) - own
                assert steps / STEPS_PER_NAT == pytest.approx(exact, abs=0.12)
                compared += 1
    assert compared > 1000


def test_no_feature_holds_its_own_signal(model, reads):
    moved = reads.signals.copy()
    moved[0, 130] += 0.7
    before, after = describe(model, reads)[2], describe(model, replace(reads, signals=moved))[2]
    # A trend is fitted to the whole read, in which this flow is a neighbour of others.
    is_trend = np.char.startswith(sm.FEATURE_NAMES, "read_trend")
    np.testing.assert_allclose(before[~is_trend, 130], after[~is_trend, 130], atol=1e-4)
    np.testing.assert_allclose(before[is_trend, 130], after[is_trend, 130], atol=0.02)
    assert np.abs(before[:, 129] - after[:, 129]).max() > 0.1


def test_features_are_what_their_names_say(model, reads):
    _, scaled, features = describe(model, reads)
    end, flow = reads.inserts.end[0], 131
    lengths = np.floor(scaled[:end] + 0.5).clip(min=0)
    residuals = scaled[:end] - lengths
    same = np.flatnonzero([base == reads.flow_order[flow] for base in reads.flow_order[:end]])
    earlier, later, others = same[same < flow], same[same > flow], np.delete(np.arange(end), flow)
    window = others[np.abs(others - flow) <= 20]
    before = np.append(0, lengths[:-1]).clip(max=5)
    centred = before - before.mean()

    def mean_residual(flows):
        return 5 * residuals[flows].sum() / (len(flows) + 3)

    expected = {
        "length_2_before": lengths[flow - 2] / 4,
        "residual_1_after": 2 * residuals[flow + 1],
        "residual_same_before": 2 * residuals[earlier[-1]],
        "residual_second_same_before": 2 * residuals[earlier[-2]],
        "residual_second_same_after": 2 * residuals[later[1]],
        "empty_residual_20": mean_residual(window[lengths[window] == 0]),
        "noise_20": 8 * np.abs(residuals[window]).sum() / 41,
        "read_long_residual": mean_residual(others[lengths[others] > 1]),
        "read_empty_residual_of_nucleotide": mean_residual(same[(same != flow) & (lengths[same] == 0)]),
        "read_positive_residual_of_nucleotide": mean_residual(same[(same != flow) & (lengths[same] > 0)]),
        "read_trend_1_before": 10
        * centred[flow]
        * (centred @ residuals - centred[flow] * residuals[flow])
        / (centred @ centred + 30),
    }
    found = dict(zip(sm.FEATURE_NAMES, features[:, flow], strict=True))
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)


def test_a_read_gets_the_same_likelihoods_in_any_batch(model, reads):
    whole = model.evidence(reads, reads.stored_lengths())
    for row in range(len(reads)):
        alone = model.evidence(reads[row], reads[row].stored_lengths())
        np.testing.assert_array_equal(np.array(alone)[:, 0], np.array(whole)[:, row])


def test_a_wild_signal_keeps_its_stored_call(model, reads):
    wild = reads.signals.copy()
    wild[0, 50] = 655.35
    stored = reads.stored_lengths()
    assert model.evidence(replace(reads, signals=wild), stored).lengths[0, 50] == stored[0, 50]


def test_trust_is_added_to_the_odds_of_the_stored_call(model, reads):
    stored = reads.stored_lengths()
    plain, trusting = (
        model.evidence(reads, stored),
        replace(model, trust=np.ones((3, 2))).evidence(reads, stored),
    )
    agreed = (plain.lengths == stored) & (plain.longer < 200)
    np.testing.assert_allclose(trusting.longer[agreed] - plain.longer[agreed], STEPS_PER_NAT, atol=1)


def posterior_of(lengths):
    return Evidence.certain(np.array([lengths], np.uint8)), np.array([len(lengths)], np.int32)


def test_a_likely_missing_base_lowers_both_its_neighbours(model):
    posterior, ends = posterior_of([1, 1, 0, 0, 1, 1])
    posterior.longer[0, 2] = 11  # odds of 1 to 4, so a chance of 0.1 for each neighbour
    assert flow_qualities(posterior, ends, model.error_odds(), 0, 41)[0, [0, 1, 4, 5]].tolist() == [
        41,
        10,
        10,
        41,
    ]


def test_the_bases_of_a_homopolymer_share_its_doubt(model):
    posterior, ends = posterior_of([1, 1, 4, 1, 1])
    posterior.shorter[0, 2] = 16
    chances = 10 ** -(flow_qualities(posterior, ends, model.error_odds(), 0, 60)[0] / 10)
    assert chances @ posterior.lengths[0] == pytest.approx(ODDS[16] / (1 + ODDS[16]), rel=0.15)
    assert chances[2] > chances[1] > chances[0] == 1e-6


def test_expected_errors_are_the_mean_distance_from_the_truth():
    posterior, ends = posterior_of([1, 2, 0, 3])
    posterior.longer[0, 1] = posterior.shorter[0, 3] = 0
    zero = np.zeros(1, np.int32)
    found = expected_errors(posterior, np.array([[1, 3, 2, 4]], np.uint8), Inserts(zero, ends, zero, zero))
    assert found == (0 + 0.5 + 2 + 1.5, 1.0, 6)


def test_residuals_are_measured_from_the_predicted_means(model, reads):
    means = np.zeros((sm.PREDICTORS, FLOWS))
    means[sm.ZERO_MEAN], means[sm.ONE_MEAN], means[sm.STEP_MEAN] = 0.1, -0.1, 0.2
    plain = replace(
        model,
        levels=Levels.nominal(FLOWS),
        intercepts=np.vstack([means[:3], model.intercepts[3:]]),
        coefficients=0 * model.coefficients,
        curvature=0.0,
    )
    signals = reads.signals.copy()
    signals[0, 20:24] = [0.0, 0.7, 1.2, 3.0]  # The means are 0.1, 0.9, 2.1 and 3.3.
    evidence = plain.evidence(replace(reads, signals=signals), reads.stored_lengths())
    assert evidence.lengths[0, 20:24].tolist() == [0, 1, 1, 3]
    assert (evidence.residuals[0, 20:24] / sm.RESIDUAL_STEPS).tolist() == [-0.125, -0.25, 0.25, -0.25]


def test_stored_calls_that_mean_nothing_get_no_trust(model, reads):
    stored = reads.stored_lengths()
    marked = reads.signals.copy()
    marked[0] = np.nan
    rescaled = replace(reads, columns={"instrument_signals": marked})
    trusting = replace(model, trust=np.ones((3, 2))).evidence(rescaled, stored)
    differs = (trusting.longer != model.evidence(reads, stored).longer).any(axis=1)
    assert differs.tolist() == [False] + [True] * (len(reads) - 1)
