"""Measure the errors that calibration leaves in Ultima Genomics' reads, and the variants that it keeps.

FOLDER has run.bam, reference.fasta, truth.fasta.gz, instrument.fasta.gz and variants.tsv. Needs bcftools.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import calibrator
from benchmarks.scoring import (
    LENGTH_CLASSES,
    by_key,
    count_errors,
    count_indels,
    private_variants,
    recall,
    sequences_in,
)
from benchmarks.tables import KEPT_COLUMNS, print_table
from calibrator import Reads

METHODS = ("auto", "chain")
# Each class has a variant in one read of this many. More would teach the fit to doubt clear calls.
READS_PER_VARIANT = 20
NEAR = 20  # A call within this many bases of a known variant may be another spelling of it.
GOOD_CALL = 20  # This is a QUAL of the VCF.
CALLER = (
    'bcftools mpileup -Ou -f "$1" "$2" | bcftools call -Ou -mv -V snps | bcftools query -f "%POS %QUAL\\n"'
)


def variants_kept(reads: Reads, called: Reads, method: str) -> list[str]:
    """Move one homopolymer of some reads by a base, with all its probabilities. Does the call follow?"""
    rng = np.random.default_rng(1)
    stored = reads.stored_lengths().astype(int)
    usable = reads.inserts.mask(reads.flows, margin=20) & (stored == called.stored_lengths())
    change = np.zeros(stored.shape, int)
    planted = []
    for number, (shortest, longest) in enumerate(LENGTH_CLASSES):
        is_chosen = np.arange(len(reads)) % READS_PER_VARIANT == number
        eligible = usable & is_chosen[:, None] & (stored >= shortest) & (stored <= longest)
        rows, flows, steps = private_variants(eligible, stored, rng)
        change[rows, flows] = steps
        planted.append((rows, flows))
    spiked = reads.with_lengths((stored + change).astype(np.uint8))
    moved = recall(spiked, method).stored_lengths() - stored
    return [f"{np.mean((moved * change)[cells] > 0):.1%}" for cells in planted]


def errors_and_private_variants(folder: Path, scratch: Path) -> None:
    reads = calibrator.read(folder / "run.bam")
    truth = sequences_in(folder / "truth.fasta.gz")
    instrument = sequences_in(folder / "instrument.fasta.gz")
    rows = []
    for method in METHODS:
        called = recall(reads, method)
        ours = by_key(called)
        ratios = [count(truth, ours) / count(truth, instrument) for count in (count_errors, count_indels)]
        rows.append([method, *(f"{ratio:.2f}" for ratio in ratios), *variants_kept(reads, called, method)])
    header = ["Method", "Error ratio", "Indel ratio", *KEPT_COLUMNS]
    print_table("Errors and private variants", header, rows)


def indels_elsewhere(bam: Path, folder: Path) -> list[str]:
    """The number of bcftools' indel calls away from the known variants: all, and the good ones."""
    known = np.loadtxt(folder / "variants.tsv", int, usecols=0)
    command = ["bash", "-o", "pipefail", "-c", CALLER, "bash", folder / "reference.fasta", bam]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    calls = [(int(position), float(quality)) for position, quality in map(str.split, lines)]
    qualities = [quality for position, quality in calls if np.abs(known - position).min() > NEAR]
    return [str(len(qualities)), str(sum(quality >= GOOD_CALL for quality in qualities))]


def variant_calls(folder: Path, scratch: Path) -> None:
    rows = [["The instrument's", *indels_elsewhere(folder / "run.bam", folder)]]
    for method in ("auto", "chain"):
        options = {"aligned": True, "reference": folder / "reference.fasta", "threads": 1}
        calibrator.calibrate(folder / "run.bam", scratch, method=method, **options)
        rows.append([method, *indels_elsewhere(scratch / "reads.bam", folder)])
    header = ["Reads", "Indel calls", f"With QUAL of {GOOD_CALL} or more"]
    print_table("bcftools' calls away from the known variants", header, rows)


TABLES = {"errors": errors_and_private_variants, "calls": variant_calls}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", action="append", choices=TABLES, help="print this table; may be repeated")
    args = parser.parse_args()
    warnings.simplefilter("ignore", calibrator.CalibratorWarning)
    for name in args.only or TABLES:
        with tempfile.TemporaryDirectory() as scratch:
            TABLES[name](args.folder, Path(scratch))


if __name__ == "__main__":
    main()
