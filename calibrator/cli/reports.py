"""The commands that end in a report: calibrate, qc, and the steps of calibrate that the workflow scatters."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import calibrator
from calibrator.cli.arguments import GATE_MET, keywords_for
from calibrator.cli.terminal import progress_bar, tell, tell_warnings
from calibrator.jobs import scatter
from calibrator.jobs.calibrate import Options
from calibrator.report import MULTIQC_FILES, summary_lines
from calibrator.report.grading import gates_met, parse_limits

_MOST_NAMES = 8  # Up to this number of files are listed in full.


def calibrate(args: argparse.Namespace) -> int:
    return _report(calibrator.calibrate, args)


def qc(args: argparse.Namespace) -> int:
    return _report(calibrator.quality_control, args)


def fit_for_regions(args: argparse.Namespace) -> int:
    keywords = keywords_for(Options, args, limits=parse_limits(args.limit))
    scatter.fit_for_regions(args.file, args.plan, args.regions, **keywords)
    return 0


def call_region(args: argparse.Namespace) -> int:
    scatter.call_region(args.plan, args.region, args.output, threads=args.threads)
    return 0


def gather_regions(args: argparse.Namespace) -> int:
    return _conclude(scatter.gather_regions(args.plan, args.regions, args.output, threads=args.threads), args)


def _report(job: Callable[..., dict[str, Any]], args: argparse.Namespace) -> int:
    with progress_bar(args.quiet) as progress:
        report = job(**keywords_for(job, args, limits=parse_limits(args.limit), progress=progress))
    return _conclude(report, args)


def _conclude(report: dict[str, Any], args: argparse.Namespace) -> int:
    """Print the closing lines, and return the exit status."""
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
