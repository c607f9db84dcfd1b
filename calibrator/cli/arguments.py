"""Every command's options. This loads no large library, so that ``--help`` answers at once."""

import argparse
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from calibrator.core.limits import CONTEXT_LIMIT, EXPORT_FORMATS, MAX_QUALITY
from calibrator.core.methods import METHODS
from calibrator.errors import UsageError
from calibrator.version import __version__

GATE_MET = 3  # This is the exit status of a run that a gate stops.
_FORMATS = "fastq, fasta, sff, h5, flow, dat, sff.txt, bam, sam or cram"
_DEBUG_HELP = "log each decision and its reason, and show a traceback on failure"


class Command(NamedTuple):
    purpose: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    # The "module:name" of a function in this folder, which takes the arguments and returns the exit status.
    function: str


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="calibrator",
        description="Recalibrate the base calls of a flow sequencer's run, with no reference.",
        epilog="example: calibrator calibrate run.sff -o out",
        allow_abbrev=False,
    )
    parser.add_argument("-V", "--version", action="version", version=f"calibrator {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (purpose, add_arguments, function) in COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        if name in arguments[:1]:
            add_arguments(command)
            command.add_argument("--debug", action="store_true", help=_DEBUG_HELP)
            command.set_defaults(function=function)
    return parser.parse_args(arguments)


def keywords_for(job: Callable[..., Any], args: argparse.Namespace, **others: Any) -> dict[str, Any]:
    """The arguments that ``job`` has a parameter of the same name for, and ``others``."""
    return {name: getattr(args, name) for name in inspect.signature(job).parameters if name in args} | others


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    _add_runs(parser)
    _add_output_folder(parser)
    add_calibrate_options(parser)
    parser.usage = "%(prog)s RUN... -o DIR [options]"
    parser.epilog = "example: calibrator calibrate run.sff -o out"


def add_calibrate_options(parser: argparse.ArgumentParser) -> None:
    """All but the inputs and the output. The first step of a scattered run takes these too."""
    parser.add_argument(
        "--method",
        choices=list(METHODS),
        default="auto",
        help="; ".join(f"{method.name} {method.summary}" for method in METHODS.values()),
    )
    parser.add_argument(
        "--format",
        dest="formats",
        action="append",
        metavar="FORMAT",
        help=f"write reads.FORMAT: {_FORMATS}, with .gz to compress; may be repeated (default: fastq)",
    )
    parser.add_argument(
        "--context-limit",
        type=float,
        default=CONTEXT_LIMIT,
        metavar="ODDS",
        help="other reads never overrule a signal that is surer than ODDS to 1; lower keeps more "
        "rare variants (default: %(default)g)",
    )
    parser.add_argument(
        "--max-quality",
        type=int,
        default=MAX_QUALITY,
        metavar="Q",
        help="the highest Phred quality (default: %(default)s)",
    )
    parser.add_argument(
        "--changes", action="store_true", help="write changes.tsv.gz: every changed length, with its reason"
    )
    _add_report_options(parser)
    _add_sample_options(parser)
    add_threads(parser)
    _add_alignment_options(parser)
    _add_quiet(parser)


def _add_apply(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION.json", help="as written by calibrate")
    _add_runs(parser)
    _add_output_file(parser)
    parser.add_argument(
        "--force", action="store_true", help="write the reads even if the calibration would make them worse"
    )
    _add_sample_options(parser)
    add_threads(parser)
    _add_alignment_options(parser, regions=True)
    _add_quiet(parser)
    parser.usage = "%(prog)s CALIBRATION.json RUN... -o FILE [options]"
    parser.epilog = "example: calibrator apply out/calibration.json run.sff -o calibrated.sff"


def _add_convert(parser: argparse.ArgumentParser) -> None:
    _add_runs(parser)
    _add_output_file(parser)
    _add_sample_options(parser, calls=False)
    _add_alignment_options(parser)
    _add_quiet(parser)
    parser.usage = "%(prog)s RUN... -o FILE [options]"
    parser.epilog = "example: calibrator convert run.sff -o reads.fastq.gz"


def _add_qc(parser: argparse.ArgumentParser) -> None:
    _add_runs(parser)
    _add_output_folder(parser)
    _add_report_options(parser)
    _add_sample_options(parser, writes_reads=False, calls=False)
    add_threads(parser)
    _add_alignment_options(parser, writes=False)
    _add_quiet(parser)
    parser.usage = "%(prog)s RUN... -o DIR [options]"
    parser.epilog = "example: calibrator qc run.sff -o out"


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION.json", help="as written by calibrate")
    parser.add_argument(
        "--format",
        required=True,
        choices=EXPORT_FORMATS,
        help="thresholds: a tab-separated table with a row for each flow; lookup: the likelihoods of the "
        "calibrated signals, for mothur's shhh.flows and PyroNoise; torrent: for the --calibration-json "
        "of Torrent Suite's BaseCaller, from a run's 1.wells or ZM tags",
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=".gz compresses it; - is standard output"
    )
    parser.add_argument(
        "--group",
        metavar="NAME",
        help="the file, read group or region whose thresholds to write, as the report names it "
        "(default: the run as a whole)",
    )
    block = parser.add_argument_group("for --format torrent")
    block.add_argument(
        "--block-size",
        type=_pair,
        metavar="X,Y",
        help="columns and rows of wells to cover (default: any chip)",
    )
    block.add_argument(
        "--block-offset", type=_pair, metavar="X,Y", help="the block's first column and row (default: 0,0)"
    )
    parser.epilog = "example: calibrator export out/calibration.json --format lookup -o lookup.txt"


def _add_compile(parser: argparse.ArgumentParser) -> None:
    add_threads(parser)
    _add_quiet(parser)
    parser.epilog = "example: calibrator compile"


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "reads",
        nargs="+",
        metavar="READS",
        help="versions of the same reads: FASTQ, FASTA, or a flowgram file for its stored calls",
    )
    parser.add_argument(
        "--reference",
        required=True,
        metavar="FASTA",
        help="a genome, amplicons, or each read's truth under the read's name",
    )
    parser.add_argument(
        "--per-read",
        action=argparse.BooleanOptionalAction,
        help="whether the reference holds each read's own truth (default: tell from the names)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    add_reader_options(parser)
    parser.usage = "%(prog)s READS... --reference FASTA [options]"
    parser.epilog = "example: calibrator evaluate run.sff out/reads.fastq --reference genome.fasta"


def _add_theory(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("what is fixed (choose one)")
    fixed = section.add_mutually_exclusive_group(required=True)
    fixed.add_argument("--cycles", type=int, metavar="F", help="passes through the flow order")
    fixed.add_argument("--flows", type=int, metavar="N", help="flows")
    fixed.add_argument("--signals", type=int, metavar="R", help="positive signals: count their cycles (FRLM)")
    fixed.add_argument("--bases", type=int, metavar="N", help="bases: count their positive signals")
    fixed.add_argument("--sequence", metavar="BASES", help="a sequence: print its flowgram and r-seq")
    parser.add_argument(
        "--model",
        choices=["ffcm", "frlm"],
        help="the fixed flow cycle model (default) or the fixed r-seq length model",
    )
    parser.add_argument("--start", type=int, metavar="N", help="skip this many flows before counting")
    parser.add_argument("--nucleotide", metavar="BASE", help="count only the flows of this nucleotide")
    parser.add_argument("--read-length", action="store_true", help="count bases, not positive signals")
    parser.add_argument("--json", action="store_true", help="print JSON, with the whole distribution")
    parser.add_argument(
        "--plot", metavar="FILE", help="also draw the distribution with its normal limit: .png, .svg or .pdf"
    )
    _add_model_options(parser)
    parser.epilog = "example: calibrator theory --flows 400 --flow-order ion --probabilities 0.3,0.2,0.2,0.3"


def add_simulate(parser: argparse.ArgumentParser) -> None:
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
    _add_model_options(parser)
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
    add("--weights", type=_numbers, metavar="W,W,...", help="relative number of copies of each template")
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
    add("--variant-shares", type=_numbers, metavar="S,S,...", help="their shares (default: 0.5,0.05)")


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
        type=_numbers,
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


def _add_runs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        metavar="RUN",
        help="the files of one run: SFF, HDF5, BAM, SAM, CRAM, 1.wells or flowgram text, compressed or not; "
        "- is standard input",
    )
    add_reader_options(parser)


def _add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_reader_options(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("for files that do not describe themselves")
    section.add_argument("--dataset", metavar="PATH", help="the reads × flows dataset in an HDF5 file")
    section.add_argument(
        "--flow-order", metavar="ORDER", help="a cycle such as TACG, all the flows, or 'ion'"
    )
    section.add_argument("--key", metavar="BASES", help="the bases that start every read, such as TCAG")


def _add_output_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="its extension gives the format, and .gz compresses it; - is standard output; "
        "with --samples it is a folder",
    )
    parser.add_argument(
        "--format",
        action="append",
        metavar="FORMAT",
        help=f"{_FORMATS}, whatever the extension (for -: fastq); with --samples it may be repeated",
    )


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=int,
        metavar="N",
        help="work on N threads, with the same results (default: one for each core, up to 8)",
    )


def _add_output_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="the folder for the results, which is made if need be",
    )


def _add_sample_options(
    parser: argparse.ArgumentParser, *, writes_reads: bool = True, calls: bool = True
) -> None:
    section = parser.add_argument_group("samples and trimming" if writes_reads else "samples")
    result = (
        "write reads.SAMPLE.FORMAT into the folder that -o names" if writes_reads else "count their reads"
    )
    section.add_argument(
        "--samples",
        metavar="SHEET",
        help=f"find the samples of a QIIME mapping file, mothur oligos, FASTA, CSV or TSV, and {result}",
    )
    section.add_argument(
        "--split",
        action="store_true",
        help=f"find the samples by their files, their SM and the barcodes in their reads, and {result}",
    )
    if calls:
        section.add_argument(
            "--pool",
            action="store_true",
            help="take all files, SM and discovered barcodes for one sample, whose reads inform each other",
        )
    section.add_argument(
        "--keep-primers", action="store_true", help="cut only barcodes, linkers and adapters"
    )
    if not writes_reads:
        return
    section.add_argument(
        "--trim-quality",
        type=int,
        default=0,
        metavar="Q",
        help="cut each 3′ end where the qualities fall below Q, as cutadapt -q does (default: off)",
    )
    section.add_argument(
        "--min-length",
        type=int,
        default=0,
        metavar="N",
        help="leave out reads that end up with fewer than N bases (default: off)",
    )


def _add_alignment_options(
    parser: argparse.ArgumentParser, *, writes: bool = True, regions: bool = False
) -> None:
    section = parser.add_argument_group("for BAM, SAM and CRAM")
    if writes:
        section.add_argument(
            "--aligned",
            action="store_true",
            help="write each record where it was aligned, with its new bases; the default format is then bam",
        )
    section.add_argument(
        "--reference",
        metavar="FASTA",
        help="the reference of the alignments, for CRAM and for records with no MD tag; it never "
        "influences a call",
    )
    if regions:
        section.add_argument(
            "--region",
            action="append",
            metavar="CONTIG[:START-END]",
            help="call only the reads that start in this region of an indexed file, or with '*' the unmapped "
            "ones; may be repeated",
        )


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("the report and its gates")
    section.add_argument(
        "--background",
        default="iid",
        metavar="iid|markov|FASTA",
        help="the bases to expect: independent, a Markov chain fitted to the run, or a reference's "
        "(default: iid)",
    )
    section.add_argument("--name", help="the run's name in the reports (default: from DIR and the first RUN)")
    section.add_argument(
        "--limit",
        action="append",
        default=[],
        metavar="CHECK=WARN,FAIL",
        help="where a check of the grade warns and fails, as in errors_per_kb=5,20; may be repeated",
    )
    section.add_argument(
        "--fail-on",
        action="append",
        default=[],
        choices=["poor", "miscalibrated", "dependent"],
        help=f"write everything, then exit with status {GATE_MET} if the run is poor or failed, its stored "
        "calls are miscalibrated, or its bases are dependent, as any genome's are; may be repeated",
    )
    section.add_argument(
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


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--flow-order",
        default="TACG",
        metavar="ORDER",
        help="letters, repeated as needed, or 'ion' for Ion Torrent's 32-flow order (default: TACG)",
    )
    section = parser.add_argument_group("model of the bases (default: independent and equally likely)")
    choice = section.add_mutually_exclusive_group()
    choice.add_argument(
        "--probabilities", type=_numbers, metavar="A,C,G,T", help="independent bases; 1/3 is a valid number"
    )
    choice.add_argument(
        "--transitions",
        type=_numbers,
        metavar="AA,AC,...,TT",
        help="a Markov chain: the probabilities of A, C, G and T after A, then after C, G and T",
    )
    choice.add_argument("--background", metavar="FASTA", help="the Markov chain that fits these sequences")


def _numbers(text: str) -> list[float]:
    """A list such as ``0.2,1/3``."""
    try:
        parts = [part.partition("/") for part in text.replace(",", " ").replace(";", " ").split()]
        return [float(top) / (float(bottom) if slash else 1) for top, slash, bottom in parts]
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.2,1/3") from None


def _pair(text: str) -> tuple[int, int]:
    try:
        columns, rows = map(int, text.lower().replace("x", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected columns and rows, as in 3392,3792, not {text!r}"
        ) from None
    return columns, rows


COMMANDS = {
    "calibrate": Command(
        "fit thresholds to a run and call its reads again", _add_calibrate, "reports:calibrate"
    ),
    "apply": Command("call reads with a saved calibration", _add_apply, "files:apply"),
    "convert": Command("change a run's format and keep its stored calls", _add_convert, "files:convert"),
    "qc": Command("test base independence and write a report", _add_qc, "reports:qc"),
    "export": Command("write a calibration in another program's format", _add_export, "files:export"),
    "theory": Command("print the exact distribution of positive signals", _add_theory, "theory:print_theory"),
    "simulate": Command("make a run with known truth", add_simulate, "simulate:simulate"),
    "evaluate": Command("count errors against a reference", _add_evaluate, "evaluate:evaluate"),
    "compile": Command(
        "compile the kernels ahead, so that no run has to", _add_compile, "compile:compile_kernels"
    ),
}
