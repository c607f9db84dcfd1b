"""Accuracy on public BAM and wells files."""

import numpy as np
import pytest
from support import error_ratio, shared

import calibrator
from benchmarks.scoring import by_key, count_indels, read_key, sequences_in
from calibrator.phasing import Phasing

pytestmark = pytest.mark.slow

pytest.importorskip("edlib")
pytest.importorskip("pysam")


# Each limit is about 0.01 above the figure in the docs. Lower it when that figure improves.
@pytest.mark.parametrize(
    ("path", "truth", "bar"),
    [
        ("data/ion-ecoli-fz/run.bam", "ion-ecoli-fz", 0.15),
        ("data/ion-human-zm/run.bam", "ion-human-zm", 0.535),
        ("data/ion-ecoli-vendor/run.bam", "ion-ecoli-vendor", 0.755),
        ("data/ion-ecoli-wells/run.bam", "ion-ecoli-wells", 0.70),
        ("data/ion-ecoli-wells/1.wells", "ion-ecoli-wells", 0.825),
        ("samples/public/iontorrent/legacy/1.wells", "ion-ecoli-early", 0.325),
    ],
)
def test_fewer_errors_than_the_instrument(tmp_path, path, truth, bar):
    calibrator.calibrate(shared(path), tmp_path)
    assert error_ratio(truth, tmp_path / "reads.fastq") <= bar


@pytest.mark.parametrize("run", ["ion-ecoli-vendor", "ion-human-zm", "ion-ecoli-wells"])
def test_expected_errors_are_near_the_indels_found(run):
    """Only the reads that map cleanly have a truth, and they are the better ones."""
    reads = calibrator.read(shared(f"data/{run}/run.bam"))
    truth = sequences_in(shared(f"data/{run}/truth.fasta.gz"))
    model = calibrator.Calibrator(threads=1).fit(reads)
    is_scored = np.array([read_key(name) in truth for name in reads.names])
    inside = reads.inserts.mask(reads.flows) & is_scored[:, None]
    called = model.call(reads)
    expected = (1 - model.predict_proba(reads).max(axis=2))[inside].sum() / called.stored_lengths()[
        inside
    ].sum()
    found = count_indels(truth, by_key(called)) / sum(map(len, truth.values()))
    assert 1 / 1.5 < expected / found < 1.5


def test_wells_give_the_reads_and_ends_that_torrent_suite_found():
    raw, bam = (calibrator.read(shared(f"data/ion-ecoli-wells/{name}")) for name in ("1.wells", "run.bam"))
    wells = Phasing.fit(raw).correct(raw)
    sizes = {name[-11:]: len(bases) for name, bases in zip(wells.names, wells.sequences(), strict=True)}
    ours = np.array([sizes[name[-11:]] for name in bam.names])
    adapter_flow, *_, beyond = bam.columns["adapter"].T
    theirs = np.array([len(bases) for bases in bam.sequences()]) + beyond
    assert (ours > 0).mean() >= 0.95
    assert sum(map(bool, sizes.values())) < 1.05 * len(bam)
    assert (np.abs(ours - theirs) <= 2)[adapter_flow >= 0].mean() >= 0.9
