"""The recipes of docs/samples.md, run as they stand on a simulated mock community."""

import csv
import os
import re
import subprocess
from collections import Counter

import numpy as np
import pytest
from Bio import SeqIO
from support import PATH, ROOT, program

import calibrator
from calibrator.simulation import BarcodedSample, random_barcodes, simulate

pytestmark = [pytest.mark.slow, pytest.mark.programs]

LENGTH = 200  # The recipes cut every read to this.
WEIGHTS = [[8, 4, 2, 1, 1, 1, 0, 0], [1, 1, 0, 4, 4, 0, 2, 1], [0, 1, 1, 1, 1, 2, 4, 8]]


@pytest.fixture(scope="module")
def mock():
    """Eight members, 5% from a common ancestor, in three samples of a drifted run."""
    rng = np.random.default_rng(5)
    ancestor = rng.choice(list("ACGT"), 250)
    members = [
        "".join(np.where(rng.random(250) < 0.07, rng.choice(list("ACGT"), 250), ancestor)) for _ in range(8)
    ]
    samples = []
    for number, (barcode, weights) in enumerate(zip(random_barcodes(3), WEIGHTS, strict=True)):
        present = np.flatnonzero(weights)
        own = {
            "templates": [members[each] for each in present],
            "weights": np.take(weights, present).tolist(),
        }
        samples.append(BarcodedSample(f"mock.{number}", barcode, **own))
    primers = {"primer": "GTGYCAGCMGCCGCGGTAA", "reverse_primer": "GGACTACNVGGGTWTCTAAT"}
    return members, simulate(3000, flows=600, samples=samples, gain=0.9, seed=1, **primers)


def follow(heading, folder):
    page = (ROOT / "docs/samples.md").read_text()
    section = page.split(f"### {heading}\n")[1].split("\n#")[0]
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL):
        (folder / "recipe").write_text(code)
        command = [program("Rscript")] if language == "r" else [program("bash"), "-eu"]
        environment = os.environ | {"PATH": PATH}
        done = subprocess.run(
            [*command, "recipe"], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("name", ["DADA2", "vsearch"])
def test_a_recipe_finds_every_member_and_no_other(mock, tmp_path, name):
    if name == "vsearch":
        program("vsearch")
    elif subprocess.run([program("Rscript"), "-e", "find.package('dada2')"], capture_output=True).returncode:
        pytest.skip("needs the R package dada2")
    members, run = mock
    calibrator.write(run.reads, tmp_path / "run.sff")
    (tmp_path / "mapping.txt").write_text(run.sheet().replace("mock.", "mock day;"))
    follow(f"With {name}", tmp_path)

    found = {
        record.id.split(";")[0]: str(record.seq).upper()
        for record in SeqIO.parse(tmp_path / "asvs.fasta", "fasta")
    }
    assert sorted(found.values()) == sorted(member[:LENGTH] for member in members)
    truth = Counter(zip(run.samples, (bases[:LENGTH] for bases in run.trimmed_sequences), strict=True))
    with (tmp_path / "asv_table.tsv").open() as file:
        header, *rows = csv.reader(file, delimiter="\t")
    # vsearch ends a name at a space or a semicolon, which would make one sample of these three.
    header = [re.sub("[ _]day[;_]", ".", sample) for sample in header]
    assert sorted(header[1:]) == ["mock.0", "mock.1", "mock.2"]
    for asv, *counts in rows:
        for sample, count in zip(header[1:], map(int, counts), strict=True):
            assert 0.85 * truth[sample, found[asv]] <= count <= truth[sample, found[asv]]
