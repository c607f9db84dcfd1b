"""The records of an output come back in order, however their batches overlap."""

from contextlib import closing
from itertools import chain

import numpy as np
import pytest

from calibrator.io.bam.sorter import Sorter


@pytest.mark.parametrize("disorder", [0, 30, 5_000])
def test_records_are_sorted_and_ties_keep_their_order(disorder):
    rng = np.random.default_rng(1)
    places = np.arange(3_000) + rng.integers(0, disorder + 1, 3_000)
    keys = [(place // 1_000, place % 1_000 // 7, place % 2) for place in places.tolist()]
    records = [str(number).encode() for number in range(len(keys))]
    with closing(Sorter()) as sorter:
        for batch in map(slice, [0, 1, 1, 700, 900], [1, 1, 700, 900, None]):
            sorter.add(keys[batch], records[batch])
        found = list(chain.from_iterable(sorter.in_order()))
    assert found == sorted(records, key=lambda record: keys[int(record)])
