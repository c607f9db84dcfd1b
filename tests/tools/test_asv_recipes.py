"""The recipes of docs/samples.md, run as they stand on a simulated mock community."""

import csv
import gzip
import os
import re
import subprocess
import zipfile
from collections import Counter

import numpy as np
import pytest
from Bio import SeqIO
from support import PATH, ROOT, program

import calibrator
from calibrator.simulation import BarcodedSample, random_barcodes, simulate

pytestmark = [pytest.mark.slow, pytest.mark.programs]

LENGTH = 200  # The recipes cut every read to this.
PRIMERS = {"primer": "GTGYCAGCMGCCGCGGTAA", "reverse_primer": "GGACTACNVGGGTWTCTAAT"}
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
    return members, simulate(3000, flows=600, samples=samples, gain=0.9, seed=1, **PRIMERS)


def follow(heading, folder, first_command=None):
    page = (ROOT / "docs/samples.md").read_text()
    section = page.split(f"### {heading}\n")[1].split("\n#")[0]
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL):
        if first_command:
            code = re.sub("^calibrator calibrate .*", first_command, code)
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


def import_into_qiime(folder):
    """The number of reads that QIIME 2 finds for each sample ID."""
    options = [
        "--type",
        "SampleData[SequencesWithQuality]",
        "--input-format",
        "SingleEndFastqManifestPhred33V2",
    ]
    options += ["--input-path", folder / "manifest.tsv", "--output-path", folder / "reads.qza"]
    done = subprocess.run([program("qiime"), "tools", "import", *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    with zipfile.ZipFile(folder / "reads.qza") as archive:
        (manifest,) = (name for name in archive.namelist() if name.endswith("/data/MANIFEST"))
        _, *rows = (line.split(",") for line in archive.read(manifest).decode().splitlines())
        files = {sample: archive.read(manifest.replace("MANIFEST", file)) for sample, file, _ in rows}
    return {sample: gzip.decompress(data).count(b"\n") // 4 for sample, data in files.items()}


def test_thirty_files_go_to_an_asv_table_and_into_qiime(mock, tmp_path):
    """Each file has a barcode, and one of two strains."""
    program("vsearch")
    members, _ = mock
    strains = members[:2]
    (tmp_path / "study").mkdir()
    for number, barcode in enumerate(random_barcodes(30)):
        sample = BarcodedSample("only", barcode, templates=[strains[number % 2]])
        made = simulate(60, flows=600, samples=[sample], seed=number, **PRIMERS)
        calibrator.write(made.reads, tmp_path / f"study/SRR{number}.sff")
    (tmp_path / "primers.tsv").write_text("primer\treverse primer\n" + "\t".join(PRIMERS.values()))
    (command,) = re.findall(
        r"^calibrator calibrate study/.*", (ROOT / "docs/samples.md").read_text(), re.MULTILINE
    )
    follow("With vsearch", tmp_path, command)

    found = {record.id: str(record.seq).upper() for record in SeqIO.parse(tmp_path / "asvs.fasta", "fasta")}
    assert sorted(found.values()) == sorted(strain[:LENGTH] for strain in strains)
    with (tmp_path / "asv_table.tsv").open() as file:
        rows = {found[row.pop("#OTU ID")]: row for row in csv.DictReader(file, delimiter="\t")}
    for number in range(30):
        own, other = (int(rows[strains[side % 2][:LENGTH]][f"SRR{number}"]) for side in (number, number + 1))
        assert own >= 55 and other == 0
    assert import_into_qiime(tmp_path / "out").keys() == {f"SRR{number}" for number in range(30)}


def test_qiime_imports_any_name_from_any_folder(tmp_path):
    names = ["Mouse #1", "NA", "Gut, day 1", "id", "day 2", 'say "x"', "None", "prøve"]
    made = simulate(200, flows=100, barcodes=len(names), noise=0.5, seed=1)
    barcodes = [line.split("\t")[1] for line in made.sheet().splitlines()[1:]]
    with (tmp_path / "sheet.csv").open("w") as file:
        csv.writer(file).writerows([("sample", "barcode"), *zip(names, barcodes, strict=True)])
    written = calibrator.convert(made.reads, tmp_path / "run #2", samples=tmp_path / "sheet.csv")
    ids = ["Mouse_1", "sample_NA", "Gut_day_1", "sample_id", "day 2", "say_x_", "sample_None", "prøve"]
    assert import_into_qiime(tmp_path / "run #2") == dict(zip(ids, written.samples.values(), strict=True))
