import io as bytes_io

import numpy as np
import pytest
from support import FIXTURES

from calibrator import io


@pytest.fixture
def run():
    return io.read(FIXTURES / "run.sff")


@pytest.fixture
def written():
    """The bytes of some batches in a format."""

    def write(format, *batches, **options):
        stream = bytes_io.BytesIO()
        with io.create_writer(stream, format, name="out", **options) as writer:
            for batch in batches:
                writer.write(batch)
        return stream.getvalue()

    return write


@pytest.fixture
def parsed():
    """The batch that some bytes hold."""
    return lambda data, **options: io.read(bytes_io.BytesIO(data), **options)


@pytest.fixture
def assert_same():
    def compare(one, other):
        assert (one.names, one.flow_order, one.key) == (other.names, other.flow_order, other.key)
        np.testing.assert_array_equal(one.signals, other.signals, strict=True)
        np.testing.assert_array_equal(one.inserts, other.inserts, strict=True)
        for part in ("offsets", "bases", "flows", "qualities", "clips"):
            ours, theirs = getattr(one.stored_calls(), part), getattr(other.stored_calls(), part)
            np.testing.assert_array_equal(ours, theirs, strict=True)

    return compare
