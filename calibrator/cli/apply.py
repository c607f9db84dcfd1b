"""Call reads with a saved calibration."""

import argparse

from calibrator.cli.alignment_options import add_alignment_options
from calibrator.cli.options import add_output_file, add_quiet, add_runs, add_threads, reader_options
from calibrator.cli.sample_options import add_sample_options, output_format, sample_options
from calibrator.cli.terminal import progress_bar, tell_written


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION.json", help="as written by calibrate")
    add_runs(parser)
    add_output_file(parser)
    add_sample_options(parser)
    add_threads(parser)
    add_alignment_options(parser, regions=True)
    add_quiet(parser)
    parser.usage = "%(prog)s CALIBRATION.json RUN... -o FILE [options]"
    parser.epilog = "example: calibrator apply out/calibration.json run.sff -o calibrated.sff"


def run(args: argparse.Namespace) -> int:
    from calibrator import apply

    with progress_bar(args.quiet) as progress:
        written = apply(
            args.calibration,
            args.runs,
            args.output,
            format=output_format(args),
            threads=args.threads,
            aligned=args.aligned,
            reference=args.reference,
            region=args.region,
            progress=progress,
            **sample_options(args),
            **reader_options(args),
        )
    tell_written(written, args.output, args.quiet)
    return 0
