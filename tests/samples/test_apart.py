"""Samples do not inform each other, and no sample's file names another."""

import csv
import json
import re
from dataclasses import replace
from itertools import groupby

import numpy as np
import pysam
import pytest
from Bio import SeqIO
from helpers import bam_files, ultima_files

import calibrator
from calibrator.cli.main import main
from calibrator.simulation import BarcodedSample, simulate

pytestmark = pytest.mark.slow

BARCODES = {"large": "ACGAGTGCGT", "small": "TCTCTATGAG"}
# The small sample's lengths, and the large one's.
ALLELES = [(own, own + step) for own in range(4, 9) for step in (-1, 1)]
READS = 4000  # With fewer, two or three miscalls by chance would be 5% of the small sample.


def flank(seed):
    """No base repeats, so only the alleles are in doubt."""
    steps = np.random.default_rng(seed).integers(1, 4, 20)
    return "".join("ACGT"[base] for base in steps.cumsum() % 4).strip("C")


FLANKS = [flank(seed) for seed in range(len(ALLELES) + 1)]
TEMPLATES = {
    name: FLANKS[0]
    + "".join("C" * pair[side] + after for pair, after in zip(ALLELES, FLANKS[1:], strict=True))
    for side, name in enumerate(["small", "large"])
}


def kept_shares(sequences):
    """For each allele of the small sample, the share of these reads that hold it."""
    shares = []
    for (own, _), before, after in zip(ALLELES, FLANKS, FLANKS[1:], strict=False):
        found = [re.search(f"{before[-7:]}(C*){after[:7]}", bases) for bases in sequences]
        shares.append(np.mean([len(match[1]) == own for match in found if match]))
    return np.array(shares)


def ultima_record(name, template, rng):
    """Each length is called from a normal signal, and states its odds against the nearer neighbour."""
    bases, qualities, steps = "", [], []
    for base, run in groupby(template):
        length = len(list(run))
        width = 0.1 + 0.028 * length
        signal = rng.normal(length, width)
        call = max(round(signal), 1)
        wrong = 1 / (1 + np.exp((0.5 - abs(signal - call)) / width**2))
        quality = int(np.clip(-10 * np.log10(wrong / min(call, 2)), 3, 40))
        is_edge = [index in (0, call - 1) for index in range(call)]
        bases += base * call
        qualities += [quality if edge else 40 for edge in is_edge]
        steps += [(1 if signal > call or call == 1 else -1) * edge for edge in is_edge]
    return ultima_files.record(name, bases, qualities=qualities, flag=4, tp=steps)


def mixture(platform, barcoded, path):
    """Writes a run of which 4% are the small sample. The result says which reads those are."""
    if platform == "ultima":
        rng = np.random.default_rng(1)
        samples = rng.choice(["large", "small"], READS, p=[0.96, 0.04])
        templates = [BARCODES[each] * barcoded + TEMPLATES[each] for each in samples]
        records = [ultima_record(f"read{number}", each, rng) for number, each in enumerate(templates)]
        ultima_files.write(path, records, [ultima_files.GROUP | {"FO": "TGCA" * 130}])
        return samples == "small"
    instrument = {"flow_order": "ion"} if platform == "ion" else {}
    samples = [
        BarcodedSample(name, BARCODES[name], share=share, templates=[TEMPLATES[name]])
        for name, share in (("large", 96), ("small", 4))
    ]
    options = (
        {"samples": samples} if barcoded else {"templates": list(TEMPLATES.values()), "weights": [4, 96]}
    )
    made = simulate(READS, flows=520, amplicon=True, seed=1, **options, **instrument)
    calibrator.write(made.reads, path)
    return np.array([TEMPLATES["small"][:60] in bases for bases in made.sequences])


def called(folder, names):
    records = SeqIO.to_dict(SeqIO.parse(folder / "reads.fastq", "fastq"))
    return [str(records[name].seq) for name in names]


@pytest.mark.parametrize("given_as", ["files", "read groups", "barcodes"])
@pytest.mark.parametrize("platform", ["454", "ion", "ultima"])
def test_a_small_sample_keeps_every_allele(tmp_path, platform, given_as):
    path = tmp_path / ("run.sff" if platform == "454" else "run.bam")
    is_small = mixture(platform, given_as == "barcodes", path)
    reads = calibrator.read(path)
    inputs = [path]
    if given_as == "files":  # They state the same SM.
        inputs = [path.with_stem("large"), path.with_stem("small")]
        calibrator.write(reads[~is_small], inputs[0])
        calibrator.write(reads[is_small], inputs[1])
    elif given_as == "read groups":
        (group,) = reads.header.get("read_groups") or [{}]
        header = reads.header | {"read_groups": [group | {"ID": name, "SM": name} for name in BARCODES]}
        groups = np.where(is_small, "small", "large").astype(object)
        inputs = [tmp_path / "groups.bam"]
        calibrator.write(replace(reads.with_columns(group=groups), header=header), inputs[0])

    report = calibrator.calibrate(inputs, tmp_path / "out")

    assert kept_shares(called(tmp_path / "out", reads[is_small].names)).min() >= 0.95
    assert len(report["pools"]) == 2
    assert "--split" in report["summary"]["sample"]
    assert [record.id for record in SeqIO.parse(tmp_path / "out/reads.fastq", "fastq")] == [
        name for each in inputs for name in calibrator.read(each).names
    ]


def test_pooled_files_are_called_as_one_is(tmp_path):
    mixture("454", False, tmp_path / "run.sff")
    reads = calibrator.read(tmp_path / "run.sff")
    whole = calibrator.Calibrator().fit(reads)
    parts = [reads[:40], reads[40:]]
    assert (whole.predict(parts) != whole.predict(reads)).any()
    assert (whole.set_params(pool=True).predict(parts) == whole.predict(reads)).all()


@pytest.mark.parametrize("tag", ["RX", "MI"])
def test_a_read_with_a_molecular_tag_is_called_by_itself(tmp_path, tag):
    mixture("454", False, tmp_path / "run.sff")
    calibrator.convert(tmp_path / "run.sff", tmp_path / "plain.bam")
    with (
        pysam.AlignmentFile(tmp_path / "plain.bam", check_sq=False) as source,
        pysam.AlignmentFile(tmp_path / "tagged.bam", "wb", template=source) as target,
    ):
        for number, record in enumerate(source.fetch(until_eof=True)):
            record.set_tag(tag, "ACGT" if number % 2 else None)
            target.write(record)
    ours = calibrator.Calibrator("consensus").fit(tmp_path / "tagged.bam")
    reads = calibrator.read(tmp_path / "tagged.bam")
    ours_without_others = np.array([ours.predict(reads[row])[0] for row in range(40)])
    differs = (ours.predict(tmp_path / "tagged.bam")[:40] != ours_without_others).any(axis=1)
    assert differs[::2].any()
    assert not differs[1::2].any()


def merged_bam(path):
    """Two patients as samtools merges them, and a third with no reads."""
    names = ["Smith", "Smith_jr", "Jones"]
    groups = [
        bam_files.GROUP | {"ID": f"lane.{name}", "SM": name, "PG": f"bc-{number}"}
        for number, name in enumerate(names)
    ]
    programs = [{"ID": f"bc-{number}", "CL": f"call {name}.wells"} for number, name in enumerate(names)]
    programs.append(
        {"ID": "merge", "PN": "samtools", "PP": "bc-1", "CL": "merge Smith.bam Smith_jr.bam Jones.bam"}
    )
    bam_files.write(
        path, [bam_files.record(f"r{number}", RG=f"lane.{names[number % 2]}") for number in range(6)], groups
    )
    records = ultima_files.records_of(path)
    comments = ["Smith has a cough", "Smith_jr is well", "jones was absent", "tumourJONES2", "chip 318"]
    with pysam.AlignmentFile(path, "wb", header={"RG": groups, "PG": programs, "CO": comments}) as file:
        for record in records:
            file.write(record)
    return path


@pytest.mark.parametrize("command", ["calibrate", "convert"])
def test_no_file_names_another_sample(tmp_path, command):
    path = merged_bam(tmp_path / "merged.bam")
    assert main([command, str(path), "--split", "--format", "sam", "-o", str(tmp_path / "out")]) == 0
    texts = {
        name: (tmp_path / f"out/reads.{name}.sam").read_text() for name in ("Smith", "Smith_jr", "Jones")
    }
    named = {name: set(re.findall("Smith_jr|Smith|Jones", text)) for name, text in texts.items()}
    assert named == {"Smith": {"Smith"}, "Smith_jr": {"Smith_jr"}, "Jones": set()}
    header = pysam.AlignmentFile(tmp_path / "out/reads.Smith.sam", check_sq=False).header.to_dict()
    assert header["CO"] == ["Smith has a cough", "chip 318"]
    assert header["PG"][:2] == [{"ID": "bc-0", "CL": "call Smith.wells"}, {"ID": "merge", "PN": "samtools"}]


def test_barcodes_of_one_sm_are_samples(tmp_path):
    groups = [bam_files.GROUP | {"ID": key, "SM": "none", "KS": f"TCAG{key}"} for key in ("CTAAGG", "TAAGGA")]
    records = [bam_files.record(group["ID"], start=group["KS"], RG=group["ID"]) for group in groups]
    bam_files.write(tmp_path / "run.bam", records, groups)
    written = calibrator.convert(tmp_path / "run.bam", tmp_path / "out", split=True)
    assert written.samples == {"run.CTAAGG": 1, "run.TAAGGA": 1}


@pytest.mark.parametrize("command", ["calibrate", "convert", "qc"])
def test_a_split_gives_all_that_a_sheet_does(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    primer = "GTGCCAGCAGCCGCGGTAA"
    for name, reads in (("gut", 120), ("soil", 80)):
        made = simulate(reads, flows=200, barcodes=1, primer=primer, genome_size=80, noise=0.5, seed=reads)
        calibrator.write(made.reads, f"{name}.sff")
    calibrator.write(made.reads[:0], "blank.sff")
    (tmp_path / "primers.csv").write_text(f"primer\n{primer}\n")
    arguments = [
        command,
        "gut.sff",
        "blank.sff",
        "soil.sff",
        "--split",
        "--samples",
        "primers.csv",
        "-o",
        "out",
    ]
    assert main([*arguments, *([] if command == "qc" else ["--format", "fastq", "--format", "bam"])]) == 0

    with (tmp_path / "out/samples.tsv").open() as file:
        rows = [(row["sample"], int(row["reads"])) for row in csv.DictReader(file, delimiter="\t")]
    assert rows == [("gut", 120), ("blank", 0), ("soil", 80), ("unassigned", 0)]
    if command != "qc":
        assert (tmp_path / "out/reads.blank.fastq").read_text() == ""
        assert primer not in (tmp_path / "out/reads.gut.fastq").read_text()
        assert len((tmp_path / "out/manifest.tsv").read_text().splitlines()) == 3
        header = pysam.AlignmentFile("out/reads.soil.bam", check_sq=False).header.to_dict()
        assert [group["SM"] for group in header["RG"]] == ["soil"]
    if command != "convert":
        table = json.loads((tmp_path / "out/calibrator_samples_mqc.json").read_text())["data"]
        assert [name.split(": ")[1] for name in table] == ["gut", "blank", "soil"]


def test_diversity_lowers_no_quality_and_is_reported_by_sample(tmp_path):
    """In one sample, half of the molecules have a substitution that hardly any other has."""
    rng = np.random.default_rng(2)
    gene = "".join(rng.choice(list("ACGT"), 200))
    mutants = [
        gene[:at] + new + gene[at + 1 :] for at in range(25, 175) for new in "ACGT".replace(gene[at], "")
    ]
    for name, templates in (("clean", [gene]), ("diverse", [gene] * len(mutants) + mutants)):
        made = simulate(300, flows=400, templates=templates, amplicon=True, seed=1)
        calibrator.write(made.reads, tmp_path / f"{name}.sff")
    inputs = [tmp_path / "clean.sff", tmp_path / "diverse.sff"]

    report = calibrator.calibrate(inputs, tmp_path / "out")

    clean, diverse = (pool["differences_per_kb"] for pool in report["pools"])
    assert clean < 0.3
    assert diverse == pytest.approx(2.5, rel=0.5)
    records = list(SeqIO.parse(tmp_path / "out/reads.fastq", "fastq"))
    errors = np.array(
        [(10 ** (np.array(each.letter_annotations["phred_quality"]) / -10)).sum() for each in records]
    )
    assert np.median(errors[300:]) < 0.25
    assert [row["after"] for row in report["filters"]] == [(errors <= limit).sum() for limit in (0.5, 1, 2)]

    promised = calibrator.quality_control(inputs, tmp_path / "qc")
    assert promised["filters"] == [row | {"after": None} for row in report["filters"]]
    assert promised["yield"]["q20_share"] <= report["yield"]["q20_share"]
