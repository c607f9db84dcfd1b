"""Measure --samples on simulated barcoded runs, and print the tables of docs/results.md.

Needs cutadapt and mothur.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from Bio import SeqIO

import calibrator
from benchmarks.tables import print_table
from calibrator.simulation import BarcodedSample, Simulated, simulate

PRIMER = "GTGYCAGCMGCCGCGGTAA"
READS = 20_000
POOLS = {
    "Amplicon, 1.5 × noise": {},
    "Shotgun, 1.5 × noise": {"primer": "", "genome_size": 100_000},
    "Amplicon, default noise": {"noise": 1.0},
}
SMALL_SHARE = 0.04
ALLELES = [(shorter, shorter + 1) for shorter in range(2, 7)]


def samples_in(folder: Path) -> dict[str, str]:
    """Each assigned read's sample, from files called reads.SAMPLE.fastq."""
    found = {}
    for path in folder.glob("reads.sample*.fastq"):
        for record in SeqIO.parse(path, "fastq"):
            found[record.id] = path.name.split(".")[1]
    return found


def by_calibrator(folder: Path, command: str) -> dict[str, str]:
    getattr(calibrator, command)(folder / "run.sff", folder / command, samples=folder / "sheet.tsv")
    return samples_in(folder / command)


def by_cutadapt(folder: Path, errors: int) -> dict[str, str]:
    output = folder / f"cutadapt{errors}"
    output.mkdir()
    command = ["cutadapt", "-e", str(errors), "-g", "^file:barcodes.fasta", "run.fastq"]
    subprocess.run(
        [*command, "-o", output / "reads.{name}.fastq"], cwd=folder, check=True, capture_output=True
    )
    return samples_in(output)


def by_mothur(folder: Path) -> dict[str, str]:
    """The sheet has no primer, so that mothur loses no read by that."""
    command = "#trim.seqs(fasta=run.fasta, oligos=run.oligos, bdiffs=1, processors=1)"
    subprocess.run(["mothur", command], cwd=folder, check=True, capture_output=True)
    lines = (folder / "run.trim.count_table").read_text().splitlines()
    header, *rows = (line.split("\t") for line in lines if not line.startswith("#"))
    # A row has the read, its total, and its one sample as "number,count".
    return {row[0]: header[1 + int(row[2].split(",")[0])] for row in rows}


def write_pool(run: Simulated, folder: Path) -> None:
    for extension in ("sff", "fastq", "fasta"):
        calibrator.write(run.reads, folder / f"run.{extension}")
    (folder / "sheet.tsv").write_text(run.sheet())
    (folder / "barcodes.fasta").write_text(run.sheet("fasta"))
    barcodes = [line for line in run.sheet("mothur").splitlines() if line.startswith("barcode")]
    (folder / "run.oligos").write_text("\n".join(barcodes) + "\n")


def compare_assignment(options: dict, seed: int) -> dict[str, str]:
    usual = {"flows": 400, "barcodes": 96, "primer": PRIMER, "genome_size": 200, "noise": 1.5}
    run = simulate(READS, seed=seed, **(usual | options))
    truth = dict(zip(run.reads.names, run.samples, strict=True))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_pool(run, folder)
        results = {
            "`calibrate`": by_calibrator(folder, "calibrate"),
            "`convert`": by_calibrator(folder, "convert"),
            "cutadapt, one error": by_cutadapt(folder, 1),
            "mothur, `bdiffs=1`": by_mothur(folder),
            "Exact match": by_cutadapt(folder, 0),
        }
    cells = {}
    for tool, found in results.items():
        right = sum(truth[read] == sample for read, sample in found.items())
        cells[tool] = f"{right:,} / {len(found) - right:,}"
    return cells


def assignment_table(seed: int) -> None:
    results = {name: compare_assignment(options, seed) for name, options in POOLS.items()}
    tools = list(next(iter(results.values())))
    rows = [[name, *cells.values()] for name, cells in results.items()]
    print_table(f"Reads in the right / a wrong sample, of {READS:,}", ["Run", *tools], rows)


def kept_allele(common: int, own: int, seed: int) -> list[str]:
    """The share of the small sample's reads that have its own length of a C homopolymer."""
    rng = np.random.default_rng(seed)
    left, right = ("".join(bases) for bases in rng.choice(list("ACGT"), (2, 80)))
    samples = [
        BarcodedSample(
            "large", "ACGAGTGCGT", share=1 - SMALL_SHARE, templates=[f"{left}A{'C' * common}T{right}"]
        ),
        BarcodedSample("small", "TCTCTATGCG", share=SMALL_SHARE, templates=[f"{left}A{'C' * own}T{right}"]),
    ]
    run = simulate(5000, flows=400, samples=samples, primer=PRIMER, seed=seed)
    is_small = np.array(run.samples) == "small"
    # A primer's mixed bases can move the homopolymer by a cycle, so its flow is found in each read.
    bases_before = len(run.reads.key) + 10 + len(PRIMER) + len(left) + 1
    flows = (run.lengths[is_small].cumsum(axis=1) > bases_before).argmax(axis=1)
    with tempfile.TemporaryDirectory() as folder:
        sheet = Path(folder) / "sheet.tsv"
        sheet.write_text(run.sheet())
        model = calibrator.Calibrator(samples=sheet).fit(run.reads)
        apart = model.predict(run.reads)
    with warnings.catch_warnings(action="ignore", category=calibrator.CalibratorWarning):
        together = model.set_params(samples=None).predict(run.reads)
    calls = (run.reads.stored_lengths(), together, apart)
    return [f"{np.mean(lengths[is_small][np.arange(len(flows)), flows] == own):.1%}" for lengths in calls]


def allele_table(seed: int) -> None:
    changes = [change for pair in ALLELES for change in (pair, pair[::-1])]
    rows = [[f"{common} → {own}", *kept_allele(common, own, seed)] for common, own in changes]
    title = f"Reads that keep the own allele of a sample with {SMALL_SHARE:.0%} of the reads"
    print_table(title, ["Allele", "Instrument", "No sheet", "`--samples`"], rows)


def main() -> None:
    tables = {"assignment": assignment_table, "alleles": allele_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print one table")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    for name, table in tables.items():
        if args.only in (None, name):
            table(args.seed)


if __name__ == "__main__":
    main()
