"""The decoder against an enumeration of every flowgram."""

import itertools
import math

import numpy as np
import pytest

from calibrator.core.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.decoding.decode import decode_chain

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
        for best, less, more in zip(*(values[0] for values in evidence[:3]), strict=True)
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
