"""Renew the figures of docs/results.md and of the README, in place.

Each part is a process of its own, whose tables are written into the page as soon as it ends. So a part that
fails or is interrupted loses only itself. Timed parts run last, and one at a time.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import joblib

from benchmarks import pages
from benchmarks.headlines import headlines
from benchmarks.processes import LIMIT_MISSED

# Each part's module and arguments. The longest come first, so that the cores finish together.
UNTIMED = {
    "asvs": "harm --only asvs",
    "communities": "harm --only communities",
    "errors": "accuracy {data} --only errors",
    "independence": "independence --runs 300 --power-runs 30",
    "mixtures": "harm --only mixtures",
    "genomes": "harm --only genomes",
    "variant-calls": "variant_calls",
    "large-genome": "scale --genomes 200000 2000000 --pile-ups",
    "pile-ups": "scale --genomes --pile-ups 50000 500000",
    "drift": "independence --drift --runs 300 --power-runs 90",
    "correctors": "peers {data}",
    "drifted": "accuracy {data} --only drifted",
    "barcodes": "barcodes --only assignment",
    "mothur": "mothur {data}/454-16s-amplicon --drifted",
    "ultima-errors": "ultima {data}/ultima-human --only errors",
    "ultima-calls": "ultima {data}/ultima-human --only calls",
    "quality-bands": "simulated --only qualities",
    "qualities": "accuracy {data} --only qualities",
    "small-sample": "barcodes --only alleles",
    "two-strains": "simulated --only two-strains",
    "phased": "simulated --only phased",
    "exported": "accuracy {data} --only exported",
    "frameshifts": "frameshifts {data}/454-dengue-pattern-b",
    "pictures": "pictures",  # It writes its files itself, and prints no table.
}
TIMED = {
    "speed": "speed --bam {data}/ion-human-zm/run.bam",
    "api": "api",
}
PARTS = UNTIMED | TIMED


class Outcome(NamedTuple):
    name: str
    process: subprocess.CompletedProcess[str]
    seconds: float


def command_of(name: str, data: Path) -> list[str]:
    module, *arguments = (word.format(data=data) for word in PARTS[name].split())
    return [sys.executable, "-m", f"benchmarks.{module}", *arguments]


def run_part(name: str, data: Path) -> Outcome:
    start = time.perf_counter()
    process = subprocess.run(command_of(name, data), cwd=pages.ROOT, capture_output=True, encoding="utf-8")
    return Outcome(name, process, time.perf_counter() - start)


def record(outcome: Outcome) -> bool:
    """Write a part's tables into the page, say how it went, and return whether all was well."""
    name, process, seconds = outcome
    if process.returncode not in (0, LIMIT_MISSED):
        print(f"{name} failed, and keeps its old figures:\n{process.stdout}{process.stderr}", flush=True)
        return False
    if name in pages.blocks_of(pages.RESULTS):
        pages.rewrite(pages.RESULTS, name, process.stdout)
    print(f"{name} was renewed in {seconds:.0f} s", flush=True)
    if process.returncode:
        print(f"{name} missed a limit:\n{process.stderr}", flush=True)
    return renew_readme() and not process.returncode


def renew_readme() -> bool:
    try:
        text = headlines(pages.blocks_of(pages.RESULTS))
    except (KeyError, ValueError) as error:
        print(f"The README keeps its old figures: mend benchmarks/headlines.py for {error!r}", flush=True)
        return False
    pages.rewrite(pages.README, "headlines", text)
    return True


def renew(names: list[str], data: Path, jobs: int) -> list[str]:
    """Run these parts, ``jobs`` at a time, and return those that went wrong."""
    pool = ThreadPoolExecutor(jobs)
    try:
        outcomes = (each.result() for each in as_completed([pool.submit(run_part, n, data) for n in names]))
        return [outcome.name for outcome in outcomes if not record(outcome)]
    finally:
        pool.shutdown(cancel_futures=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="holds a folder for each real run")
    parser.add_argument("--only", nargs="*", choices=PARTS, metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument(
        "--skip", nargs="+", choices=PARTS, metavar="PART", default=[], help="leave these out"
    )
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count(), help="default: one for each core")
    args = parser.parse_args(arguments)
    if not args.data.is_dir():
        parser.error(f"{args.data} is no folder")
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    chosen = [name for name in PARTS if (args.only is None or name in args.only) and name not in args.skip]
    faults = renew([name for name in chosen if name in UNTIMED], args.data.resolve(), args.jobs)
    faults += renew([name for name in chosen if name in TIMED], args.data.resolve(), 1)
    # With no part chosen, this brings the README into line with a table that was edited by hand.
    if not renew_readme():
        faults.append("the README")
    if faults:
        sys.exit(f"Look again at: {' '.join(faults)}")


if __name__ == "__main__":
    main()
