"""Records that are taken straight from a BAM file's bytes must be those that htslib would give."""

import gzip
import struct

import pysam
import pytest
from pysam.libcbgzf import BGZFile

from calibrator import io
from calibrator.errors import InputError
from calibrator.io.bam import scanning
from calibrator.io.bam.htslib import pack
from calibrator.simulation import simulate_panel

FAULTY = 40  # The record that is changed, counted from 0.
# The offset of a field in a record, and a value that it cannot have.
FAULTS = {
    "size too small": (0, 8),
    "size too large": (0, 2**30),
    "unknown contig": (4, 7),
    "more bases than the record holds": (20, 10**6),
    "fewer bases than the CIGAR has": (20, 11),
    "unknown contig of the mate": (24, -2),
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("scanning") / "run.bam"
    simulate_panel(60, amplicons=2, flow_order="ion").write(path)
    return path


def by_htslib(path):
    with pysam.AlignmentFile(path) as file:
        return pack(file.fetch(until_eof=True), file.nreferences)


def by_scan(path):
    with path.open("rb") as file:
        return [record for chunk in scanning.scan(file, 1) for record in chunk.listed()]


def changed(run, path, change):
    """A copy in which ``change`` has been given the bytes of one record."""
    content = gzip.decompress(run.read_bytes())
    record = by_htslib(run)[FAULTY]
    with BGZFile(str(path), "wb") as file:
        file.write(content.replace(record, change(record)))
    return path


@pytest.mark.parametrize("chunk_bytes", [20, 3_001, 1 << 20])
@pytest.mark.parametrize("is_compressed", [True, False])
def test_records_do_not_depend_on_where_chunks_end(run, tmp_path, monkeypatch, chunk_bytes, is_compressed):
    monkeypatch.setattr(scanning, "_CHUNK_BYTES", chunk_bytes)
    plain = tmp_path / "plain.bam"
    plain.write_bytes(gzip.decompress(run.read_bytes()))
    assert by_scan(run if is_compressed else plain) == by_htslib(run)


def test_a_name_without_its_last_byte_is_repaired(run, tmp_path):
    def unterminated(record):
        end = 36 + record[12] - 1
        return record[:end] + b"x" + record[end + 1 :]

    path = changed(run, tmp_path / "odd.bam", unterminated)
    assert by_scan(path) == by_htslib(path)
    assert io.read(path).names[FAULTY].endswith("x")


@pytest.mark.parametrize(("offset", "value"), FAULTS.values(), ids=FAULTS)
def test_a_damaged_record_is_refused(run, tmp_path, offset, value):
    def damaged(record):
        return record[:offset] + struct.pack("<i", value) + record[offset + 4 :]

    with pytest.raises(InputError, match="damaged or truncated"):
        io.read(changed(run, tmp_path / "damaged.bam", damaged))
