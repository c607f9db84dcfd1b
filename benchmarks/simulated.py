"""Measure accuracy on simulated runs, and print the tables of docs/results.md."""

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


def phased() -> None:
    rows = []
    for rate in (0.002, 0.005, 0.01):
        options = {"flows": 260, "flow_order": "ion", "phasing": (rate, rate, 0.0005)}
        ratios = [error_ratio([simulate(500, noise=noise, **options)]) for noise in PHASED_NOISES]
        rows.append([f"{rate:.1%}", *(f"{ratio:.2f}" for ratio in ratios)])
    print_table("Phased signals", ["Phasing rates", *(f"{noise} × noise" for noise in PHASED_NOISES)], rows)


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


TABLES = {"phased": phased, "two-strains": two_strains, "qualities": quality_bands}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=TABLES, help="print this table; may be repeated")
    warnings.simplefilter("ignore", calibrator.CalibratorWarning)
    for name in parser.parse_args().only or TABLES:
        TABLES[name]()


if __name__ == "__main__":
    main()
