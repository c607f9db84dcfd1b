"""Print an exact distribution, or the ideal flowgram of a sequence."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from calibrator.cli.model_options import add_model_options, chosen_background
from calibrator.errors import UsageError
from calibrator.version import __version__

if TYPE_CHECKING:
    from calibrator.theory import Background, CountDistribution, Moments

SHOWN_TAIL = 1e-4  # the table leaves out this much at each end; the JSON leaves out nothing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    given = parser.add_argument_group("what is fixed (choose one)")
    given = given.add_mutually_exclusive_group(required=True)
    given.add_argument("--cycles", type=int, metavar="F", help="passes through the flow order")
    given.add_argument("--flows", type=int, metavar="N", help="flows")
    given.add_argument("--signals", type=int, metavar="R", help="positive signals: count their cycles (FRLM)")
    given.add_argument("--bases", type=int, metavar="N", help="bases: count their positive signals")
    given.add_argument("--sequence", metavar="BASES", help="a sequence: print its flowgram and r-seq")
    parser.add_argument(
        "--model",
        choices=["ffcm", "frlm"],
        help="the fixed flow cycle model (default) or the fixed r-seq length model",
    )
    parser.add_argument("--start", type=int, metavar="N", help="skip this many flows before counting")
    parser.add_argument("--nucleotide", metavar="BASE", help="count only the flows of this nucleotide")
    parser.add_argument("--read-length", action="store_true", help="count bases, not positive signals")
    parser.add_argument("--json", action="store_true", help="print JSON, with the whole distribution")
    add_model_options(parser)
    parser.epilog = "example: calibrator theory --flows 400 --flow-order ion --probabilities 0.3,0.2,0.2,0.3"


def run(args: argparse.Namespace) -> int:
    from calibrator.theory import flowgram, rseq
    from calibrator.theory.arguments import flow_cycle

    cycle = flow_cycle(args.flow_order)
    if args.sequence is None:
        result, distribution = _distribution(args, cycle)
        text = _table(result, distribution)
    else:
        _refuse(args, "--sequence", "model start nucleotide read_length probabilities transitions background")
        lengths, runs = flowgram(args.sequence, cycle), rseq(args.sequence)
        result = {"flowgram": lengths, "rseq": runs, "signals": len(runs)}
        text = f"flowgram  {' '.join(map(str, lengths))}\nr-seq     {runs}\nsignals   {len(runs)}"
    header = {"schema": "calibrator-theory", "schema_version": [1, 0], "calibrator_version": __version__}
    print(json.dumps(header | {"flow_order": cycle} | result) if args.json else text)
    return 0


def _distribution(args: argparse.Namespace, cycle: str) -> tuple[dict[str, Any], CountDistribution]:
    from calibrator import theory

    background = chosen_background(args) or theory.Background.iid()
    facts: dict[str, Any]
    if args.bases is not None:
        _refuse(args, "--bases", "model start nucleotide read_length")
        distribution = theory.run_count(args.bases, background=background)
        moments = None
        if background.independent:
            moments = theory.run_count_moments(args.bases, probabilities=background.composition)
        facts = {"description": f"Positive signals in {args.bases} bases"}
    elif args.model == "frlm" or args.signals is not None:
        distribution, moments, facts = _frlm(args, cycle, background)
    else:
        distribution, moments, facts = _ffcm(args, cycle, background)
    result = facts | {
        "mean": distribution.mean(),
        "variance": distribution.var(),
        "closed_form": moments and moments._asdict(),
        "pmf": distribution.probabilities.tolist(),
    }
    return result, distribution


def _ffcm(
    args: argparse.Namespace, cycle: str, background: Background
) -> tuple[CountDistribution, Moments | None, dict[str, Any]]:
    from calibrator import theory
    from calibrator.theory.arguments import count_flows
    from calibrator.theory.moments import is_plain_cycle

    flows, start, shares = (
        count_flows(args.flows, args.cycles, cycle),
        args.start or 0,
        background.composition,
    )
    as_in_paper = background.independent and is_plain_cycle(cycle) and flows > 0 and flows % 4 == 0
    moments = None
    if args.read_length:
        _refuse(args, "--read-length", "start nucleotide")
        counted, distribution = "Bases", theory.read_length(flows, flow_order=cycle, background=background)
        if as_in_paper:
            moments = theory.read_length_moments(flows // 4, probabilities=shares)
    else:
        counted = "Positive signals" + (f" of {args.nucleotide.upper()}" if args.nucleotide else "")
        distribution = theory.ffcm(
            flows, flow_order=cycle, background=background, start=start, nucleotide=args.nucleotide
        )
        if as_in_paper and not start and not args.nucleotide:
            moments = theory.ffcm_moments(flows // 4, flow_order=cycle, probabilities=shares)
    description = f"{counted} in {flows} flows" + f" after the first {start}" * bool(start) + " (FFCM)"
    return distribution, moments, {"description": description}


def _frlm(
    args: argparse.Namespace, cycle: str, background: Background
) -> tuple[CountDistribution, Moments, dict[str, Any]]:
    from calibrator import theory
    from calibrator.theory.moments import is_plain_cycle

    _refuse(args, "the FRLM", "start nucleotide read_length transitions")
    if args.model == "ffcm":
        raise UsageError("--signals belongs to the FRLM, not to --model ffcm")
    if not (background.independent and is_plain_cycle(cycle)) or (args.flows or 0) % 4:
        raise UsageError("the FRLM needs independent bases and whole cycles of a four-flow order, like TACG")
    cycles = args.cycles if args.flows is None else args.flows // 4
    given = {"cycles": cycles, "signals": args.signals, "probabilities": background.composition}
    counted = (
        f"Positive signals in {cycles} cycles" if cycles else f"Cycles for {args.signals} positive signals"
    )
    facts = {"description": f"{counted} (FRLM)", "normaliser": theory.frlm_normaliser(**given)}
    return theory.frlm(**given), theory.frlm_moments(**given), facts


def _refuse(args: argparse.Namespace, chosen: str, names: str) -> None:
    for name in names.split():
        if getattr(args, name):
            raise UsageError(f"--{name.replace('_', '-')} does not apply to {chosen}")


def _table(result: dict[str, Any], distribution: CountDistribution) -> str:
    closed = result["closed_form"]
    lines = [result["description"]]
    for name in ("mean", "variance"):
        lines.append(
            f"{name:<11}{result[name]:.6f}" + (f"  (closed form {closed[name]:.6f})" if closed else "")
        )
    if "normaliser" in result:
        lines.append(f"normaliser {result['normaliser']:.9f}")
    lines += ["", f"{'count':>6}{'exact':>11}{'normal':>11}{'cumulative':>12}"]
    normal = distribution.normal()
    for count in range(int(distribution.ppf(SHOWN_TAIL)), int(distribution.ppf(1 - SHOWN_TAIL)) + 1):
        density = f"{normal.pdf(count):.6f}" if normal.std() > SHOWN_TAIL else "-"
        lines.append(
            f"{count:>6}{distribution.pmf(count):>11.6f}{density:>11}{distribution.cdf(count):>12.6f}"
        )
    return "\n".join(lines)
