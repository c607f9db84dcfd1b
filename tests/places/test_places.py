"""What other reads may and may not do to a read, on signals that each test chooses."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from places.pileups import (
    CHAIN,
    LEFT,
    Pileup,
    amplicon,
    both_strands,
    flow_at,
    reverse_complement,
    signals_of,
)

from calibrator.core.evidence import ODDS
from calibrator.core.methods import CONTEXT
from calibrator.places.learning import SampleBatch, learn_places
from calibrator.simulation import random_genome

RNG_SEED = 5


def on_either_strand(sequences):
    return Counter(each if each.startswith(LEFT[:10]) else reverse_complement(each) for each in sequences)


def counts(pileup, **settings):
    return on_either_strand(pileup.sequences(**settings))


def error_odds(posterior, read, flow):
    return ODDS[posterior.shorter[read, flow]] + ODDS[posterior.longer[read, flow]]


def shifted_pileup(length, mean, spread, shifted=70, clean=20):
    sequence = amplicon("A" * length)
    forward = signals_of(sequence, shifted)
    forward[:, flow_at(sequence)] = np.random.default_rng(RNG_SEED).normal(mean, spread, shifted)
    return sequence, forward, signals_of(sequence, clean, reverse=True)


@pytest.mark.parametrize(("length", "mean", "spread"), [(1, 1.6, 0.17), (4, 5.0, 0.35), (2, 1.4, 0.14)])
def test_a_small_clean_strand_corrects_a_large_shifted_one(length, mean, spread):
    sequence, forward, reverse = shifted_pileup(length, mean, spread)
    pileup = Pileup.of(forward, reverse)

    assert (pileup.evidence.lengths[:70, flow_at(sequence)] != length).mean() > 0.6
    assert counts(pileup)[sequence] >= 87


def test_a_run_that_only_one_strand_shows_faintly_is_removed():
    with_run = amplicon("G")
    sequence = amplicon("")
    forward, reverse = both_strands(sequence, 40)
    forward[:, flow_at(with_run)] = np.random.default_rng(RNG_SEED).normal(0.58, 0.1, 40)

    assert counts(Pileup.of(forward, reverse)) == {sequence: 80}


def test_a_variant_inside_a_shifted_group_is_kept():
    sequence, forward, reverse = shifted_pileup(2, 2.55, 0.1)
    forward[0, flow_at(sequence)] = 3.55

    assert counts(Pileup.of(forward, reverse)) == {sequence: 89, amplicon("AAA"): 1}


def test_one_odd_read_on_the_other_strand_does_not_overrule_thirty():
    pileup = Pileup.of(signals_of(amplicon("AAA"), 30), signals_of(amplicon("AA"), 1, reverse=True))

    assert counts(pileup) == {amplicon("AAA"): 30, amplicon("AA"): 1}


@pytest.mark.parametrize("consensus", [False, True])
@pytest.mark.parametrize("one_strand", [False, True])
@pytest.mark.parametrize("rare", [100, 20, 4])
@pytest.mark.parametrize(("first", "second"), [("AA", "AAA"), ("AAG", "AGG"), ("AG", "A"), ("AAA", "AGA")])
def test_two_strains_keep_their_shares(first, second, rare, one_strand, consensus):
    common = both_strands(amplicon(first), 200 - rare)
    others = both_strands(amplicon(second), rare, seed=1)
    if one_strand:
        others = [signals_of(amplicon(second), 2 * rare, seed=1)]

    found = counts(Pileup.of(*common, *others), consensus=consensus)

    assert found == {amplicon(first): 400 - 2 * rare, amplicon(second): 2 * rare}


@pytest.mark.parametrize(("first", "second"), [("AA", "AAA"), ("AAAAG", "AAAGG")])
def test_strains_that_each_have_a_strand_to_themselves_stay_apart(first, second):
    pileup = Pileup.of(signals_of(amplicon(first), 60), signals_of(amplicon(second), 20, reverse=True))

    assert counts(pileup) == {amplicon(first): 60, amplicon(second): 20}


@pytest.mark.parametrize("private", ["AAAG", "AG", "AA", "AACG"])
def test_only_consensus_erases_a_private_length(private):
    pileup = Pileup.of(*both_strands(amplicon("AAG"), 30), signals_of(amplicon(private), 1, seed=1))

    assert counts(pileup)[amplicon(private)] == 1
    assert counts(pileup, consensus=True) == {amplicon("AAG"): 61}


@pytest.mark.parametrize("consensus", [False, True])
def test_no_clear_base_becomes_another_base(consensus):
    sequence = amplicon("AAAG")
    mutants = [
        sequence[:position] + base + sequence[position + 1 :]
        for position in range(12, len(sequence) - 3)
        for base in "ACGT"
        if base != sequence[position]
    ]
    pileup = Pileup.of(*both_strands(sequence, 40))
    prior = pileup.prior(consensus=consensus)
    others = Pileup.of(*(signals_of(mutant, 1, seed=seed) for seed, mutant in enumerate(mutants)))

    posterior = prior.posterior(others.evidence, others.reads)

    assert others.reads.with_lengths(posterior.lengths).sequences() == mutants


@pytest.mark.parametrize(
    ("signal", "limit", "corrected"), [(2.6, 30, True), (2.9, 30, False), (2.9, 1e6, True)]
)
def test_other_reads_overrule_a_signal_only_within_the_limit(signal, limit, corrected):
    sequence = amplicon("AA")
    forward, reverse = both_strands(sequence, 20)
    forward[0, flow_at(sequence)] = signal

    assert (Pileup.of(forward, reverse).sequences(limit=limit)[0] == sequence) == corrected


def test_a_private_length_is_kept_but_is_as_doubtful_as_such_lengths_are_rare():
    sequence = amplicon("AA")
    forward, reverse = both_strands(sequence, 20)
    flow = flow_at(sequence)
    forward[0, flow] = 3
    pileup = Pileup.of(forward, reverse)

    posterior = pileup.posterior()

    assert posterior.lengths[0, flow] == 3
    assert error_odds(pileup.by_chain(), 0, flow) < 0.003
    assert 0.3 < ODDS[posterior.shorter[0, flow]] <= 1


@pytest.mark.parametrize(("first", "last"), [("A", "C"), ("C", "T")])
def test_the_ends_of_an_amplicon_are_no_sites(first, last):
    sequence = f"{first}G{amplicon('AA')}G{last}"

    assert list(Pileup.of(*both_strands(sequence, 30)).prior().sites) == []


def test_a_site_whose_lengths_lie_two_bases_apart_names_those_two():
    pileup = Pileup.of(*both_strands(amplicon("A"), 30), *both_strands(amplicon("AAA"), 20, seed=1))

    assert [(site.length, site.second_length) for site in pileup.prior().sites] == [(1, 3)]


def test_places_are_found_beside_errors_and_at_the_end_of_a_read():
    sequence = amplicon("AAGAT")
    forward, reverse = both_strands(sequence, 20)
    noisy = forward[:2]
    noisy[:, flow_at(sequence)] = 2.62
    noisy[0, flow_at(sequence, len(LEFT) + 2)] = 0.42
    noisy[0, flow_at(sequence, len(LEFT) - 2)] += 0.62
    noisy[1, flow_at(sequence, len(LEFT) + 3) + 1 :] = np.nan
    pileup = Pileup.of(forward, reverse)

    assert pileup.by_chain().lengths[:2, flow_at(sequence)].tolist() == [3, 3]
    assert pileup.sequences()[:2] == [sequence, LEFT + "AAGA"]


@pytest.mark.parametrize("position", [3, -4])
def test_the_ends_of_an_amplicon_have_places(position):
    sequence = amplicon("AA")
    forward, reverse = both_strands(sequence, 10)
    flow = flow_at(sequence, position)
    forward[0, flow] = forward[1, flow].round() + 0.62

    assert counts(Pileup.of(forward, reverse)) == {sequence: 20}


def test_a_read_does_not_vouch_for_itself():
    sequence = amplicon("AA")
    lone = signals_of(sequence, 1)
    lone[0, flow_at(sequence)] = 2.4
    pileup = Pileup.of(lone, signals_of(sequence[::-1], 10))

    for with_others, alone in zip(pileup.posterior()[:3], pileup.by_chain()[:3], strict=True):
        np.testing.assert_array_equal(with_others[0], alone[0])


def test_unrelated_reads_of_only_a_and_t_share_no_places():
    rng = np.random.default_rng(RNG_SEED)
    sequences = ["".join(rng.choice(list("AT"), 100)) for _ in range(30)]

    assert Pileup.of(*(signals_of(each, 1) for each in sequences)).prior() is None


def test_one_other_read_is_weaker_evidence_than_many():
    sequence = amplicon("AA")
    odds = []
    for others in (1, 20):
        signals = signals_of(sequence, 1 + others)
        signals[0, flow_at(sequence)] = 2.55
        posterior = Pileup.of(signals).posterior()
        assert posterior.lengths[0, flow_at(sequence)] == 2
        odds.append(error_odds(posterior, 0, flow_at(sequence)))

    assert odds[0] > 0.01 > odds[1]


def test_a_strand_that_is_shifted_halfway_with_no_other_to_tell_is_in_doubt():
    sequence, forward, _ = shifted_pileup(3, 3.55, 0.15)

    posterior = Pileup.of(forward).posterior()

    assert min(error_odds(posterior, read, flow_at(sequence)) for read in range(70)) > 0.03


def test_strands_that_cleanly_disagree_keep_their_lengths_and_are_both_in_doubt():
    sequence, forward, reverse = shifted_pileup(4, 3.12, 0.08, shifted=50, clean=50)
    posterior = Pileup.of(forward, reverse).posterior()

    assert posterior.lengths[0, flow_at(sequence)] == 3
    assert posterior.lengths[50, flow_at(sequence, reverse=True)] == 4
    assert error_odds(posterior, 0, flow_at(sequence)) > 0.02
    assert error_odds(posterior, 50, flow_at(sequence, reverse=True)) > 0.02


def test_reads_that_are_no_witnesses_are_corrected_but_correct_nobody():
    sequence = amplicon("AA")
    doubtful = signals_of(sequence, 2, seed=1)
    doubtful[:, flow_at(sequence)] = 2.6
    pileup = Pileup.of(doubtful, signals_of(sequence, 10), signals_of(amplicon("AAA"), 200))
    no_witness = np.arange(212) >= 12
    no_witness[0] = True
    pileup.reads = replace(pileup.reads, columns={"no_witness": no_witness})

    assert pileup.sequences()[:2] == [sequence, sequence]


def test_without_signals_a_heterozygote_keeps_both_alleles_and_an_error_is_corrected():
    short = amplicon("AAAA")
    signals = np.concatenate([signals_of(short, 20), signals_of(amplicon("AAAAA"), 20, seed=1)])
    signals[0, flow_at(short, len(LEFT) - 1)] = 1.6
    pileup = Pileup.of(signals)
    pileup = replace(pileup, evidence=pileup.evidence.without_residuals())

    assert counts(pileup) == {short: 20, amplicon("AAAAA"): 20}


def test_private_substitutions_and_lengths_are_counted():
    sequence = amplicon("AAG")
    private = [
        sequence[:position]
        + {"A": "C", "C": "A", "G": "T", "T": "G"}[sequence[position]]
        + sequence[position + 1 :]
        for position in range(30, 80, 2)
    ]
    private += [
        sequence[:position] + sequence[position] + sequence[position:] for position in range(30, 80, 2)
    ]
    clean = both_strands(sequence, 225)

    prior = Pileup.of(*clean, *(signals_of(each, 1) for each in private)).prior()

    assert Pileup.of(*clean).prior().differences == 0
    assert prior.differences / prior.deep_bases == pytest.approx(50 / (500 * len(sequence)), rel=0.35)


def test_a_disputed_place_is_a_site_with_its_flanks_and_strands():
    sequence, forward, reverse = shifted_pileup(1, 1.7, 0.15)

    (site,) = Pileup.of(forward, reverse).prior().sites

    spelled = site.left + site.base * site.length + site.right
    shifted, clean = (site.forward, site.reverse) if spelled in sequence else (site.reverse, site.forward)
    assert spelled in sequence or reverse_complement(spelled) in sequence
    assert min(len(site.left), len(site.right)) >= 9
    assert (site.kind, site.length) == ("disputed", 1)
    assert (shifted.reads, shifted.call, clean.reads, clean.call) == (70, 2, 20, 1)
    assert shifted.mean_signal == pytest.approx(forward[:, flow_at(sequence)].mean(), abs=0.02)
    assert sum(shifted.histogram) == 70


def random_pileup(rng):
    """Up to four alleles in any shares, on one strand or two, each with a shift and a width of its own."""
    parts = []
    alleles = [amplicon("A" * length) for length in rng.choice(10, rng.integers(1, 5), replace=False)]
    for reverse in rng.permutation([False, True])[: rng.integers(1, 3)].tolist():
        shift, spread = rng.choice([0, 0.3, 1]) * rng.uniform(-1, 1), rng.uniform(0, 0.4)
        for allele in alleles:
            signals = signals_of(allele, rng.choice([1, 3, 10, 60]), reverse=reverse, seed=rng.integers(99))
            signals[:, flow_at(allele, reverse=reverse)] += rng.normal(shift, spread, len(signals))
            parts.append(signals + rng.normal(0, 0.08, signals.shape))
    return Pileup.of(*parts)


@pytest.mark.parametrize("limit", [1.0, 30.0, 1000.0])
@pytest.mark.parametrize("has_signals", [True, False])
def test_the_limit_holds_on_any_pileup(has_signals, limit):
    rng = np.random.default_rng(RNG_SEED)
    changed = 0
    for _ in range(60):
        pileup = random_pileup(rng)
        if not has_signals:
            pileup.evidence = pileup.evidence.without_residuals()
        evidence, prior = pileup.evidence, pileup.prior(limit=limit)
        if prior is None:
            continue
        calls = prior.posterior(evidence, pileup.reads).lengths.astype(int)
        where = np.nonzero(calls != pileup.by_chain().lengths)
        own, calls = evidence.take(where), calls[where]
        shifts = prior.findings(evidence, pileup.reads).shifts[where]
        changed += len(calls)

        # With no group to correct for, the odds are the evidence's own. A shorter length may add the chain's.
        costs = (
            np.select([calls < own.lengths, calls > own.lengths], [own.shorter - np.log(4) * 8, own.longer])
            / 8
        )
        assert (costs[shifts == 0] <= np.log(limit) + 0.01).all()
        if has_signals:
            signals = pileup.reads.signals[where] - shifts
            distances = np.abs(signals.clip(min=0) - calls) - np.abs(signals - signals.round())
            assert limit > 1 or (distances[calls > signals] < 0.5).all()
            strands = {
                sequence.startswith(LEFT[:4])
                for sequence in pileup.reads.with_lengths(evidence.lengths).sequences()
            }
            assert len(strands) == 2 or (np.abs(shifts) < 0.5).all()
        else:
            assert not shifts.any()
    assert changed > 10


@pytest.mark.parametrize("consensus", [False, True])
@pytest.mark.parametrize("lengths", [(4, 1), (3, 0), (9, 7, 6, 2)])
def test_a_place_holds_any_lengths(lengths, consensus):
    sequences = [amplicon("A" * length) for length in lengths]
    parts = [part for seed, each in enumerate(sequences) for part in both_strands(each, 30 - 8 * seed, seed)]

    expected = {each: 60 - 16 * seed for seed, each in enumerate(sequences)}
    assert counts(Pileup.of(*parts), consensus=consensus) == expected


def test_the_calls_keep_the_share_of_a_minority_that_overlaps_the_main_peak():
    common, rare = amplicon("A" * 9), amplicon("A" * 10)
    parts = signals_of(common, 1900), signals_of(rare, 100)
    rng = np.random.default_rng(RNG_SEED)
    for part, length in zip(parts, (9, 10), strict=True):
        part[:, flow_at(common)] = rng.normal(length, 0.27, len(part))
    pileup = Pileup.of(*parts)

    assert (pileup.evidence.lengths[:, flow_at(common)] == 10).sum() > 140
    assert counts(pileup)[rare] == pytest.approx(100, abs=15)


def test_a_read_that_differs_at_several_places_nearby_is_called_by_itself():
    usual, other_copy = amplicon("AAGTCAGTTCAGGT"), amplicon("AAGGGTCCAGTTCAAAGGT")
    for sequence, is_corrected in ((usual, True), (other_copy, False)):
        read = signals_of(sequence, 1, seed=1)
        read[0, flow_at(sequence)] = 2.7
        calls = Pileup.of(read, *both_strands(usual, 20)).posterior().lengths
        assert (calls[0, flow_at(sequence)] == 2) == is_corrected


def test_a_rare_relative_keeps_its_own_long_homopolymer():
    common = amplicon("A" * 8)
    relative = f"{common[:20]}{reverse_complement(common[20:26])}{amplicon('A' * 9)[26:]}"
    others = signals_of(relative, 6, seed=1)
    others[:, flow_at(relative)] = 8.7
    most = signals_of(common, 400)
    most[:, flow_at(common)] = np.random.default_rng(RNG_SEED).normal(8, 0.35, 400)

    found = counts(Pileup.of(most, others))

    assert found[relative] == 6
    assert found[common] > 380


@pytest.mark.parametrize(("deep_reads", "takes_a_pass"), [(150, True), (2000, False)])
def test_an_allele_that_the_subsample_missed_is_not_overruled(deep_reads, takes_a_pass):
    common, rare = amplicon("A" * 8), amplicon("A" * 9)
    drawn = [signals_of(random_genome(110, seed=9), deep_reads), signals_of(common, 20)]
    carriers = signals_of(rare, 20, seed=1)
    carriers[:, flow_at(rare)] = np.linspace(8.7, 9.2, 20)
    whole = Pileup.of(*drawn, carriers)
    subsample, everything = (
        SampleBatch("", each.reads, each.evidence) for each in (Pileup.of(*drawn), whole)
    )
    passes = iter([lambda: everything])

    prior = learn_places(
        [subsample],
        CHAIN,
        CONTEXT,
        limit=30.0,
        shared_noise=0.3,
        flows={"": everything.flows()},
        batches=passes,
    ).learned[""]

    assert (prior.posterior(whole.evidence, whole.reads).lengths[-20:, flow_at(rare)] == 9).all()
    assert (next(passes, None) is None) == takes_a_pass
