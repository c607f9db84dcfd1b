"""Forming batches from batches, and keeping them for later."""

import math
from contextlib import closing

import numpy as np
import pytest

import calibrator
from calibrator import Reads
from calibrator.engine.batch import Batch, rebatch
from calibrator.io.streams import Spool

FLOWS = 4


def batches(*texts, inputs=None):
    """A batch for each text, with a read for each letter, which is its sample."""
    seen = 0
    for text, number in zip(texts, inputs or [0] * len(texts), strict=True):
        count = len(text)
        reads = Reads.from_signals(np.ones((count, FLOWS)), "TACG")
        samples = np.array(list(text), object)
        numbers = {"input": np.full(count, number), "number": seen + np.arange(count)}
        yield Batch(reads.with_columns(destination=samples, pool=samples, **numbers))
        seen += count


def described(stream):
    return [("".join(batch.columns.destination), batch.columns.number.tolist()) for batch in stream]


def test_by_default_no_read_waits():
    assert described(rebatch(batches("aba", "a"))) == [("aa", [0, 2]), ("b", [1]), ("a", [3])]


def test_a_sample_is_passed_on_when_it_has_enough():
    stream = rebatch(batches("ba", "aba", "a"), enough=3 * FLOWS)
    assert described(stream) == [("aaa", [1, 2, 4]), ("bb", [0, 3]), ("a", [5])]


def test_many_small_samples_do_not_wait_without_limit():
    stream = rebatch(batches("abcdefghijklmnop", "a"), enough=2 * FLOWS)
    assert [len(batch) for batch in stream] == [1] * 17


def test_inputs_are_never_joined():
    stream = rebatch(batches("a", "a", "a", inputs=[0, 0, 1]), enough=math.inf)
    assert described(stream) == [("aa", [0, 1]), ("a", [2])]


def test_batches_are_not_joined_beyond_the_most():
    stream = rebatch(batches("aa", "a", "aa"), enough=math.inf, most=3 * FLOWS)
    assert described(stream) == [("aaa", [0, 1, 2]), ("aa", [3, 4])]


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_spool_gives_its_items_again_and_again(in_memory):
    with closing(Spool(in_memory=in_memory)) as spool:
        spool.add("first")
        spool.add("second")
        assert list(spool) == ["first", "second"]
        assert list(spool.with_progress()) == [("first", 0.5), ("second", 1.0)]


def test_a_spilled_spool_holds_copies_in_the_same_order():
    first = ["first"]
    with closing(Spool(in_memory=True)) as spool:
        spool.add(first)
        assert next(iter(spool)) is first
        spool.spill()
        spool.add(["second"])
        first.clear()
        assert list(spool) == [["first"], ["second"]]


def test_the_columns_of_a_run_stay_in_it_and_replace_none_of_the_users(tmp_path):
    reads = calibrator.simulate(100, flows=160, seed=1).reads
    reads.columns["pool"] = np.arange(100)
    calibrator.convert(reads, tmp_path / "run.h5")
    for result in (
        calibrator.read(tmp_path / "run.h5"),
        calibrator.Calibrator("fixed").fit(reads).call(reads),
    ):
        assert {name: values.tolist() for name, values in result.columns.items()} == {
            "pool": list(range(100))
        }
