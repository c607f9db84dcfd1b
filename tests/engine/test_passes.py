"""What a second pass over a run takes from the first."""

from dataclasses import replace

import numpy as np
import pytest

import calibrator
from calibrator.core import limits
from calibrator.core.evidence import Evidence
from calibrator.engine import run as runs
from calibrator.engine.run import Stage, open_run

READS = 300


@pytest.fixture
def run(monkeypatch):
    """A surveyed run of several batches, which is larger than its subsample."""
    monkeypatch.setattr(limits, "MAX_BATCH_READS", 70)
    monkeypatch.setattr(runs, "_MOST_READS", 50)
    with open_run(calibrator.simulate(READS, flows=60, seed=1).reads, threads=2) as opened:
        opened.survey()
        yield opened


@pytest.mark.parametrize(("is_last", "times"), [(False, 1), (True, 2)])
def test_slow_work_is_kept_only_for_a_pass_that_was_announced(run, is_last, times):
    doubled, weighed = [], []

    def double(batch):
        doubled.append(len(batch))
        return replace(batch, reads=replace(batch.reads, signals=2 * batch.reads.signals))

    def weigh(batch):
        weighed.append(len(batch))
        return Evidence.certain(batch.reads.signals.clip(0, 99).astype(np.uint8))

    def lengthen(batch):
        return replace(
            batch, likelihoods=batch.likelihoods and Evidence.certain(batch.likelihoods.lengths + 1)
        )

    run.add_slow_stage(Stage(double, most_signals=40 * 60), subsample_signals=10**6)
    run.add_weighing(weigh)
    run.add_stage(Stage(lengthen))
    doubled.clear()
    signals = np.concatenate([batch.reads.signals for batch in run.inputs.batches("plain")])
    for batches in (list(run.batches("first", is_last=is_last)), list(run.batches("second"))):
        lengths = np.concatenate([batch.likelihoods.lengths for batch in batches])
        assert np.array_equal(lengths, (2 * signals).clip(0, 99).astype(np.uint8) + 1)
    assert sum(doubled) == sum(weighed) == times * READS


def test_a_sorted_file_with_no_index_is_sampled_in_windows(panel, small_tiles, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_WINDOWS", 4)
    monkeypatch.setattr(runs, "_WINDOW_READS", 10)
    (tmp_path / "run.bam").write_bytes((panel / "run.bam").read_bytes())
    names = calibrator.read(panel / "run.bam").names
    with open_run(tmp_path / "run.bam") as opened:
        opened.survey()
    places = np.array([names.index(name) for name in opened.subsample.reads.names]) / len(names)
    assert 36 <= opened.reads <= 40
    assert np.abs(places % 0.25 - 0.13).max() < 0.03
    assert set((places * 4).astype(int)) == {0, 1, 2, 3}
