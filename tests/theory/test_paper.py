"""The figures and formulas that the paper prints."""

import math
from itertools import combinations

import numpy as np
import pytest

from calibrator import theory

UNEQUAL = (1 / 3, 1 / 11, 100 / 231, 1 / 7)
COMPOSITIONS = [None, UNEQUAL, (0.1, 0.2, 0.3, 0.4)]


def moments(distribution):
    return distribution.mean(), distribution.var()


@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        (
            theory.ffcm,
            {"cycles": 100, "flow_order": "ACGT", "probabilities": UNEQUAL},
            (199.573625, 26.215222),
        ),
        (theory.frlm, {"cycles": 100, "probabilities": UNEQUAL}, (199.129853, 26.315978)),
        (theory.frlm, {"signals": 200, "probabilities": UNEQUAL}, (100.5, 6.603027)),
        (theory.ffcm, {"cycles": 100}, (199.583333, 33.576389)),
        (theory.ffcm, {"flows": 400, "flow_order": "ion"}, (175.826692, 48.407756)),
        (theory.frlm, {"cycles": 30}, (60 - 5 / 6, 10 + 25 / 72)),
        (theory.frlm, {"signals": 5}, (3, 5 / 24 + 11 / 96 + 15 / 32 * (-1 / 3) ** 5)),
        (theory.read_length, {"cycles": 27}, (72 - 5 / 9, 40 + 20 / 81)),
        (theory.run_count, {"bases": 17}, (13, 3)),
    ],
)
def test_known_moments(function, arguments, expected):
    assert moments(function(**arguments)) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("probabilities", COMPOSITIONS)
@pytest.mark.parametrize(
    ("exact", "closed", "given"),
    [
        (theory.ffcm, theory.ffcm_moments, {"cycles": 40, "flow_order": "ACGT"}),
        (theory.ffcm, theory.ffcm_moments, {"cycles": 40, "flow_order": "TACG"}),
        (theory.frlm, theory.frlm_moments, {"cycles": 40}),
        (theory.frlm, theory.frlm_moments, {"signals": 90}),
        (theory.read_length, theory.read_length_moments, {"cycles": 40}),
        (theory.run_count, theory.run_count_moments, {"bases": 1}),
        (theory.run_count, theory.run_count_moments, {"bases": 2}),
        (theory.run_count, theory.run_count_moments, {"bases": 60}),
    ],
)
def test_closed_forms_equal_exact_moments(exact, closed, given, probabilities):
    expected = pytest.approx(moments(exact(**given, probabilities=probabilities)), abs=1e-8)
    assert closed(**given, probabilities=probabilities) == expected
    assert moments(closed(**given, probabilities=probabilities).normal()) == expected


def test_normalisers():
    by_signals = [theory.frlm_normaliser(signals=r, probabilities=UNEQUAL) for r in (1, 2, 10, 38)]
    by_cycles = [theory.frlm_normaliser(cycles=f, probabilities=UNEQUAL) for f in (1, 2, 5, 9)]
    assert by_signals == pytest.approx([1.530025445, 1.470483461, 1.486095292, 1.486296028], abs=6e-10)
    assert by_cycles == pytest.approx([2.394465649, 2.934312576, 2.972589150, 2.972592056], abs=6e-10)
    assert theory.frlm_normaliser_limits(UNEQUAL) == pytest.approx((1.486296028, 2.972592056), abs=6e-10)


def test_generating_functions():
    x, y = 0.4, 0.8
    a, b, c, d = weights = [p / (1 - p) for p in UNEQUAL]
    s2, s3, s4 = (sum(map(math.prod, combinations(weights, size))) for size in (2, 3, 4))
    h = 1 - s2 * x * y**2 - s3 * x * (1 + x) * y**3 - s4 * x * (1 + x + x**2) * y**4
    by_last_base = (x * y / h) * np.array(
        [
            a * (1 + b * x * y) * (1 + c * x * y) * (1 + d * x * y),
            b * (1 + a * y) * (1 + c * x * y) * (1 + d * x * y),
            c * (1 + a * y) * (1 + b * y) * (1 + d * x * y),
            d * (1 + a * y) * (1 + b * y) * (1 + c * y),
        ]
    )
    summed = sum(weights) + s2 * (1 + x) * y + s3 * (1 + x + x**2) * y**2 + s4 * (1 + x + x**2 + x**3) * y**3
    frlm = ffcm = 0
    for f in range(1, 25):
        given, powers = {"cycles": f, "probabilities": UNEQUAL}, x**f * y ** np.arange(4 * f + 1)
        frlm += theory.frlm(**given).probabilities @ powers * theory.frlm_normaliser(**given)
        ffcm += theory.ffcm(**given, flow_order="ACGT").probabilities @ powers
    assert frlm == pytest.approx(by_last_base.sum(), rel=1e-10)
    assert frlm == pytest.approx(x * y * summed / h, rel=1e-10)
    assert ffcm == pytest.approx(by_last_base @ np.cumsum([0, *UNEQUAL[:3]]), rel=1e-10)


def test_sample_sequence():
    assert theory.flowgram("cttacaaat", "ACGT") == [0, 1, 0, 2, 1, 1, 0, 0, 3, 0, 0, 1]
    assert theory.flowgram("AAC", "TAACG") == [0, 2, 0, 1, 0]
    assert theory.flowgram("CTTACAAAT", "ACGT", flows=5) == [0, 1, 0, 2, 1]
    assert theory.rseq("CTTACAAAT") == "CTACAT"
    assert theory.rseq("AAAACCTTT") == "ACT"


def test_figures_are_drawn(tmp_path):
    figures = pytest.importorskip("benchmarks.figures")
    figures.main(
        [str(tmp_path), "--format=svg", "--only=signals_given_cycles", "--only=cycles_given_signals"]
    )
    assert "N(199.167, 33.681)" in (tmp_path / "signals_given_cycles.svg").read_text()
    assert "N(100.500, 6.603)" in (tmp_path / "cycles_given_signals.svg").read_text()
