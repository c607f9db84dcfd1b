"""Write a simulated run and its truth."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any, BinaryIO

from calibrator.cli.model_options import add_model_options, chosen_background, numbers
from calibrator.errors import UsageError

if TYPE_CHECKING:
    from calibrator.io import Outputs, Writer
    from calibrator.simulation import Experiment, Panel, Simulated, StrandShift

_PANEL_OPTIONS = ("amplicon_length", "variants", "variant_shares")
_ULTIMA_OPTIONS = ("depth", "bias", "overconfidence", "binned")
_SHARED_WITH_ULTIMA = ("variant_shares", "noise", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # An option that is left out is None, so that it takes its default from the keyword of the same name.
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help=".sff, .h5, .bam, .wells or another format")
    add("--format", help="the output's format, where its name does not say (as with -o -)")
    add("--truth", metavar="FASTA", help="for the true inserts (default: NAME.truth.fasta)")
    add("--reads", type=int, default=1000, metavar="N", help="number of reads (default: 1000)")
    _add_run_options(parser)
    _add_template_options(parser)
    _add_barcode_options(parser)
    _add_panel_options(parser)
    _add_ultima_options(parser)
    _add_instrument_options(parser)
    add_model_options(parser)
    parser.usage = "%(prog)s -o FILE [options]"
    parser.epilog = "example: calibrator simulate --reads 5000 --genome-size 50000 --gain 0.7 -o run.sff"


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("run").add_argument
    add("--flows", type=int, metavar="N", help="number of flows (default: 400)")
    add("--key", metavar="BASES", help="starts every read (default: TCAG)")
    add("--adapter", metavar="BASES", help="follows every fragment (default: none)")
    add("--seed", type=int, metavar="N", help="the same seed gives the same run (default: 0)")


def _add_template_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("templates (default: fresh random bases for each read)").add_argument
    add("--templates", metavar="FASTA", help="read these sequences, from random places on both strands")
    add("--weights", type=numbers, metavar="W,W,...", help="relative number of copies of each template")
    add("--genome-size", type=int, metavar="BASES", help="read one random genome of this size")
    add(
        "--fragment-length",
        type=float,
        metavar="BASES",
        help="mean length of the fragments (default: longer than the run)",
    )
    add(
        "--fragment-sd",
        type=float,
        metavar="BASES",
        help="their standard deviation (default: a quarter of the mean)",
    )
    add("--amplicon", action="store_true", help="start each read at a template's start")
    add("--both-strands", action="store_true", help="read half of the amplicons from their other end")
    add("--save-genome", metavar="FASTA", help="write the genome of --genome-size here")


def _add_barcode_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("barcodes (also writes NAME.sheet.tsv and NAME.samples.tsv)").add_argument
    add("--barcodes", type=_barcodes, metavar="N|BASES,...", help="how many barcodes to draw, or a list")
    add("--barcode-length", type=int, metavar="N", help="bases in a drawn barcode (default: 10)")
    add("--barcode-distance", type=int, metavar="N", help="least edits between two of them (default: 3)")
    add("--design", metavar="TSV", help="samples, with the columns sample, barcode, share and templates")
    add("--linker", metavar="BASES", help="lies between barcode and primer")
    add("--primer", metavar="IUPAC", help="precedes every fragment, and implies --amplicon")
    add("--reverse-primer", metavar="IUPAC", help="its reverse complement follows every fragment")


def _add_panel_options(parser: argparse.ArgumentParser) -> None:
    title = "diploid panel (also writes NAME.reference.fasta and NAME.truth.vcf; a BAM is aligned)"
    add = parser.add_argument_group(title).add_argument
    add("--panel", type=int, metavar="N", help="read N amplicons with planted variants, on both strands")
    add("--amplicon-length", type=int, metavar="BASES", help="length of each amplicon (default: 150)")
    add("--variants", type=int, metavar="N", help="SNVs and indels in each amplicon (default: 3)")
    add("--variant-shares", type=numbers, metavar="S,S,...", help="their shares (default: 0.5,0.05)")


def _add_ultima_options(parser: argparse.ArgumentParser) -> None:
    title = "Ultima Genomics (an aligned BAM, with NAME.reference.fasta and NAME.truth.vcf)"
    add = parser.add_argument_group(title).add_argument
    add("--ultima", action="store_true", help="read a diploid genome of --genome-size, with planted variants")
    add("--depth", type=float, metavar="X", help="mean number of reads at a position (default: 30)")
    add(
        "--bias",
        type=float,
        metavar="X",
        help="is added to the stored log odds of a further base (default: 0)",
    )
    add("--overconfidence", type=float, metavar="X", help="multiplies the stored log odds (default: 1)")
    add("--binned", action="store_true", default=None, help="round qualities and t0 to 11 values")


def _add_instrument_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("instrument").add_argument
    add("--noise", type=float, metavar="X", help="multiplies all noise (default: 1, about 7 errors per kb)")
    add("--gain", type=float, metavar="X", help="drift: multiplies every signal (default: 1)")
    add(
        "--decay",
        type=float,
        metavar="SHARE",
        help="drift: share of the gain that is lost by the last flow (default: 0)",
    )
    add("--offset", type=float, metavar="X", help="drift: is added to every signal (default: 0)")
    add(
        "--shift",
        action="append",
        dest="shifts",
        metavar="PLACE",
        help="shift a signal on one strand: TEMPLATE:POSITION:STRAND:SHIFT[:SPREAD], as in 1:120:+:0.6",
    )
    add("--chip-shape", type=_chip_shape, metavar="ROWS,COLUMNS", help="name reads run:row:column")
    add(
        "--gain-falloff",
        type=float,
        metavar="SHARE",
        help="share of the gain that is lost from the chip's first column to its last",
    )
    add(
        "--mended",
        type=float,
        metavar="SHARE",
        help="store calls as Ion does, with this share of the rounding errors corrected",
    )
    add(
        "--phasing",
        type=numbers,
        metavar="C,E,D",
        help="carry-forward, incomplete extension and droop, as in 0.005,0.005,0",
    )


def _barcodes(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else text.split(",")


def _chip_shape(text: str) -> tuple[int, int]:
    try:
        rows, columns = text.split(",")
        return int(rows), int(columns)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape such as 200,300") from None


def _strand_shift(text: str) -> StrandShift:
    """The shift that ``--shift`` describes. The command counts from 1, and Python from 0."""
    from calibrator.simulation import StrandShift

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


def run(args: argparse.Namespace) -> int:
    from calibrator.io import Outputs
    from calibrator.simulation import Experiment

    if args.ultima:
        return _run_ultima(args)
    format = _output_format(args)
    truth_path = args.truth or _default_truth_path(args.output)
    _check_combinations(args, format, truth_path)
    options, input_paths = _experiment_options(args)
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


def _run_ultima(args: argparse.Namespace) -> int:
    from calibrator.simulation import simulate_genome
    from calibrator.simulation.genomes import beside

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
    add_arguments(parser)
    defaults = vars(parser.parse_args(["-o", ""]))
    return {name for name, default in defaults.items() if getattr(args, name) != default}


def _output_format(args: argparse.Namespace) -> str:
    from calibrator.io import format_of

    if args.format:
        return args.format
    if args.output.lower().endswith(".wells"):
        return "wells"
    return format_of(args.output)


def _is_pipe_or_device(path: str) -> bool:
    return path == "-" or path.startswith("/dev/")


def _default_truth_path(output: str) -> str:
    from calibrator.simulation.genomes import beside

    if _is_pipe_or_device(output):
        raise UsageError("with a pipe or a device as the output, name a file for --truth")
    return beside(output, ".truth.fasta")


def _companion_stem(args: argparse.Namespace) -> str | None:
    """The NAME of files such as NAME.sheet.tsv: that of the run or, if it is no file, of its truth."""
    from calibrator.simulation.genomes import beside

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
    from calibrator.simulation import Experiment
    from calibrator.simulation.sheets import read_design, read_templates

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
    from calibrator.core.limits import batch_size
    from calibrator.simulation import simulate_batches

    return simulate_batches(reads, batch_size=batch_size(experiment.flows), **options)


def _simulate_panel(args: argparse.Namespace, options: dict[str, Any]) -> Panel:
    from calibrator.simulation import simulate_panel

    panel_options = _given_options(args, _PANEL_OPTIONS)
    return simulate_panel(args.reads, amplicons=args.panel, **panel_options, **options)


class _TruthFiles:
    """The true bases of each read, and the companion files that barcoded runs and panels have."""

    def __init__(self, outputs: Outputs, writer: Writer, stem: str | None, experiment: Experiment) -> None:
        from calibrator.simulation.run import SAMPLE_TABLE_HEADER
        from calibrator.simulation.sheets import sheet_text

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
        from calibrator.simulation.run import sample_table_rows

        self._writer.write(batch.true_reads)
        if self._sample_table is not None:
            self._sample_table.write(sample_table_rows(batch).encode())


def _create_writer(stream: BinaryIO, format: str, path: str) -> Writer:
    from calibrator.io import create_writer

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
    from calibrator.io.wells import write_wells
    from calibrator.simulation import simulate_chip

    if not stream.seekable():
        raise UsageError("a wells file cannot be written to a pipe")
    chip = simulate_chip(reads, **options)
    write_wells(stream, chip.signals, chip.truth.reads.flow_order, chip.truth.reads.key)
    truth.write(chip.truth)
    return len(chip.truth)


def _write_panel(stream: BinaryIO, format: str, path: str, truth: _TruthFiles, panel: Panel) -> int:
    from calibrator.simulation.genomes import fasta_text, vcf_text
    from calibrator.simulation.panel import write_panel_bam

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
    import gzip

    from calibrator.simulation import random_genome
    from calibrator.simulation.genomes import fasta_text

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
