"""The decoder against an enumeration of every flowgram, and the k-mer counts against a dictionary."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

from calibrator import simulate
from calibrator.core.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.decoding.decode import decode_chain, decode_context
from calibrator.priors.kmers import KmerModel

EVEN = np.full((4, 4), 0.25)
ORDERS = ["TACG", "TACGTACGTCTGAGCATCGATCGATGTACAGC", "TTACCGAG"]


def spell(lengths, order):
    return "".join(base * length for base, length in zip(order, lengths, strict=False))


def flowgram(sequence, order):
    return np.bincount(flows_of(sequence, order), minlength=len(order)).astype(np.uint8)


def is_possible(lengths, order):
    return (flowgram(spell(lengths, order), order) == lengths).all()


def random_bases(rng, size):
    return "".join(rng.choice(list("ACGT"), size))


def doubtful_read(rng, order, doubts):
    evidence = Evidence.certain(flowgram(random_bases(rng, len(order)), order)[None])
    for flow in rng.choice(len(order), doubts, replace=False):
        side = evidence.shorter if evidence.lengths[0, flow] and rng.random() < 0.5 else evidence.longer
        side[0, flow] = rng.integers(0, 10)
    return evidence


def enumerate_paths(evidence, order, transitions):
    options = [
        [
            (int(best) + step, ODDS[cost])
            for step, cost in ((0, 0), (-1, less), (1, more))
            if cost < IMPOSSIBLE
        ]
        for best, less, more in zip(*(values[0] for values in evidence), strict=True)
    ]
    for path in itertools.product(*options):
        lengths = np.array([length for length, _ in path])
        if is_possible(lengths, order):
            bases = encode("A" + spell(lengths, order))
            yield lengths, math.prod(odds for _, odds in path) * transitions[bases[:-1], bases[1:]].prod()


@pytest.mark.parametrize("seed", range(30))
def test_the_chain_gives_the_best_path_and_exact_posteriors(seed):
    rng, order = np.random.default_rng(seed), spell_out(ORDERS[seed % 3], 24)
    evidence, transitions = doubtful_read(rng, order, 6), rng.dirichlet(np.full(4, 20), 4)
    paths, weights = map(np.array, zip(*enumerate_paths(evidence, order, transitions), strict=True))

    posterior = decode_chain(evidence, encode(order), np.array([24], np.int32), transitions)

    best = paths[weights.argmax()]
    np.testing.assert_array_equal(posterior.lengths[0], best)
    for flow in np.flatnonzero(np.minimum(evidence.shorter, evidence.longer)[0] < IMPOSSIBLE):
        exact = weights[paths[:, flow] != best[flow]].sum() / weights[paths[:, flow] == best[flow]].sum()
        found = ODDS[posterior.shorter[0, flow]] + ODDS[posterior.longer[0, flow]]
        assert found == pytest.approx(min(exact, 1), rel=1 / STEPS_PER_NAT, abs=1e-3)


@pytest.mark.parametrize("cycle", ORDERS)
def test_only_patterns_that_a_template_could_give_are_called(cycle):
    rng, order = np.random.default_rng(1), spell_out(cycle, 120)
    lengths = np.array([flowgram(random_bases(rng, 120), order) for _ in range(200)])
    lengths = np.where((rng.random(lengths.shape) < 0.03) & (lengths < 2), 1 - lengths, lengths).astype(
        np.uint8
    )
    shorter, longer = rng.integers(0, 90, (2, *lengths.shape), np.uint8)
    shorter[lengths == 0] = IMPOSSIBLE
    assert sum(is_possible(row, order) for row in lengths) < 100

    called = decode_chain(
        Evidence(lengths, shorter, longer), encode(order), np.full(200, 120, np.int32), EVEN
    )

    assert all(is_possible(row, order) for row in called.lengths)


@pytest.mark.parametrize(("length", "called"), [(6, 5), (7, 7)])
def test_only_the_first_bases_of_a_homopolymer_make_it_less_probable(length, called):
    evidence = Evidence.certain(np.array([[1, length, 1, 1]], np.uint8))
    evidence.shorter[0, 1] = 4

    posterior = decode_chain(evidence, encode("TACG"), np.array([4], np.int32), EVEN, longest_charged=6)

    assert posterior.lengths[0, 1] == called


def count(lengths, order):
    ends = np.full(len(lengths), len(order), np.int32)
    kmers = KmerModel(10**6)
    kmers.add(lengths, encode(order), ends)
    return kmers, ends


def test_kmers_are_counted_on_both_strands():
    reads = simulate(30, flows=100, genome_size=300, noise=0).reads
    lengths, expected = reads.stored_lengths(), Counter()
    for sequence in (spell(row, reads.flow_order) for row in lengths):
        for strand in (sequence, sequence[::-1].translate(str.maketrans("ACGT", "TGCA"))):
            expected.update(strand[start : start + 12] for start in range(len(strand) - 11))

    counts = count(lengths, reads.flow_order)[0].counts[: 4**11].ravel()

    cells = {int(kmer.translate(str.maketrans("ACGT", "0123")), 4): seen for kmer, seen in expected.items()}
    assert {cell: counts[cell] for cell in np.flatnonzero(counts)} == cells


def test_counts_stop_at_their_maximum_instead_of_wrapping():
    order = spell_out("TACG", 16)
    assert count(np.ones((70_000, 16), np.uint8), order)[0].counts.max() == 65535


@pytest.mark.parametrize(("copies", "odds", "mended"), [(20, 10, True), (20, 100, False), (0, 2, False)])
def test_other_reads_overrule_a_signal_only_within_the_limit(copies, odds, mended):
    rng, order = np.random.default_rng(2), spell_out("TACG", 120)
    template = flowgram(random_bases(rng, 120), order)
    unrelated = [flowgram(random_bases(rng, 120), order) for _ in range(5)] * 5
    evidence = Evidence.certain(np.array([template] * (copies + 1) + unrelated))
    flow = 60 + np.flatnonzero(template[60:] == 2)[0]
    evidence.lengths[0, flow], evidence.longer[0, flow] = 1, round(math.log(odds) * STEPS_PER_NAT)
    kmers, ends = count(evidence.lengths, order)
    kmers.tune(evidence.lengths, encode(order), ends, EVEN)

    called = decode_context(evidence, encode(order), ends, EVEN, kmers, limit=30, shared_noise=0)

    assert called.lengths[0, flow] == 1 + mended


def test_a_read_does_not_vouch_for_itself():
    rng, order = np.random.default_rng(3), spell_out("TACG", 120)
    unrelated = [flowgram(random_bases(rng, 120), order) for _ in range(5)] * 5
    evidence = Evidence.certain(np.array([flowgram(random_bases(rng, 120), order), *unrelated]))
    flow = 60 + np.flatnonzero(evidence.lengths[0, 60:] == 1)[0]
    evidence.longer[0, flow] = 4
    kmers, ends = count(evidence.lengths, order)
    kmers.tune(evidence.lengths, encode(order), ends, EVEN)

    with_context = decode_context(evidence, encode(order), ends, EVEN, kmers, limit=30, shared_noise=0)

    assert kmers.gain > 0.7
    assert with_context.longer[0, flow] == decode_chain(evidence, encode(order), ends, EVEN).longer[0, flow]


def test_long_contexts_are_used_only_where_short_ones_recur_by_chance():
    rng, order = np.random.default_rng(4), spell_out("TACG", 400)
    plain = random_bases(rng, 400)
    repeats = "".join(plain[:13] + random_bases(rng, 5) for _ in range(25))
    for template, orders in ((plain, (11,)), (repeats, (11, 16))):
        lengths = np.array([flowgram(template, order)] * 50)
        kmers, ends = count(lengths, order)
        kmers.tune(lengths, encode(order), ends, EVEN)
        assert kmers.orders == orders
