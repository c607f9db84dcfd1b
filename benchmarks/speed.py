"""Time whole processes beside other programs on the same file, and print the tables of docs/results.md.

Commands take turns, and each one's quickest turn counts, so that a busy machine slows them all alike.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import pysam

from benchmarks.processes import CALIBRATOR, Cost, measure
from benchmarks.tables import print_table

BIOPYTHON = "import sys; from Bio import SeqIO; SeqIO.convert(sys.argv[1], 'sff-trim', sys.argv[2], 'fastq')"
FIRST_READS = "import sys, calibrator as c; c.write(next(c.open(sys.argv[1]))[:1000], sys.argv[2])"
LIKE_A_PLATE = "--reads 100000 --flows 1779 --fragment-length 490 --genome-size 11000 --noise 0.9"
LIKE_AMPLICONS = "--reads 100000 --flows 400 --genome-size 200 --primer GTGYCAGCMGCCGCGGTAA"
LIKE_A_PANEL = "--panel 20 --reads 4000 --flow-order ion --noise 0.6 --phasing 0.005,0.005,0.0005"
LIKE_A_BACTERIUM = "--flows 800 --fragment-length 400 --noise 0.9"
ION_COPIES = 25
ULTIMA_BASES = 2_100_000  # At 30× this gives over 200,000 reads.
HUMAN_BASES = 3_100_000_000


def take_turns(commands: dict[str, list], turns: int) -> dict[str, Cost]:
    costs = [{name: measure(command) for name, command in commands.items()} for _ in range(turns)]
    return {name: min(turn[name] for turn in costs) for name in commands}


def show(title: str, costs: dict[str, Cost]) -> None:
    """The first command is the peer that the others are compared with."""
    peer = next(iter(costs.values())).seconds
    rows = [
        [
            name,
            f"{cost.seconds:.2f}",
            f"{cost.seconds / peer:.2f}",
            f"{cost.cpu_seconds:.1f}",
            f"{cost.megabytes:.0f}",
        ]
        for name, cost in costs.items()
    ]
    print_table(title, ["Command", "Seconds", "Ratio", "CPU seconds", "Peak MB"], rows)


def simulated(options: str, path: Path) -> Path:
    measure([*CALIBRATOR, "simulate", *options.split(), "-o", path])
    return path


def biopython(run: Path, scratch: Path) -> dict[str, list]:
    return {"Biopython, to FASTQ": [sys.executable, "-c", BIOPYTHON, run, scratch / "reads.fastq"]}


def benchmark_sff(scratch: Path, args: argparse.Namespace) -> None:
    run = args.sff or simulated(LIKE_A_PLATE, scratch / "run.sff")
    fastq = scratch / "reads.fastq"
    small = scratch / "small.sff"
    calibrate = [*CALIBRATOR, "calibrate", "-o", scratch]
    measure([sys.executable, "-c", FIRST_READS, run, small])
    commands = biopython(run, scratch)
    if shutil.which("vsearch"):
        commands["vsearch, to FASTQ"] = ["vsearch", "--sff_convert", run, "--sff_clip", "--fastqout", fastq]
    commands |= {
        "`convert`, to FASTQ": [*CALIBRATOR, "convert", run, "-o", fastq],
        "`calibrate`, 1,000 reads": [*calibrate, small],
        "`calibrate --method ffcm`": [*calibrate, run, "--method", "ffcm"],
        "`calibrate`": [*calibrate, run],
    }
    costs = take_turns(commands, args.turns)
    report = json.loads((scratch / "report.json").read_text())
    if not args.quick:
        costs["`calibrate`, ten times the size"] = measure([*calibrate, *[run] * 10])
        empty_cache = str(scratch / "cache")
        costs["`calibrate`, 1,000 reads, not compiled"] = measure(
            [*calibrate, small], NUMBA_CACHE_DIR=empty_cache
        )
    reads = report["reads"]
    show(f"SFF: method {report['method']}, {reads['written']:,} of {reads['input']:,} reads written", costs)


def benchmark_diverse(scratch: Path, args: argparse.Namespace) -> None:
    """Runs with many places. The last one fills their table, which is the worst case for memory."""
    calibrate = [*CALIBRATOR, "calibrate", "-o", scratch]
    run = simulated(f"{LIKE_A_BACTERIUM} --genome-size 2000000 --reads 200000", scratch / "run.sff")
    small = simulated(f"{LIKE_A_BACTERIUM} --genome-size 2000000 --reads 20000", scratch / "small.sff")
    commands = biopython(run, scratch) | {
        "`calibrate`, 2 Mb, 200,000 reads": [*calibrate, run],
        "`calibrate`, 2 Mb, 20,000 reads": [*calibrate, small],
    }
    costs = take_turns(commands, 2)
    if not args.quick:
        large = simulated(f"{LIKE_A_BACTERIUM} --genome-size 10000000 --reads 600000", scratch / "large.sff")
        costs["`calibrate`, 10 Mb, 600,000 reads"] = measure([*calibrate, large])
    show("Diverse runs", costs)


def benchmark_samples(scratch: Path, args: argparse.Namespace) -> None:
    for library, options in (("amplicon", LIKE_AMPLICONS), ("shotgun", LIKE_A_PLATE)):
        run = simulated(f"{options} --barcodes 96", scratch / "pool.sff")
        calibrate = [*CALIBRATOR, "calibrate", run, "-o", scratch / library]
        commands = {
            "`calibrate`": calibrate,
            "`calibrate --samples`": [*calibrate, "--samples", scratch / "pool.sheet.tsv"],
        }
        show(f"96 barcodes, {library}", take_turns(commands, args.turns))


def repeated(run: Path, copies: int, path: Path) -> Path:
    """The records over and over, under new names. Copies side by side would compress unlike any run."""
    with pysam.AlignmentFile(str(run), check_sq=False) as source:
        header = source.header.to_dict() | {"HD": {"VN": "1.6", "SO": "unsorted"}}
        records = [(record.query_name, record) for record in source]
    with pysam.AlignmentFile(str(path), "wb", header=header, threads=2) as output:
        for copy in range(copies):
            for name, record in records:
                record.query_name = f"{copy}.{name}"
                output.write(record)
    return path


def benchmark_ion(scratch: Path, args: argparse.Namespace) -> None:
    original = args.bam or simulated(LIKE_A_PANEL, scratch / "panel.bam")
    run = repeated(original, ION_COPIES, scratch / "run.bam")
    calibrate = [*CALIBRATOR, "calibrate", "-o", scratch / "out"]
    commands = {
        "`samtools view -b`": ["samtools", "view", "-b", "-o", scratch / "copy.bam", run],
        "`convert`, to FASTQ": [*CALIBRATOR, "convert", run, "-o", scratch / "reads.fastq"],
        "`calibrate`": [*calibrate, run],
        "`calibrate --aligned`": [*calibrate, run, "--aligned"],
    }
    costs = take_turns(commands, args.turns)
    if not args.quick:
        large = repeated(original, 10 * ION_COPIES, scratch / "large.bam")
        costs["`calibrate --aligned`, ten times the size"] = measure([*calibrate, large, "--aligned"])
    show(f"Ion Torrent BAM with ZM, {ION_COPIES} times over", costs)


def ultima_run(bases: int, stem: Path) -> tuple[Path, list]:
    """A BAM file, and the arguments that name the same reads as CRAM."""
    bam = simulated(f"--ultima --binned --genome-size {bases}", stem.with_suffix(".bam"))
    cram = stem.with_suffix(".cram")
    reference = stem.with_suffix(".reference.fasta")
    measure(["samtools", "view", "-@2", "-C", "-T", reference, "--write-index", "-o", cram, bam])
    return bam, [cram, "--reference", reference]


def benchmark_ultima(scratch: Path, args: argparse.Namespace) -> None:
    bam, cram = ultima_run(ULTIMA_BASES, scratch / "run")
    copy = ["samtools", "view", "-b", "-o", scratch / "copy.bam"]
    calibrate = [*CALIBRATOR, "calibrate", "-o", scratch / "out", "--aligned"]
    commands = {
        "`samtools view -b`, of BAM": [*copy, bam],
        "`samtools view -b`, of CRAM": [*copy, *cram],
        "`calibrate --aligned`, of BAM": [*calibrate, bam],
        "`calibrate --aligned`, of CRAM": [*calibrate, *cram],
    }
    costs = take_turns(commands, args.turns)
    core_hours = costs["`calibrate --aligned`, of CRAM"].cpu_seconds * HUMAN_BASES / ULTIMA_BASES / 3600
    if not args.quick:
        _, large = ultima_run(10 * ULTIMA_BASES, scratch / "large")
        costs["`calibrate --aligned`, of CRAM, ten times the size"] = measure([*calibrate, *large])
    show(f"Ultima Genomics: a 30× human genome would take {core_hours:.1f} core-hours", costs)


PARTS = {
    "sff": benchmark_sff,
    "diverse": benchmark_diverse,
    "samples": benchmark_samples,
    "ion": benchmark_ion,
    "ultima": benchmark_ultima,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run; may be repeated")
    parser.add_argument("--sff", type=Path, help="a run of about 100,000 reads (default: a simulated one)")
    parser.add_argument(
        "--bam", type=Path, help="a small aligned BAM with ZM tags, to repeat (default: a simulated one)"
    )
    parser.add_argument("--turns", type=int, default=3, help="at least 2, since the first may compile")
    parser.add_argument("--quick", action="store_true", help="leave out the largest runs")
    args = parser.parse_args()
    chosen = args.only or PARTS
    if {"ion", "ultima"} & set(chosen) and not shutil.which("samtools"):
        parser.error("the parts ion and ultima need samtools")
    for part in chosen:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[part](Path(folder), args)


if __name__ == "__main__":
    main()
