from dataclasses import replace
from pathlib import Path

import numpy as np
from helpers.bam_files import records_of

import calibrator
from calibrator.cli.main import main
from calibrator.core.headers import CONTIGS_DIFFER, HeaderMerger
from calibrator.core.reads import Reads
from calibrator.simulation import random_genome


def batch(sample, *lines):
    reads = Reads.from_signals([[1, 0, 1, 0]], "TACG")
    columns = {"group": np.array(["run"], object), "program": np.array(["map"], object)}
    header = {"read_groups": [{"ID": "run", "SM": sample, "PG": "map"}], "lines": list(lines)}
    return replace(reads, columns=columns, header=header)


def merge_headers(batches):
    merger = HeaderMerger()
    return [reads.merged_into(merger) for reads in batches], merger.header


def samples_of(parts, header):
    samples = {group["ID"]: group["SM"] for group in header["read_groups"]}
    return [samples[group] for part in parts for group in part.columns["group"]]


def test_groups_that_share_an_id_but_differ_stay_apart_in_any_order_of_batches():
    samples = ["tumour", "normal", "tumour", "third", "normal"]
    parts, header = merge_headers([batch(sample) for sample in samples])
    assert samples_of(parts, header) == samples
    assert [group["ID"] for group in header["read_groups"]] == ["run", "run.2", "run.3"]


def test_a_merged_batch_can_be_merged_again_with_its_inputs():
    (_, normal), header = merge_headers([batch("tumour"), batch("normal")])
    merger = HeaderMerger()
    parts = [replace(normal, header=header).merged_into(merger), batch("normal").merged_into(merger)]
    assert samples_of(parts, merger.header) == ["normal", "normal"]
    assert merger.header == header


def test_programs_keep_their_chains_and_comments_come_once():
    first = batch("one", "@PG\tID:call\tVN:1", "@PG\tID:map\tPP:call", "@CO\tshared")
    second = batch("one", "@PG\tID:call\tVN:2", "@PG\tID:map\tPP:call", "@CO\tshared", "@CO\town")
    parts, header = merge_headers([first, second])
    assert header["lines"] == [
        "@PG\tID:call\tVN:1",
        "@PG\tID:map\tPP:call",
        "@PG\tID:call.2\tVN:2",
        "@PG\tID:map.2\tPP:call.2",
        "@CO\tshared",
        "@CO\town",
    ]
    assert [part.columns["program"][0] for part in parts] == ["map", "map.2"]
    assert len(header["read_groups"]) == 1


def test_contigs_in_another_order_are_noticed():
    one, two = "@SQ\tSN:one\tLN:5", "@SQ\tSN:two\tLN:6"
    assert CONTIGS_DIFFER not in merge_headers([batch("a", one), batch("a", one, two), batch("a")])[1]
    assert merge_headers([batch("a", one, two), batch("a", two, one)])[1][CONTIGS_DIFFER]


def our_command(path):
    return records_of(path)[1]["PG"][-1]["CL"]


def test_our_line_states_the_options_and_no_path(tmp_path, monkeypatch):
    folder = tmp_path / "Smith"
    folder.mkdir()
    monkeypatch.chdir(folder)
    run = calibrator.simulate(200, flows=200, gain=0.8, barcodes=["ACGAGTGCGT"], seed=1).reads
    calibrator.write(run, "Smith.sff")
    Path("Smith.csv").write_text("sample,barcode\none,ACGAGTGCGT\nnone,TCTCTATGCG\n")
    Path("Smith.fasta").write_text(f">Smith\n{random_genome(5000)}\n")
    options = {
        "samples": folder / "Smith.csv",
        "background": "Smith.fasta",
        "max_quality": 30,
        "min_length": 9,
    }
    calibrator.calibrate("Smith.sff", folder, method="chain", formats=["bam"], threads=1, **options)

    command = our_command("reads.one.bam")
    assert (
        command
        == our_command("reads.none.bam")
        == (
            "calibrator calibrate --method chain --background FASTA --context-limit 30 --max-quality 30 "
            "--samples SHEET --min-length 9"
        )
    )
    Path("SHEET").write_text(Path("Smith.csv").read_text())
    Path("FASTA").write_text(Path("Smith.fasta").read_text())
    assert main([*command.split()[1:], "Smith.sff", "-o", "again", "--format", "bam", "--quiet"]) == 0
    assert Path("again/reads.one.bam").read_bytes() == Path("reads.one.bam").read_bytes()

    calibrator.apply("calibration.json", "Smith.sff", "applied.bam", trim_quality=5, threads=1)
    fitted = "# fitted with --method chain --max-quality 30"
    assert our_command("applied.bam") == f"calibrator apply --trim-quality 5 {fitted}"
    calibrator.convert("Smith.sff", "converted.bam")
    assert our_command("converted.bam") == "calibrator convert"
    calibrator.write(calibrator.Calibrator("chain", threads=1).fit(run).call(run), "called.bam")
    assert "--method chain" in our_command("called.bam")
