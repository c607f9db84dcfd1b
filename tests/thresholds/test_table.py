import numpy as np
import pytest

from calibrator import InputError, Thresholds
from calibrator.core.flow_order import spell_out

ORDER = spell_out("TACGTACGTCTGAGCATCGATCGATGTACAGC", 70)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    levels = 0.1 + np.arange(11)[:, None] * rng.uniform(0.6, 0.9, 70)
    return Thresholds.from_curves(ORDER, levels[:-1] + rng.uniform(0.2, 0.4, (10, 70)), levels)


def test_fixed_thresholds_round_halves_up_at_any_length():
    hundredths = np.arange(-70, 3430).reshape(-1, 70)
    called = Thresholds.fixed(ORDER).call(hundredths / 100)
    np.testing.assert_array_equal(called, np.maximum((hundredths + 50) // 100, 0))


def test_a_length_is_the_number_of_thresholds_reached(table):
    signals = np.random.default_rng(1).uniform(-1, 6.5, (50, 70)).astype(np.float32)
    expected = [
        [np.searchsorted(table.cuts["ACGT".index(base), flow // table.window], row[flow], "right")
         for flow, base in enumerate(ORDER)]
        for row in signals
    ]  # fmt: skip
    np.testing.assert_array_equal(table.call(signals), expected)
    np.testing.assert_array_equal(table.call(signals[0, :33]), expected[0][:33])


def test_straightened_signals_put_levels_on_whole_numbers_and_thresholds_between(table):
    for values, offset in ((table.levels, 0), (table.cuts, 0.5)):
        signals = table.by_flow(values).T.astype(np.float32).copy()
        expected = np.broadcast_to(np.arange(len(signals))[:, None] + offset, signals.shape)
        np.testing.assert_allclose(table.straighten(signals), expected, atol=1e-4)


def test_crossed_curves_still_give_a_rising_table():
    levels = np.arange(11.0)[:, None] * np.ones(70)
    crossed = Thresholds.from_curves(ORDER, levels[:-1] + 1.3, levels)
    np.testing.assert_allclose(crossed.cuts[..., 0], 1.3)
    assert (crossed.levels[..., :-1] < crossed.cuts).all()
    assert (crossed.cuts < crossed.levels[..., 1:]).all()


@pytest.mark.parametrize(
    ("signals", "cause"), [(np.zeros(71), "71 flows"), ([0, np.nan], "NaN"), ("x", "numbers")]
)
def test_signals_that_do_not_fit_are_refused(table, signals, cause):
    with pytest.raises(InputError, match=cause):
        table.call(signals)
