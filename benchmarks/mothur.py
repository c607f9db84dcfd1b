"""Denoise a 454 amplicon run in mothur with and without calibration, and print a Markdown table.

Errors are edit distances from the truth, on the same stretch of the same reads in every row: the reads that
all rows keep (but for rows that keep none), as far as the flows that every kept read has.
Needs mothur, and the extra `evaluate`.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import edlib

import calibrator
from benchmarks.accuracy import drifted
from benchmarks.scoring import sequences_in
from benchmarks.tables import print_row, print_table

MIN_FLOWS, MAX_FLOWS = 360, 450
MARGIN = 12  # flows before MIN_FLOWS, so that where a read is cut never counts as an error
DRIFTED_GAIN = 0.75
STOCK_LOOKUP = Path("/usr/share/ampliconnoise/Data/LookUp_Titanium.dat")


class Outcome(NamedTuple):
    """The reads that mothur kept, by name."""

    trimmed: dict[str, str]
    denoised: dict[str, str]


def true_stretches(folder: Path) -> dict[str, str]:
    """The part of each read's truth that lies within the flows compared."""
    truth, run = sequences_in(folder / "truth.fasta.gz"), calibrator.read(folder / "run.sff")
    calls, stretches = run.stored_calls(), {}
    for name, start, stop in zip(run.names, calls.offsets, calls.offsets[1:], strict=False):
        if name in truth:
            bases = calls.bases[start:stop].tobytes().decode()
            first = edlib.align(truth[name], bases, "HW", "locations")["locations"][0][0]
            if head := bases[first : int((calls.flows[start:stop] < MIN_FLOWS - MARGIN).sum())]:
                stretches[name] = truth[name][: edlib.align(head, truth[name], "SHW")["locations"][0][1] + 1]
    return stretches


def mothur(commands: str, folder: Path) -> None:
    done = subprocess.run(["mothur", f"#{commands}"], cwd=folder, capture_output=True, text=True)
    # With no two distinct reads close enough to merge, shhh.flows reports an error but does finish.
    errors = [line for line in done.stdout.splitlines() if line.startswith("[ERROR]")]
    if done.returncode and not (errors and all(".dist is blank" in line for line in errors)):
        sys.exit(f"mothur failed in {commands}:\n{done.stdout[-2000:]}")


def denoise(sff: Path, lookup: Path) -> Outcome:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)  # mothur writes beside its input
        shutil.copyfile(sff, folder / "in.sff")
        shutil.copyfile(lookup, folder / "lookup.txt")
        limits = f"minflows={MIN_FLOWS}, maxflows={MAX_FLOWS}"
        mothur(f"sffinfo(sff=in.sff); trim.flows(flow=in.flow, {limits}, processors=1)", folder)
        trimmed = {}
        for read, length, *signals in map(str.split, (folder / "in.trim.flow").read_text().splitlines()[1:]):
            lengths = (int(float(signal) + 0.5) for signal in signals[: int(length)])
            trimmed[read] = "".join("TACG"[flow % 4] * count for flow, count in enumerate(lengths))
        if not trimmed:
            return Outcome({}, {})
        mothur("shhh.flows(flow=in.trim.flow, lookup=lookup.txt)", folder)
        sequences = sequences_in(folder / "in.trim.shhh.fasta")
        clusters = map(str.split, (folder / "in.trim.shhh.names").read_text().splitlines())
        return Outcome(
            trimmed, {read: sequences[lead] for lead, reads in clusters for read in reads.split(",")}
        )


def errors_per_kb(reads: dict[str, str], stretches: dict[str, str]) -> str:
    if not reads or not stretches:
        return "–"
    errors = sum(edlib.align(truth, reads[name], "HW")["editDistance"] for name, truth in stretches.items())
    return f"{1000 * errors / sum(map(len, stretches.values())):.2f}"


def with_and_without(sff: Path, stock: Path) -> dict[tuple[str, str], Outcome]:
    """By the signals and the lookup table that mothur is given."""
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        calibrator.calibrate(sff, out, formats=["sff"])
        calibrator.export(out / "calibration.json", out / "lookup.txt", format="lookup")
        return {
            ("uncalibrated", "stock"): denoise(sff, stock),
            ("calibrated", "stock"): denoise(out / "reads.sff", stock),
            ("calibrated", "exported"): denoise(out / "reads.sff", out / "lookup.txt"),
        }


def print_comparison(rows: list[tuple[tuple[str, ...], Outcome]], stretches: dict[str, str]) -> None:
    kept = [outcome.denoised for _, outcome in rows if outcome.denoised]
    common = {name: truth for name, truth in stretches.items() if all(name in reads for reads in kept)}
    header = ["Run", "Signals", "Lookup", "Reads kept", "Errors per kb, trimmed", "Errors per kb, denoised"]
    print_table("Denoised by mothur", header)
    for labels, outcome in rows:
        print_row([*labels, len(outcome.denoised), *(errors_per_kb(reads, common) for reads in outcome)])
    print(
        f"\nErrors are counted in the same {sum(map(len, common.values())):,} bases of {len(common):,} reads."
    )
    without, _, with_us = (outcome.denoised for _, outcome in rows[:3])
    if gained := {name: stretches[name] for name in (with_us.keys() - without.keys()) & stretches.keys()}:
        print(
            f"As sequenced, {len(gained):,} reads with a truth are kept only after calibration, "
            f"and have {errors_per_kb(with_us, gained)} errors per kb once denoised."
        )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds run.sff, in flow order TACG, and truth.fasta.gz")
    parser.add_argument("--drifted", action="store_true", help="also try a copy whose signals have drifted")
    parser.add_argument("--lookup", type=Path, default=STOCK_LOOKUP, help="the stock table (%(default)s)")
    args = parser.parse_args(arguments)
    runs = {"as sequenced": args.folder / "run.sff"}
    for path in (*runs.values(), args.folder / "truth.fasta.gz", args.lookup):
        if not path.is_file():
            parser.error(f"{path} is missing")
    if not shutil.which("mothur"):
        parser.error("mothur is not installed")
    with tempfile.TemporaryDirectory() as scratch:
        if args.drifted:
            runs["drifted"] = Path(scratch, "drifted.sff")
            calibrator.write(drifted(calibrator.read(runs["as sequenced"]), DRIFTED_GAIN), runs["drifted"])
        rows = [
            ((label, *given), outcome)
            for label, sff in runs.items()
            for given, outcome in with_and_without(sff, args.lookup).items()
        ]
    print_comparison(rows, true_stretches(args.folder))


if __name__ == "__main__":
    main()
