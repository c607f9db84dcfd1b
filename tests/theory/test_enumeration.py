"""Small cases against a sum over all templates, and large ones against exact fractions."""

import math
from collections import Counter
from fractions import Fraction
from itertools import groupby, pairwise, product

import numpy as np
import pytest

from calibrator import theory
from calibrator.core.flow_order import flows_of
from calibrator.theory import Background

SKEWED = (0.1, 0.2, 0.3, 0.4)
MARKOV = Background.markov(
    [[0.4, 0.1, 0.3, 0.2], [0.3, 0.4, 0.0, 0.3], [0.2, 0.25, 0.25, 0.3], [0.1, 0.3, 0.6, 0.0]], SKEWED
)
BACKGROUNDS = [Background.iid(), Background.iid(SKEWED), MARKOV]
ORDERS = ["TACGTAC", "TTACCGA", "GATGTCA", "ACACACA"]


def templates(size, background):
    for codes in product(range(4), repeat=size):
        steps = (background.transitions[pair] for pair in pairwise(codes))
        yield "".join("ACGT"[code] for code in codes), background.initial[codes[0]] * math.prod(steps)


def rseqs(size):
    return [runs for runs in product(range(4), repeat=size) if all(a != b for a, b in pairwise(runs))]


def positive_flows(order, background):
    """Every r-seq that is long enough for the order, as its positive flows and its probability."""
    for runs in rseqs(len(order)):
        steps = (background.transitions[a, b] / (1 - background.transitions[a, a]) for a, b in pairwise(runs))
        letters = "".join("ACGT"[code] for code in runs)
        yield flows_of(letters, order), background.initial[runs[0]] * math.prod(steps)


def as_array(weights, size):
    return np.array([weights[count] for count in range(size)])


@pytest.mark.parametrize("background", BACKGROUNDS)
@pytest.mark.parametrize("order", ORDERS)
def test_ffcm_in_every_window(order, background):
    patterns = list(positive_flows(order, background))
    for start, width, nucleotide in [(0, 7, None), (2, 4, None), (3, 4, "A"), (0, 7, "T"), (1, 0, None)]:
        weights = Counter()
        for flows, weight in patterns:
            inside = [f for f in flows if start <= f < start + width and nucleotide in (None, order[f])]
            weights[len(inside)] += weight
        expected = pytest.approx(as_array(weights, width + 1), abs=1e-12)
        exact = theory.ffcm(
            width, flow_order=order, background=background, start=start, nucleotide=nucleotide
        )
        assert exact.probabilities == expected
        assert theory.window_distributions(order, [0, start], width, background, nucleotide)[1] == expected
    positive = [sum(weight for flows, weight in patterns if flow in flows) for flow in range(len(order))]
    assert theory.positive_probabilities(order, background) == pytest.approx(positive)
    assert theory.next_base_probabilities(order, background).sum(axis=1) == pytest.approx(np.ones(8))


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_bases_against_all_templates(background):
    lengths, runs = Counter(), Counter()
    for template, weight in templates(6, background):
        lengths[len(flows_of(template, "TAACG"))] += weight
        runs[len(list(groupby(template)))] += weight
    exact = theory.read_length(5, flow_order="TAACG", background=background)
    assert [*exact.probabilities[:6], exact.sf(5)] == pytest.approx(as_array(lengths, 7))
    assert theory.run_count(6, background=background).probabilities == pytest.approx(as_array(runs, 7))


@pytest.mark.parametrize("order", ["ACGT", "GTCA"])
def test_frlm_against_all_rseqs(order):
    weights = np.zeros((9, 9))  # cycles × signals
    for size in range(1, 9):
        for runs in rseqs(size):
            cycle = flows_of("".join("ACGT"[code] for code in runs), order * 8)[-1] // 4 + 1
            weights[cycle, size] += math.prod(SKEWED[code] / (1 - SKEWED[code]) for code in runs)
    for given, row in [({"cycles": 2}, weights[2]), ({"signals": 8}, weights[:, 8])]:
        assert theory.frlm(**given, probabilities=SKEWED).probabilities == pytest.approx(row / row.sum())
        assert theory.frlm_normaliser(**given, probabilities=SKEWED) == pytest.approx(row.sum())


def test_far_tails_at_2000_flows():
    # With equal bases the gaps between positive flows are 1, 2 or 3, so r signals in n flows can be counted.
    flows = 2000
    distribution = theory.ffcm(flows)

    def at_least(count):
        gaps = count - 1
        ways = sum(
            (-1) ** k * math.comb(gaps, k) * math.comb(spare - 3 * k + gaps, gaps)
            for spare in (flows - count - first for first in range(4))
            for k in range(min(gaps, spare // 3) + 1)
        )
        return Fraction(ways, 4 * 3**gaps)

    def log(fraction):
        return math.log(fraction.numerator) - math.log(fraction.denominator)

    assert distribution.support() == (666, 2000)
    for count in (667, 700, 1000, 1500, 1900, 1999):
        above, here = at_least(count + 1), at_least(count)
        assert distribution.logpmf(count) == pytest.approx(log(here - above), rel=1e-10)
        assert distribution.logsf(count) == pytest.approx(log(above), rel=1e-10, abs=1e-11)
        assert distribution.logcdf(count) == pytest.approx(log(1 - above), rel=1e-10, abs=1e-11)
    assert distribution.logsf(1999) < math.log(1e-300) * 3
