"""A read is what its record holds, whatever other programs have cut from it."""

import numpy as np
import pytest
from bam.files import first_flow, record, write

from calibrator import io


@pytest.mark.parametrize(
    ("whole", "kept", "tags"),
    [
        ("CAAAGTCGATCTTTG", "AGTCGATCT", {}),
        ("CAAAGTCGATCTTTG", "AGTCGATCT", {"ZF": None}),
        ("AAAGTCGATCTTT", "AAGTCGATCTT", {}),
        ("GGATCGATCTTT", "GATCGATCTT", {}),
        ("CAAAGTCGATCTTTG", "AGTCGATCT", {"ZT": "CAA", "YT": "TTG"}),
    ],
)
def test_no_base_returns_however_long_its_homopolymer_is_called(tmp_path, whole, kept, tags):
    reads = io.read(write(tmp_path / "in.bam", [record(insert=whole, kept=kept, **tags)]))
    lengths = reads.signals.astype(np.uint8)
    assert reads.with_lengths(lengths).sequences() == [kept]
    lengths[0, [reads.inserts.first[0], reads.inserts.end[0] - 1]] += 2
    assert reads.with_lengths(lengths).sequences() == [kept]


def test_the_ends_of_an_uncut_read_may_grow(tmp_path):
    after = "ATCACC"
    read = record(insert="CGTAC", after=after, ZG=first_flow("TCAGCGTAC", after), ZA=5)
    reads = io.read(write(tmp_path / "in.bam", [read]))
    lengths = reads.stored_lengths()
    assert reads.with_lengths(np.where(np.arange(48) > 7, 2 * lengths, lengths)).sequences() == ["CCGGTTAACC"]
