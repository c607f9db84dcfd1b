"""The options that several commands share."""

import argparse
from typing import Any

FORMATS = "fastq, fasta, sff, h5, flow, dat, sff.txt, bam, sam or cram"


def add_runs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        metavar="RUN",
        help="the files of one run: SFF, HDF5, BAM, SAM, CRAM, 1.wells or flowgram text, compressed or not; "
        "- is standard input",
    )
    add_reader_options(parser)


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_reader_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for files that do not describe themselves")
    group.add_argument("--dataset", metavar="PATH", help="the reads × flows dataset in an HDF5 file")
    group.add_argument("--flow-order", metavar="ORDER", help="a cycle such as TACG, all the flows, or 'ion'")
    group.add_argument("--key", metavar="BASES", help="the bases that start every read, such as TCAG")


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"dataset": args.dataset, "flow_order": args.flow_order, "key": args.key}


def add_output_file(parser: argparse.ArgumentParser) -> None:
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
        help=f"{FORMATS}, whatever the extension (for -: fastq); with --samples it may be repeated",
    )


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=int,
        metavar="N",
        help="work on N threads, with the same results (default: one for each core, up to 8)",
    )


def add_output_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="the folder for the results, which is made if need be",
    )
