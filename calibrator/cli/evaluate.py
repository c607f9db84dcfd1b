"""Count errors against a reference."""

import argparse
import json

from calibrator.cli.options import add_reader_options, reader_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(args: argparse.Namespace) -> int:
    from calibrator.evaluation import evaluate
    from calibrator.evaluation.result import format_evaluation

    options = reader_options(args)
    evaluation = evaluate(*args.reads, reference=args.reference, per_read=args.per_read, **options)
    if args.json:
        print(json.dumps(evaluation.to_dict(), indent=2))
    else:
        print(format_evaluation(evaluation))
    return 0
