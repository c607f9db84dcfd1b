import pickle
from dataclasses import replace

import numpy as np
import pytest

import calibrator
from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.core.flowgrams import find_read_ends
from calibrator.core.reads import Reads


def test_letters_and_flows():
    assert encode("TACG").tolist() == [3, 0, 1, 2]
    assert spell_out("tacg", 6) == "TACGTA"
    assert flows_of("TCAGGT", "TACGTACG") == [0, 2, 5, 7, 7]
    for wrong in ("TAN", "TAé", "T\ud800"):
        with pytest.raises(calibrator.UsageError, match="not a nucleotide"):
            encode(wrong)


def test_an_insert_may_share_a_flow_with_the_key():
    reads = Reads.from_signals([1, 0, 1, 0, 0, 1, 0, 2.6, 0.5, 0.49, 2, 1], "TACG", "TCAG", ends=[11])
    assert reads.sequences() == ["GGTCC"]
    lengths = reads.stored_lengths().copy()
    lengths[0, [0, 7]] = 2, 1
    assert reads.with_lengths(lengths).sequences() == ["TCC"]


@pytest.mark.parametrize(
    ("clipped", "stored", "true", "insert"),
    [
        (4, "101001011010", "101001021010", "GTC"),  # the first base shares the key's last flow
        (4, "101001010010", "101001011010", "TC"),  # it was missed on a flow of its own
        (3, "101001001010", "101001011010", "TC"),  # the key's last base was missed
        (0, "000000001010", "101001011010", "TC"),  # all of the key was
        (5, "101001011010", "101001012010", "TC"),  # the first base shares a barcode's last flow
        (0, "101001011010", "101001011010", "TCAGTC"),  # nothing is clipped
    ],
)
def test_a_first_base_that_the_instrument_missed_joins_the_insert(clipped, stored, true, insert):
    stored, true = (np.array([list(map(int, digits))], np.uint8) for digits in (stored, true))
    reads = Reads.from_signals(stored, "TACG", "TCAG").with_lengths(stored)
    reads.calls.clips[:] = clipped + 1, 0, 0, 0
    reads = replace(reads, inserts=reads.calls.inserts(reads.flow_order, reads.key))
    assert reads.with_lengths(stored).sequences() == reads.sequences()
    assert reads.with_lengths(true).sequences() == [insert]


def test_picking_and_joining_keep_each_read_whole():
    reads = calibrator.simulate(20, flows=80, fragment_length=30, seed=3).reads
    joined = Reads.concatenate([reads[-1], reads[np.arange(20) % 2 == 0], reads[:0], reads[[3, 3]]])
    rows = [19, *range(0, 20, 2), 3, 3]
    assert joined.names == [reads.names[row] for row in rows]
    assert joined.sequences() == [reads.sequences()[row] for row in rows]
    assert np.array_equal(joined.signals, reads.signals[rows])
    assert np.array_equal(joined.inserts, np.array(reads.inserts)[:, rows])


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.01, 0), (500, 3000)])
def test_read_ends_are_found_at_any_scale(gain, offset):
    run = calibrator.simulate(200, fragment_length=150, seed=4)
    true_ends = run.lengths.shape[1] - (run.lengths[:, ::-1] > 0).argmax(axis=1)
    assert (find_read_ends(gain * run.reads.signals + offset) == true_ends).mean() > 0.95


def test_a_column_of_the_wrong_type_or_shape_is_carried_along_but_not_used():
    given = {"zm": np.ones((2, 3), int), "left_out": np.array([1, 2]), "row": np.array([5, 6])}
    reads = replace(Reads.from_signals([[1, 0, 2, 1]] * 2, "TACG"), columns=given)[1]
    assert (reads.columns.zm, reads.columns.left_out.tolist(), reads.columns.row.tolist()) == (
        None,
        [""],
        [6],
    )
    assert reads.columns["left_out"].tolist() == [2]
    assert pickle.loads(pickle.dumps(reads)).columns.keep_stored.tolist() == [False]
