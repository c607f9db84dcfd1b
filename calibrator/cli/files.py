"""The commands that write a file and no report: apply, convert and export."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

import calibrator
from calibrator.cli.arguments import keywords_for
from calibrator.cli.terminal import progress_bar, tell, tell_warnings

if TYPE_CHECKING:
    from calibrator.sinks.reads import Written


def apply(args: argparse.Namespace) -> int:
    return _write_reads(calibrator.apply, args)


def convert(args: argparse.Namespace) -> int:
    return _write_reads(calibrator.convert, args)


def export(args: argparse.Namespace) -> int:
    calibrator.export(**keywords_for(calibrator.export, args))
    return 0


def _write_reads(job: Callable[..., Written], args: argparse.Namespace) -> int:
    # A folder of samples can hold several formats. For one file, the last one given counts.
    format = args.format[-1] if args.format and args.samples is None and not args.split else args.format
    with progress_bar(args.quiet) as progress:
        written = job(**keywords_for(job, args, format=format, progress=progress))
    tell_warnings(written.warnings)
    if not args.quiet:
        _tell_counts(written, args.output)
    return 0


def _tell_counts(result: Written, output: str) -> None:
    left_out = "".join(f"; {count:,} left out ({reason})" for reason, count in result.left_out.items())
    place = "standard output" if output == "-" else output
    noun = "read" if result.reads == 1 else "reads"
    tell(f"Wrote {result.written:,} of {result.reads:,} {noun} to {place}{left_out}.")
    if result.samples:
        assigned = sum(result.samples.values())
        tell(f"{assigned:,} are in samples, and {result.written - assigned:,} are unassigned.")
    elif result.pools:
        tell(f"{len(result.pools):,} samples were called apart: --split gives each its own file.")
