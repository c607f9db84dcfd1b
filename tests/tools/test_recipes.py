"""The code in docs/recipes.md, run as it stands with the real programs."""

import gzip
import json
import shutil
import sys

import pytest
from Bio import SeqIO
from support import program, shared

import benchmarks.mothur
import calibrator

pytestmark = [pytest.mark.slow, pytest.mark.programs]

edlib = pytest.importorskip("edlib")

ARCHIVE = "From an archive to FASTQ"
MOTHUR = "Into mothur"
PYRONOISE = "Into PyroNoise"
CALLER = "A base-caller that imports calibrator"
TABLE = "Applying the table without calibrator"
MANY = "Many runs"


@pytest.fixture
def follow(recipes, execute, amplicons, tmp_path):
    shutil.copy(amplicons[0], tmp_path / "run.sff")

    def run(heading, *programs, **options):
        for name in programs:
            program(name)
        for language, code in recipes[heading]:
            execute(*{"sh": ("bash", "-eu"), "python": (sys.executable,)}[language], "-c", code, **options)

    return run


def sequences(file, format="fasta"):
    return {record.id: str(record.seq) for record in SeqIO.parse(file, format)}


def errors_per_kb(reads, run):
    """In the first 200 bases, which every recipe keeps."""
    truth = dict(zip(run.reads.names, run.sequences, strict=True))
    errors = [edlib.align(truth[name][2:202], bases, "HW")["editDistance"] for name, bases in reads.items()]
    return 5 * sum(errors) / len(errors)


def stored_errors_per_kb(run):
    return errors_per_kb(dict(zip(run.reads.names, run.reads.sequences(), strict=True)), run)


def test_no_recipe_goes_untested(recipes):
    with_code = {heading for heading, blocks in recipes.items() if blocks}
    assert with_code == {ARCHIVE, MOTHUR, PYRONOISE, CALLER, TABLE, MANY}


def test_archive_to_fastq(follow, amplicons, tmp_path):
    path, run = amplicons
    (tmp_path / "run.sff").write_bytes(gzip.compress(path.read_bytes()))
    follow(ARCHIVE)
    with gzip.open(tmp_path / "out/reads.fastq.gz", "rt") as file:
        reads = sequences(file, "fastq")
    assert list(reads) == run.reads.names
    assert errors_per_kb(reads, run) < stored_errors_per_kb(run) / 4


def test_into_mothur(follow, execute, amplicons, tmp_path):
    follow(MOTHUR, "mothur", blank_distances=True)
    denoised = sequences(tmp_path / "out/reads.trim.shhh.fasta")
    clusters = map(str.split, (tmp_path / "out/reads.trim.shhh.names").read_text().splitlines())
    reads = {name: denoised[lead] for lead, names in clusters for name in names.split(",")}
    assert len(reads) > 150
    assert len(denoised) < 20
    assert errors_per_kb(reads, amplicons[1]) < 1
    # With the page's larger cutoff there is no error at all.
    execute("mothur", "#shhh.flows(flow=out/reads.trim.flow, lookup=out/lookup.txt, cutoff=0.1)")
    assert len(sequences(tmp_path / "out/reads.trim.shhh.fasta")) <= len(denoised)


def test_into_pyronoise(follow, amplicons, tmp_path):
    follow(PYRONOISE, "PyroDist", "FCluster", "PyroNoise")
    denoised = sequences(tmp_path / "out/denoised_cd.fa")
    sizes = {name: int(name.rpartition("_")[2]) for name in denoised}
    assert sum(sizes.values()) == len(amplicons[1])
    largest = [denoised[name] for name in sorted(sizes, key=sizes.get)[-3:]]
    for template in {bases[5:200] for bases in amplicons[1].sequences}:
        assert any(template in bases for bases in largest)


def test_base_caller(follow, recipes, amplicons, tmp_path):
    follow(CALLER)
    assert len(recipes[CALLER][0][1].splitlines()) <= 20
    reads = calibrator.read(amplicons[0])
    expected = calibrator.Calibrator("chain").fit(reads).call(reads).sequences()
    called = "\n".join(sequences(tmp_path / "called.fasta").values())
    assert 0 < called.count("N") < len(called) / 20
    assert all(mine in (base, "N") for mine, base in zip(called, "\n".join(expected), strict=True))


def test_table_alone(follow, recipes, amplicons, tmp_path):
    follow(TABLE)
    assert "calibrator" not in recipes[TABLE][-1][1]
    reads = amplicons[1].reads
    lengths = calibrator.Thresholds.load(tmp_path / "out/calibration.json").call(reads.signals)
    expected = ["".join(base * n for base, n in zip(reads.flow_order, row, strict=True)) for row in lengths]
    assert list(sequences(tmp_path / "called.fasta").values()) == expected


@pytest.mark.parametrize("drifted", [False, True])
def test_table_alone_does_as_well_as_the_instrument_on_a_real_run(follow, execute, tmp_path, drifted):
    folder, tools = shared("data/454-dengue-pattern-b"), shared("tools")
    if drifted:
        execute(sys.executable, "-B", tools / "perturb.py", "drift", folder / "run.sff", "run.sff")
    else:
        shutil.copyfile(folder / "run.sff", tmp_path / "run.sff")
    follow(TABLE)
    score = json.loads(execute(sys.executable, tools / "score.py", folder, "called.fasta", "--json").stdout)
    assert score["ratio"] <= 1.0


def test_many_runs(follow, calibrated, tmp_path):
    shutil.copy(calibrated / "run.sff", tmp_path / "other one.sff")
    follow(MANY, "multiqc")
    rows = (tmp_path / "results/multiqc_data/multiqc_general_stats.txt").read_text().splitlines()[1:]
    assert sorted(row.split("\t")[1] for row in rows) == ["200", "300"]


def test_mothur_comparison(amplicons, tmp_path, capsys):
    program("mothur")
    path, run = amplicons
    shutil.copy(path, tmp_path / "run.sff")
    truth = "".join(
        f">{name}\n{bases[5:]}\n" for name, bases in zip(run.reads.names, run.sequences, strict=True)
    )
    (tmp_path / "truth.fasta.gz").write_bytes(gzip.compress(truth.encode()))
    calibrator.calibrate(path, tmp_path)
    calibrator.export(tmp_path / "calibration.json", tmp_path / "lookup.txt", format="lookup")
    benchmarks.mothur.main([str(tmp_path), "--lookup", str(tmp_path / "lookup.txt")])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| as sequenced")]
    without, _, with_us = (row.split(" | ") for row in rows)
    assert int(without[3]) < 150 < int(with_us[3])
    assert float(with_us[5].strip(" |")) < 1
