"""Drawing a subsample, and cutting a file evenly, through its index."""

import numpy as np
import pysam
import pytest

from calibrator.engine import tiles
from calibrator.engine.inputs import ReaderOptions
from calibrator.engine.run import open_run
from calibrator.io.bam import sorted_file
from calibrator.io.source import Source
from calibrator.simulation import simulate_genome

WINDOWS = 6
WINDOW_READS = 50


@pytest.fixture(scope="module")
def genome(tmp_path_factory):
    """The same 6,000 reads as bai.bam, csi.bam and run.cram. A third of them lie in one pile-up."""
    folder = tmp_path_factory.mktemp("genome")
    simulate_genome(100_000, depth=12, seed=1).write(folder / "run.bam")
    with pysam.AlignmentFile(folder / "run.bam") as file:
        records = list(file)
        middle = len(records) // 2
        records[middle:middle] = records[middle : middle + 1] * (len(records) // 2)
        for name in ("bai.bam", "csi.bam"):
            with pysam.AlignmentFile(folder / name, "wb", template=file) as copy:
                for number, record in enumerate(records):
                    record.query_name = str(number)
                    copy.write(record)
    options = ["-C", "-T", str(folder / "run.reference.fasta"), "--output-fmt-option", "seqs_per_slice=100"]
    pysam.view(*options, "-o", str(folder / "run.cram"), str(folder / "bai.bam"), catch_stdout=False)
    pysam.index(str(folder / "bai.bam"))
    pysam.index("-c", str(folder / "csi.bam"))
    pysam.index(str(folder / "run.cram"))
    return folder


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(tiles, "SMALL_RUN", 100)
    monkeypatch.setattr("calibrator.engine.run._WINDOWS", WINDOWS)
    monkeypatch.setattr("calibrator.engine.run._WINDOW_READS", WINDOW_READS)


def drawn(path):
    """The place in the file of each read of the subsample."""
    with open_run(path, ReaderOptions(reference=path.with_name("run.reference.fasta"))) as run:
        run.survey()
        return np.array(run.subsample.reads.names, int)


@pytest.mark.parametrize("name", ["bai.bam", "csi.bam", "run.cram"])
def test_the_subsample_is_whole_windows_from_all_across_the_file(genome, name):
    windows = drawn(genome / name).reshape(WINDOWS, WINDOW_READS)
    assert (np.diff(windows) == 1).all()
    total = pysam.AlignmentFile(genome / "bai.bam").mapped
    assert windows[0, 0] < 0.1 * total
    assert windows[-1, 0] > 0.85 * total
    assert (np.diff(windows[:, 0]) > 0.05 * total).all()


def test_the_subsample_leaves_most_of_the_file_unread(genome, tmp_path):
    """Damage between two windows stops a pass over the file, and the fit does not meet it."""
    content = bytearray((genome / "bai.bam").read_bytes())
    content[int(0.96 * len(content))] ^= 0xFF
    (tmp_path / "run.bam").write_bytes(content)
    for name in ("bai.bam.bai", "run.reference.fasta"):
        (tmp_path / name.replace("bai.", "run.")).write_bytes((genome / name).read_bytes())
    with pytest.raises(OSError), pysam.AlignmentFile(tmp_path / "run.bam") as file:
        list(file)
    assert drawn(tmp_path / "run.bam").tolist() == drawn(genome / "bai.bam").tolist()


@pytest.mark.parametrize("name", ["bai.bam", "csi.bam", "run.cram"])
def test_cuts_divide_the_file_evenly(genome, name):
    with Source(genome / name, reference=genome / "run.reference.fasta") as source:
        cuts = sorted_file.even_cuts(source, sorted_file.layout_of(source, 1), 4)
    assert cuts == pytest.approx([25_000, 50_000, 75_000], abs=6_000)
