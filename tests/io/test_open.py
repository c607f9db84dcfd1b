import bz2
import gzip
import lzma
import subprocess
import sys
import tempfile
from io import BytesIO, RawIOBase, StringIO

import numpy as np
import pytest
from support import FIXTURES, ROOT

from calibrator import io
from calibrator.core import limits
from calibrator.errors import InputError, UsageError

FORMATS = {
    "sff": "run.sff",
    "h5": "run-v1.h5",
    "flow": "run.flow",
    "dat": "run.dat",
    "sff.txt": "run.sff.txt",
}
SFF = (FIXTURES / "run.sff").read_bytes()


class Trickle(RawIOBase):
    """A pipe: it cannot seek, and gives a few bytes at a time."""

    def __init__(self, data):
        self.rest = BytesIO(data)

    def readinto(self, buffer):
        return self.rest.readinto(buffer[:3])


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("format", FORMATS)
def test_any_format_in_any_compression_from_a_pipe(format, compress, run, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    reader = io.open(pipe := Trickle(compress((FIXTURES / FORMATS[format]).read_bytes())))
    assert reader.format == format
    (reads,) = reader
    np.testing.assert_array_equal(reads.signals, run.signals)
    assert not pipe.closed and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", FORMATS.values())
def test_batches_progress_and_overrides(name, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_VALUES", 3 * 120)
    with io.open(FIXTURES / name, key="tc") as reader:
        assert 0 < reader.progress <= 1
        assert [(len(batch), batch.key) for batch in reader] == [(3, "TC"), (3, "TC"), (2, "TC")]
        assert reader.progress == 1


def test_standard_input_can_be_read_twice_under_its_own_name():
    code = "from calibrator import io\nwith io.rereadable('-') as s: print(io.open(s).name, len(io.read(s)))"
    result = subprocess.run([sys.executable, "-c", code], input=SFF, capture_output=True, check=True)
    assert result.stdout.split() == [b"standard", b"input", b"8"]
    with io.rereadable(FIXTURES / "run.sff") as same:
        assert same == FIXTURES / "run.sff"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(b""), "empty"),
        (gzip.compress(SFF)[:-30], "truncated"),
        (gzip.compress(SFF)[:-8] + bytes(8), "compressed data is damaged"),
        (b"PK\3\4" + bytes(40), "zip"),
        (b"@read\nACGT\n+\nIIII\n", "FASTQ, which holds no flow signals"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (bytes(range(256)), "not recognised"),
    ],
    ids=range(7),
)
def test_what_is_no_run_is_named(data, cause, parsed):
    with pytest.raises(InputError, match=f"^stream: .*{cause}"):
        parsed(data)


def test_a_compression_bomb_is_stopped(monkeypatch, parsed):
    monkeypatch.setattr(limits, "FREE_EXPANSION", 1 << 20)
    with pytest.raises(InputError, match="expands"):
        parsed(bz2.compress(SFF + bytes(8 << 20)))


def test_wrong_arguments(tmp_path):
    for path, cause in ((tmp_path, "directory"), (tmp_path / "none", "no such file")):
        with pytest.raises(InputError, match=cause):
            io.open(path)
    for options in ({"flow_order": "TAXG"}, {"flow_order": ""}, {"key": "N"}):
        with pytest.raises(UsageError):
            io.open(FIXTURES / "run.sff", **options)
    with pytest.raises(UsageError, match="binary"):
        io.open(StringIO())


@pytest.mark.slow
def test_mutated_fixtures_are_read_or_refused():
    command = [sys.executable, ROOT / "scripts" / "fuzz", "--cases", "400"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and " 0 failed" in result.stdout, result.stdout + result.stderr
