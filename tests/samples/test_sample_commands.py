"""--samples and trimming, through the commands and the Python API."""

import csv
import json
import resource
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from Bio import SeqIO
from support import ROOT, shared

import calibrator
from calibrator.cli.main import main
from calibrator.core import limits
from calibrator.engine import run as engine_run
from calibrator.simulation import BarcodedSample, random_barcodes, simulate

pytestmark = pytest.mark.slow

PRIMERS = {"primer": "GTGYCAGCMGCCGCGGTAA", "reverse_primer": "GGACTACNVGGGTWTCTAAT"}


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    """A run of four samples, of which the sheet lists three and one that is not there."""
    folder = tmp_path_factory.mktemp("pool")
    made = simulate(600, flows=300, barcodes=4, genome_size=60, noise=0.7, seed=2, **PRIMERS)
    calibrator.write(made.reads, folder / "run.sff")
    *lines, last = made.sheet().splitlines()
    absent = "\t".join(["absent", "TCTCTATGCG", *last.split("\t")[2:]])
    (folder / "sheet.tsv").write_text("\n".join([*lines, absent]))
    return made, folder / "run.sff", folder / "sheet.tsv"


def run(*arguments):
    assert main([*map(str, arguments), "--quiet"]) == 0


def read_folder(folder, extension="fastq", format="fastq"):
    """Each read's file and bases. No read may be in two files."""
    found = {}
    for path in folder.glob(f"reads.*.{extension}"):
        for record in SeqIO.parse(path, format):
            assert record.id not in found
            found[record.id] = (path.name[6 : -len(extension) - 1], str(record.seq))
    return found


def read_table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def check_against_truth(made, found):
    assert set(found) == set(made.reads.names)
    exact = 0
    for name, sample, bases in zip(made.reads.names, made.samples, made.trimmed_sequences, strict=True):
        assert found[name][0] == ("unassigned" if sample == "sample4" else sample)
        exact += found[name][1] == bases
    assert exact > 0.9 * sum(sample != "sample4" for sample in made.samples)


def test_calibrate_writes_every_sample_in_every_format(pool, tmp_path, capsys):
    made, sff, sheet = pool
    run("calibrate", sff, "--samples", sheet, "-o", tmp_path, "--format", "sff", "--format", "fastq")
    found = read_folder(tmp_path)
    check_against_truth(made, found)
    assert read_folder(tmp_path, "sff", "sff-trim") == found
    (warning,) = capsys.readouterr().err.splitlines()[-1:]
    assert "1 of its 4 samples got no reads: 'absent'" in warning

    counts = Counter(sample for sample, _ in found.values())
    rows = read_table(tmp_path / "samples.tsv")
    assert [row["sample"] for row in rows] == ["sample1", "sample2", "sample3", "absent", "unassigned"]
    assert [int(row["reads"]) for row in rows] == [counts[row["sample"]] for row in rows]
    records = list(SeqIO.parse(tmp_path / rows[0]["file"], "fastq"))
    errors = [sum(10 ** (-q / 10) for q in record.letter_annotations["phred_quality"]) for record in records]
    assert float(rows[0]["expected_errors_per_read"]) == pytest.approx(np.mean(errors), abs=1e-4)
    assert float(rows[0]["mean_length"]) == pytest.approx(np.mean([len(each) for each in records]), abs=0.05)
    assert read_table(tmp_path / "manifest.tsv") == [
        {"sample-id": name, "absolute-filepath": str(tmp_path / f"reads.{name}.fastq")}
        for name in ("sample1", "sample2", "sample3")
    ]
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["samples"]["unassigned_by_reason"] == {"no barcode": counts["unassigned"]}
    assert "seems to hold" not in json.dumps(report)


@pytest.mark.filterwarnings("ignore:.*barcodes that match no sample")
def test_apply_convert_qc_and_the_estimator_agree_with_calibrate(pool, tmp_path):
    made, sff, sheet = pool
    report = calibrator.calibrate(sff, tmp_path / "calibrate", samples=sheet)
    found = read_folder(tmp_path / "calibrate")
    run("apply", tmp_path / "calibrate/calibration.json", sff, "--samples", sheet, "-o", tmp_path / "apply")
    assert read_folder(tmp_path / "apply") == found

    run("convert", sff, "--samples", sheet, "-o", tmp_path / "convert", "--format", "fasta")
    check_against_truth(made, read_folder(tmp_path / "convert", "fasta", "fasta"))

    run("qc", sff, "--samples", sheet, "-o", tmp_path / "qc")
    counted = [int(row["reads"]) for row in read_table(tmp_path / "qc/samples.tsv")]
    assert counted[:-1] == [row["reads"] for row in report["samples"]["rows"]]
    assert not list((tmp_path / "qc").glob("reads.*"))

    model = calibrator.Calibrator(samples=sheet).fit(sff)
    called = model.call(sff)
    assert called.names == made.reads.names
    samples = [sample or "unassigned" for sample in model.predict_samples(sff)]
    assert list(zip(samples, called.sequences(), strict=True)) == [found[name] for name in called.names]
    assert (model.predict(sff) == called.stored_lengths()).all()
    assert (model.predict_proba(sff).argmax(axis=-1) == called.stored_lengths()).all()


def test_batches_and_threads_do_not_change_the_files(pool, tmp_path, monkeypatch):
    _, sff, sheet = pool
    calibrator.calibrate(sff, tmp_path / "whole", samples=sheet, threads=1)
    monkeypatch.setattr(limits, "MAX_BATCH_READS", 70)
    monkeypatch.setattr(engine_run, "GATHERED_SIGNALS", 5_000)
    calibrator.calibrate(sff, tmp_path / "pieces", samples=sheet, threads=2)
    for path in [*(tmp_path / "whole").glob("reads.*"), tmp_path / "whole/samples.tsv"]:
        assert (tmp_path / "pieces" / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("extension", ["h5", "bam", "flow", "sff.txt"])
def test_any_input_can_be_divided(pool, tmp_path, extension):
    made, sff, sheet = pool
    calibrator.convert(sff, tmp_path / f"run.{extension}")
    calibrator.convert(
        tmp_path / f"run.{extension}", tmp_path / "out", samples=sheet, format=["fastq", extension]
    )
    check_against_truth(made, read_folder(tmp_path / "out"))
    assert len(calibrator.read(tmp_path / f"out/reads.sample1.{extension}")) == list(made.samples).count(
        "sample1"
    )


@pytest.mark.parametrize(("common", "own"), [(5, 6), (7, 6)])
def test_a_small_sample_keeps_its_own_allele(tmp_path, common, own):
    left, right = ("".join(bases) for bases in np.random.default_rng(3).choice(list("ACGT"), (2, 40)))
    templates = [f"{left}A{'C' * length}T{right}" for length in (common, own)]
    samples = [
        BarcodedSample("large", "ACGAGTGCGT", share=96, templates=templates[:1]),
        BarcodedSample("small", "TCTCTATGCG", share=4, templates=templates[1:]),
    ]
    made = simulate(2500, flows=200, samples=samples, amplicon=True, seed=1)
    (tmp_path / "sheet").write_text(made.sheet())
    called = calibrator.Calibrator(samples=tmp_path / "sheet").fit(made.reads).call(made.reads)
    is_small = np.array(made.samples) == "small"
    flow = (made.lengths[is_small][0].cumsum() > len("TCAG") + 10 + len(left) + 1).argmax()
    ours, stored = (np.mean(reads.stored_lengths()[is_small, flow] == own) for reads in (called, made.reads))
    assert ours >= 0.95 > stored


def test_a_writer_warns_once_for_all_samples(tmp_path):
    made = simulate(100, flows=100, flow_order="ion", barcodes=5)
    (tmp_path / "sheet").write_text(made.sheet())
    written = calibrator.convert(made.reads, tmp_path / "out", samples=tmp_path / "sheet", format="dat")
    assert sum("flow order" in warning for warning in written.warnings) == 1


def test_primers_can_be_kept(pool, tmp_path):
    _, sff, sheet = pool
    run("convert", sff, "--samples", sheet, "--keep-primers", "-o", tmp_path)
    kept = [bases for sample, bases in read_folder(tmp_path).values() if sample != "unassigned"]
    assert np.mean([bases.startswith("GTG") and bases.endswith("GTAGTCC") for bases in kept]) > 0.95


def test_names_never_become_paths_or_formulas(pool, tmp_path):
    made, sff, _ = pool
    names = ["../../up", "=1+1", "unassigned", "<script>x</script>"]
    barcodes = [line.split("\t")[1] for line in made.sheet().splitlines()[1:]]
    lines = [f"{name},{barcode}" for name, barcode in zip(names, barcodes, strict=True)]
    (tmp_path / "sheet.csv").write_text("\n".join(["sample,barcode", *lines]))
    out = tmp_path / "a/b/out"
    calibrator.calibrate(sff, out, samples=tmp_path / "sheet.csv")
    assert {path.parent for path in tmp_path.rglob("reads.*")} == {out}
    rows = read_table(out / "samples.tsv")
    assert [row["sample"] for row in rows[:4]] == ["../../up", "'=1+1", "unassigned", "<script>x</script>"]
    assert [int(row["reads"]) > 100 for row in rows] == [True, True, True, True, False]
    assert len({row["file"] for row in rows}) == 5
    assert not any(
        "/" in row["sample-id"] or "=" in row["sample-id"] for row in read_table(out / "manifest.tsv")
    )
    assert "<script>x" not in (out / "report.html").read_text()


def test_ignored_and_short_reads_are_counted(pool, tmp_path):
    made, sff, _ = pool
    (tmp_path / "oligos").write_text(made.sheet("mothur").replace("sample1", "ignore"))
    written = calibrator.convert(sff, tmp_path / "out", samples=tmp_path / "oligos", min_length=200)
    ignored = list(made.samples).count("sample1")
    assert written.left_out == {"ignored by the sheet": ignored, "too short": 600 - ignored}


def test_samples_that_trimming_empties_are_not_taken_for_absent(pool, tmp_path):
    """The unassigned reads keep their barcodes and primers, so they alone are long enough."""
    _, sff, sheet = pool
    report = calibrator.calibrate(sff, tmp_path, samples=sheet, min_length=80)
    assert report["reads"]["written"] > 100
    counts = {notice["code"]: notice["facts"].get("count") for notice in report["notices"]}
    assert (counts["samples-without-reads"], counts["samples-trimmed-away"]) == (1, 3)
    assert report["summary"]["headline"] == "A poor run: trimming left out 100% of reads"


@pytest.mark.parametrize("missing", [0, 1, 10])
def test_barcodes_that_the_sheet_lacks_are_named(tmp_path, missing):
    made = simulate(1000, flows=200, barcodes=24, genome_size=100, noise=1.5, seed=1, **PRIMERS)
    header, *lines = made.sheet().splitlines()
    (tmp_path / "sheet").write_text("\n".join([header, *lines[missing:]]))
    written = calibrator.convert(made.reads, tmp_path / "out", samples=tmp_path / "sheet")
    named = [barcode for warning in written.warnings for barcode in warning.facts["barcodes"]]
    assert sorted(named) == sorted(line.split("\t")[1] for line in lines[:missing])


def test_the_file_of_a_renamed_sample_goes_and_a_strangers_draws_a_warning(pool, tmp_path):
    _, sff, sheet = pool
    (tmp_path / "renamed").write_text(sheet.read_text().replace("sample1", "gut"))
    found = []
    for each in (sheet, sheet, tmp_path / "renamed"):
        warnings = calibrator.convert(sff, tmp_path / "out", samples=each).warnings
        found.append([warning.facts for warning in warnings if warning.code == "earlier-sample-files"])
        (tmp_path / "out/reads.mine.fastq").touch()
    assert found == [[], *[[{"names": "'reads.mine.fastq'"}]] * 2]
    assert not (tmp_path / "out/reads.sample1.fastq").exists()


def test_trimming_cuts_the_poor_ends_of_a_real_run(tmp_path):
    sff = shared("data/454-ecoli-long/run.sff")
    whole = calibrator.calibrate(sff, tmp_path / "whole")
    run(
        "calibrate",
        sff,
        "-o",
        tmp_path,
        "--trim-quality",
        20,
        "--min-length",
        500,
        "--format",
        "fastq",
        "--format",
        "sff",
    )
    report = json.loads((tmp_path / "report.json").read_text())
    untrimmed = SeqIO.to_dict(SeqIO.parse(tmp_path / "whole/reads.fastq", "fastq"))
    records = list(SeqIO.parse(tmp_path / "reads.fastq", "fastq"))
    assert all(len(record) >= 500 and untrimmed[record.id].seq.startswith(record.seq) for record in records)
    assert np.median([len(record) for record in records]) < 0.8 * np.median(
        [len(record) for record in untrimmed.values()]
    )
    assert report["reads"]["left_out"] == {"too short": len(untrimmed) - len(records)}
    assert [each.seq for each in SeqIO.parse(tmp_path / "reads.sff", "sff-trim")] == [
        each.seq for each in records
    ]
    assert "barcodes" not in " ".join(whole["warnings"])


def test_discovered_barcodes_make_a_sheet(pool, tmp_path):
    made, sff, _ = pool
    report = calibrator.calibrate(sff, tmp_path)
    assert report["warnings"] == []
    assert all(word in report["summary"]["sample"] for word in ("4 samples", "--split", "barcodes.tsv"))
    assert [record.id for record in SeqIO.parse(tmp_path / "reads.fastq", "fastq")] == made.reads.names

    run("convert", sff, "--samples", tmp_path / "barcodes.tsv", "-o", tmp_path / "by sheet")
    run("convert", sff, "--split", "-o", tmp_path / "split")
    barcodes = dict(line.split("\t")[:2] for line in made.sheet().splitlines()[1:])
    for folder in ("by sheet", "split"):
        found = read_folder(tmp_path / folder)
        assert [found[name][0] for name in made.reads.names] == [barcodes[each] for each in made.samples]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["calibrate", "--samples", "BAD"], "bad.csv: line 2"),
        (["convert", "--split", "-o", "reads.fastq"], "is a folder"),
        (["calibrate", "--keep-primers"], "--samples"),
        (["calibrate", "--trim-quality", "-3"], "from 0 to 93"),
        (["convert", "--samples", "SHEET", "-o", "reads.fastq"], "is a folder"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(pool, tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.csv").write_text("sample,barcode\na,ACGTZACGT\n")
    command, *rest = ({"BAD": "bad.csv", "SHEET": str(pool[2])}.get(each, each) for each in arguments)
    assert main([command, str(pool[1]), "-o", "out", *rest]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert [path.name for path in tmp_path.iterdir()] == ["bad.csv"]


def test_a_thousand_samples_need_few_open_files(tmp_path):
    made = simulate(3000, flows=100, barcodes=random_barcodes(1000, 12), genome_size=300, noise=0.5)
    calibrator.write(made.reads, tmp_path / "run.sff")
    (tmp_path / "sheet").write_text(made.sheet("fasta"))
    command = [sys.executable, "-m", "calibrator", "convert", tmp_path / "run.sff", "-o", tmp_path / "out"]
    command += ["--samples", tmp_path / "sheet", "--format", "fastq.gz", "--format", "sff"]
    subprocess.run(
        command,
        cwd=ROOT,
        check=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)),
    )
    assert len(list((tmp_path / "out").glob("reads.*"))) == 2002
    assert {
        row["sample"]: int(row["reads"])
        for row in read_table(tmp_path / "out/samples.tsv")
        if row["reads"] != "0"
    } == Counter(made.samples)


def test_the_real_barcoded_run(tmp_path):
    folder = shared("data/454-16s-barcoded")
    report = calibrator.calibrate(folder / "run.sff", tmp_path, samples=folder / "mapping.txt")
    # The diversity of a community must not pass for errors, or a filter on them would drop every read.
    assert report["quality"]["grade"] == "good"
    assert all(row["expected_errors_per_read"] < 1 for row in report["samples"]["rows"])
    lines = [line.split("\t") for line in (folder / "mapping.txt").read_text().splitlines() if line[0] != "#"]
    by_barcode = {cells[1]: cells[0] for cells in lines}
    expected = {
        each.id: by_barcode[str(each.seq[:12])] for each in SeqIO.parse(folder / "run.sff", "sff-trim")
    }
    found = read_folder(tmp_path)
    assert {name: sample for name, (sample, _) in found.items()} == expected
    assert not any("GCCTCCCG" in bases or "AGGAGT" in bases[:10] for _, bases in found.values())


@pytest.mark.parametrize("name", ["run.bam", "1.wells"])
def test_a_real_ion_chip(tmp_path, name):
    """The instrument left the barcodes in this run. Its well names are those of the BAM's reads."""
    folder = shared("data/ion-ecoli-wells")
    barcodes = ["TTACAACCTC", "AACCATCCGC", "ATCCGGAATC"]
    (tmp_path / "sheet").write_text(
        "sample,barcode,linker\n" + "".join(f"{each},{each},GAT\n" for each in barcodes)
    )
    calibrator.calibrate(folder / name, tmp_path / "out", samples=tmp_path / "sheet")
    found = {
        tuple(map(int, read.split(":")[-2:])): sample
        for read, (sample, _) in read_folder(tmp_path / "out").items()
    }
    stored = calibrator.read(folder / "run.bam")
    pairs = [
        (bases[:10], found.get(tuple(map(int, read.split(":")[-2:]))))
        for read, bases in zip(stored.names, stored.sequences(), strict=True)
        if bases[:10] in barcodes
    ]
    assert all(ours in (theirs, "unassigned", None) for theirs, ours in pairs)
    assert np.mean([ours == theirs for theirs, ours in pairs]) > 0.9


def test_an_ion_barcode_is_read_from_the_signals_of_a_bam(tmp_path):
    bam = shared("samples/processed/clean.bam")
    (tmp_path / "sheet").write_text(">one\nCTAAGGTAAC\n>two\nTAAGGAGAAC\n")
    report = calibrator.calibrate(bam, tmp_path / "out", samples=tmp_path / "sheet")
    calibrator.calibrate(bam, tmp_path / "plain")
    found = read_folder(tmp_path / "out")
    assert Counter(sample for sample, _ in found.values())["one"] > 0.98 * report["reads"]["written"]
    plain = SeqIO.parse(tmp_path / "plain/reads.fastq", "fastq")
    assert np.mean([found[record.id][1][:20] == record.seq[:20] for record in plain]) > 0.98
