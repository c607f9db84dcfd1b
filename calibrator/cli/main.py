"""The command's parser and its one error boundary.

Each command is a module with ``add_arguments(parser)`` and ``run(args)``, which returns the exit status.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence

from calibrator.errors import CalibratorError, UsageError

COMMANDS = {
    "calibrate": "fit thresholds to a run and call its reads again",
    "apply": "call reads with a saved calibration",
    "convert": "change a run's format and keep its stored calls",
    "qc": "test base independence and write a report",
    "export": "write a calibration in another program's format",
    "theory": "print the exact distribution of positive signals",
    "simulate": "make a run with known truth",
    "evaluate": "count errors against a reference",
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(prog="calibrator")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose)
        if name in arguments[:1]:
            module = importlib.import_module(f"calibrator.cli.{name}")
            module.add_arguments(command)
    args = parser.parse_args(arguments)
    try:
        return module.run(args)
    except CalibratorError as error:
        print(f"calibrator: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1


def run_and_exit() -> None:
    sys.exit(main())
