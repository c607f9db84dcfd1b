import json
import runpy
import shlex
import shutil
import sys

import pysam
import pytest
from support import ROOT, program, shared

import calibrator
from calibrator.simulation import simulate_genome

pytestmark = [pytest.mark.slow, pytest.mark.programs]

SHEETS = runpy.run_path(str(ROOT / "workflow/sample_sheet.py"))
EXAMPLE = (ROOT / "workflow/samples.tsv").read_text()
FILES = {"soil": ["soil.sff"], "gut": ["gut.region1.sff", "gut.region2.sff"], "reef": ["reef.sff"]}


@pytest.fixture
def read(tmp_path):
    for name in ("soil.sff", *FILES["gut"], "reef.sff", "{a}.sff"):
        (tmp_path / name).touch()

    def runs(content):
        (tmp_path / "sheet").write_bytes(content if isinstance(content, bytes) else content.encode())
        return SHEETS["read_sheet"](tmp_path / "sheet")

    return runs


@pytest.fixture
def snakemake(execute):
    return lambda *options, status=0: execute(
        "snakemake", "--snakefile", ROOT / "workflow/Snakefile", "--cores", "2", *options, status=status
    )


@pytest.mark.parametrize(
    "content",
    [
        EXAMPLE,
        EXAMPLE.replace("\n", "\r\n"),
        EXAMPLE.replace("\n", "\r"),
        EXAMPLE.encode("utf-8-sig"),
        EXAMPLE.encode("utf-16"),
        EXAMPLE.encode("utf-16-le"),
        ("Récifs\n" + EXAMPLE).encode("cp1252"),
        *(EXAMPLE.replace("\t", separator) for separator in (",", ";", ", ", "|", "   ")),
        "\n" + EXAMPLE.replace("\n", "\n\n \n\t\n"),
        "sep=;\nOur sample file;\n" + EXAMPLE.replace("\t", ";") + ";\n# old;gone.sff\n",
        EXAMPLE.replace("sample\tfile", "Sample ID\tPath").replace("\n", "\tnotes\n"),
        '"' + EXAMPLE.strip().replace("\t", '","').replace("\n", '"\n"') + '"',
    ],
)
def test_a_sheet_means_the_same_however_it_is_saved(read, tmp_path, content):
    found = {run.sample: run.files for run in read(content).values()}
    assert found == {sample: [tmp_path / name for name in names] for sample, names in FILES.items()}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no line names the columns"),
        ("sample,file\n", "it lists no runs"),
        ("sample,file,path\n", "two columns for 'file'"),
        ("sample,file\na\tsoil.sff", "line 2: the column 'file' is empty"),
        ("sample,file\n\n,soil.sff", "line 3: the column 'sample' is empty"),
        ("sample,file\na,b,soil.sff", "line 2: it has more cells"),
        ("sample,file\na,gone.sff", "line 2: there is no file"),
        ("sample,file\na,{a}.sff", "line 2: Snakemake takes braces"),
        ("sample,file\na,soil.sff\na,./soil.sff", "line 3: 'a' lists '.*soil.sff' twice"),
        ("sample,file\na b,soil.sff\nA/B,reef.sff", "line 3: .* would share a folder"),
        ("sample,file,key\na,soil.sff,TCAG\na,reef.sff,GACT", "line 3: .* need the same"),
        (b"PK\3\4" + bytes(30), "spreadsheet"),
    ],
)
def test_a_wrong_sheet_names_the_cause(read, content, cause):
    with pytest.raises(SHEETS["SheetError"], match=f"^[^\n]*sheet: [^\n]*{cause}[^\n]*$"):
        read(content)


def test_na_and_an_empty_setting_mean_not_given(snakemake, tmp_path):
    for name in ("sheet-na.csv", "config-empty-output.yaml", "clean.flow"):
        shutil.copy(shared(f"samples/processed/{name}"), tmp_path)
    planned = snakemake("--dry-run", "--printshellcmds", "--configfile", "config-empty-output.yaml")
    said = planned.stdout + planned.stderr
    assert f"-o {tmp_path}/results/runs/soil " in said
    assert "--flow-order" not in said
    assert "--key" not in said


def test_a_sample_may_be_called_na(read):
    assert read("sample,file,key\nNA,soil.sff,NA\n")["NA"].options == {}


def test_files_of_options_start_from_the_sheet(read, tmp_path):
    run = read("sample,file,reference,barcodes\na,soil.sff,reef.sff,\n")["a"]
    assert run.option_files == {"reference": tmp_path / "reef.sff"}


def test_names_give_plain_folders(read):
    names = {"../../up": "up", "..": "sample", "/a/b": "a_b", "-o": "o", "#1": "1", "007": "007", "é": "é"}
    runs = read("sample,file\n" + "".join(f"{name},soil.sff\n" for name in names))
    assert {run.sample: folder for folder, run in runs.items()} == names


def test_one_name_may_be_composed_in_two_ways(read):
    [run] = read("sample,file\nr\u00e9cif,soil.sff\nre\u0301cif,reef.sff").values()
    assert len(run.files) == 2


def test_three_samples_on_two_cores_then_nothing(snakemake, tmp_path):
    program("multiqc")
    odd_sample, odd_file = "-../{x} $(touch ran); y", "-it's `touch ran`.sff"
    (tmp_path / "data").mkdir()
    for seed, name in enumerate(["soil.sff", *FILES["gut"], odd_file]):
        calibrator.write(calibrator.simulate(60, flows=200, seed=seed).reads, tmp_path / "data" / name)
    sheet = EXAMPLE.replace("reef\treef.sff", f"{odd_sample}\t{odd_file}")
    (tmp_path / "data/samples.tsv").write_text(sheet)
    settings = "--config", "sheet=data/samples.tsv", "output=my results", "formats=fastq,sff"

    snakemake(*settings)
    results = tmp_path / "my results"
    assert {path.name for path in tmp_path.iterdir()} == {".snakemake", "data", results.name}
    assert not list(tmp_path.rglob("ran"))
    counts = {"soil": 60, "gut": 120, "x_touch_ran_y": 60}
    for folder, count in counts.items():
        assert json.loads((results / "runs" / folder / "report.json").read_text())["reads"]["input"] == count
        assert len(calibrator.read(results / "runs" / folder / "reads.sff")) == count
    rows = (results / "multiqc_data/multiqc_general_stats.txt").read_text().splitlines()[1:]
    label = odd_sample.replace("/", "_")
    assert dict(row.split("\t")[:2] for row in rows) == {"soil": "60", "gut": "120", label: "60"}

    written = {path: path.stat().st_mtime_ns for path in results.rglob("*")}
    assert "Nothing to be done" in snakemake(*settings).stderr
    assert {path: path.stat().st_mtime_ns for path in results.rglob("*")} == written


def test_a_barcoded_run_beside_a_plain_one(snakemake, tmp_path):
    folder = shared("data/454-16s-barcoded")
    calibrator.write(calibrator.read(folder / "run.sff")[:150], tmp_path / "pool.sff")
    rows = f"pool,pool.sff,{folder / 'mapping.txt'}\nwhole,pool.sff,NA\n"
    (tmp_path / "samples.tsv").write_text("sample,file,barcodes\n" + rows)
    settings = "method=fixed", "keep_primers=true", "min_length=50"
    snakemake("--config", *settings, "--until", "calibrate", "calibrate_samples")

    runs = tmp_path / "results/runs"
    assert (runs / "whole/reads.fastq").exists()
    assert not (runs / "pool/reads.fastq").exists()
    assert len(list(runs.glob("pool/reads.*.fastq"))) == 10
    sequences = (runs / "pool/reads.PC.354.fastq").read_text().splitlines()[1::4]
    assert sequences
    assert all(bases[1:].startswith("ATGCTGCCTCC") and len(bases) >= 50 for bases in sequences)


def test_indexes_are_outputs_and_earlier_files_go(snakemake, tmp_path):
    simulate_genome(3000, depth=3, seed=1).write(tmp_path / "run.bam")
    (tmp_path / "samples.tsv").write_text("sample,file\nsorted,run.bam\n")
    folder = tmp_path / "results/runs/sorted"
    settings = "--config", "aligned=true", "method=fixed"
    snakemake("--until", "index", *settings)
    assert sorted(path.name for path in folder.glob("reads.*")) == ["reads.bam", "reads.bam.bai"]
    (folder / "reads.bam.bai").unlink()
    snakemake("--until", "index", *settings)
    assert (folder / "reads.bam.bai").exists()
    snakemake(str(folder / "reads.sam"), *settings, "formats=sam")
    assert [path.name for path in folder.glob("reads.*")] == ["reads.sam"]


def test_a_large_run_on_a_cluster_with_a_job_killed(snakemake, tmp_path):
    pytest.importorskip("snakemake_executor_plugin_cluster_generic")
    reads = simulate_genome(510_000, seed=1).write(tmp_path / "run.bam")
    (tmp_path / "samples.tsv").write_text("sample,file\nlarge,run.bam\n")
    region_mb = (tmp_path / "run.bam").stat().st_size / 2.5e6
    settings = "--config", "aligned=true", "formats=bam,fastq", f"region_mb={region_mb}"
    gathered = tmp_path / "results/runs/large"
    queue = tmp_path / "queue"
    queue.mkdir()
    cluster = shlex.join([sys.executable, str(ROOT / "tests/tools/local_cluster.py"), str(queue)])
    victim = tmp_path / "results/regions/large/2"

    snakemake(
        str(gathered / "report.json"),
        *("--executor", "cluster-generic", "--jobs", "2", "--retries", "1"),
        *(
            "--cluster-generic-submit-cmd",
            f"{cluster} submit {shlex.quote(str(victim))} {{rule}} {{output[0]}}",
        ),
        *("--cluster-generic-status-cmd", f"{cluster} status", "--seconds-between-status-checks", "1"),
        *settings,
    )
    ends = sorted(path.read_text() for path in queue.glob("*.ended"))
    assert ends == ["call_region -9", *["call_region 0"] * 3, "fit 0", "gather 0"]
    assert not [path for path in (tmp_path / "results/regions").rglob("*") if path.is_file()]

    whole = tmp_path / "whole"
    options = {"aligned": True, "formats": ["bam", "fastq"], "name": "large"}
    report = calibrator.calibrate(tmp_path / "run.bam", whole, **options)
    assert json.loads((gathered / "report.json").read_text()) == report
    assert report["reads"]["input"] == reads
    for name in ("reads.fastq", "sites.tsv", "sites.bed", "calibration.json"):
        assert (gathered / name).read_bytes() == (whole / name).read_bytes()
    with (
        pysam.AlignmentFile(gathered / "reads.bam") as ours,
        pysam.AlignmentFile(whole / "reads.bam") as theirs,
    ):
        assert all(one == other for one, other in zip(ours.fetch("genome"), theirs, strict=True))

    assert "Nothing to be done" in snakemake(str(gathered / "report.json"), *settings).stderr
    again = snakemake(str(gathered / "report.json"), "--dry-run", *settings, "method=chain")
    assert "rule fit:" in again.stdout + again.stderr


@pytest.mark.parametrize(
    ("index", "formats", "rule"),
    [("run.bam.bai", "fastq.gz", "fit"), ("other.bai", "fastq", "calibrate"), ("run.bai", "h5", "calibrate")],
)
def test_only_an_indexed_file_that_can_be_joined_is_scattered(snakemake, tmp_path, index, formats, rule):
    (tmp_path / "run.bam").write_bytes(bytes(3000))
    (tmp_path / index).touch()
    (tmp_path / "samples.tsv").write_text("sample,file\nlarge,run.bam\n")
    planned = snakemake("--dry-run", "--config", "region_mb=0.001", f"formats={formats}")
    said = planned.stdout + planned.stderr
    assert f"rule {rule}:" in said
    assert said.count("rule call_region:") == (3 if rule == "fit" else 0)


@pytest.mark.parametrize(("barcodes", "last_rule"), [("NA", "gather"), ("sheet.csv", "gather_samples")])
def test_every_setting_reaches_a_scattered_run(snakemake, tmp_path, barcodes, last_rule):
    (tmp_path / "run.bam").write_bytes(bytes(3000))
    for name in ("run.bam.bai", "sheet.csv"):
        (tmp_path / name).touch()
    (tmp_path / "samples.tsv").write_text(f"sample,file,barcodes\nlarge,run.bam,{barcodes}\n")
    settings = "region_mb=0.001", "context_limit=5", "max_quality=30", "changes=true", "pool=true"
    planned = snakemake("--dry-run", "--printshellcmds", "--config", *settings)
    said = planned.stdout + planned.stderr
    [fit] = [line for line in said.splitlines() if "region_steps.py fit" in line]
    assert {"--context-limit=5", "--max-quality=30", "--changes", "--pool"} <= set(fit.split())
    assert (f"--samples={tmp_path}/sheet.csv" in fit) == (barcodes != "NA")
    assert f"rule {last_rule}:" in said
    assert "results/runs/large/changes.tsv.gz" in said


def test_a_gate_stops_the_workflow_after_everything_is_written(snakemake, tmp_path):
    program("multiqc")
    for name, gain in (("sound", 1), ("dim", 0.7)):
        calibrator.write(calibrator.simulate(100, flows=200, gain=gain).reads, tmp_path / f"{name}.sff")
    (tmp_path / "samples.tsv").write_text("sample,file\nsound,sound.sff\ndim,dim.sff\n")
    snakemake("--config", "fail_on=poor,miscalibrated", status=3)
    [line] = (tmp_path / "results/logs/gates.log").read_text().splitlines()
    assert line.startswith("dim: the calibration is miscalibrated")
    assert (tmp_path / "results/multiqc_report.html").exists()
    assert (tmp_path / "results/runs/dim/reads.fastq").exists()
    snakemake("--config", "fail_on=poor", "max_errors_per_kb=50")


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("sheet=gone.csv", "gone.csv: no such file"),
        ("metod=chain", "no setting 'metod'"),
        ("keep_primers=perhaps", "true or false"),
        ("aligned=perhaps", "aligned must be true or false"),
        ("changes=perhaps", "changes must be true or false"),
        ("region_mb=0", "region_mb must be a number above 0"),
        ("formats=../../x", "formats must be extensions"),
        ("fail_on=bad", "no gate 'bad'"),
        ("max_errors_per_kb=few", "must be a number"),
        ("output=results", "could be overwritten"),
    ],
)
def test_the_workflow_stops_in_one_line(snakemake, calibrated, tmp_path, setting, cause):
    (tmp_path / "results/runs/a").mkdir(parents=True)
    shutil.copy(calibrated / "run.sff", tmp_path / "results/runs/a/reads.sff")
    (tmp_path / "samples.tsv").write_text("sample,file\na,results/runs/a/reads.sff\n")
    [message] = snakemake("--config", setting, status=1).stderr.splitlines()
    assert cause in message
