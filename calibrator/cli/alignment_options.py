"""The options for aligned BAM, SAM and CRAM."""

import argparse


def add_alignment_options(
    parser: argparse.ArgumentParser, *, writes: bool = True, regions: bool = False
) -> None:
    group = parser.add_argument_group("for BAM, SAM and CRAM")
    if writes:
        group.add_argument(
            "--aligned",
            action="store_true",
            help="write each record where it was aligned, with its new bases; the default format is then bam",
        )
    group.add_argument(
        "--reference",
        metavar="FASTA",
        help="the reference of the alignments, for CRAM and for records with no MD tag; it never "
        "influences a call",
    )
    if regions:
        group.add_argument(
            "--region",
            action="append",
            metavar="CONTIG[:START-END]",
            help="call only the reads that start in this region of an indexed file, or with '*' the unmapped "
            "ones; may be repeated",
        )
