"""The options of the commands that write a report, and how those commands end."""

import argparse
import math
from pathlib import Path
from typing import Any

from calibrator.cli.terminal import tell, tell_warnings

GATE_MET = 3  # This is the exit status of a run that a gate stops.
_MOST_NAMES = 8  # So many files are listed in full.


def add_report_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the report and its gates")
    group.add_argument(
        "--background",
        default="iid",
        metavar="iid|markov|FASTA",
        help="the bases to expect: independent, a Markov chain fitted to the run, or a reference's "
        "(default: iid)",
    )
    group.add_argument("--name", help="the run's name in the reports (default: from DIR and the first RUN)")
    group.add_argument(
        "--limit",
        action="append",
        default=[],
        metavar="CHECK=WARN,FAIL",
        help="where a check of the grade warns and fails, as in errors_per_kb=5,20; may be repeated",
    )
    group.add_argument(
        "--fail-on",
        action="append",
        default=[],
        choices=["poor", "miscalibrated", "dependent"],
        help=f"write everything, then exit with status {GATE_MET} if the run is poor or failed, its stored "
        "calls are miscalibrated, or its bases are dependent, as any genome's are; may be repeated",
    )
    group.add_argument(
        "--max-errors-per-kb",
        type=_error_rate,
        metavar="X",
        help="the same if more errors in homopolymer length are expected",
    )


def _error_rate(text: str) -> float:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 <= rate < math.inf:
        raise argparse.ArgumentTypeError(f"it must be a number from 0, not {text!r}")
    return rate


def report_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that these options give to a job."""
    from calibrator.report.grading import parse_limits

    return {"background": args.background, "name": args.name, "limits": parse_limits(args.limit)}


def conclude(report: dict[str, Any], args: argparse.Namespace) -> int:
    """Print the closing lines, and return the exit status."""
    from calibrator.report import MULTIQC_FILES, summary_lines
    from calibrator.report.grading import gates_met

    tell_warnings(report["warnings"])
    if not args.quiet:
        for line in summary_lines(report):
            tell(line)
        names = [name for name in report["outputs"] if name not in MULTIQC_FILES]
        folder = str(Path(args.output)).rstrip("/")
        tell(f"In {folder}/: {_listed(names)}")
    met = gates_met(report, args.fail_on, args.max_errors_per_kb)
    for reason in met:
        tell(f"calibrator: {reason}")
    return GATE_MET if met else 0


def _listed(names: list[str]) -> str:
    """The middle of a long list holds the files of samples, and its end those of the report."""
    if len(names) > _MOST_NAMES:
        names = [*names[:2], f"{len(names) - 5} more", *names[-3:]]
    return ", ".join(names)
