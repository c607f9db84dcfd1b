"""Test base independence and write a report."""

import argparse

from calibrator.cli.options import add_report_options, add_runs, conclude, reader_options
from calibrator.cli.terminal import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_runs(parser)
    add_report_options(parser)
    parser.epilog = "example: calibrator qc run.sff -o out"


def run(args: argparse.Namespace) -> int:
    from calibrator import quality_control

    with progress_bar(args.quiet) as progress:
        options = {
            "background": args.background,
            "name": args.name,
            "threads": args.threads,
        } | reader_options(args)
        report = quality_control(args.runs, args.output, progress=progress, **options)
    return conclude(report, args)
