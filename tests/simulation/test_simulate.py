import numpy as np
import pytest
from scipy import stats

from calibrator import theory
from calibrator.core.flowgrams import round_half_up
from calibrator.errors import UsageError
from calibrator.simulation import random_genome, simulate, simulate_batches, simulate_chip

MARKOV = theory.Background.markov(
    [[0.4, 0.1, 0.3, 0.2], [0.3, 0.35, 0.05, 0.3], [0.2, 0.25, 0.25, 0.3], [0.1, 0.3, 0.3, 0.3]]
)


def other_strand(bases):
    return bases[::-1].translate(str.maketrans("ACGT", "TGCA"))


def wrong_bases(run):
    return abs(run.reads.stored_lengths().astype(int) - run.lengths)


def assert_drawn_from(counts, distribution):
    edges = np.unique(distribution.ppf(np.linspace(0.02, 0.98, 15)))
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(counts)
    assert stats.chisquare(observed, expected).pvalue > 0.001


@pytest.mark.parametrize(
    ("order", "background"),
    [
        ("ACGT", theory.Background.iid((1 / 3, 1 / 11, 100 / 231, 1 / 7))),
        ("TACG", None),
        ("ion", None),
        ("TTACGGCA", MARKOV),
    ],
)
def test_agrees_with_the_theory(order, background):
    model = {"flows": 400, "flow_order": order, "background": background}
    lengths = simulate(10_000, key="", **model).lengths
    assert_drawn_from((lengths > 0).sum(axis=1), theory.ffcm(**model))
    assert_drawn_from((lengths[:, :12] > 0).sum(axis=1), theory.ffcm(**model | {"flows": 12}))
    assert_drawn_from(lengths.sum(axis=1), theory.read_length(**model))


@pytest.mark.parametrize("options", [{}, {"genome_size": 2000, "fragment_length": 40, "mended": 0.5}])
def test_output_depends_on_the_seed_and_not_on_batches(options):
    whole = simulate(300, flows=100, seed=3, **options)
    batches = list(simulate_batches(350, batch_size=75, flows=100, seed=3, **options))
    assert [len(batch) for batch in batches] == [75, 75, 75, 75, 50]
    assert np.array_equal(np.concatenate([batch.reads.signals for batch in batches[:4]]), whole.reads.signals)
    assert [bases for batch in batches[:4] for bases in batch.sequences] == whole.sequences
    assert [name for batch in batches[:4] for name in batch.reads.names] == whole.reads.names
    assert not np.array_equal(simulate(300, flows=100, seed=4, **options).lengths, whole.lengths)


def test_key_and_adapter_lie_outside_the_clips():
    run = simulate(300, flows=200, fragment_length=30, fragment_sd=0, adapter="AAC", noise=0)
    assert run.reads.sequences() == run.sequences
    assert np.array_equal(run.reads.signals, run.lengths)
    for insert, lengths in zip(run.sequences, run.lengths, strict=True):
        assert len(insert) == 30
        assert theory.flowgram(f"TCAG{insert}AAC", flows=200) == lengths.tolist()


def test_fragments_come_from_both_strands_of_the_whole_genome():
    genome = random_genome(5000, seed=2)
    inserts = simulate(1000, genome_size=5000, seed=2, fragment_length=100, fragment_sd=15).sequences
    forward = [genome.find(bases) for bases in inserts if bases in genome]
    assert len(forward) + sum(other_strand(bases) in genome for bases in inserts) == 1000
    assert len(forward) == pytest.approx(500, abs=50)
    assert stats.kstest(forward, stats.uniform(0, 4900).cdf).pvalue > 0.001
    sizes = np.array([len(bases) for bases in inserts])
    assert (sizes.mean(), sizes.std()) == pytest.approx((100, 15), abs=1.5)


def test_weights_count_copies():
    short, long = random_genome(500, seed=1), random_genome(1500, seed=2)
    amplicons = simulate(2000, templates=[short[:50], long.lower()], weights=[1, 9], amplicon=True).sequences
    assert all(bases == short[:50] or long.startswith(bases) for bases in amplicons)
    assert amplicons.count(short[:50]) == pytest.approx(200, abs=40)
    shotgun = simulate(2000, flows=100, templates=[short, long], weights=[3, 1]).sequences
    from_short = sum(bases in short or other_strand(bases) in short for bases in shotgun)
    assert from_short == pytest.approx(1000, abs=70)


def test_noise_is_like_an_instruments():
    run = simulate(2000)
    signals, lengths = run.reads.signals, run.lengths
    assert np.array_equal(run.reads.stored_lengths(), round_half_up(signals))
    np.testing.assert_allclose(signals * 100, np.rint(signals * 100), atol=1e-3)
    assert 5 < 1000 * wrong_bases(run).sum() / lengths.sum() < 10
    assert signals.min() >= 0
    assert stats.skew(signals[lengths == 0]) > 1
    assert (np.diff([signals[lengths == length].std() for length in range(5)]) > 0).all()
    assert wrong_bases(run)[:, 300:].sum() > 3 * wrong_bases(run)[:, :100].sum()
    spreads = (signals - lengths).std(axis=1)
    assert spreads.std() / spreads.mean() > 0.15


def test_drift():
    run = simulate(50, flows=101, noise=0, gain=0.8, decay=0.5, offset=0.1)
    np.testing.assert_allclose(run.reads.signals, run.lengths * np.linspace(0.8, 0.4, 101) + 0.1, atol=0.0051)


def test_ion_storage():
    plain, unmended, ion = (simulate(1000, flow_order="ion", mended=share) for share in (None, 0, 0.8))
    calls = ion.reads.stored_lengths()
    assert abs(ion.reads.signals - calls).max() == pytest.approx(0.49, abs=1e-5)
    assert wrong_bases(ion).sum() / wrong_bases(unmended).sum() == pytest.approx(0.2, abs=0.04)
    agreed = calls == plain.reads.stored_lengths()
    np.testing.assert_allclose(ion.reads.signals[agreed], plain.reads.signals[agreed], atol=0.0101)
    for insert, lengths in zip(
        unmended.reads.sequences()[:200], unmended.reads.stored_lengths(), strict=False
    ):
        assert theory.flowgram(f"TCAG{insert}", "ion", flows=400) == lengths.tolist()


def test_phased_signals_defeat_rounding_but_not_the_stored_calls():
    run = simulate(128, flow_order="ion", noise=0.6, phasing=(0.005, 0.005, 0))
    assert run.reads.phased
    assert run.reads.signals.min() < 0
    assert (round_half_up(run.reads.signals) != run.lengths).sum() > 5 * wrong_bases(run).sum()


def test_phased_calls_depend_only_on_the_stored_signals():
    """Phasing magnifies noise, so a caller that cannot see behind it errs more often the more there is."""
    light, heavy = (
        wrong_bases(simulate(128, flows=260, flow_order="ion", phasing=(rate, rate, 0))).sum()
        for rate in (0.002, 0.01)
    )
    assert heavy > 2 * light > 0


def test_chip():
    chip = simulate_chip(340, flows=80, flow_order="ion")
    assert chip.signals.shape == (20, 20, 80)
    rows, columns = np.array([name.split(":")[1:] for name in chip.truth.reads.names], int).T
    for well, read in zip(chip.signals[rows, columns], chip.truth.reads.signals, strict=True):
        assert np.corrcoef(well, read)[0, 1] > 0.9999
    assert (chip.mixed.sum(), chip.mixed[rows, columns].sum()) == (20, 0)
    assert (chip.signals.mean(axis=2) < 0.1).sum() == 40


@pytest.mark.parametrize(
    "options",
    [
        {"reads": 0},
        {"flows": 5},
        {"seed": -1},
        {"key": "TCNG"},
        {"noise": float("nan")},
        {"fragment_sd": 5},
        {"amplicon": True},
        {"templates": "ACGT"},
        {"templates": ["ACGT", ""]},
        {"templates": ["ACGT"], "genome_size": 10},
        {"templates": ["ACGT"], "weights": [1, 2]},
        {"templates": ["ACGT"], "weights": [float("nan")]},
        {"phasing": (0.01, 0.01)},
    ],
)
def test_bad_options(options):
    with pytest.raises(UsageError):
        simulate(**{"reads": 5} | options)
