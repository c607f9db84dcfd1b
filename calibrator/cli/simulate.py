"""Write a simulated run and its truth."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, BinaryIO

from calibrator.cli.model_options import add_model_options, chosen_background, numbers
from calibrator.errors import InputError, UsageError

if TYPE_CHECKING:
    from calibrator.io import Writer
    from calibrator.simulation import Simulated

# Each is the keyword of `simulate` with the same name, and takes its default from there.
_OPTIONS: dict[str, list[tuple[str, Any, str, str]]] = {
    "run": [
        ("flows", int, "N", "number of flows (default: 400)"),
        ("key", str, "BASES", "starts every read (default: TCAG)"),
        ("adapter", str, "BASES", "follows every fragment (default: none)"),
        ("seed", int, "N", "the same seed gives the same run (default: 0)"),
    ],
    "templates (default: fresh random bases for each read)": [
        ("templates", str, "FASTA", "read these sequences, from random places on both strands"),
        ("weights", numbers, "W,W,...", "relative number of copies of each template"),
        ("genome_size", int, "BASES", "read one random genome of this size"),
        ("fragment_length", float, "BASES", "mean length of the fragments (default: longer than the run)"),
        ("fragment_sd", float, "BASES", "their standard deviation (default: a quarter of the mean)"),
    ],
    "instrument": [
        ("noise", float, "X", "multiplies all noise (default: 1, about 7 errors per kb)"),
        ("gain", float, "X", "drift: multiplies every signal (default: 1)"),
        ("decay", float, "SHARE", "drift: share of the gain that is lost by the last flow (default: 0)"),
        ("offset", float, "X", "drift: is added to every signal (default: 0)"),
        ("mended", float, "SHARE", "store calls as Ion does, with this share of the rounding errors mended"),
        ("phasing", numbers, "C,E,D", "carry-forward, incomplete extension and droop, as in 0.005,0.005,0"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=".sff, .h5, .bam, .wells or another format"
    )
    parser.add_argument("--format", help="the output's format, where its name does not say (as with -o -)")
    parser.add_argument("--truth", metavar="FASTA", help="for the true inserts (default: NAME.truth.fasta)")
    parser.add_argument(
        "--reads", type=int, default=1000, metavar="N", help="number of reads (default: 1000)"
    )
    groups = [parser.add_argument_group(title) for title in _OPTIONS]
    for group, options in zip(groups, _OPTIONS.values(), strict=True):
        for name, kind, metavar, purpose in options:
            group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=purpose)
    groups[1].add_argument("--amplicon", action="store_true", help="start each read at a template's start")
    groups[1].add_argument("--save-genome", metavar="FASTA", help="write the genome of --genome-size here")
    add_model_options(parser)
    parser.usage = "%(prog)s -o FILE [options]"
    parser.epilog = "example: calibrator simulate --reads 5000 --genome-size 50000 --gain 0.7 -o run.sff"


def run(args: argparse.Namespace) -> int:
    from calibrator.core.limits import batch_size
    from calibrator.io import Outputs, format_of
    from calibrator.simulation import Experiment, simulate_batches

    format = args.format or ("wells" if args.output.lower().endswith(".wells") else format_of(args.output))
    truth_path = args.truth or _beside(args.output)
    if truth_path == args.output:
        raise UsageError("the run and its truth need different files")
    if args.save_genome and args.genome_size is None:
        raise UsageError("--save-genome needs --genome-size")
    with Outputs(filter(None, [args.templates, args.background])) as outputs:
        stream, truth_stream = outputs.add(args.output), outputs.add(truth_path)
        options = _options(args)
        experiment = Experiment(**options)
        if args.save_genome:
            _write_genome(outputs.add(args.save_genome), args.save_genome, options)
        with _writer(truth_stream, "fasta", truth_path) as truth:
            if format == "wells":
                written = _write_chip(stream, truth, args.reads, options)
            else:
                batches = simulate_batches(args.reads, batch_size=batch_size(experiment.flows), **options)
                written = _write_run(_writer(stream, format, args.output), truth, batches)
    _say(f"Wrote {written:,} reads of {experiment.flows} flows to {args.output}, truth to {truth_path}")
    return 0


def _options(args: argparse.Namespace) -> dict[str, Any]:
    from calibrator.io.sequences import read_sequences

    names = [option[0] for group in _OPTIONS.values() for option in group] + ["flow_order", "amplicon"]
    options = {name: value for name in names if (value := getattr(args, name)) is not None}
    if args.templates is not None:
        options["templates"] = []
        for name, bases, _ in read_sequences(args.templates):
            if not bases:
                raise InputError(args.templates, f"the record {name!r} has no bases")
            options["templates"].append(bases)
    return options | {"background": chosen_background(args)}


def _beside(output: str) -> str:
    if output == "-" or output.startswith("/dev/"):
        raise UsageError("with a pipe or a device as the output, name a file for --truth")
    return re.sub(r"(\.sff\.txt|\.\w+)(\.gz)?$", "", output, flags=re.IGNORECASE) + ".truth.fasta"


def _writer(stream: BinaryIO, format: str, path: str) -> Writer:
    from calibrator.io import create_writer

    compress = path.lower().endswith(".gz")
    return create_writer(stream, format, name=path, compress=compress, on_warning=_warn)


def _write_run(writer: Writer, truth: Writer, batches: Iterable[Simulated]) -> int:
    with writer:
        for batch in batches:
            writer.write(batch.reads)
            truth.write(batch.reads.with_lengths(batch.lengths))
    for reason, count in writer.left_out.items():
        _warn(f"{count:,} reads were left out: {reason}")
    return writer.written


def _write_chip(stream: BinaryIO, truth: Writer, reads: int, options: dict[str, Any]) -> int:
    from calibrator.io.wells.reader import write_wells
    from calibrator.simulation import simulate_chip

    if not stream.seekable():
        raise UsageError("a wells file cannot be written to a pipe")
    chip = simulate_chip(reads, **options)
    write_wells(stream, chip.signals, chip.truth.reads.flow_order, chip.truth.reads.key)
    truth.write(chip.truth.reads.with_lengths(chip.truth.lengths))
    return len(chip.truth)


def _write_genome(stream: BinaryIO, path: str, options: dict[str, Any]) -> None:
    import gzip

    from calibrator.simulation import random_genome

    genome = random_genome(options["genome_size"], options.get("seed", 0), options["background"])
    text = "\n".join([">genome", *(genome[start : start + 80] for start in range(0, len(genome), 80)), ""])
    stream.write(gzip.compress(text.encode(), 1, mtime=0) if path.lower().endswith(".gz") else text.encode())


def _warn(message: str) -> None:
    _say(f"calibrator: warning: {message}")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
