"""Compare a large simulated genome with a small one, and time a pile-up, for docs/results.md.

The exit status is 3 if the large genome's error ratio is not within 10% of the small one's, if any run needs
1 GB of memory, or if a heterozygote's share moves away from the true one by more than chance.
"""

import argparse
import sys
import tempfile
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import edlib
import numpy as np
import pysam

from benchmarks.processes import CALIBRATOR, LIMIT_MISSED, Cost, measure
from benchmarks.tables import print_table
from calibrator.simulation.genomes import reverse_complement

THREADS = 2
MOST_MEGABYTES = 1000
RATIO_TOLERANCE = 0.1
FLANK = 8  # An allele is told by its homopolymer and this many bases on either side.
FALSE_ALARM = 0.05  # Chance alone takes some heterozygote of a genome beyond the limit this often.
FEWEST_READS = 4  # An allele with fewer reads is not judged lost.
WORST_SHOWN = 12
TRUE, STORED, CALLED = range(3)


class Heterozygote(NamedTuple):
    position: int
    alleles: tuple[str, str]


class Score(NamedTuple):
    reads: int
    sites: list[Heterozygote]
    errors: np.ndarray  # These are by TRUE, STORED and CALLED.
    support: np.ndarray  # The reads by heterozygote, by the same three, and by allele.

    @property
    def error_ratio(self) -> float:
        return self.errors[CALLED] / self.errors[STORED]

    def moves(self, start: int, end: int) -> np.ndarray:
        """How each share differs between two versions, in standard deviations of sampling its reads."""
        depths = np.maximum(self.support.sum(axis=2), 1)
        shares = self.support[:, :, 1] / depths
        return (shares[:, end] - shares[:, start]) / np.sqrt(0.25 / depths[:, TRUE])

    def harm(self) -> np.ndarray:
        """The move from each stored share, without the part that leads towards the true one."""
        moved = self.moves(STORED, CALLED)
        right = self.moves(STORED, TRUE)
        return moved - moved.clip(np.minimum(right, 0), np.maximum(right, 0))

    def beyond_chance(self, moves: np.ndarray) -> int:
        return np.count_nonzero(abs(moves) > self.chance())

    def chance(self) -> float:
        """The largest move that sampling gives among all the heterozygotes."""
        return NormalDist().inv_cdf(1 - FALSE_ALARM / 2 / len(self.support))

    def lost(self) -> int:
        """The heterozygotes at which an allele keeps under half of its reads, stored or true."""
        before = self.support[:, [TRUE, STORED]].min(axis=1)
        return int(((before >= FEWEST_READS) & (self.support[:, CALLED] < before / 2)).any(axis=1).sum())


def simulated(run: Path, size: int, depth: int) -> Path:
    if not run.exists():
        measure([*CALIBRATOR, "simulate", "--ultima", f"--genome-size={size}", f"--depth={depth}", "-o", run])
    return run


def calibrate(run: Path) -> Cost:
    output = run.with_suffix(".out")
    return measure([*CALIBRATOR, "calibrate", run, "-o", output, "--aligned", f"--threads={THREADS}"])


def heterozygotes(run: Path) -> list[Heterozygote]:
    with pysam.FastxFile(str(run.with_suffix(".reference.fasta"))) as file:
        bases = next(file).sequence
    found = []
    for line in run.with_suffix(".truth.vcf").read_text().splitlines():
        if not line.endswith("AF=0.5"):
            continue
        _, position, _, ref, alt, *_ = line.split("\t")
        start = int(position) - 1
        after = stop = start + len(ref)
        while bases[stop] == bases[after]:
            stop += 1
        left, right = bases[start - FLANK : start], bases[after : stop + FLANK]
        found.append(Heterozygote(start, (left + ref + right, left + alt + right)))
    return found


def versions(run: Path) -> Iterator[tuple[pysam.AlignedSegment, tuple[str, str, str]]]:
    """Each input record, with its true, stored and called bases along the reference."""
    waiting: dict[str, str] = {}  # Realignment changes the order of a few records.
    with (
        pysam.AlignmentFile(run) as stored,
        pysam.AlignmentFile(run.with_suffix(".out") / "reads.bam") as called,
        pysam.FastxFile(str(run.with_suffix(".truth.fasta"))) as truth,
    ):
        for record, true in zip(stored, truth, strict=True):
            while true.name not in waiting:
                new = next(called)
                waiting[new.query_name] = new.query_sequence
            bases = reverse_complement(true.sequence) if record.is_reverse else true.sequence
            yield record, (bases, record.query_sequence, waiting.pop(true.name))


def score(run: Path) -> Score:
    sites = heterozygotes(run)
    positions = [site.position for site in sites]
    errors = np.zeros(3, int)
    support = np.zeros((len(sites), 3, 2), int)
    reads = 0
    for record, sequences in versions(run):
        reads += 1
        covered = range(
            bisect_left(positions, record.reference_start), bisect_left(positions, record.reference_end)
        )
        for version, bases in enumerate(sequences):
            if bases != sequences[TRUE]:
                errors[version] += edlib.align(bases, sequences[TRUE])["editDistance"]
            for site in covered:
                support[site, version] += [allele in bases for allele in sites[site].alleles]
    return Score(reads, sites, errors, support)


def print_worst(score: Score) -> None:
    harm = abs(score.harm())
    rows = []
    for row in np.argsort(-harm)[:WORST_SHOWN]:
        site = score.sites[row]
        counts = [f"{ref} and {alt}" for ref, alt in score.support[row]]
        rows.append([f"{site.position + 1:,}", " and ".join(site.alleles), *counts, f"{harm[row]:.1f}"])
    header = ["Position", "Alleles", "True reads", "Stored", "Called", "Move"]
    print_table("The heterozygotes that moved furthest from their true share", header, rows)


def compare_genomes(folder: Path, sizes: list[int]) -> list[str]:
    """The result is what falls short."""
    runs = [simulated(folder / f"{size}.bam", size, 30) for size in sizes]
    calibrate(simulated(folder / "warm.bam", 20_000, 30))  # This compiles the kernels.
    # A child starts with the peak memory of its parent, so all are measured before any is scored.
    costs = list(map(calibrate, runs))
    scores = list(map(score, runs))
    rows = {
        "Reads": [f"{each.reads:,}" for each in scores],
        "Errors left, as a ratio to the stored calls'": [f"{each.error_ratio:.3f}" for each in scores],
        "Peak MB": [f"{cost.megabytes:.0f}" for cost in costs],
        "CPU seconds": [f"{cost.cpu_seconds:.0f}" for cost in costs],
        "Heterozygotes": [f"{len(each.support):,}" for each in scores],
        "Largest move that chance allows": [f"{each.chance():.1f}" for each in scores],
    }
    kinds = {
        "Stored to called": lambda each: each.moves(STORED, CALLED),
        "Stored to called, away from the true share": Score.harm,
        "True to stored": lambda each: each.moves(TRUE, STORED),
        "True to called": lambda each: each.moves(TRUE, CALLED),
    }
    for name, moves in kinds.items():
        cells = [f"{abs(moves(each)).max():.1f}, {each.beyond_chance(moves(each))}" for each in scores]
        rows[f"{name}: largest move, and those beyond chance"] = cells
    rows["Heterozygotes at which an allele lost half its reads"] = [f"{each.lost():,}" for each in scores]
    header = ["Bases", *(f"{size:,}" for size in sizes)]
    print_table("Diploid genomes at 30×", header, [[name, *cells] for name, cells in rows.items()])
    with redirect_stdout(sys.stderr):  # This is for whoever looks into a fault, and not for the page.
        print_worst(scores[-1])

    faults = []
    for size, cost, each in zip(sizes, costs, scores, strict=True):
        if abs(each.error_ratio / scores[0].error_ratio - 1) > RATIO_TOLERANCE:
            faults.append(f"{size:,} bases: the error ratio is not within 10% of the first genome's")
        if cost.megabytes >= MOST_MEGABYTES:
            faults.append(f"{size:,} bases: it needs 1 GB")
        if moved := each.beyond_chance(each.harm()):
            faults.append(f"{size:,} bases: {moved} heterozygotes move away by more than chance")
    return faults


def pile_up(folder: Path, reads: int) -> Path:
    """A pile of ``reads`` on 1,000 bases. Those of a depth of 10,000 are repeated to make up the number."""
    source = simulated(folder / "deep.bam", 1000, 10_000)
    run = folder / f"pile{reads}.bam"
    if Path(f"{run}.bai").exists():
        return run
    with (
        pysam.AlignmentFile(source) as deep,
        pysam.AlignmentFile(run, "wb", template=deep, format_options=["level=1"]) as pile,
    ):
        total = deep.mapped
        for number, record in enumerate(deep):
            for copy in range(number * reads // total, (number + 1) * reads // total):
                record.query_name = f"read{copy}"
                pile.write(record)
    pysam.index(str(run))
    return run


def compare_pile_ups(folder: Path, sizes: list[int]) -> list[str]:
    costs = {reads: calibrate(pile_up(folder, reads)) for reads in sizes}
    rows = [
        [f"{reads:,}", f"{cost.megabytes:.0f}", f"{cost.cpu_seconds:.0f}"] for reads, cost in costs.items()
    ]
    print_table("Pile-ups", ["Reads", "Peak MB", "CPU seconds"], rows)
    return [
        f"{reads:,} reads: it needs 1 GB" for reads, cost in costs.items() if cost.megabytes >= MOST_MEGABYTES
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genomes", type=int, nargs="*", default=[200_000, 20_000_000], metavar="BASES")
    parser.add_argument("--pile-ups", type=int, nargs="*", default=[100_000, 1_000_000], metavar="READS")
    parser.add_argument("--folder", type=Path, help="keep the simulated runs here, and use them again")
    args = parser.parse_args()
    faults = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or Path(scratch)
        if args.genomes:
            faults += compare_genomes(folder, args.genomes)
        if args.pile_ups:
            faults += compare_pile_ups(folder, args.pile_ups)
    if faults:
        print(*faults, sep="\n", file=sys.stderr)
        sys.exit(LIMIT_MISSED)


if __name__ == "__main__":
    main()
