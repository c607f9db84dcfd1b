import json
from collections import Counter

import numpy as np
import pytest

from calibrator.core.evidence import IMPOSSIBLE, Evidence
from calibrator.core.reads import Reads
from calibrator.qc import RunCounters
from calibrator.qc.counters import ERROR_UNIT, ComparedLengths
from calibrator.simulation import simulate


def recalled_run():
    run = simulate(200, fragment_length=40, fragment_sd=40, noise=1.5, seed=1)
    qualities = np.random.default_rng(1).integers(2, 42, run.lengths.shape, dtype=np.uint8)
    lengths = run.lengths.copy()
    lengths[:3, 7:] = 0
    return run.reads, run.reads.with_lengths(lengths, qualities), lengths


def test_counts_equal_a_plain_count():
    stored, called, lengths = recalled_run()
    counters = RunCounters.of(stored, called)
    inside, sizes = stored.inserts.mask(stored.flows), [len(bases) for bases in called.sequences()]
    change = (lengths.astype(int) - stored.stored_lengths()) * inside
    assert (counters.reads, counters.bases, counters.flows) == (200, sum(sizes), inside.sum())
    assert (counters.flows_raised, counters.flows_lowered) == ((change > 0).sum(), (change < 0).sum())
    assert counters.reads_changed == change.any(axis=1).sum() > 0
    assert counters.empty_inserts == sizes.count(0) >= 3
    assert Counter(dict(enumerate(counters.read_lengths))) == Counter(sizes)
    bounds = zip(*called.calls.insert_bounds(), strict=True)
    qualities = Counter(int(q) for start, stop in bounds for q in called.calls.qualities[start:stop])
    assert Counter(dict(enumerate(counters.qualities))) == qualities


def test_batches_add_up_to_the_whole():
    stored, called, _ = recalled_run()
    batches = (slice(0, 0), slice(0, 2), slice(2, 90), slice(90, None))
    total = sum((RunCounters.of(stored[rows], called[rows]) for rows in batches), RunCounters())
    np.testing.assert_equal(vars(total), vars(RunCounters.of(stored, called)))


def test_stored_calls_alone_show_no_change():
    stored, _, _ = recalled_run()
    counters = RunCounters.of(stored, stored)
    assert (counters.flows_changed, counters.bases) == (0, sum(map(len, stored.sequences())))


def test_counts_by_position_length_and_flow_equal_a_plain_count():
    stored, called, lengths = recalled_run()
    counters = RunCounters.of(stored, called)
    sums = Counter()
    for start, stop in zip(*called.calls.insert_bounds(), strict=True):
        sums.update(dict(enumerate(called.calls.qualities[start:stop].tolist())))
    assert dict(enumerate(counters.quality_sums)) == sums
    inside = stored.inserts.mask(stored.flows)
    were_two = inside & (stored.stored_lengths() == 2)
    assert counters.changes[2].tolist() == np.bincount(lengths[were_two].clip(1, 3) - 1).tolist()
    for flow in (0, 6, 50, 399, 500):
        assert counters.flows_from(flow) == inside[:, flow:].sum()


def test_an_uncertain_call_is_an_expected_error_at_its_position():
    lengths = np.array([[1, 2, 0, 1, 3, 1]], np.uint8)
    reads = Reads.from_signals(lengths, "TACG", ends=[6])
    shorter, longer = np.full((2, 1, 6), IMPOSSIBLE, np.uint8)
    shorter[0, 4] = 0
    before = np.array([[1, 4, 0, 1, 3, 1]], np.uint8)
    counters = RunCounters.of(reads, reads).with_errors(
        Evidence(lengths, shorter, longer), ComparedLengths(before, lengths), reads.inserts
    )
    expected = np.zeros((8, 2))
    expected[1] = [2, 0]
    expected[4] = [0.5, 0.5]
    assert counters.errors * ERROR_UNIT == pytest.approx(expected)


def test_counters_survive_json():
    stored, called, _ = recalled_run()
    for counters in (RunCounters.of(stored, called), RunCounters()):
        loaded = RunCounters.from_dict(json.loads(json.dumps(counters.to_dict())))
        np.testing.assert_equal(vars(loaded + counters), vars(counters + counters))
