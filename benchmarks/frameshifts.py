"""Count the frameshifts that bcftools calls in a haploid sample that has none, before and after calibration.

It needs minimap2, samtools and bcftools.
"""

import argparse
import csv
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import edlib

import calibrator
from benchmarks.scoring import sequences_in
from benchmarks.tables import print_table
from calibrator.simulation.genomes import reverse_complement

LEAST_QUAL = 20
FLANK = 9  # A row of sites.tsv spells at least this many bases on either side.
PIPELINE = """
minimap2 -t 1 -ax sr reference.fasta "$0" | samtools sort -o sorted.bam
bcftools mpileup -f reference.fasta sorted.bam | bcftools call --ploidy 1 -mv |
    bcftools query -i 'TYPE="indel"' -f '%POS %REF %ALT %QUAL %DP4\\n'
"""


class Frameshift(NamedTuple):
    start: int  # The bases of the reference that the call spans, from 0.
    stop: int
    has_both_strands: bool


def call_frameshifts(fastq: Path) -> list[Frameshift]:
    command = ["bash", "-e", "-o", "pipefail", "-c", PIPELINE, fastq.name]
    output = subprocess.run(command, cwd=fastq.parent, check=True, capture_output=True, text=True).stdout
    found = []
    for line in output.splitlines():
        position, usual, variants, quality, depths = line.split()
        forward, reverse, other_forward, other_reverse = map(int, depths.split(","))
        gained = len(variants.split(",")[0]) - len(usual)
        if gained % 3 and float(quality) >= LEAST_QUAL:
            has_both = forward + other_forward > 0 and reverse + other_reverse > 0
            found.append(Frameshift(int(position) - 1, int(position) - 1 + len(usual), has_both))
    return found


def site_positions(path: Path, reference: str) -> list[int]:
    """Where in the reference the homopolymer of each site starts or ends."""
    positions = []
    with path.open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            bases = row["left"] + row["base"] * int(row["length"]) + row["right"]
            strands = ((bases, len(row["left"])), (reverse_complement(bases), len(row["right"])))
            for sequence, offset in strands:
                found = edlib.align(sequence, reference, mode="HW", task="locations", k=3)
                positions += [start + offset for start, _ in found["locations"][:1]]
    return positions


def count_near(frameshifts: list[Frameshift], sites: list[int], reach: int) -> int:
    return sum(any(each.start - reach <= site <= each.stop + reach for site in sites) for each in frameshifts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds run.sff, and reference.fasta with one sequence")
    given = parser.parse_args().folder
    (reference,) = sequences_in(given / "reference.fasta").values()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "reference.fasta").write_text(f">reference\n{reference}\n")
        calibrator.convert(given / "run.sff", folder / "reads.fastq")
        for method in ("instrument", "auto", "consensus"):
            if method != "instrument":
                calibrator.calibrate(given / "run.sff", folder, method=method, threads=1)
            frameshifts = call_frameshifts(folder / "reads.fastq")
            on_both = [each for each in frameshifts if each.has_both_strands]
            listed = ["", ""]
            if method != "instrument":
                sites = site_positions(folder / "sites.tsv", reference)
                listed = [str(count_near(on_both, sites, reach)) for reach in (1, FLANK)]
            rows.append([method, str(len(frameshifts)), str(len(on_both)), *listed])
    print_table(
        "False frameshifts",
        ["Calls", "Frameshifts", "With reads on both strands", "Of those in sites.tsv", "Or in its flanks"],
        rows,
    )


if __name__ == "__main__":
    main()
