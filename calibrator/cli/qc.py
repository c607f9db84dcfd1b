"""Test base independence and write a report."""

import argparse

from calibrator.cli.alignment_options import add_alignment_options
from calibrator.cli.options import (
    add_output_folder,
    add_quiet,
    add_runs,
    add_threads,
    reader_options,
)
from calibrator.cli.report_options import add_report_options, conclude, report_options
from calibrator.cli.sample_options import add_sample_options, sample_options
from calibrator.cli.terminal import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_runs(parser)
    add_output_folder(parser)
    add_report_options(parser)
    add_sample_options(parser, writes_reads=False)
    add_threads(parser)
    add_alignment_options(parser, writes=False)
    add_quiet(parser)
    parser.usage = "%(prog)s RUN... -o DIR [options]"
    parser.epilog = "example: calibrator qc run.sff -o out"


def run(args: argparse.Namespace) -> int:
    from calibrator import quality_control

    with progress_bar(args.quiet) as progress:
        report = quality_control(
            args.runs,
            args.output,
            threads=args.threads,
            reference=args.reference,
            progress=progress,
            **report_options(args),
            **sample_options(args),
            **reader_options(args),
        )
    return conclude(report, args)
