"""Measure accuracy on simulated runs, and print the tables of docs/accuracy.md.

All of them together take about ten minutes.
"""

import argparse
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import calibrator
from benchmarks.scoring import by_key, count_errors, recall
from benchmarks.tables import print_table
from calibrator import Reads, simulate
from calibrator.core.limits import MAX_QUALITY
from calibrator.simulation import Simulated, random_genome
from calibrator.simulation.genomes import reverse_complement

HARMLESS = {
    "454": {},
    "Ion, a caller that mends half of the rounding errors": {"flow_order": "ion", "mended": 0.5},
    "Ion, 80% mended": {"flow_order": "ion", "mended": 0.8},
    "Ion, 97% mended": {"flow_order": "ion", "mended": 0.97},
}
SCORED = 20_000  # This many reads of the large run are scored.
AMPLICONS = 200
# Here `fixed` gives the instrument's calls, and `auto` chooses `context`.
AMPLICON_METHODS = ("ffcm", "chain", "auto", "consensus")
NOISY_AMPLICONS = 120
PHASED_NOISES = (0.6, 0.8, 1.0)
COVERAGES = (0.5, 1.2, 2, 5, 30)
QUALITY_READS = 6_000
STRAINS = (
    ("A", "AA"),
    ("AAA", "AA"),
    ("AAAAA", "AAAAAA"),
    ("AAAAAA", "AAAAA"),
    ("AAG", "AGG"),
    ("AAA", "AGA"),
)
SHARES = (0.5, 0.1, 0.02)
READS_PER_AMPLICON = 1_000


def errors(run: Simulated, reads: Reads) -> int:
    return count_errors(dict(zip(run.reads.names, run.sequences, strict=True)), by_key(reads))


def error_ratio(runs: list[Simulated], method: str = "auto") -> float:
    """Our errors over those of the stored calls, pooled over the runs."""
    ours = sum(errors(run, recall(run.reads, method)) for run in runs)
    return ours / sum(errors(run, run.reads) for run in runs)


def no_harm() -> None:
    draws_by_size = {50: 20, 200: 10, 5000: 1}
    rows = []
    for name, options in HARMLESS.items():
        row = [name]
        for reads, draws in draws_by_size.items():
            runs = [simulate(reads, seed=seed, **options) for seed in range(draws)]
            row.append(f"{error_ratio(runs):.2f}")
        rows.append(row)
    header = ["Stored as", *(f"{reads:,} reads" for reads in draws_by_size)]
    print_table("No coverage, no drift", header, rows)


def amplicon_with_long_homopolymer(seed: int) -> Simulated:
    """200 to 800 reads of one amplicon of 60 to 250 bases, with a homopolymer of 7 to 14."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(60, 251))
    length = int(rng.integers(7, 15))
    flanks = random_genome(size - length, seed=seed)
    position = int(rng.integers(10, len(flanks) - 10))
    neighbours = flanks[position - 1 : position + 1]
    base = rng.choice([base for base in "ACGT" if base not in neighbours])
    template = flanks[:position] + base * length + flanks[position:]
    reads = int(rng.choice([200, 400, 800]))
    return simulate(reads, templates=[template], amplicon=True, flows=2 * size + 40, seed=seed)


def judge_longest_homopolymer(run: Simulated, called: Reads) -> tuple[float, bool]:
    """The percentage of reads that have its length right, and whether the commonest call is right."""
    flow = run.lengths[0].argmax()
    true_length = run.lengths[0, flow]
    calls = called.stored_lengths()[:, flow]
    return 100 * np.mean(calls == true_length), np.bincount(calls).argmax() == true_length


def long_homopolymers() -> None:
    gains: dict[str, list[float]] = {method: [] for method in AMPLICON_METHODS}
    wrong_majorities = dict.fromkeys(AMPLICON_METHODS, 0)
    for seed in range(AMPLICONS):
        run = amplicon_with_long_homopolymer(seed)
        stored_share, stored_is_right = judge_longest_homopolymer(run, run.reads)
        for method in AMPLICON_METHODS:
            share, is_right = judge_longest_homopolymer(run, recall(run.reads, method=method))
            gains[method].append(share - stored_share)
            wrong_majorities[method] += bool(stored_is_right and not is_right)
    rows = [
        [method, str(wrong_majorities[method]), f"{min(points):+.1f}", f"{np.mean(points):+.1f}"]
        for method, points in gains.items()
    ]
    header = ["Method", "Majority calls made wrong", "Right reads, in points: worst", "Mean"]
    print_table(f"One long homopolymer, in {AMPLICONS} amplicons", header, rows)


def noisy_amplicon(seed: int) -> Simulated:
    """One amplicon of 20 to 80 bases with 1.7 or 2 times the default noise, stored as by 454 or Ion."""
    rng = np.random.default_rng(seed)
    reads = int(rng.choice([300, 1000]))
    template = random_genome(int(rng.integers(20, 81)), seed=seed)
    noise = float(rng.choice([1.7, 2]))
    storage = list(HARMLESS.values())[seed % 3]
    return simulate(reads, templates=[template], amplicon=True, flows=200, noise=noise, seed=seed, **storage)


def noisy_amplicons() -> None:
    runs = [noisy_amplicon(seed) for seed in range(NOISY_AMPLICONS)]
    rows = []
    for method in ("auto", "chain"):
        ratios = np.array([error_ratio([run], method=method) for run in runs])
        rows.append([method, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", str((ratios > 1.05).sum())])
    header = ["Method", "Median error ratio", "Worst", "Runs above 1.05"]
    print_table(f"{NOISY_AMPLICONS} short, noisy amplicons", header, rows)


def phased() -> None:
    rows = []
    for rate in (0.002, 0.005, 0.01):
        options = {"flows": 260, "flow_order": "ion", "phasing": (rate, rate, 0.0005)}
        ratios = [error_ratio([simulate(500, noise=noise, **options)]) for noise in PHASED_NOISES]
        rows.append([f"{rate:.1%}", *(f"{ratio:.2f}" for ratio in ratios)])
    print_table("Phased signals", ["Phasing rates", *(f"{noise} × noise" for noise in PHASED_NOISES)], rows)


def large_genome() -> None:
    run = simulate(300_000, flows=500, genome_size=5_000_000)
    some, rows = run[:SCORED], []
    for method in ("chain", "context"):
        called = recall(run.reads, method=method)[:SCORED]
        rows.append([method, f"{errors(some, called) / errors(some, some.reads):.2f}"])
    print_table("A 5 Mb genome at 20×", ["Method", "Error ratio"], rows)


def rare_strain_shares(length: int, other: int, noise: float) -> list[float]:
    """By rounding, auto and chain, where exactly 2% of the reads have the ``other`` length."""
    flanks = random_genome(120, seed=1)
    strains = [f"{flanks[:60]}C{'A' * size}T{flanks[60:]}" for size in (length, other)]
    marker = f"{flanks[56:60]}C{'A' * other}T"
    run = simulate(25_000, flows=240, templates=strains, weights=[98, 2], amplicon=True, noise=noise)
    is_rare = np.array([marker in read for read in run.sequences])
    reads = run.reads[np.union1d(np.flatnonzero(is_rare)[:400], np.flatnonzero(~is_rare)[:19_600])]
    versions = reads, recall(reads), recall(reads, method="chain")
    return [np.mean([marker in read for read in version.sequences()]) for version in versions]


def rare_strain() -> None:
    rows = []
    for length, other in ((1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3), (4, 5), (5, 4), (5, 6), (6, 5)):
        shares = *rare_strain_shares(length, other, 1.0), *rare_strain_shares(length, other, 1.3)[:2]
        rows.append([f"{length} → {other}", *(f"{share:.1%}" for share in shares)])
    header = ["Homopolymer", "Rounding", "auto", "chain", "Noisy: rounding", "Noisy: auto"]
    print_table("A 2% variant in a mixture", header, rows)


def two_strains() -> None:
    """One run has an amplicon for each pair of strains, each share, and one strand or two for the second."""
    cases = list(product(STRAINS, (2, 1), SHARES))
    templates = []
    weights = []
    markers = []
    for seed, (strains, strands, share) in enumerate(cases):
        flanks = random_genome(100, seed=seed)
        usual, variant = (f"{flanks[:50]}C{middle}T{flanks[50:]}" for middle in strains)
        templates += [usual, reverse_complement(usual), variant, reverse_complement(variant)]
        weights += [(1 - share) / 2, (1 - share) / 2, share / strands, share - share / strands]
        markers.append(variant[46:-46])
    options = {"templates": templates, "weights": weights, "amplicon": True, "both_strands": False}
    run = simulate(READS_PER_AMPLICON * len(cases), flows=240, **options)
    called = np.array(recall(run.reads).sequences())
    case_of_read, template_of_case = np.divmod(run.origins.template, 4)
    cells = []
    for number, marker in enumerate(markers):
        is_own = case_of_read == number
        found = np.mean([marker in read or reverse_complement(marker) in read for read in called[is_own]])
        cells.append(f"{np.mean(template_of_case[is_own] >= 2):.1%} → {found:.1%}")
    by_strains = np.reshape(cells, (len(STRAINS), -1)).tolist()
    rows = [[" and ".join(strains), *own] for strains, own in zip(STRAINS, by_strains, strict=True)]
    header = [f"{share:.0%}{where}" for where in ("", ", on one strand") for share in SHARES]
    print_table("The second strain's true and called share", ["Strains", *header], rows)


def measure_bands(run: Simulated, folder: Path) -> list[str]:
    calibrator.write(recall(run.reads), folder / "reads.fastq")
    pairs = zip(run.reads.names, run.sequences, strict=True)
    (folder / "truth.fasta").write_text("".join(f">{read}\n{bases}\n" for read, bases in pairs))
    result = calibrator.evaluate(folder / "reads.fastq", reference=folder / "truth.fasta", threads=1)
    cells = dict.fromkeys(range(0, MAX_QUALITY, 10), "")
    for band in result.inputs[0].qualities:
        cells[band.lowest] = f"{band.predicted:.1f} / {band.observed or np.inf:.1f}"
    return list(cells.values())


def quality_bands() -> None:
    unrelated = simulate(QUALITY_READS)
    bases = sum(map(len, unrelated.sequences))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        rows.append(["None", *measure_bands(unrelated, Path(folder))])
        for coverage in COVERAGES:
            run = simulate(QUALITY_READS, genome_size=round(bases / coverage))
            rows.append([f"{coverage}×", *measure_bands(run, Path(folder))])
    header = ["Coverage", "0–9", "10–19", "20–29", "30–39", "40–41"]
    print_table("Predicted / observed quality", header, rows)


TABLES = {
    "no-harm": no_harm,
    "long-homopolymers": long_homopolymers,
    "noisy-amplicons": noisy_amplicons,
    "phased": phased,
    "rare-strain": rare_strain,
    "two-strains": two_strains,
    "qualities": quality_bands,
    "large-genome": large_genome,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=TABLES, help="print this table; may be repeated")
    # Some methods are forced on runs that do not suit them, and say so.
    warnings.simplefilter("ignore", calibrator.CalibratorWarning)
    for name in parser.parse_args().only or TABLES:
        TABLES[name]()


if __name__ == "__main__":
    main()
