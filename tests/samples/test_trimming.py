import subprocess

import numpy as np
import pytest
from support import program

import calibrator
from calibrator.errors import UsageError
from calibrator.io.sequences import read_sequences
from calibrator.samples.trimming import Trimming


@pytest.fixture(scope="module")
def reads():
    """Qualities fall along the reads, and some reads are poor throughout."""
    reads = calibrator.simulate(200, flows=200, seed=3).reads
    reads = reads.with_lengths(reads.stored_lengths())
    rng = np.random.default_rng(0)
    slopes = np.repeat(rng.uniform(0, 2, len(reads)) ** 4, np.diff(reads.calls.offsets))
    reads.calls.qualities[:] = np.clip(rng.normal(35 - slopes * reads.calls.flows, 8), 2, 40)
    return reads


@pytest.mark.programs
@pytest.mark.parametrize("quality", [10, 25])
def test_trimming_agrees_with_cutadapt(reads, quality, tmp_path):
    calibrator.write(reads, tmp_path / "whole.fastq")
    command = [program("cutadapt"), "-q", str(quality), "-m", "30", "-o", "theirs.fastq", "whole.fastq"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    written = calibrator.write(Trimming(quality, 30).apply(reads), tmp_path / "ours.fastq")
    assert (tmp_path / "ours.fastq").read_bytes() == (tmp_path / "theirs.fastq").read_bytes()
    kept = len(list(read_sequences(tmp_path / "theirs.fastq")))
    assert 0 < kept < len(reads)
    assert written.left_out == {"too short": len(reads) - kept}


def test_inserts_follow_the_clips(reads):
    trimmed = Trimming(25).apply(reads)
    assert "" in trimmed.sequences()
    assert trimmed.with_lengths(trimmed.stored_lengths()).sequences() == trimmed.sequences()


def test_it_is_off_by_default(reads):
    assert Trimming().apply(reads) is reads


@pytest.mark.parametrize("options", [{"quality": -1}, {"quality": 94}, {"quality": 2.5}, {"min_length": -1}])
def test_senseless_options_are_refused(options):
    with pytest.raises(UsageError):
        Trimming(**options)
