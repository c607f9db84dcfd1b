"""The commands behind the rules fit, call_region and gather. They do the work of calibrate in three steps."""

import argparse

from calibrator.cli.arguments import add_calibrate_options, add_reader_options, add_threads
from calibrator.cli.main import run_and_exit


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    steps = parser.add_subparsers(required=True)

    fitting = steps.add_parser("fit")
    fitting.set_defaults(function="reports:fit_for_regions")
    fitting.add_argument("file")
    fitting.add_argument("plan")
    fitting.add_argument("--regions", type=int, required=True)
    add_reader_options(fitting)
    add_calibrate_options(fitting)

    calling = steps.add_parser("call")
    calling.set_defaults(function="reports:call_region")
    calling.add_argument("plan")
    calling.add_argument("region", type=int)
    calling.add_argument("output")
    add_threads(calling)

    gathering = steps.add_parser("gather")
    # The gates have a rule of their own.
    gathering.set_defaults(function="reports:gather_regions", quiet=False, fail_on=[], max_errors_per_kb=None)
    gathering.add_argument("plan")
    gathering.add_argument("output")
    gathering.add_argument("regions", nargs="+")
    add_threads(gathering)

    for step in (fitting, calling, gathering):
        step.add_argument("--debug", action="store_true")
    return parser.parse_args(arguments)


if __name__ == "__main__":
    run_and_exit(parse)
