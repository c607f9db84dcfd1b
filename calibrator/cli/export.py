"""Write a calibration in another program's format."""

import argparse

from calibrator.core.limits import EXPORT_FORMATS


def _pair(text: str) -> tuple[int, int]:
    try:
        columns, rows = map(int, text.lower().replace("x", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected columns and rows, as in 3392,3792, not {text!r}"
        ) from None
    return columns, rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION.json", help="as written by calibrate")
    parser.add_argument(
        "--format",
        required=True,
        choices=EXPORT_FORMATS,
        help="thresholds: a tab-separated table with a row for each flow; lookup: the likelihoods of the "
        "calibrated signals, for mothur's shhh.flows and PyroNoise; torrent (experimental, never tried in "
        "BaseCaller): for Torrent Suite's --calibration-json",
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


def run(args: argparse.Namespace) -> int:
    from calibrator import export

    export(
        args.calibration,
        args.output,
        format=args.format,
        group=args.group,
        block_size=args.block_size,
        block_offset=args.block_offset,
    )
    return 0
