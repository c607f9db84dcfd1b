"""Accuracy of the phasing stage alone on public runs."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import shared

from calibrator import io
from calibrator.phasing import Phasing

pytest.importorskip("edlib")
pytest.importorskip("pysam")


def corrected(path):
    reads = io.read(shared(path))
    return Phasing.fit(reads).correct(reads)


@pytest.mark.parametrize(
    ("path", "truth", "bar"),
    [
        ("data/ion-human-zm/run.bam", "ion-human-zm", 0.9),
        ("data/ion-ecoli-wells/run.bam", "ion-ecoli-wells", 0.8),
        ("data/ion-ecoli-wells/1.wells", "ion-ecoli-wells", 0.85),
        ("samples/public/iontorrent/legacy/1.wells", "ion-ecoli-early", 0.4),
    ],
)
def test_fewer_errors_than_the_instrument(tmp_path, path, truth, bar):
    with (
        (tmp_path / "reads.fastq").open("wb") as stream,
        io.create_writer(stream, "fastq", name="reads") as out,
    ):
        out.write(corrected(path))
    command = [sys.executable, shared("tools/score.py"), shared(f"data/{truth}"), stream.name, "--json"]
    assert json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["ratio"] <= bar


def test_wells_give_the_reads_and_ends_that_torrent_suite_found():
    wells, bam = corrected("data/ion-ecoli-wells/1.wells"), io.read(shared("data/ion-ecoli-wells/run.bam"))
    sizes = {name[-11:]: len(bases) for name, bases in zip(wells.names, wells.sequences(), strict=True)}
    ours = np.array([sizes[name[-11:]] for name in bam.names])
    adapter_flow, *_, beyond = bam.columns["adapter"].T
    theirs = np.array([len(bases) for bases in bam.sequences()]) + beyond
    assert (ours > 0).mean() >= 0.95
    assert sum(map(bool, sizes.values())) < 1.05 * len(bam)
    assert (np.abs(ours - theirs) <= 2)[adapter_flow >= 0].mean() >= 0.9
