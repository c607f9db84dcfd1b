import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy import stats
from support import shared

from calibrator.core.flowgrams import round_half_up
from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.io import read
from calibrator.qc import assess_independence
from calibrator.simulation import random_genome, simulate
from calibrator.theory import Background, ffcm

SKEWED = Background.iid([0.4, 0.1, 0.15, 0.35])
REPEATING = Background.markov(np.full((4, 4), 0.22) + 0.12 * np.eye(4))
POOR_IN_CG = Background.markov(
    [[0.33, 0.17, 0.24, 0.26], [0.35, 0.26, 0.05, 0.34], [0.29, 0.21, 0.26, 0.24], [0.22, 0.20, 0.25, 0.33]]
)


def assess(reads, background="iid", **options):
    return assess_independence(reads, round_half_up(reads.signals), background, **options)


def pvalues(runs, reads=300, background="iid", model=None, **options):
    """Runs × (together, counts, transitions, run lengths)."""
    results = [
        assess(simulate(reads, seed=seed, background=model, **options).reads, background)
        for seed in range(runs)
    ]
    return np.array([[r.pvalue, *(test.pvalue for test in r.tests.values())] for r in results])


def effect(result, name):
    return next(effect for effect in result.effects if effect.name == name)


def random_bases(rng, size):
    return "".join(rng.choice(list("ACGT"), size))


def read_once_each(templates, **options):
    """Each template is read once, as far as a draw from so many allows."""
    run = simulate(len(templates), templates=templates, amplicon=True, **options)
    return run.reads[np.sort(np.unique(run.sequences, return_index=True)[1])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"flow_order": "ion", "model": SKEWED, "fragment_length": 130},
        {"model": POOR_IN_CG, "background": "markov", "fragment_length": 200},
        {"model": POOR_IN_CG, "background": POOR_IN_CG},
    ],
)
def test_pvalues_are_uniform_when_the_background_is_true(options):
    for column in pvalues(50, reads=150, **options).T:
        assert stats.kstest(column, "uniform").pvalue > 0.002
        assert (column < 0.05).sum() <= 7


def test_fragment_ends_do_not_lower_the_count():
    # Taking every window that fits would lower the mean by 0.3%.
    runs = [simulate(8000, noise=0, fragment_length=90, seed=seed).reads for seed in range(4)]
    assert np.mean([effect(assess(run), "mean").ratio for run in runs]) == pytest.approx(1, abs=0.0012)


def test_miscalls_are_not_taken_for_dependence():
    run = simulate(3000, seed=2)
    lengths = round_half_up(run.reads.signals - 0.12)  # so many missed bases would be plain to see
    unseen = assess_independence(replace(run.reads, signals=lengths.astype(np.float32)), lengths)
    assert unseen.pvalue < 1e-10
    assert assess_independence(run.reads, lengths).verdict == "consistent"


def test_gaussian_noise_and_any_gain():
    truth, rng = simulate(1000, seed=3), np.random.default_rng(3)
    signals = (truth.lengths + rng.normal(0, 0.15 + 0.03 * truth.lengths)).clip(0).astype(np.float32)
    results = [
        assess_independence(replace(truth.reads, signals=gain * signals), round_half_up(signals))
        for gain in (1, 0.6)
    ]
    assert [result.verdict for result in results] == ["consistent"] * 2
    assert results[0].pvalue == pytest.approx(results[1].pvalue, abs=0.1)


def test_lack_of_cg_is_measured_and_named():
    result = assess(simulate(300, background=POOR_IN_CG, seed=1).reads)
    shares = POOR_IN_CG.composition
    true_ratio = POOR_IN_CG.run_transitions[1, 2] / (shares[2] / (1 - shares[1]))
    assert result.verdict == "dependent"
    assert result.largest_effect == effect(result, "CG")
    assert result.largest_effect.low < true_ratio < result.largest_effect.high
    assert "G after C (CG)" in result.cause and "below" in result.cause


def test_repeats_are_seen_by_run_lengths_alone():
    result = assess(simulate(300, background=REPEATING, seed=1).reads)
    assert result.tests["run_lengths"].pvalue < 1e-20
    assert result.tests["ffcm_counts"].pvalue > 0.01 and result.tests["transitions"].pvalue > 0.01
    assert result.largest_effect.name == "repeats"
    assert result.largest_effect.ratio == pytest.approx(0.34 / 0.25, abs=0.03)


@pytest.mark.parametrize("strength", [0.3, 0.7])
def test_bases_that_follow_the_flow_order_move_the_count(strength):
    # T, A, C, G: so predictable a sequence must not pass for duplicates either.
    chain = Background.markov((1 - strength) / 4 + strength * np.roll(np.eye(4), 1, axis=1))
    result = assess(simulate(300, background=chain, seed=1).reads)
    exact = ffcm(32, background=chain, start=64).mean() / 16
    assert result.library.kind == "shotgun" and result.tests["ffcm_counts"].pvalue < 1e-20
    assert effect(result, "mean").ratio == pytest.approx(exact, rel=0.01)


def test_intervals_cover_the_truth():
    effects = [e for seed in range(25) for e in assess(simulate(150, seed=seed).reads).effects]
    assert 0.92 < np.mean([e.low < 1 < e.high for e in effects]) < 0.98


def test_another_reference_is_rejected():
    result = assess(simulate(300, background=SKEWED, seed=1).reads, Background.iid())
    assert (result.verdict, result.background) == ("dependent", "reference")


def test_markov_background_sees_one_base_further_back():
    rng = np.random.default_rng(0)
    bases = rng.integers(4, size=400_000)
    for place in np.flatnonzero(rng.random(len(bases) - 2) < 0.1):
        bases[place + 2] = bases[place]
    genome = np.frombuffer(b"ACGT", np.uint8)[bases].tobytes().decode()
    result = assess(simulate(300, templates=[genome], seed=1).reads, "markov")
    assert result.tests["transitions"].pvalue < 1e-10


@pytest.mark.parametrize(("barcodes", "primer", "adapter"), [(1, 0, 0), (24, 20, 0), (1, 0, 12), (8, 0, 44)])
def test_barcodes_primers_and_adapters_inside_the_clips_do_not_count(barcodes, primer, adapter):
    rng = np.random.default_rng(barcodes + adapter)
    # Sequences that would be seen at once, were they counted.
    heads = [random_bases(rng, 6) + "TACGTACGTACG" + ("GGCAT" * 4)[:primer] for _ in range(barcodes)]
    tail = ("CTGAGACTGCCAAGGCACACAGGGGATAGGTTGACGTACGTACGT")[:adapter]
    templates = [rng.choice(heads) + random_bases(rng, rng.integers(120, 300)) + tail for _ in range(2500)]
    result = assess(read_once_each(templates, seed=1))
    assert result.library.kind == "shotgun"
    assert result.pvalue > 0.01


def test_a_barcode_does_not_count_in_very_short_reads():
    rng = np.random.default_rng(0)
    templates = ["CTAAGGTAACGAT" + random_bases(rng, 100) for _ in range(2500)]
    assert assess(read_once_each(templates, flows=100, flow_order="ion")).pvalue > 0.01


def test_amplicons_are_inconclusive():
    templates = [random_genome(400, seed) for seed in range(5)]
    result = assess(simulate(600, templates=templates, amplicon=True, noise=1.3, seed=1).reads)
    assert (result.verdict, result.pvalue, result.library.kind) == ("inconclusive", 1, "amplicon")
    assert 4 <= result.effective_reads <= 8
    assert "amplicon" in result.explanation


@pytest.mark.parametrize(("amplicons", "reads", "noise"), [(40, 600, 1), (5, 1500, 1.9)])
def test_many_or_noisy_amplicons_are_no_duplicates(amplicons, reads, noise):
    templates = [random_genome(400, seed) for seed in range(amplicons)]
    result = assess(simulate(reads, templates=templates, amplicon=True, noise=noise, seed=1).reads)
    assert result.library.kind == "amplicon"
    assert result.effective_reads <= 40


def test_molecules_beside_one_deep_amplicon_are_all_used():
    deep = simulate(1500, templates=[random_genome(400, 0)], amplicon=True, seed=1).reads
    result = assess(Reads.concatenate([deep, simulate(150, background=POOR_IN_CG, seed=2).reads]))
    assert result.library.kind == "amplicon"
    assert 140 <= result.effective_reads <= 155
    assert result.largest_effect.name == "CG"


def test_a_real_panel_is_worth_its_separate_places():
    # By their alignments, the reads outside the deep locus lie in 276 places.
    reads = read(shared("data/ion-human-zm/run.bam"))
    result = assess_independence(replace(reads, signals=reads.signals[:, :0]), reads.stored_lengths())
    assert result.library.kind == "amplicon"
    assert 200 < result.effective_reads < 300


def test_duplicates_count_once_in_spite_of_their_errors():
    templates = [random_genome(400, seed) for seed in range(200)]
    result = assess(simulate(1200, templates=templates, amplicon=True, seed=1).reads)
    assert (result.verdict, result.library.kind) == ("consistent", "duplicated")
    assert 170 <= result.effective_reads <= 210


@pytest.mark.parametrize(("size", "verdict"), [(3000, "inconclusive"), (40_000, "consistent")])
def test_deep_coverage_is_worth_only_its_genome(size, verdict):
    result = assess(simulate(2000, genome_size=size, seed=1).reads)
    assert (result.verdict, result.library.kind) == (verdict, "deep")
    assert 0.5 < result.effective_reads / (size / 262) < 1.2


def test_flows_whose_valley_has_filled_are_left_out():
    truth, rng = simulate(400, flows=800, seed=1), np.random.default_rng(1)
    late = np.arange(800) >= 512
    signals = rng.normal(truth.lengths + 0.25 * late, 0.1 + 0.2 * late).astype(np.float32)
    result = assess(replace(truth.reads, signals=signals))
    assert (result.verdict, result.blurred_after) == ("consistent", 512)


@pytest.mark.parametrize(
    "reads",
    [
        lambda: simulate(10).reads[:0],
        lambda: simulate(1).reads,
        lambda: simulate(20).reads,
        lambda: simulate(300, flows=24).reads,
        lambda: simulate(300, fragment_length=8).reads,
        lambda: Reads.from_signals(np.zeros((100, 200)), "TACG"),
        lambda: Reads.from_signals(np.ones((100, 200)), "TACG", ends=np.full(100, 200)),
        lambda: Reads.from_signals(np.ones((100, 1)), "T"),
    ],
)
def test_too_little_is_inconclusive(reads):
    result = assess(reads())
    assert (result.verdict, result.pvalue) == ("inconclusive", 1)
    assert [test.pvalue for test in result.tests.values()] == [1] * 3
    json.dumps(asdict(result), allow_nan=False)


@pytest.mark.parametrize("background", ["iid", "markov", Background.iid([0.5, 0, 0, 0.5])])
@pytest.mark.parametrize("order", ["TACG", "TAC", "TTAACCGG"])
@pytest.mark.parametrize("highest", [0.8, 3, 300])
def test_signals_that_no_template_gives_leave_no_nan(background, order, highest):
    signals = np.random.default_rng(0).uniform(0, highest, (80, 300))
    result = assess(Reads.from_signals(signals, order, ends=np.full(80, 300)), background)
    json.dumps(asdict(result), allow_nan=False)
    assert 0 <= result.pvalue <= 1


def test_the_same_reads_give_the_same_result():
    reads = simulate(100).reads
    assert assess(reads) == assess(reads)


def test_wrong_arguments_are_named():
    reads = simulate(5).reads
    with pytest.raises(UsageError, match="background"):
        assess(reads, "human")
    with pytest.raises(UsageError, match="alpha"):
        assess(reads, alpha=5)
    with pytest.raises(UsageError, match="shape"):
        assess_independence(reads, np.zeros((5, 3)))


def test_e_coli_looks_the_same_on_two_instruments():
    runs = ("454-ecoli-long", "ion-ecoli-early")
    results = [assess(read(shared(f"data/{name}/run.sff"))) for name in runs]
    assert [(result.verdict, result.largest_effect.name) for result in results] == [("dependent", "GC")] * 2
    assert effect(results[0], "TA").ratio == pytest.approx(effect(results[1], "TA").ratio, abs=0.06)
