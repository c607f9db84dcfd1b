from collections import Counter

import numpy as np

from calibrator.qc import RunCounters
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
