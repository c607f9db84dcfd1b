"""The commands behind the rules fit, call_region and gather. They do the work of calibrate in three steps."""

import argparse

from calibrator.cli.main import run_and_exit
from calibrator.cli.options import add_reader_options, add_threads, reader_options
from calibrator.cli.report_options import add_report_options, conclude, report_options


def fit(args: argparse.Namespace) -> int:
    from calibrator.jobs.scatter import fit_for_regions

    fit_for_regions(
        args.file,
        args.plan,
        args.regions,
        method=args.method,
        formats=args.format,
        trim_quality=args.trim_quality,
        min_length=args.min_length,
        aligned=args.aligned,
        reference=args.reference,
        threads=args.threads,
        **report_options(args),
        **reader_options(args),
    )
    return 0


def call(args: argparse.Namespace) -> int:
    from calibrator.jobs.scatter import call_region

    call_region(args.plan, args.region, args.output, threads=args.threads)
    return 0


def gather(args: argparse.Namespace) -> int:
    from calibrator.jobs.scatter import gather_regions

    report = gather_regions(args.plan, args.regions, args.output, threads=args.threads)
    return conclude(report, args)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    steps = parser.add_subparsers(required=True)

    fitting = steps.add_parser("fit")
    fitting.set_defaults(run=fit)
    fitting.add_argument("file")
    fitting.add_argument("plan")
    fitting.add_argument("--regions", type=int, required=True)
    fitting.add_argument("--method", required=True)
    fitting.add_argument("--format", action="append", required=True)
    fitting.add_argument("--trim-quality", type=int, default=0)
    fitting.add_argument("--min-length", type=int, default=0)
    fitting.add_argument("--aligned", action="store_true")
    fitting.add_argument("--reference")
    add_report_options(fitting)
    add_reader_options(fitting)

    calling = steps.add_parser("call")
    calling.set_defaults(run=call)
    calling.add_argument("plan")
    calling.add_argument("region", type=int)
    calling.add_argument("output")

    gathering = steps.add_parser("gather")
    # The gates have a rule of their own.
    gathering.set_defaults(run=gather, quiet=False, fail_on=[], max_errors_per_kb=None)
    gathering.add_argument("plan")
    gathering.add_argument("output")
    gathering.add_argument("regions", nargs="+")

    for step in (fitting, calling, gathering):
        add_threads(step)
        step.add_argument("--debug", action="store_true")
    return parser.parse_args(arguments)


if __name__ == "__main__":
    run_and_exit(parse)
