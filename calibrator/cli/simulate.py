"""Write a simulated run and its truth."""

from __future__ import annotations

import argparse
import gzip
import sys
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any, BinaryIO

from calibrator import io
from calibrator.cli.arguments import add_simulate
from calibrator.cli.theory import chosen_background
from calibrator.core.limits import batch_size
from calibrator.errors import UsageError
from calibrator.io import Outputs, Writer, create_writer, format_of
from calibrator.simulation import (
    Experiment,
    Panel,
    Simulated,
    StrandShift,
    random_genome,
    simulate_batches,
    simulate_chip,
    simulate_genome,
    simulate_panel,
)
from calibrator.simulation.genomes import beside, fasta_text, vcf_text
from calibrator.simulation.panel import write_panel_bam
from calibrator.simulation.run import SAMPLE_TABLE_HEADER, USUAL_PHASING, sample_table_rows
from calibrator.simulation.sheets import read_design, read_templates, sheet_text

_PANEL_OPTIONS = ("amplicon_length", "variants", "variant_shares")
_ULTIMA_OPTIONS = ("depth", "bias", "overconfidence", "binned")
_SHARED_WITH_ULTIMA = ("variant_shares", "noise", "seed")


def _strand_shift(text: str) -> StrandShift:
    """The shift that ``--shift`` describes. The command counts from 1, and Python from 0."""
    parts = text.split(":")
    if len(parts) == 4:
        parts.append("0")
    try:
        template, position, strand, shift, spread = parts
        return StrandShift(
            position=int(position) - 1,
            shift=float(shift),
            strand=strand,
            template=int(template) - 1,
            spread=float(spread),
        )
    except (ValueError, UsageError):
        raise UsageError(f"{text!r} is not a shift such as 1:120:+:0.6, which counts from 1") from None


def simulate(args: argparse.Namespace) -> int:
    if args.ultima:
        return _simulate_ultima(args)
    format = _output_format(args)
    truth_path = args.truth or _default_truth_path(args.output)
    _check_combinations(args, format, truth_path)
    options, input_paths = _experiment_options(args)
    if args.panel is not None and format == "bam" and args.mended is None:
        options.setdefault("phasing", USUAL_PHASING)  # Today's Torrent Suite stores signals with phasing.
    experiment = Experiment(**options)

    with Outputs(input_paths) as outputs:
        stream = outputs.add(args.output)
        if args.save_genome:
            _write_genome(outputs, args.save_genome, experiment)
        with _create_writer(outputs.add(truth_path), "fasta", truth_path) as truth_writer:
            truth = _TruthFiles(outputs, truth_writer, _companion_stem(args), experiment)
            if format == "wells":
                written = _write_chip(stream, truth, args.reads, options)
            elif args.panel is None:
                batches = _simulate_batches(args.reads, experiment, options)
                written = _write_batches(stream, format, args.output, truth, batches)
            else:
                written = _write_panel(stream, format, args.output, truth, _simulate_panel(args, options))
    _say(f"Wrote {written:,} reads of {experiment.flows} flows to {args.output}, truth to {truth_path}")
    for path in truth.companions:
        _say(f"Wrote {path}")
    return 0


def _simulate_ultima(args: argparse.Namespace) -> int:
    if args.genome_size is None:
        raise UsageError("--ultima needs --genome-size")
    options = _given_options(args, _ULTIMA_OPTIONS + _SHARED_WITH_ULTIMA)
    unused = sorted(_changed_options(args) - {*options, "ultima", "genome_size", "output", "truth"})
    if unused:
        raise UsageError(f"--{unused[0].replace('_', '-')} cannot be combined with --ultima")
    truth_path = args.truth or beside(args.output, ".truth.fasta")
    written = simulate_genome(args.genome_size, **options).write(args.output, truth_path)
    _say(f"Wrote {written:,} reads to {args.output}, truth to {truth_path}")
    for ending in (".reference.fasta", ".truth.vcf"):
        _say(f"Wrote {beside(args.output, ending)}")
    return 0


def _changed_options(args: argparse.Namespace) -> set[str]:
    """The options of this command that do not have their defaults."""
    parser = argparse.ArgumentParser()
    add_simulate(parser)
    defaults = vars(parser.parse_args(["-o", ""]))
    return {name for name, default in defaults.items() if getattr(args, name) != default}


def _output_format(args: argparse.Namespace) -> str:
    if args.format:
        return args.format
    if args.output.lower().endswith(".wells"):
        return "wells"
    return format_of(args.output)


def _is_pipe_or_device(path: str) -> bool:
    return path == "-" or path.startswith("/dev/")


def _default_truth_path(output: str) -> str:
    if _is_pipe_or_device(output):
        raise UsageError("with a pipe or a device as the output, name a file for --truth")
    return beside(output, ".truth.fasta")


def _companion_stem(args: argparse.Namespace) -> str | None:
    """The NAME of files such as NAME.sheet.tsv: that of the run or, if it is no file, of its truth."""
    if not _is_pipe_or_device(args.output):
        return beside(args.output, "")
    if not _is_pipe_or_device(args.truth):
        return beside(args.truth, "").removesuffix(".truth")
    return None


def _check_combinations(args: argparse.Namespace, format: str, truth_path: str) -> None:
    if truth_path == args.output:
        raise UsageError("the run and its truth need different files")
    if args.save_genome and args.genome_size is None:
        raise UsageError("--save-genome needs --genome-size")
    if args.panel is None and _given_options(args, _PANEL_OPTIONS):
        raise UsageError("--amplicon-length, --variants and --variant-shares need --panel")
    if _given_options(args, _ULTIMA_OPTIONS):
        raise UsageError("--depth, --bias, --overconfidence and --binned need --ultima")
    if args.panel is not None and format == "wells":
        raise UsageError("a panel cannot be written as raw wells")
    draws_barcodes = isinstance(args.barcodes, int)
    if not draws_barcodes and _given_options(args, ["barcode_length", "barcode_distance"]):
        raise UsageError("--barcode-length and --barcode-distance need a number for --barcodes")


def _given_options(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = vars(args)
    return {name: values[name] for name in names if values.get(name) is not None}


def _experiment_options(args: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The keywords of `simulate`, and the files that were read to make them."""
    options = _given_options(args, [field.name for field in fields(Experiment)])
    input_paths = [path for path in (args.templates, args.background, args.design) if path]
    if args.templates is not None:
        options["templates"] = read_templates(args.templates)
    if args.design is not None:
        options["samples"], template_paths = read_design(args.design)
        input_paths += template_paths
    if args.shifts is not None:
        options["shifts"] = [_strand_shift(text) for text in args.shifts]
        if args.panel is not None:
            raise UsageError("--shift cannot be combined with --panel")
    options["background"] = chosen_background(args)
    return options, input_paths


def _simulate_batches(reads: int, experiment: Experiment, options: dict[str, Any]) -> Iterator[Simulated]:
    return simulate_batches(reads, batch_size=batch_size(experiment.flows), **options)


def _simulate_panel(args: argparse.Namespace, options: dict[str, Any]) -> Panel:
    panel_options = _given_options(args, _PANEL_OPTIONS)
    return simulate_panel(args.reads, amplicons=args.panel, **panel_options, **options)


class _TruthFiles:
    """The true bases of each read, and the companion files that barcoded runs and panels have."""

    def __init__(self, outputs: Outputs, writer: Writer, stem: str | None, experiment: Experiment) -> None:
        self.outputs = outputs
        self.companions: list[str] = []
        self._writer = writer
        self._stem = stem
        self._sample_table = None
        if experiment.sample_names:
            self.add_companion(".sheet.tsv", sheet_text(experiment, "qiime"))
            self._sample_table = self.add_companion(".samples.tsv", SAMPLE_TABLE_HEADER)

    def add_companion(self, ending: str, text: str) -> BinaryIO:
        """Start the file NAME + ``ending`` with this text."""
        if self._stem is None:
            raise UsageError(f"NAME{ending} needs a name: give a file as the output or as --truth")
        path = self._stem + ending
        stream = self.outputs.add(path)
        stream.write(text.encode())
        self.companions.append(path)
        return stream

    def write(self, batch: Simulated) -> None:
        self._writer.write(batch.true_reads)
        if self._sample_table is not None:
            self._sample_table.write(sample_table_rows(batch).encode())


def _create_writer(stream: BinaryIO, format: str, path: str) -> Writer:
    return create_writer(stream, format, name=path, compress=_is_gzip(path), on_warning=_warn)


def _is_gzip(path: str) -> bool:
    return path.lower().endswith(".gz")


def _write_batches(
    stream: BinaryIO, format: str, path: str, truth: _TruthFiles, batches: Iterable[Simulated]
) -> int:
    with _create_writer(stream, format, path) as writer:
        for batch in batches:
            writer.write(batch.reads)
            truth.write(batch)
    for reason, count in writer.left_out.items():
        _warn(f"{count:,} reads were left out: {reason}")
    return writer.written


def _write_chip(stream: BinaryIO, truth: _TruthFiles, reads: int, options: dict[str, Any]) -> int:
    if not stream.seekable():
        raise UsageError("a wells file cannot be written to a pipe")
    chip = simulate_chip(reads, **options)
    io.write_wells(stream, chip.signals, chip.truth.reads.flow_order, chip.truth.reads.key)
    truth.write(chip.truth)
    return len(chip.truth)


def _write_panel(stream: BinaryIO, format: str, path: str, truth: _TruthFiles, panel: Panel) -> int:
    truth.add_companion(".reference.fasta", fasta_text(panel.reference))
    truth.add_companion(".truth.vcf", vcf_text(panel.reference, panel.variants))
    if format != "bam":
        return _write_batches(stream, format, path, truth, [panel.run])
    if _is_pipe_or_device(path) or _is_gzip(path):
        raise UsageError("a panel's BAM is indexed, so it must go to a plain file")
    write_panel_bam(panel, stream, truth.outputs.add(f"{path}.bai"))
    truth.write(panel.run)
    return len(panel.run)


def _write_genome(outputs: Outputs, path: str, experiment: Experiment) -> None:
    assert experiment.genome_size is not None
    genome = random_genome(experiment.genome_size, experiment.seed, experiment.background)
    content = fasta_text({"genome": genome}).encode()
    if _is_gzip(path):
        content = gzip.compress(content, compresslevel=1, mtime=0)
    outputs.add(path).write(content)


def _warn(message: str) -> None:
    _say(f"calibrator: warning: {message}")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
