"""Compare our methods with a general read corrector, and print that table of docs/results.md.

FOLDER is as for benchmarks.accuracy. IonHammer comes from Debian's package spades.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import edlib
import numpy as np

import calibrator
from benchmarks.scoring import by_key, count_indels, private_variants, read_key, recall, sequences_in
from benchmarks.tables import print_table
from calibrator import Calibrator, Reads
from calibrator.simulation.genomes import reverse_complement

IONHAMMER = Path("/usr/libexec/spades/spades-ionhammer")
IONHAMMER_SETTINGS = Path("/usr/share/spades/configs/ionhammer/ionhammer.cfg")
DEEP_RUNS = ("454-dengue-pattern-b", "454-16s-amplicon", "ion-ecoli-fz", "ion-human-zm")
SPIKED_RUN = "454-dengue-pattern-b"
FLANK = 12

Corrector = Callable[[Reads], dict[str, str]]


def ours(method: str, reads: Reads) -> dict[str, str]:
    return by_key(recall(reads, method))


def ionhammer(fastq: Path) -> list[Path]:
    folder = fastq.parent
    (folder / "dataset.yaml").write_text(json.dumps([{"type": "single", "single reads": [str(fastq)]}]))
    lines = [line.split(":", 1) for line in IONHAMMER_SETTINGS.read_text().splitlines() if ":" in line]
    settings = {name.strip(): value for name, value in lines}
    settings |= {"dataset": folder / "dataset.yaml", "working_dir": folder, "output_dir": folder}
    settings |= {"max_nthreads": 1, "hard_memory_limit": 4}
    (folder / "ionhammer.cfg").write_text("".join(f"{name}: {value}\n" for name, value in settings.items()))
    subprocess.run([IONHAMMER, folder / "ionhammer.cfg"], check=True, capture_output=True)
    return sorted(folder.glob("*.cor.fast*"))


def by_ionhammer(reads: Reads) -> dict[str, str]:
    """A read that the program drops or reverses is put back, so that only its corrections count."""
    given = by_key(reads)
    # Plain numbers are names that no program changes.
    keys = list(map(read_key, reads.names))
    numbered = replace(reads, names=[str(number) for number in range(len(reads))])
    result = dict(given)
    with tempfile.TemporaryDirectory() as scratch:
        fastq = Path(scratch, "reads.fastq")
        calibrator.write(numbered, fastq)
        for path in ionhammer(fastq):
            for number, bases in sequences_in(path).items():
                key = keys[int(number.split("_")[0])]
                result[key] = min(bases, reverse_complement(bases), key=partial(distance, given[key]))
    return result


def distance(part: str, read: str) -> int:
    return edlib.align(part, read, mode="HW")["editDistance"] if part and read else len(part)


def spike(reads: Reads) -> tuple[Reads, dict[str, tuple[str, str]]]:
    """Give each read a private variant in a 1-mer or 2-mer. Returns both alleles, with flanks."""
    stored = reads.stored_lengths()
    called = Calibrator(threads=1).fit(reads).predict(reads)
    eligible = reads.inserts.mask(reads.flows, margin=60) & (stored == called) & (stored > 0) & (stored <= 2)
    rows, flows, steps = private_variants(eligible, stored, np.random.default_rng(1))
    change = np.zeros(stored.shape, int)
    change[rows, flows] = steps
    alleles = {}
    for row, flow, step in zip(rows, flows, steps, strict=True):
        runs = [base * length for base, length in zip(reads.flow_order, stored[row], strict=True)]
        left = "".join(runs[:flow])[-FLANK:]
        right = "".join(runs[flow + 1 :])[:FLANK]
        variant = reads.flow_order[flow] * (stored[row, flow] + step)
        alleles[read_key(reads.names[row])] = (left + runs[flow] + right, left + variant + right)
    calls = reads.stored_calls()
    qualities = np.zeros(stored.shape, np.uint8)
    qualities[np.repeat(np.arange(len(reads)), np.diff(calls.offsets)), calls.flows] = calls.qualities
    signals = (reads.signals + change).astype(np.float32)
    return replace(reads, signals=signals).with_lengths(stored + change, qualities), alleles


def share_kept(alleles: dict[str, tuple[str, str]], reads: dict[str, str]) -> float:
    return np.mean(
        [
            distance(variant, reads[key]) < distance(usual, reads[key])
            for key, (usual, variant) in alleles.items()
        ]
    )


CORRECTORS: dict[str, Corrector] = {
    "calibrator `chain`": partial(ours, "chain"),
    "calibrator, default": partial(ours, "auto"),
    "calibrator `consensus`": partial(ours, "consensus"),
    "IonHammer": by_ionhammer,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    if not IONHAMMER.exists():
        parser.error(f"{IONHAMMER} is missing; install spades")
    warnings.simplefilter("ignore", calibrator.CalibratorWarning)

    rows = {name: [name] for name in CORRECTORS}
    runs = {run: calibrator.read(next((folder / run).glob("run.*"))) for run in DEEP_RUNS}
    for run, reads in runs.items():
        truth = sequences_in(folder / run / "truth.fasta.gz")
        instrument = count_indels(truth, sequences_in(folder / run / "instrument.fasta.gz"))
        for name, correct in CORRECTORS.items():
            rows[name].append(f"{count_indels(truth, correct(reads)) / instrument:.2f}")
    spiked, alleles = spike(runs[SPIKED_RUN])
    for name, correct in CORRECTORS.items():
        rows[name].append(f"{share_kept(alleles, correct(spiked)):.1%}")
    print_table("Indel ratio", ["Tool", *DEEP_RUNS, "Variants kept"], list(rows.values()))


if __name__ == "__main__":
    main()
