"""Change a run's format and keep its stored calls."""

import argparse

from calibrator.cli.alignment_options import add_alignment_options
from calibrator.cli.options import add_output_file, add_quiet, add_runs, reader_options
from calibrator.cli.sample_options import add_sample_options, output_format, sample_options
from calibrator.cli.terminal import progress_bar, tell_written


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_runs(parser)
    add_output_file(parser)
    add_sample_options(parser)
    add_alignment_options(parser)
    add_quiet(parser)
    parser.usage = "%(prog)s RUN... -o FILE [options]"
    parser.epilog = "example: calibrator convert run.sff -o reads.fastq.gz"


def run(args: argparse.Namespace) -> int:
    from calibrator import convert

    with progress_bar(args.quiet) as progress:
        written = convert(
            args.runs,
            args.output,
            format=output_format(args),
            aligned=args.aligned,
            reference=args.reference,
            progress=progress,
            **sample_options(args),
            **reader_options(args),
        )
    tell_written(written, args.output, args.quiet)
    return 0
