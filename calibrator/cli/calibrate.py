"""Fit thresholds to a run and call its reads again."""

import argparse

from calibrator.cli.alignment_options import add_alignment_options
from calibrator.cli.options import (
    FORMATS,
    add_output_folder,
    add_quiet,
    add_runs,
    add_threads,
    reader_options,
)
from calibrator.cli.report_options import add_report_options, conclude, report_options
from calibrator.cli.sample_options import add_sample_options, sample_options
from calibrator.cli.terminal import progress_bar
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY
from calibrator.core.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_runs(parser)
    add_output_folder(parser)
    parser.add_argument(
        "--method",
        choices=list(METHODS),
        default="auto",
        help="; ".join(f"{method.name} {method.summary}" for method in METHODS.values()),
    )
    parser.add_argument(
        "--format",
        action="append",
        metavar="FORMAT",
        help=f"write reads.FORMAT: {FORMATS}, with .gz to compress; may be repeated (default: fastq)",
    )
    parser.add_argument(
        "--split",
        action="store_true",
        help="each file or read group is a sample, with its own file and its own context",
    )
    parser.add_argument(
        "--context-limit",
        type=float,
        default=CONTEXT_LIMIT,
        metavar="ODDS",
        help="other reads never overrule a signal that is surer than ODDS to 1; lower keeps more "
        "rare variants (default: %(default)g)",
    )
    parser.add_argument(
        "--max-quality",
        type=int,
        default=MAX_QUALITY,
        metavar="Q",
        help="the highest Phred quality (default: %(default)s)",
    )
    parser.add_argument(
        "--changes", action="store_true", help="write changes.tsv.gz: every changed length, with its reason"
    )
    add_report_options(parser)
    add_sample_options(parser)
    add_threads(parser)
    add_alignment_options(parser)
    add_quiet(parser)
    parser.usage = "%(prog)s RUN... -o DIR [options]"
    parser.epilog = "example: calibrator calibrate run.sff -o out"


def run(args: argparse.Namespace) -> int:
    from calibrator import calibrate

    with progress_bar(args.quiet) as progress:
        report = calibrate(
            args.runs,
            args.output,
            method=args.method,
            formats=args.format,
            split=args.split,
            context_limit=args.context_limit,
            max_quality=args.max_quality,
            changes=args.changes,
            threads=args.threads,
            aligned=args.aligned,
            reference=args.reference,
            progress=progress,
            **report_options(args),
            **sample_options(args),
            **reader_options(args),
        )
    return conclude(report, args)
