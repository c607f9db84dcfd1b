"""Call variants on simulated diploid panels before and after calibration, and print a Markdown table.

The commands are those of "From an aligned BAM to a VCF" in docs/bam.md. Needs bcftools and freebayes.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.tables import print_row, print_table
from calibrator.simulation import PlantedVariant, simulate_panel

PAGE = Path(__file__).resolve().parent.parent / "docs/bam.md"
HEADING = "## From an aligned BAM to a VCF"
CALLERS = ("bcftools", "freebayes")
READS_PER_AMPLICON = 400

PHASING = (0.005, 0.005, 0.0005)
PANELS: dict[str, dict[str, Any]] = {
    "FZ": {"noise": 1.3},
    "FZ-drifted": {"gain": 0.85},
    "ZM": {"phasing": PHASING},
    "ZM-drifted": {"phasing": PHASING, "gain": 0.85},
    "FZ-long-indels": {},
}


class Allele(NamedTuple):
    position: str
    reference: str
    alternative: str


class Counts(NamedTuple):
    planted: int
    found_before: int
    found_after: int
    lost: int
    false_indels_before: int
    false_indels_after: int


def shell(command: str, folder: Path) -> str:
    """What a command prints. This Python's own `calibrator` comes first on the path."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    arguments = ["bash", "-eo", "pipefail", "-c", command]
    done = subprocess.run(
        arguments, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command.strip()} failed:\n{done.stderr}")
    return done.stdout


def recipe() -> list[str]:
    """The page's commands: the one that calibrates, and then each caller's."""
    section = PAGE.read_text(encoding="utf-8").split(HEADING)[1].split("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def alleles(vcf: str, folder: Path) -> set[Allele]:
    """Each allele of a VCF file by itself, in the one spelling that has its gaps on the left."""
    normalise = f"bcftools norm -Ou -m -any -f genome.fasta {vcf} | bcftools norm -Ou -a -f genome.fasta"
    lines = shell(f"{normalise} | bcftools query -f '%POS %REF %ALT\\n'", folder).splitlines()
    return {Allele(*line.split()) for line in lines if not line.endswith("*")}


def calls(commands: list[str], folder: Path) -> dict[str, set[Allele]]:
    for command in commands:
        shell(command, folder)
    return {caller: alleles(f"{caller}.vcf", folder) for caller in CALLERS}


def count_indels(found: set[Allele]) -> int:
    return sum(len(allele.reference) != len(allele.alternative) for allele in found)


def compare(truth: set[Allele], before: set[Allele], after: set[Allele]) -> Counts:
    return Counts(
        planted=len(truth),
        found_before=len(before & truth),
        found_after=len(after & truth),
        lost=len((before & truth) - after),
        false_indels_before=count_indels(before - truth),
        false_indels_after=count_indels(after - truth),
    )


def long_indels(amplicons: int, seed: int) -> list[PlantedVariant]:
    """Each amplicon's longest homopolymer gains or loses 1 to 4 bases, in 20% or 50% of the molecules."""
    panel = simulate_panel(1, amplicons=amplicons, variants=0, seed=seed)
    variants = []
    for number, (contig, start, stop) in enumerate(panel.amplicons):
        bases = panel.reference[contig]
        run = max(re.compile(r"(.)\1*").finditer(bases, start + 30, stop - 30), key=lambda run: len(run[0]))
        size, share = 1 + number % 4, (0.2, 0.5)[number // 8 % 2]
        before = bases[run.start() - 1]
        deletion = (before + bases[run.start() : run.start() + size], before)
        change = deletion if number // 4 % 2 else (before, before + run[1] * size)
        variants.append(PlantedVariant(contig, run.start() - 1, *change, share))
    return variants


def measure(kind: str, amplicons: int, seed: int, folder: Path) -> dict[str, Counts]:
    """Simulate one panel, and follow the recipe without and with its first command."""
    reads = amplicons * READS_PER_AMPLICON
    options = {"flows": 400, "flow_order": "ion", "mended": 0.5, "seed": seed} | PANELS[kind]
    if kind == "FZ-long-indels":
        options["variants"] = long_indels(amplicons, seed)
    simulate_panel(reads, amplicons=amplicons, **options).write(folder / "aligned.bam")
    shutil.move(folder / "aligned.reference.fasta", folder / "genome.fasta")
    truth = alleles("aligned.truth.vcf", folder)

    calibrate, *call = recipe()
    before = calls([command.replace("out/reads.bam", "aligned.bam") for command in call], folder)
    after = calls([calibrate, *call], folder)
    return {caller: compare(truth, before[caller], after[caller]) for caller in CALLERS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=PANELS, action="append", help="of panel (default: all)")
    parser.add_argument("--amplicons", type=int, default=20, help="each has three variants")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    columns = ["Planted", "Found before", "Found after", "Lost", "False indels before", "After"]
    print_table("Variant calls", ["Panel", "Caller", *columns])
    for kind in args.kind or PANELS:
        with tempfile.TemporaryDirectory() as folder:
            table = measure(kind, args.amplicons, args.seed, Path(folder))
        for caller, counts in table.items():
            print_row([kind, caller, *counts])


if __name__ == "__main__":
    main()
