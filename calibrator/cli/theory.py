"""Print an exact distribution, or the ideal flowgram of a sequence."""

from __future__ import annotations

import argparse
import json
from dataclasses import dataclass
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

from calibrator import io, theory
from calibrator.errors import CalibratorError, InputError, UsageError
from calibrator.theory import Background, CountDistribution, Moments, flowgram, rseq
from calibrator.theory.arguments import count_flows, flow_cycle, is_plain_cycle
from calibrator.theory.plot import (
    PLOT_FORMATS,
    draw_distribution,
    has_normal_limit,
    likely_counts,
    save_figure,
)
from calibrator.version import __version__

_FFCM_OPTIONS = ("start", "nucleotide", "read_length")
_BACKGROUND_OPTIONS = ("probabilities", "transitions", "background")


@dataclass(frozen=True)
class _Answer:
    """The distribution that the options ask for, and what is printed with it."""

    counted: str  # such as "Positive signals"
    condition: str  # such as "in 400 flows (FFCM)"
    distribution: CountDistribution
    closed_form: Moments | None
    normaliser: float | None = None

    @property
    def description(self) -> str:
        return f"{self.counted} {self.condition}"


def print_theory(args: argparse.Namespace) -> int:
    cycle = flow_cycle(args.flow_order)
    if args.sequence is not None:
        _print_flowgram(args, cycle)
        return 0
    answer = _compute(args, cycle) if args.plot is None else _compute_and_plot(args, cycle)
    if args.json:
        _print_json(cycle, _json_fields(answer))
    else:
        print("\n".join([*_summary_lines(answer), "", *_table_lines(answer.distribution)]))
    return 0


def _print_flowgram(args: argparse.Namespace, cycle: str) -> None:
    _refuse_options(args, "--sequence", "model", "plot", *_FFCM_OPTIONS, *_BACKGROUND_OPTIONS)
    lengths = flowgram(args.sequence, cycle)
    runs = rseq(args.sequence)
    if args.json:
        _print_json(cycle, {"flowgram": lengths, "rseq": runs, "signals": len(runs)})
        return
    print("flowgram ", " ".join(map(str, lengths)))
    print("r-seq    ", runs)
    print("signals  ", len(runs))


def _compute_and_plot(args: argparse.Namespace, cycle: str) -> _Answer:
    """Check that the picture can be written, and only then compute the distribution and draw it."""
    format = Path(args.plot).suffix.lower().removeprefix(".")
    if format not in PLOT_FORMATS:
        raise UsageError(f"{args.plot}: the name of a plot must end in .png, .svg or .pdf")
    if find_spec("matplotlib") is None:
        raise CalibratorError("--plot needs matplotlib: pip install 'flowgram-calibrator[plots]'")
    input_paths = [args.background] if args.background else []
    with io.Outputs(input_paths) as outputs:
        stream = outputs.add(args.plot)
        answer = _compute(args, cycle)
        picture = BytesIO()
        save_figure(
            draw_distribution(answer.distribution, answer.description, answer.counted), picture, format
        )
        stream.write(picture.getvalue())
    return answer


def _compute(args: argparse.Namespace, cycle: str) -> _Answer:
    background = chosen_background(args) or Background.iid()
    if args.bases is not None:
        return _run_count(args, background)
    if args.model == "frlm" or args.signals is not None:
        return _frlm(args, cycle, background)
    if args.read_length:
        return _read_length(args, cycle, background)
    return _ffcm(args, cycle, background)


def chosen_background(args: argparse.Namespace) -> Background | None:
    if args.probabilities is not None:
        return Background.iid(args.probabilities)
    if args.transitions is not None:
        if len(args.transitions) != 16:
            raise UsageError(f"--transitions needs 16 numbers, not {len(args.transitions)}")
        return Background.markov([args.transitions[row : row + 4] for row in range(0, 16, 4)])
    if args.background in (None, "iid"):
        return None
    try:
        return Background.from_sequences(record[1] for record in io.read_sequences(args.background))
    except UsageError as error:
        raise InputError(args.background, str(error)) from None


def _run_count(args: argparse.Namespace, background: Background) -> _Answer:
    _refuse_options(args, "--bases", "model", *_FFCM_OPTIONS)
    distribution = theory.run_count(args.bases, background=background)
    closed_form = None
    if background.independent:
        closed_form = theory.run_count_moments(args.bases, probabilities=background.composition)
    return _Answer("Positive signals", f"in {args.bases} bases", distribution, closed_form)


def _read_length(args: argparse.Namespace, cycle: str, background: Background) -> _Answer:
    flows = count_flows(args.flows, args.cycles, cycle)
    _refuse_options(args, "--read-length", "start", "nucleotide")
    distribution = theory.read_length(flows, flow_order=cycle, background=background)
    closed_form = None
    if flows > 0 and _is_as_in_paper(flows, cycle, background):
        closed_form = theory.read_length_moments(flows // 4, probabilities=background.composition)
    return _Answer("Bases", f"in {flows} flows (FFCM)", distribution, closed_form)


def _ffcm(args: argparse.Namespace, cycle: str, background: Background) -> _Answer:
    flows = count_flows(args.flows, args.cycles, cycle)
    start = args.start or 0
    distribution = theory.ffcm(
        flows, flow_order=cycle, background=background, start=start, nucleotide=args.nucleotide
    )
    closed_form = None
    counts_all_flows = not start and not args.nucleotide
    if flows > 0 and counts_all_flows and _is_as_in_paper(flows, cycle, background):
        closed_form = theory.ffcm_moments(flows // 4, flow_order=cycle, probabilities=background.composition)

    counted = "Positive signals"
    if args.nucleotide:
        counted += f" of {args.nucleotide.upper()}"
    condition = f"in {flows} flows"
    if start:
        condition += f" after the first {start}"
    return _Answer(counted, f"{condition} (FFCM)", distribution, closed_form)


def _frlm(args: argparse.Namespace, cycle: str, background: Background) -> _Answer:
    _refuse_options(args, "the FRLM", *_FFCM_OPTIONS, "transitions")
    if args.model == "ffcm":
        raise UsageError("--signals belongs to the FRLM, not to --model ffcm")
    if not _is_as_in_paper(args.flows or 0, cycle, background):
        raise UsageError("the FRLM needs independent bases and whole cycles of a four-flow order, like TACG")
    cycles = args.cycles if args.flows is None else args.flows // 4
    given = {"cycles": cycles, "signals": args.signals, "probabilities": background.composition}
    if cycles is None:
        counted = "Cycles"
        condition = f"for {args.signals} positive signals (FRLM)"
    else:
        counted = "Positive signals"
        condition = f"in {cycles} cycles (FRLM)"
    return _Answer(
        counted,
        condition,
        distribution=theory.frlm(**given),
        closed_form=theory.frlm_moments(**given),
        normaliser=theory.frlm_normaliser(**given),
    )


def _is_as_in_paper(flows: int, cycle: str, background: Background) -> bool:
    """Whether the bases are independent, and the flows are whole cycles of the four nucleotides."""
    return background.independent and is_plain_cycle(cycle) and flows % 4 == 0


def _refuse_options(args: argparse.Namespace, chosen: str, *names: str) -> None:
    for name in names:
        if getattr(args, name):
            option = "--" + name.replace("_", "-")
            raise UsageError(f"{option} does not apply to {chosen}")


def _print_json(cycle: str, fields: dict[str, Any]) -> None:
    header = {
        "schema": "calibrator-theory",
        "schema_version": [1, 0],
        "calibrator_version": __version__,
        "flow_order": cycle,
    }
    print(json.dumps(header | fields))


def _json_fields(answer: _Answer) -> dict[str, Any]:
    fields: dict[str, Any] = {"description": answer.description}
    if answer.normaliser is not None:
        fields["normaliser"] = answer.normaliser
    fields["mean"] = answer.distribution.mean()
    fields["variance"] = answer.distribution.var()
    fields["closed_form"] = None if answer.closed_form is None else answer.closed_form._asdict()
    fields["pmf"] = answer.distribution.probabilities.tolist()
    return fields


def _summary_lines(answer: _Answer) -> list[str]:
    mean = f"mean       {answer.distribution.mean():.6f}"
    variance = f"variance   {answer.distribution.var():.6f}"
    if answer.closed_form is not None:
        mean += f"  (closed form {answer.closed_form.mean:.6f})"
        variance += f"  (closed form {answer.closed_form.variance:.6f})"
    lines = [answer.description, mean, variance]
    if answer.normaliser is not None:
        lines.append(f"normaliser {answer.normaliser:.9f}")
    return lines


def _table_lines(distribution: CountDistribution) -> list[str]:
    normal = distribution.normal()
    shows_normal = has_normal_limit(distribution)
    lines = [f"{'count':>6}{'exact':>11}{'normal':>11}{'cumulative':>12}"]
    for count in likely_counts(distribution):
        exact = distribution.pmf(count)
        density = f"{normal.pdf(count):.6f}" if shows_normal else "-"
        cumulative = distribution.cdf(count)
        lines.append(f"{count:>6}{exact:>11.6f}{density:>11}{cumulative:>12.6f}")
    return lines
