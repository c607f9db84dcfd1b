"""The command that compiles every kernel ahead, by running a small simulated job of each kind."""

import argparse
import subprocess
import sys

import numpy as np

from calibrator.cli.main import main
from calibrator.cli.terminal import tell
from calibrator.core import cleanup, kernel_cache
from calibrator.core.processes import calling
from calibrator.core.threads import in_order, thread_count
from calibrator.errors import CalibratorError, OutputError
from calibrator.io.bam.realign import moved_boundaries, pair_for_tags

_DEEP = "--reads 300 --flows 200 --genome-size 1000"
_ION = "--reads 300 --flow-order ion --noise 0.6"
_PHASED = f"{_ION} --phasing 0.005,0.005,0.0005"
_AMPLICONS = (
    "--barcodes 4 --primer GTGYCAGCMGCCGCGGTAA --reverse-primer GGACTACNVGGGTWTCTAAT --genome-size 60"
)
_CUT = "--trim-quality 20 --min-length 10"
_ALIGNED = "--aligned --reference run.reference.fasta"
# The commands of one job share a folder. Jobs that run side by side begin with different kernels.
JOBS = (
    (
        "simulate --ultima --genome-size 3000 --bias 1.5 -o run.bam",
        "calibrate run.bam -o out --format bam --format fastq --changes",
        f"calibrate run.bam -o out {_ALIGNED} --format cram",
        f"calibrate run.bam -o out --aligned {_CUT}",
    ),
    (
        f"simulate --panel 3 {_PHASED} -o run.bam",
        f"calibrate run.bam -o out {_ALIGNED} --format bam --format sff --changes",
        f"calibrate run.bam -o out --aligned {_CUT}",
    ),
    (
        f"simulate {_DEEP} --mended 0.5 -o run.sff",
        "calibrate run.sff -o out --format sff --format fasta --format bam --format h5 --changes",
        "calibrate run.sff -o out --method ffcm",
        "qc run.sff -o out-of-qc",
    ),
    (
        f"simulate --reads 300 --flows 300 {_AMPLICONS} -o run.sff",
        f"calibrate run.sff -o out --samples run.sheet.tsv --format sff --format fastq {_CUT}",
        "calibrate run.sff -o out --split",
    ),
    (
        f"simulate {_PHASED} --flows 120 -o run.wells",
        "calibrate run.wells -o out",
    ),
)


def compile_kernels(args: argparse.Namespace) -> int:
    threads = thread_count(args.threads)
    home = kernel_cache.home()
    if home is None:
        cause = "cannot be written, nor can the user's cache folder; set NUMBA_CACHE_DIR to one that can"
        raise OutputError(kernel_cache.INSTALLATION, cause)
    if not args.quiet:
        tell("Compiling the kernels, which takes a minute or two.")
    for failure in list(in_order(_run_apart, JOBS, threads)):
        if failure:
            raise CalibratorError(f"the kernels could not be compiled: {failure}")
    if not args.quiet:
        tell(f"The kernels are in {home}.")
    return 0


def _run_apart(job: tuple[str, ...]) -> str | None:
    """Run a job in a process of its own, since numba compiles on one core. A failure gives its last line."""
    with (
        cleanup.temporary_folder() as folder,
        calling(f"{__name__}:run_job", str(folder), *job, stderr=subprocess.PIPE) as process,
    ):
        lines = process.communicate()[1].decode(errors="replace").splitlines()
    if process.returncode < 0:
        return f"signal {-process.returncode} stopped the compiler; fewer --threads need less memory"
    return lines[-1] if process.returncode else None


def run_job(folder: str, *commands: str) -> None:
    for command in commands:
        words = [f"{folder}/{word}" if word.startswith(("run.", "out")) else word for word in command.split()]
        if status := main(words if words[0] == "simulate" else [*words, "--threads", "1"]):
            sys.exit(status)
    # These two serve tags and supplementary records, which the simulators do not write.
    bases = np.frombuffer(b"ACGT", np.uint8)
    pair_for_tags(bases, bases)
    moved_boundaries(bases, bases)
    if kernel_cache.failed_writes:
        sys.exit(kernel_cache.failed_writes[0])
