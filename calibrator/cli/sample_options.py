"""The options that divide a run into samples, and that trim its reads."""

import argparse
from typing import Any

_OPTIONS = ("samples", "keep_primers", "trim_quality", "min_length")


def add_sample_options(parser: argparse.ArgumentParser, *, writes_reads: bool = True) -> None:
    group = parser.add_argument_group("samples and trimming" if writes_reads else "samples")
    result = (
        "write reads.SAMPLE.FORMAT into the folder that -o names" if writes_reads else "count their reads"
    )
    group.add_argument(
        "--samples",
        metavar="SHEET",
        help=f"find the samples of a QIIME mapping file, mothur oligos, FASTA, CSV or TSV, and {result}",
    )
    group.add_argument("--keep-primers", action="store_true", help="cut only barcodes, linkers and adapters")
    if not writes_reads:
        return
    group.add_argument(
        "--trim-quality",
        type=int,
        default=0,
        metavar="Q",
        help="cut each 3′ end where the qualities fall below Q, as cutadapt -q does (default: off)",
    )
    group.add_argument(
        "--min-length",
        type=int,
        default=0,
        metavar="N",
        help="leave out reads that end up with fewer than N bases (default: off)",
    )


def sample_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _OPTIONS if name in args}


def output_format(args: argparse.Namespace) -> str | list[str] | None:
    """A folder of samples can hold several formats. For one file, the last one given counts."""
    if args.format and args.samples is None:
        return args.format[-1]
    return args.format
