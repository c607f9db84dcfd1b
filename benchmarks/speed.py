"""Time whole processes beside other programs on the same file, and print the table of docs/results.md.

Commands take turns, and each one's quickest turn counts, so that a busy machine slows them all alike. The
runs of ten times the size are timed once, and need 12 GB in the temporary folder.
"""

import argparse
import compileall
import os
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pysam

import calibrator
from benchmarks.processes import CALIBRATOR, Cost, measure
from benchmarks.tables import print_row, print_table

BIOPYTHON = "import sys; from Bio import SeqIO; SeqIO.convert(sys.argv[1], 'sff-trim', sys.argv[2], 'fastq')"
LIKE_A_PLATE = "--flows 1779 --fragment-length 490 --genome-size 11000 --noise 0.9"
LIKE_A_PANEL = "--panel 20 --reads 4000 --flow-order ion --noise 0.6 --phasing 0.005,0.005,0.0005"
PLATE_READS = 100_000
ION_COPIES = 25
ULTIMA_BASES = 2_100_000  # At 30× this gives over 200,000 reads.
LARGER = 10
SFF_START = struct.Struct(">8sQIIH")  # The magic bytes, the index's offset and size, the reads, its own size.
HEADER = ["Job", "Peer", "Peer's seconds", "Seconds", "Ratio", "CPU seconds", "Peak MB"]
HEADER += ["Seconds at ten times the size", "Peak MB at that size"]


class Row(NamedTuple):
    job: str
    peer_name: str
    peer: Cost
    cost: Cost
    larger: Cost | None = None

    def cells(self) -> list[str]:
        cost, peer = self.cost, self.peer
        cells = [self.job, self.peer_name, f"{peer.seconds:.1f}", f"{cost.seconds:.1f}"]
        cells += [f"{cost.seconds / peer.seconds:.2f}", f"{cost.cpu_seconds:.1f}", f"{cost.megabytes:.0f}"]
        return cells + (
            [f"{self.larger.seconds:.0f}", f"{self.larger.megabytes:.0f}"] if self.larger else ["", ""]
        )


def take_turns(commands: list[list], turns: int) -> list[Cost]:
    costs = [list(map(measure, commands)) for _ in range(turns)]
    return [min(own) for own in zip(*costs, strict=True)]


def simulated(options: str, path: Path) -> Path:
    measure([*CALIBRATOR, "simulate", *options.split(), "-o", path])
    return path


def calibrating(run: Path, scratch: Path, *options: object) -> list:
    return [*CALIBRATOR, "calibrate", run, "-o", scratch / "out", *options]


def copying(run: Path, scratch: Path) -> list:
    return ["samtools", "view", "-b", "-o", scratch / "copy.bam", run]


def repeated_sff(run: Path, copies: int, path: Path) -> Path:
    """The reads over and over, without the index that may follow them."""
    with run.open("rb") as source, path.open("wb") as output:
        magic, index, _, reads, start = SFF_START.unpack(source.read(SFF_START.size))
        output.write(SFF_START.pack(magic, 0, 0, copies * reads, start) + source.read(start - SFF_START.size))
        for _ in range(copies):
            source.seek(start)
            while block := source.read(min((index or run.stat().st_size) - source.tell(), 1 << 20)):
                output.write(block)
    return path


def repeated(run: Path, copies: int, path: Path, level: int = 6) -> Path:
    """The records over and over, under new names. Copies side by side would compress unlike any run."""
    with pysam.AlignmentFile(str(run), check_sq=False) as source:
        header = source.header.to_dict() | {"HD": {"VN": "1.6", "SO": "unsorted"}}
        records = [(record.query_name, record) for record in source]
    with pysam.AlignmentFile(
        str(path), "wb", header=header, threads=2, format_options=[f"level={level}"]
    ) as output:
        for copy in range(copies):
            for name, record in records:
                record.query_name = f"{copy}.{name}"
                output.write(record)
    return path


def end_to_end(run: Path, copies: int, path: Path) -> Path:
    """A sorted file's one contig over and over, which takes far less time than to simulate a longer one."""
    with pysam.AlignmentFile(str(run)) as source:
        header = source.header.to_dict()
    (contig,) = header["SQ"]
    header["SQ"] = [{"SN": contig["SN"], "LN": copies * contig["LN"]}]
    with pysam.AlignmentFile(str(path), "wb", header=header, threads=2, format_options=["level=1"]) as output:
        for copy in range(copies):
            with pysam.AlignmentFile(str(run)) as source:
                for record in source:
                    record.reference_start += copy * contig["LN"]
                    output.write(record)
    return path


def benchmark_sff(scratch: Path, args: argparse.Namespace) -> Iterator[Row]:
    run = args.sff or simulated(f"{LIKE_A_PLATE} --reads {args.reads}", scratch / "run.sff")
    methods = {
        f"`calibrate`, {args.reads:,} reads of 1,779 flows": [],
        "`--method ffcm`": ["--method", "ffcm"],
    }
    biopython = [sys.executable, "-c", BIOPYTHON, run, scratch / "reads.fastq"]
    commands = [calibrating(run, scratch, *options) for options in methods.values()]
    peer, *costs = take_turns([biopython, *commands], args.turns)
    large = None if args.quick else repeated_sff(run, LARGER, scratch / "large.sff")
    for (job, options), cost in zip(methods.items(), costs, strict=True):
        larger = measure(calibrating(large, scratch, *options)) if large else None
        yield Row(job, "Biopython, to FASTQ", peer, cost, larger)
    if not args.quick:
        small = simulated(f"{LIKE_A_PLATE} --reads 1000", scratch / "small.sff")
        first = measure(calibrating(small, scratch), NUMBA_CACHE_DIR=str(scratch / "cache"))
        yield Row("A first run, 1,000 reads", "The same, on the large file", peer, first)


def benchmark_ion(scratch: Path, args: argparse.Namespace) -> Iterator[Row]:
    original = args.bam or simulated(LIKE_A_PANEL, scratch / "panel.bam")
    copies = max(ION_COPIES * args.reads // PLATE_READS, 1)
    run = repeated(original, copies, scratch / "run.bam")
    peer, cost = take_turns([copying(run, scratch), calibrating(run, scratch)], args.turns)
    larger = None
    if not args.quick:
        larger = measure(calibrating(repeated(original, LARGER * copies, run, level=1), scratch))
    yield Row(f"Ion Torrent `ZM`, {copies} times over", "`samtools view -b`", peer, cost, larger)


def benchmark_ultima(scratch: Path, args: argparse.Namespace) -> Iterator[Row]:
    bases = ULTIMA_BASES * args.reads // PLATE_READS
    run = simulated(f"--ultima --binned --genome-size {bases}", scratch / "run.bam")
    unindexed = scratch / "unindexed.bam"
    os.link(run, unindexed)
    commands = [calibrating(each, scratch, "--aligned") for each in (run, unindexed)]
    peer, with_index, without = take_turns([copying(run, scratch), *commands], args.turns)
    yield Row("Ultima, aligned in and out", "`samtools view -b`", peer, with_index)
    larger = None
    if not args.quick:
        larger = measure(calibrating(end_to_end(run, LARGER, scratch / "large.bam"), scratch, "--aligned"))
    yield Row("The same, with no index", "`samtools view -b`", peer, without, larger)


def benchmark_samples(scratch: Path, args: argparse.Namespace) -> Iterator[Row]:
    run = simulated(f"{LIKE_A_PLATE} --reads {args.reads} --barcodes 96", scratch / "pool.sff")
    sheet = ["--samples", scratch / "pool.sheet.tsv"]
    peer, cost = take_turns([calibrating(run, scratch), calibrating(run, scratch, *sheet)], args.turns)
    larger = None
    if not args.quick:
        larger = measure(calibrating(repeated_sff(run, LARGER, scratch / "large.sff"), scratch, *sheet))
    yield Row("`--samples`, 96 barcodes, shotgun", "The same with no sheet", peer, cost, larger)


PARTS = {"sff": benchmark_sff, "ion": benchmark_ion, "ultima": benchmark_ultima, "samples": benchmark_samples}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run; may be repeated")
    parser.add_argument(
        "--sff", type=Path, help="a run of 100,000 reads of 1,779 flows (default: a simulated one)"
    )
    parser.add_argument(
        "--bam", type=Path, help="a small aligned BAM with ZM tags, to repeat (default: a simulated one)"
    )
    parser.add_argument(
        "--reads", type=int, default=PLATE_READS, help="of the SFF files; the others keep pace"
    )
    parser.add_argument("--turns", type=int, default=2, help="at least 2, since the first may compile")
    parser.add_argument("--quick", action="store_true", help="leave out the first run and the largest ones")
    args = parser.parse_args()
    chosen = args.only or PARTS
    if {"ion", "ultima"} & set(chosen) and not shutil.which("samtools"):
        parser.error("the parts ion and ultima need samtools")
    # pip leaves an installed package with its bytecode, which a checkout may lack.
    compileall.compile_dir(Path(calibrator.__file__).parent, quiet=1)
    print_table("Throughput", HEADER)
    for part in chosen:
        with tempfile.TemporaryDirectory() as folder:
            for row in PARTS[part](Path(folder), args):
                print_row(row.cells())


if __name__ == "__main__":
    main()
